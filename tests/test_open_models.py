"""The tokenizers of eight open models: loading, extending and exporting, against tokenizers and transformers."""

import json
import random
import unicodedata
from functools import cache

import pytest
import tokenizers
from tokenizers_1 import under_tokenizers_1  # noqa: F401

import sigbpe
from sigbpe.tokenizer import vocabulary_of

SMALL = ["llama2", "smollm2"]  # one SentencePiece vocabulary and one of bytes
LARGE = ["llama3_1", "qwen3", "deepseek_v3", "gptoss", "gpt4o", "gemma3"]
SETTINGS = ["chat_template", "padding_side", "truncation_side", "model_max_length", "model_input_names"]
CHAT = [{"role": "user", "content": "Guten Morgen"}, {"role": "assistant", "content": "नमस्ते"}]


def slow(names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


@cache
def random_unicode(seed, count=1500):
    """Short strings of any code points, mixed with the characters that patterns and normalizers treat specially."""
    rng = random.Random(seed)
    assigned = [chr(code) for code in range(0x20000) if unicodedata.category(chr(code)) not in ("Cn", "Cs", "Co")]
    marks = [character for character in assigned if unicodedata.combining(character)]
    awkward = [
        *"aeAS1 \t\r\n\x04\x1c\x85\xa0.'/<>▁中。",
        "  ",
        "'s",
        "'LL",
        "> </",
        "\n\n",
        "▁▁",
        "<b>",
        "\u1100\u1161",
    ]

    def character():
        if rng.random() < 0.15:
            return chr(
                rng.choice([rng.randrange(0xD800), rng.randrange(0xE000, 0x34000), rng.randrange(0xE000, 0x110000)])
            )
        return rng.choice(rng.choice([awkward, awkward, awkward, assigned, marks]))

    return ["".join(character() for _ in range(rng.randrange(30))) for _ in range(count)]


@pytest.fixture(scope="module", params=SMALL + slow(LARGE))
def folder(request, models):
    return models / request.param


@pytest.fixture(scope="module")
def ours(folder):
    return sigbpe.load(folder)


@pytest.fixture(scope="module")
def texts(ours, wikitext, languages):
    names = list(vocabulary_of(ours).named)
    names = names[:40] + names[-20:]
    short = random_unicode(0)
    with_names = [f"{short[k]}{name}{short[k + 1]}{name} {name}" for k, name in enumerate(names)]
    return [wikitext.test[:150_000], *(text[:25_000] for text in languages.values()), *short, *with_names]


def assert_same(texts, got, expected):
    assert len(got) == len(expected)
    assert [text[:80] for text, ids, theirs in zip(texts, got, expected) if ids != theirs] == []


def test_the_ids_and_offsets_of_tokenizers(folder, ours, texts):
    theirs = tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json"))
    expected = [encoding.ids for encoding in theirs.encode_batch_fast(texts, add_special_tokens=False)]
    assert_same(texts, ours.encode_batch(texts, allow_special=True), expected)
    assert_same(texts, [ours.encode(text, allow_special=True) for text in texts], expected)

    blocks = [[text[at : at + 997] for at in range(0, len(text), 997)] for text in texts[:7]]
    streamed = [number for ids, _ in ours._encoder.stream(blocks, ours.special_tokens, 1) for number in ids.tolist()]
    assert streamed == [number for ids in expected[:7] for number in ids]

    theirs.post_processor = None  # it may trim offsets
    for text in (unicodedata.normalize("NFC", text[:1500]) for text in texts[:7]):
        assert ours.encode_with_offsets(text)[1] == theirs.encode(text).offsets


def test_a_tokenizer_says_whether_it_changes_text(folder, ours, texts):
    changes = " ".join(ours.text_changes)
    said = {"qwen3": "NFC", "gemma3": "▁", "llama2": "a space before", "smollm2": "drops the bytes"}.get(folder.name)
    assert said in changes if said else not changes
    decoded = [ours.decode(ids) for ids in ours.encode_batch(texts, allow_special=True)]
    assert (decoded == texts) == (not changes)


def test_extend_and_export(folder, ours, texts, languages, tmp_path, transformers_4, recwarn):
    from transformers import AutoTokenizer

    ours.extend([text[:60_000] for text in languages.values()], 300).save(tmp_path / "extended.json")
    new = sigbpe.load(tmp_path / "extended.json")
    with (tmp_path / "extended.json").open("rb") as stream:
        is_version_1 = b'"version": 1,' in stream.read(60)
    assert is_version_1 == (folder.name in ("llama3_1", "gptoss", "gpt4o"))
    new.export(tmp_path / "out")
    before, after = AutoTokenizer.from_pretrained(folder), AutoTokenizer.from_pretrained(tmp_path / "out")

    assert before.get_vocab().items() <= after.get_vocab().items()
    assert list(new.old_ids) == list(range(ours.vocab_size, ours.vocab_size + 300))
    model = after.backend_tokenizer.model
    for number, parts in new.old_ids.items():
        token = new.decode_bytes([number])
        assert [found.id for found in model.tokenize(after.convert_ids_to_tokens(number))] == [number]
        assert ours.decode_bytes(parts) == token
        assert folder.name not in ("gemma3", "llama2") or b" " not in token.lstrip(b" ")

    got = new.encode_batch(texts, allow_special=True)
    assert_same(texts, got, after(texts, add_special_tokens=False)["input_ids"])
    assert len({number for ids in got for number in ids} & set(new.old_ids)) > 150
    for setting in [*SETTINGS, "special_tokens_map", "all_special_ids", "added_tokens_decoder"]:
        assert getattr(after, setting) == getattr(before, setting), setting
    if transformers_4 and folder.name == "deepseek_v3":  # there its class adds a start token that its file does not
        assert any(f"where the source gave [{before.bos_token!r}" in str(warning.message) for warning in recwarn)
    else:
        assert after("Hi")["input_ids"] == before("Hi")["input_ids"]
        assert after.decode(after.encode("Hi there")) == before.decode(before.encode("Hi there"))
    if before.chat_template:
        assert after.apply_chat_template(CHAT, tokenize=False) == before.apply_chat_template(CHAT, tokenize=False)


@pytest.mark.parametrize("name", SMALL + slow(["qwen3", "deepseek_v3"]))
def test_tokenizers_1_reads_ours_and_we_read_its_files(models, name, languages, under_tokenizers_1, tmp_path):  # noqa: F811
    ours = sigbpe.load(models / name)
    texts = [*(text[:5000] for text in languages.values()), " two  spaces", *list(ours.special_tokens)[:3]]
    ours.export(tmp_path / "ours.json")
    (tmp_path / "texts.json").write_text(json.dumps(texts), "utf-8")
    got = under_tokenizers_1(
        """
        theirs = tokenizers.Tokenizer.from_file("ours.json")
        theirs.save("theirs.json")
        encodings = theirs.compile().encode_batch(json.load(open("texts.json", "rb")), add_special_tokens=False)
        print(json.dumps([encoding.ids for encoding in encodings]))
        """
    )
    assert_same(texts, ours.encode_batch(texts, allow_special=True), got)
    assert_same(texts, sigbpe.load(tmp_path / "theirs.json").encode_batch(texts, allow_special=True), got)


@pytest.mark.slow
def test_gpt_oss_opens_under_tokenizers_1(models, under_tokenizers_1):  # noqa: F811
    ours, theirs = under_tokenizers_1(
        f"""
        import sigbpe
        path, text = {str((models / "gptoss" / "tokenizer.json").resolve())!r}, "It's 12345 Grüße"
        theirs = tokenizers.Tokenizer.from_file(path).compile()
        print(json.dumps([sigbpe.load(path).encode(text), theirs.encode(text).ids]))
        """
    )
    assert ours == theirs
