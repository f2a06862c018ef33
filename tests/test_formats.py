"""Export, import and extension, against the real libraries."""

import base64
import json
import random
from dataclasses import replace

import pytest
import tiktoken
import tokenizers

import sigbpe
from sigbpe import SigbpeError
from sigbpe.split.patterns import PATTERNS
from sigbpe.tokenizer import vocabulary_of
from sigbpe.vocab import spell

DIALECTS = ["1234567", "a  \n b", "a\x1cb \x1c", "I'LL", "x\n  ", "it'ſ", "हिन्दी", "a<s>b", "\r\n\r\n x"]
pytestmark = pytest.mark.filterwarnings("ignore:the vocabulary has")


def assert_same_ids(tok, texts, with_tiktoken=True):
    expected = tok.encode_batch(texts, allow_special=True)
    assert [encoding.ids for encoding in tok.to_hf().encode_batch_fast(texts, add_special_tokens=False)] == expected
    if with_tiktoken:
        assert tok.to_tiktoken().encode_batch(texts, allowed_special="all") == expected


@pytest.fixture(scope="module")
def real_texts(wikitext, languages):
    return [wikitext.test, *(text[:150_000] for text in languages.values())]


@pytest.mark.parametrize(
    ("score", "split", "base"),
    [
        ("sigz", "words", "bytes"),
        pytest.param("freq", "gpt2", "bytes", marks=pytest.mark.slow),
        pytest.param("pmi", "cl100k", "bytes", marks=pytest.mark.slow),
        ("llr", "words", "chars"),
    ],
)
def test_exports_on_seven_languages(real_texts, score, split, base, tmp_path):
    from transformers import AutoTokenizer

    tok = sigbpe.train(
        [text[:75_000] for text in real_texts], 9000, score, split=split, base=base, special_tokens=["<s>"]
    )
    assert_same_ids(tok, real_texts, with_tiktoken=base == "bytes")
    tok.export(tmp_path)
    auto = AutoTokenizer.from_pretrained(tmp_path)
    for text in (text[-20_000:] for text in real_texts):
        assert auto(text)["input_ids"] == tok.encode(text) and auto.decode(tok.encode(text)) == text


@pytest.mark.parametrize("split", [*PATTERNS, None, r"\p{N}{1,3}+|\p{L}+|[\s\S]"])
def test_regex_dialects(split):
    """Trained without a split, so that a piece cut elsewhere would show in the ids."""
    unsplit = sigbpe.train(DIALECTS * 2, 400, split=None, special_tokens=["<s>"])
    tok = sigbpe.train(DIALECTS * 2, 400, split=split, special_tokens=["<s>"])
    assert_same_ids(tok, DIALECTS)
    assert_same_ids(sigbpe.Tokenizer(replace(vocabulary_of(unsplit), pattern=tok.pattern)), DIALECTS)


def test_exports_that_would_differ_refuse(sample):
    with pytest.raises(SigbpeError, match="starts from characters"):
        sigbpe.train("éa " * 9, 300, base="chars").to_tiktoken()
    with pytest.raises(SigbpeError, match="drops the text"):
        sigbpe.train(sample, 300, split=r"\w+").to_tiktoken()
    with pytest.raises(SigbpeError, match="reads the pattern"):
        sigbpe.train(sample, 600, split=r"^\w|\w+|\W").to_hf()
    with pytest.raises(SigbpeError, match="for one token"):
        sigbpe.train("a b " * 9, 300, special_tokens=["Ġb"]).to_hf()
    with pytest.raises(SigbpeError, match="as a byte"):
        sigbpe.train(["<0x41>"] * 9, 300, base="chars", split=None).to_hf()


def rewritten(path, change):
    stored = json.loads(path.read_text("utf-8"))
    change(stored)
    path.write_text(json.dumps(stored), "utf-8")
    return path


def with_merges(path, merges, ignore_merges=False):
    tokens = dict.fromkeys([*(spell(bytes([byte])) for byte in range(256)), *map("".join, merges)])
    model = {"vocab": {token: k for k, token in enumerate(tokens)}, "merges": merges, "ignore_merges": ignore_merges}
    return rewritten(path, lambda stored: stored["model"].update(model))


def test_rank_merging(hf_trained):
    tok = sigbpe.load(with_merges(hf_trained("a", 256), [["b", "c"], ["a", "b"], ["ab", "c"]]))
    assert [tok.decode([k]) for k in tok.encode("abcd")] == ["a", "bc", "d"]
    with pytest.raises(SigbpeError, match="would form the token b'abc'"):
        tok.to_tiktoken()
    extended = tok.extend("abc " * 9 + "abc", 5)  # it must not spell abc a second time
    assert len({extended.decode_bytes([k]) for k in range(extended.vocab_size)}) == extended.vocab_size
    assert_same_ids(extended, ["abc abc abcd"], with_tiktoken=False)


def test_arbitrary_merges_import_exactly_and_export_or_refuse(hf_trained):
    rng, path, exported = random.Random(5), hf_trained("a", 256), 0
    for _ in range(120):
        tokens, merges = ["a", "b", "c"], []
        for _ in range(rng.randint(1, 7)):
            if (pair := rng.choices(tokens, k=2)) not in merges:
                merges.append(pair)
                tokens.append("".join(pair))
        if rng.random() < 0.3:
            rng.shuffle(merges)
        tok = sigbpe.load(with_merges(path, merges, ignore_merges=rng.random() < 0.5))
        texts = tokens + ["".join(rng.choices(tokens, k=rng.choice([2, 4, 40]))) for _ in range(40)]
        expected = [encoding.ids for encoding in tokenizers.Tokenizer.from_file(str(path)).encode_batch(texts)]
        assert tok.encode_batch(texts) == expected, merges
        try:
            encoding = tok.to_tiktoken()
        except SigbpeError:
            continue
        assert [encoding.encode(text) for text in texts] == expected, merges
        exported += 1
    assert 20 < exported < 120


def test_arbitrary_rank_files_import_exactly(tmp_path):
    rng = random.Random(6)
    for _ in range(80):
        words = [*dict.fromkeys(bytes(rng.choices(b"ab", k=rng.randint(2, 5))) for _ in range(12))]
        ranks = {token: k for k, token in enumerate([bytes([byte]) for byte in range(256)] + words)}
        (tmp_path / "ranks").write_bytes(b"".join(b"%b %d\n" % (base64.b64encode(t), k) for t, k in ranks.items()))
        theirs = tiktoken.Encoding("t", pat_str=PATTERNS["gpt2"], mergeable_ranks=ranks, special_tokens={"<s>": 300})
        tok = sigbpe.load(tmp_path / "ranks", pattern="gpt2", special_tokens={"<s>": 300})
        texts = ["".join(rng.choices(["a", "b"] * 9 + [" ", "<s>"], k=rng.choice([4, 9, 90]))) for _ in range(40)]
        assert tok.encode_batch(texts, allow_special=True) == [theirs.encode(t, allowed_special="all") for t in texts]
        assert_same_ids(tok, texts)
    with pytest.raises(SigbpeError, match="gap"):
        tok.decode([299])
    with pytest.raises(SigbpeError, match="give its pattern"):
        sigbpe.load(tmp_path / "ranks")


@pytest.mark.parametrize("origin", ["hf", "tiktoken"])
def test_import_extend_export(wikitext, languages, real_texts, hf_trained, origin, tmp_path):
    path = hf_trained(wikitext.train, 3000, ["<|endoftext|>"])
    theirs, old = tokenizers.Tokenizer.from_file(str(path)), sigbpe.load(path)
    if origin == "tiktoken":
        old.export(tmp_path / "ranks", "tiktoken")
        old = sigbpe.load(tmp_path / "ranks")
    assert old.encode_batch(real_texts) == [encoding.ids for encoding in theirs.encode_batch_fast(real_texts)]

    old.extend(languages["hi"], 1000).save(tmp_path / "extended.json")
    new = sigbpe.load(tmp_path / "extended.json")
    assert new.vocab_size == 4000 and theirs.get_vocab().items() <= new.to_hf().get_vocab().items()
    model = new.to_hf().model
    for number, parts in new.old_ids.items():
        assert [token.id for token in model.tokenize(spell(new.decode_bytes([number])))] == [number]
        assert old.decode_bytes(parts) == new.decode_bytes([number])
    assert list(new.old_ids) == list(range(3000, 4000))
    assert_same_ids(new, real_texts)
    assert new.truncate(3000).merges == old.merges


def test_added_tokens_and_post_processor_carry_over(sample, hf_trained):
    path = hf_trained(sample, 500, ["<s>"])
    theirs = tokenizers.Tokenizer.from_file(str(path))
    theirs.add_tokens(["   ", "the"])
    theirs.post_processor = tokenizers.processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 0)])
    theirs.save(str(path))
    tok, text = sigbpe.load(path), "bathe<s>       x"
    assert tok.encode(text, allow_special=True) == theirs.encode(text, add_special_tokens=False).ids
    assert tok.extend("zyzzy " * 9, 3).to_hf().encode(text).ids == theirs.encode(text).ids


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda stored: stored.update(normalizer={"type": "Lowercase"}), "Lowercase"),
        (lambda stored: stored["model"].update(type="Unigram"), "Unigram"),
        (lambda stored: stored["model"].update(dropout=0.1), "dropout"),
        (lambda stored: stored["model"].update(end_of_word_suffix="</w>"), "end_of_word_suffix"),
        (lambda stored: stored.update(pre_tokenizer={"type": "Whitespace"}), "Whitespace"),
        (lambda stored: stored.update(pre_tokenizer=None), "neither byte_fallback nor an unk_token"),
        (lambda stored: stored["model"].update(merges=[["a", "é"]]), "needs the token 'aé'"),
        (lambda stored: stored.update(version="3.0"), "version '3.0'"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(hf_trained, change, name):
    with pytest.raises(SigbpeError, match=name):
        sigbpe.load(rewritten(hf_trained("a", 257, ["<s>"]), change))


def test_extending_a_character_base_leaves_fallback_bytes_alone(sample):
    old = sigbpe.train(sample, 400, base="chars")
    new = old.extend("नमस्ते zyzzy " * 9, 50)
    assert new.encode("नमस्ते") == old.encode("नमस्ते") and len(new.encode(" zyzzy")) == 1
    assert_same_ids(new, ["नमस्ते zyzzy"], with_tiktoken=False)
