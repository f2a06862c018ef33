"""Whole characters and multi-word tokens: against a full recount, in other libraries, and on the command line."""

import random
import warnings
from collections import Counter
from functools import partial
from itertools import pairwise

import numpy as np
import pytest
import regex
import tokenizers
from tokenizers_1 import under_tokenizers_1  # noqa: F401

import sigbpe
from sigbpe.learn.token_shapes import straddles
from sigbpe.score import SCORES
from sigbpe.split.patterns import PATTERNS, SUPERWORD_PATTERN
from sigbpe.vocab import BYTE_ORDER

BYTES = [bytes([byte]) for byte in BYTE_ORDER]
WORDS = ["a", "ab", "b", "é", "ไท", "ทย", "中", "🙂", "ก้", ",", "12", "\n", " ", "\t"]
CONTINUATIONS = bytes(range(0x80, 0xC0))
CHARACTER_STARTS = {character.encode()[:end] for word in WORDS for character in word for end in (1, 2, 3)}


def dice(c_xy, c_x, c_y, n):
    return c_xy / (c_x + c_y)


def is_complete(token):
    return token.decode(errors="ignore").encode() == token


def is_whole(token):
    return token in CHARACTER_STARTS or is_complete(token)


def merged(piece, left, right):
    result = []
    for token in piece:
        if token == right and result and result[-1] == left:
            result[-1] = left + right
        else:
            result.append(token)
    return result


def recount(documents, pattern, known, limit, score, allows):
    """The merges that follow the `known` ones, by counting everything again at every step."""
    pieces = [
        [bytes([byte]) for byte in piece.encode()] for text in documents for piece in regex.findall(pattern, text)
    ]
    merges = list(known)
    for pair in known:
        pieces = [merged(piece, *pair) for piece in pieces]
    while len(merges) < len(known) + limit:
        ids = {token: number for number, token in enumerate(BYTES + [left + right for left, right in merges])}
        singles = Counter(token for piece in pieces for token in piece)
        pairs = Counter(pair for piece in pieces for pair in pairwise(piece))
        candidates = [(x, y) for (x, y), count in pairs.items() if count >= 2 and allows(x, y)]
        if not candidates:
            break
        candidates.sort(key=lambda pair: (ids[pair[0]], ids[pair[1]]))
        columns = np.array([(pairs[x, y], singles[x], singles[y]) for x, y in candidates], float).T
        merges.append(candidates[np.argmax(score(*columns, float(singles.total() - 1)))])
        pieces = [merged(piece, *merges[-1]) for piece in pieces]
    return merges


def random_documents(rng):
    words = rng.sample(WORDS, rng.randint(2, 6))
    lines = ["".join(rng.choice(["", " ", " "]) + rng.choice(words) for _ in range(15)) for _ in range(4)]
    return rng.choices(lines, k=6)


@pytest.mark.filterwarnings("ignore:the vocabulary has")
@pytest.mark.parametrize("score", [*SCORES.values(), dice], ids=[*SCORES, "own"])
def test_both_rules_give_the_merges_of_a_full_recount(score):
    for seed in range(25):
        rng = random.Random(seed)
        documents, whole = random_documents(rng), seed % 3 > 0
        first, second, words = rng.randint(0, 20), rng.randint(1, 40), rng.randint(2, 4)

        def allows(left, right, whole=whole, words=words):
            return (is_whole(left + right) or not whole) and len((left + right).split()) <= words

        def allows_after_straddling(left, right, whole=whole):
            goes_on = not right.strip(CONTINUATIONS)
            return not whole or (left[0] not in CONTINUATIONS and (goes_on or is_complete(right.lstrip(CONTINUATIONS))))

        expected = recount(documents, PATTERNS["qwen35"], [], first, score, allows)
        plain = sigbpe.train(documents, 257 + first, score, whole_characters=whole)
        assert plain.merges == expected

        options = {"whole_characters": whole, "superwords": second, "max_words": words}
        tok = sigbpe.train("<s>".join(documents), 257 + first + second, score, special_tokens=["<s>"], **options)
        assert tok.merges == recount(documents, SUPERWORD_PATTERN, expected, second, score, allows)

        extended = plain.extend(documents, second, score, whole_characters=whole)
        assert extended.merges == recount(documents, PATTERNS["qwen35"], expected, second, score, allows)

        old = sigbpe.train(documents, 257 + first // 2, "freq", whole_characters=False)
        extended = old.extend(documents, second, score, whole_characters=whole)
        assert extended.merges == recount(
            documents, PATTERNS["qwen35"], old.merges, second, score, allows_after_straddling
        )


def test_the_second_stage_has_its_own_score():
    documents = random_documents(random.Random(3))
    first = recount(documents, PATTERNS["qwen35"], [], 5, SCORES["freq"], lambda x, y: is_whole(x + y))
    expected = recount(
        documents,
        SUPERWORD_PATTERN,
        first,
        8,
        SCORES["pmi"],
        lambda x, y: is_whole(x + y) and len((x + y).split()) <= 4,
    )
    assert sigbpe.train(documents, 270, "freq", superwords=8, superword_score="pmi").merges == expected
    assert sigbpe.train(documents, 270, "freq", superwords=8).merges != expected


def test_characters_stay_whole_unless_the_caller_says_otherwise(languages, tok):
    japanese = languages["ja"][:100_000]
    for learn in (partial(sigbpe.train, japanese, 1500), partial(tok.extend, japanese, 500)):
        assert not any(straddles(x + y) for x, y in learn().merges)
        assert any(straddles(x + y) for x, y in learn(whole_characters=False).merges)


def test_an_old_token_that_straddles_can_still_grow_into_a_word(models):
    tok = sigbpe.load(models / "smollm2")
    assert straddles(tok.decode_bytes(tok.encode(" 얼굴")[:1]))  # a space and the first byte of the syllable
    assert len(tok.extend(" 얼굴" * 9, len(tok.encode(" 얼굴")) - 1).encode(" 얼굴")) == 1


def test_pieces_that_are_not_text_can_be_learned_from():
    counts = {b"ab\xff\xfe": 5}
    assert sigbpe.train(counts, 258).merges == [(b"a", b"b")]
    assert len(sigbpe.train(counts, 260, whole_characters=False).merges) == 3


@pytest.fixture(scope="module")
def mixed(sample):
    rng = random.Random(0)
    return sample + "".join(rng.choices(WORDS, k=20_000))


@pytest.fixture(scope="module", params=[{}, {"superwords": 400}], ids=["whole", "superwords"])
def ruled(request, mixed):
    return sigbpe.train(mixed, 2000, special_tokens=["<s>"], **request.param)


@pytest.fixture(scope="module")
def texts(sample):
    rng = random.Random(1)
    alphabet = [*WORDS, "\r\n", "\x85", "\xa0", "\u2028", "\x1c", "\u3000", "２", "...", " of the", "it is"]
    return [sample[:30_000], *("".join(rng.choices(alphabet, k=rng.randrange(30))) for _ in range(500))]


def test_other_libraries_give_the_same_ids(ruled, texts, tmp_path):
    from transformers import AutoTokenizer

    expected = ruled.encode_batch(texts)
    assert [ruled.decode(ids) for ids in expected] == texts
    ruled.export(tmp_path / "hf")
    ruled.save(tmp_path / "tok.json")
    theirs = tokenizers.Tokenizer.from_file(str(tmp_path / "hf" / "tokenizer.json"))
    assert [encoding.ids for encoding in theirs.encode_batch(texts)] == expected
    assert AutoTokenizer.from_pretrained(tmp_path / "hf")(texts, add_special_tokens=False).input_ids == expected
    assert ruled.to_tiktoken().encode_ordinary_batch(texts) == expected
    assert sigbpe.load(tmp_path / "tok.json").encode_batch(texts) == expected


def test_tokenizers_1_gives_the_same_ids(ruled, texts, tmp_path, under_tokenizers_1):  # noqa: F811
    ruled.export(tmp_path / "tokenizer.json")
    script = f"""
        from sigbpe.formats.hf_check import HfRunner
        print(json.dumps(HfRunner(open("tokenizer.json", encoding="utf-8").read()).encode_batch({texts[1:]!a})))
    """
    assert under_tokenizers_1(script) == ruled.encode_batch(texts[1:])


def test_truncate_and_explain_work_across_both_stages(sample):
    tok = sigbpe.train(sample, 1200, superwords=200, special_tokens=["<s>"])
    assert tok.truncate(1100).merges == sigbpe.train(sample, 1100, superwords=100, special_tokens=["<s>"]).merges
    assert tok.truncate(1100).special_tokens == {"<s>": 1099}
    assert tok.explain(0) == sigbpe.train(sample, 300).explain(0)
    before_last = tok.truncate(1199).encode(sample)
    reason = tok.explain(-1)
    assert reason.count == len(before_last) - len(tok.encode(sample))


def test_a_partial_sample_is_the_same_however_the_text_is_read(folder_of_texts):
    from dask.distributed import Client

    options = {"superwords": 100, "superword_sample": 60_000}
    documents = [path.read_bytes().decode() for path in sorted(folder_of_texts.iterdir())]
    expected = sigbpe.train(folder_of_texts, 1000, threads=1, **options).merges
    assert sigbpe.train(iter(documents[::-1]), 1000, threads=2, **options).merges == expected
    with Client(processes=False, n_workers=2, dashboard_address=None) as client:
        assert sigbpe.train(folder_of_texts, 1000, client=client, **options).merges == expected
    assert sigbpe.train(folder_of_texts, 1000, superwords=100).merges != expected


def test_extending_keeps_the_limit_on_words(sample):
    tok = sigbpe.train(sample, 1000, superwords=100, max_words=2).extend(sample, 1000)
    assert max(len((left + right).split()) for left, right in tok.merges[-1000:]) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"superwords": 10, "preset": "paper"}, "preset='paper'"),
        ({"superwords": 10, "split": None}, "needs a split"),
        ({"superwords": 100}, "need 357 ids"),
        ({"superwords": -1}, "superwords must be"),
        ({"superwords": True}, "superwords must be"),
        ({"superword_score": "freq"}, "only together with superwords"),
        ({"max_words": 3}, "only together with superwords"),
        ({"superwords": 10, "max_words": 1}, "max_words must be"),
        ({"superwords": 10, "superword_score": "best"}, "best"),
        ({"whole_characters": "no"}, "True or False"),
        ({"specials_first": True, "special_tokens": []}, "needs special_tokens"),
        ({"roles": {"eos": "<end>"}}, "not one of the special tokens"),
    ],
)
def test_impossible_options_are_refused_before_reading(options, message):
    source = iter(["some text"])
    with pytest.raises(sigbpe.SigbpeError, match=message):
        sigbpe.train(source, 300, **options)
    assert list(source) == ["some text"]


def test_sources_that_cannot_serve_are_refused():
    for counts in (sigbpe.count("a b a b"), {"a": 2}):
        with pytest.raises(sigbpe.SigbpeError, match="needs the text itself"):
            sigbpe.train(counts, 300, superwords=10)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("ab ab ab", {}, "no token may cross the split"),
        ("ab cd", {}, "min_count=2"),
        ("abc abc abc", {"max_token_length": 2}, "max_token_length=2"),
        ("a b c\n" * 9, {"superwords": 9, "max_words": 2}, "across words.*max_words"),
    ],
)
def test_the_warning_names_why_the_pairs_ran_out(text, options, cause):
    with pytest.warns(UserWarning, match=cause) as caught:
        tok = sigbpe.train(text, 300, special_tokens=["<s>"], **options)
    assert len(caught) == 1 and f"has {tok.vocab_size} ids" in str(caught[0].message)
    assert caught[0].filename == __file__


def test_special_tokens_get_roles_and_the_first_ids(sample, tmp_path):
    options = {"special_tokens": ["[PAD]", "<stop>"], "roles": {"eos": "<stop>"}, "superwords": 50}
    last, first = (sigbpe.train(sample, 600, specials_first=choice, **options) for choice in (False, True))
    first.truncate(580).save(tmp_path / "tok.json")
    assert first.encode(sample[:5000]) == [number + 2 for number in last.encode(sample[:5000])]
    reopened = sigbpe.load(tmp_path / "tok.json")
    assert (reopened.special_tokens, reopened.roles) == ({"[PAD]": 0, "<stop>": 1}, {"pad": "[PAD]", "eos": "<stop>"})


def test_extend_adds_special_tokens(tok, sample, tmp_path):
    tok.extend("x<tool>y" * 50 + sample, 20, special_tokens=["<tool>"], roles={"sep": "<tool>"}).save(tmp_path / "t")
    new = sigbpe.load(tmp_path / "t")
    assert (new.vocab_size, new.special_tokens, new.roles["sep"]) == (1021, {"<s>": 999, "<tool>": 1000}, "<tool>")
    assert list(new.old_ids) == list(range(1001, 1021))
    assert tok.extend([], 0, special_tokens=["<tool>"]).encode("<tool>", allow_special=True) == [1000]


@pytest.mark.slow
def test_llama_3_learns_hindi_once_marks_are_letters(models, languages, wikitext):
    old, lines = sigbpe.load(models / "llama3_1"), languages["hi"].splitlines(keepends=True)
    held_out = "".join(lines[9::10])
    del lines[9::10]
    with pytest.warns(UserWarning, match="combining marks.*--split marks") as caught:
        old.extend(lines, 4000)
    assert "min_count" not in str(caught[0].message)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        new = old.extend(lines, 4000, split="marks")
    assert len(new.encode(held_out)) <= 0.65 * len(old.encode(held_out))
    assert len(new.encode(wikitext.test)) <= len(old.encode(wikitext.test))
    assert new.to_hf().encode(held_out, add_special_tokens=False).ids == new.encode(held_out)


def test_extending_suggests_marks_where_the_split_cuts_at_them(sample, languages, caplog):
    old, hindi = sigbpe.train(sample, 300, split="llama3"), languages["hi"][:30_000]
    wide = old.extend(hindi, 700, split="marks")
    assert not caplog.text
    narrow = old.extend(hindi, 700)
    assert "--split marks" in caplog.text and len(wide.encode(hindi)) < len(narrow.encode(hindi))
    with pytest.warns(UserWarning, match="fewer than asked for.*combining marks.*--split marks"):
        old.extend(hindi, 4000)


def test_llama_2_gains_characters_and_no_token_across_words(models, languages, tmp_path):
    old, text = sigbpe.load(models / "llama2"), languages["zh"][:50_000] + "of the <0x41>" * 500
    old.extend(text, 500).save(tmp_path / "tok.json")
    new = sigbpe.load(tmp_path / "tok.json")
    tokens = [new.decode_bytes([number]).decode() for number in new.old_ids]
    assert list(new.old_ids) == list(range(old.vocab_size, old.vocab_size + 500))
    assert any(len(token) == 1 for token in tokens) and not any(" " in token.lstrip(" ") for token in tokens)
    assert [old.decode_bytes(parts).decode() for parts in new.old_ids.values()] == tokens
    assert new.to_hf().encode(text, add_special_tokens=False).ids == new.encode(text)
    with pytest.raises(sigbpe.SigbpeError, match="SentencePiece"):
        old.extend(text, 10, split="gpt2")


def test_the_flags_reach_train_and_extend(cli, mixed, tmp_path):
    text, first, second = tmp_path / "text.txt", tmp_path / "first.json", tmp_path / "second.json"
    text.write_bytes(mixed.encode())
    flags = "--whole-characters --superwords 99 --superword-score freq --max-words 2 --superword-sample 90000"
    specials = "--special <a> --role eos=<a> --specials-first"
    cli("train", text, "--vocab-size", 900, *flags.split(), *specials.split(), "-o", first)
    options = {"superwords": 99, "superword_score": "freq", "max_words": 2, "superword_sample": 90_000}
    expected, tok = sigbpe.train(mixed, 900, whole_characters=True, **options), sigbpe.load(first)
    assert (tok.merges, tok.special_tokens, tok.roles) == (expected.merges, {"<a>": 0}, {"eos": "<a>"})

    flags = "-n 50 --split gpt2 --whole-characters --special <b> --role pad=<b>"
    cli("extend", first, text, *flags.split(), "-o", second)
    expected, new = tok.extend(mixed, 50, split="gpt2", whole_characters=True), sigbpe.load(second)
    assert (new.merges, new.pattern, new.roles["pad"]) == (expected.merges, PATTERNS["gpt2"], "<b>")
    assert "ROLE=TOKEN" in cli("extend", first, text, "-n", 5, "--role", "eos", "-o", second, status=1).stderr
