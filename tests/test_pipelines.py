"""Every step that a tokenizer.json may have, alone and in random chains, against tokenizers."""

import json
import pickle
import random
import re
import unicodedata

import numpy as np
import pytest
import tokenizers

import sigbpe
from sigbpe import SigbpeError
from sigbpe.encode.encoder import Encoder
from sigbpe.split.steps import _IS_JOINED, _NEWER, Normalize, _character_table, _normal_form
from sigbpe.tokenizer import vocabulary_of
from sigbpe.vocab import spell

pytestmark = pytest.mark.filterwarnings("ignore:the vocabulary has")
BEHAVIOURS = ["Isolated", "Removed", "MergedWithPrevious", "MergedWithNext", "Contiguous"]
NAMES = ["<s>", "<m>", "ab", "b a", "s>1", "ﬁ"]
ALPHABET = [*"aaabb   --12\n.é中▁ﬁ", "e\u0301", "  ", "\xa0", *NAMES]


def byte_level(add_prefix_space=False, use_regex=False):
    return {"type": "ByteLevel", "add_prefix_space": add_prefix_space, "trim_offsets": False, "use_regex": use_regex}


def random_split(rng):
    if rng.random() < 0.2:
        return {"type": "Digits", "individual_digits": rng.random() < 0.5}
    if rng.random() < 0.1:
        return {"type": "Punctuation", "behavior": rng.choice(BEHAVIOURS)}
    patterns = [{"String": text} for text in ("-", " ", "▁", "ab", ".")]
    patterns += [{"Regex": text} for text in (r"\p{N}", r"\s+", r" ?\p{L}+", r"[-.]|b+")]
    options = {"behavior": rng.choice(BEHAVIOURS), "invert": rng.random() < 0.3}
    return {"type": "Split", "pattern": rng.choice(patterns), **options}


def replace(old, new, kind="String"):
    return {"type": "Replace", "pattern": {kind: old}, "content": new}


def random_model(rng, letters, alphabet):
    """Random merges that cross every kind of boundary, so that a wrong cut shows in the ids."""
    tokens, merges = list(letters), []
    for _ in range(120):
        left, right = rng.choice(letters if rng.random() < 0.7 else tokens), rng.choice(letters)
        if left + right not in tokens:
            merges.append([left, right])
            tokens.append(left + right)
    vocab = {token: k for k, token in enumerate(dict.fromkeys([*alphabet, *tokens]))}
    return {"type": "BPE", "vocab": vocab, "merges": merges, "ignore_merges": rng.random() < 0.2}


def random_file(rng):
    choices = [{"type": form} for form in ("NFC", "NFKC", "NFD")]
    choices += [
        replace("--", "-"),
        replace(" {2,}", " ", "Regex"),
        replace(".", ""),
        {"type": "Prepend", "prepend": " "},
    ]
    normalizers = rng.sample(choices, rng.choice([0, 0, 1, 2]))
    steps = [random_split(rng) for _ in range(rng.choice([0, 0, 1, 2, 3]))]
    if rng.random() < 0.5:
        steps.append(byte_level(rng.random() < 0.4, rng.random() < 0.5))
        lacking = rng.choice([b"", b"", b"2\xa9"])
        alphabet = ["<unk>"] + [spell(bytes([byte])) for byte in range(256) if byte not in lacking]
        model = random_model(rng, list("abĠ-1Ċ.e"), alphabet) | {"unk_token": rng.choice([None, "<unk>"])}
    else:
        if rng.random() < 0.5:
            normalizers += [{"type": "Prepend", "prepend": "▁"}] * rng.randrange(2) + [replace(" ", "▁")]
        else:
            options = {"prepend_scheme": rng.choice(["always", "first", "never"]), "split": rng.random() < 0.5}
            steps.insert(rng.randint(0, len(steps)), {"type": "Metaspace", "replacement": "▁", **options})
        fallback = [f"<0x{byte:02X}>" for byte in range(256)] * (rng.random() < 0.8)
        model = random_model(rng, list("ab▁-12.é"), ["<unk>", *fallback])
        model |= {"unk_token": "<unk>", "byte_fallback": bool(fallback), "fuse_unk": bool(fallback)}
    flags = ("single_word", "lstrip", "rstrip", "normalized", "special")
    added = [
        {"id": 0, "content": name, **{flag: rng.random() < 0.3 for flag in flags}}
        for name in rng.sample(NAMES, rng.randrange(4))
    ]
    return {
        "version": "1.0",
        "added_tokens": added,
        "normalizer": {"type": "Sequence", "normalizers": normalizers},
        "pre_tokenizer": {"type": "Sequence", "pretokenizers": steps},
        "model": model,
    }


def their_ids(theirs, texts):
    return [encoding.ids for encoding in theirs.encode_batch_fast(texts, add_special_tokens=False)]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def test_random_pipelines(seed, tmp_path):
    rng, refused, extended = random.Random(seed), 0, 0
    for _ in range(60):
        stored = random_file(rng)
        about = str(stored | {"model": stored["model"] | {"vocab": ..., "merges": ...}})
        texts = ["".join(rng.choices(ALPHABET, k=size)) for size in [0, 1, 1, 2, 2, 3, 3, *[6] * 20, *[20] * 10, 400]]
        (tmp_path / "theirs.json").write_text(json.dumps(stored), encoding="utf-8")
        try:
            tok = sigbpe.load(tmp_path / "theirs.json")
        except SigbpeError as error:
            assert "first" in str(error)
            refused += 1
            continue
        expected = their_ids(tokenizers.Tokenizer.from_str(json.dumps(stored)), texts)
        for text, ids in zip(texts, expected):
            assert tok.encode(text, allow_special=True) == ids, f"{text!r} {about}"
            offsets = tok.encode_with_offsets(text, allow_special=True)[1]
            assert len(offsets) == len(ids) and all(0 <= start < end <= len(text) for start, end in offsets)
            assert tok.text_changes or tok.decode(ids) == text
        blocks = [texts[-1][at : at + 11] for at in range(0, len(texts[-1]), 11)]
        vocab = vocabulary_of(tok)
        streamed = Encoder(vocab).stream([blocks], tok.special_tokens, 1)
        assert [number for ids, _ in streamed for number in ids.tolist()] == expected[-1], about

        tok.save(tmp_path / "ours.json")
        again = pickle.loads(pickle.dumps(sigbpe.load(tmp_path / "ours.json")))
        assert again.encode_batch(texts, allow_special=True) == expected == their_ids(again.to_hf(), texts), about
        if any(number not in vocab.named.values() for number in expected[-1]):
            larger = again.extend(texts * 2, 10)
            try:
                exported = larger.to_hf()
            except SigbpeError as error:
                assert "even where it is not matched" in str(error)
                continue
            extended += 1
            assert larger.encode_batch(texts, allow_special=True) == their_ids(exported, texts), about
    assert refused < 10 and extended > 30


@pytest.mark.parametrize("form", ["NFC", "NFKC", "NFD", "NFKD"])
def test_normal_forms_agree_with_tokenizers(form):
    characters = [chr(code) for code in [*range(0xAC80), *range(0xE000, 0x20000), *range(0x2F800, 0x2FA20)]]
    active = [c for c in characters if unicodedata.combining(c) or unicodedata.normalize("NFKD", c) != c]
    theirs, ours = getattr(tokenizers.normalizers, form)(), Normalize(form)
    texts = [f"a\u0345{c}\u0334 {unicodedata.normalize('NFD', c)} {c}" for c in active]
    assert [text for text in texts if ours(text) != theirs.normalize_str(text)] == []
    rng = random.Random(1)
    mixed = "".join(
        rng.choice(rng.choice([active, characters, "aeか\u3099\u0301\u1100\u1161\u11a8가 "])) for _ in range(50_000)
    )
    assert ours(mixed) == theirs.normalize_str(mixed)


@pytest.mark.parametrize("form", ["NFC", "NFKC", "NFD", "NFKD"])
def test_the_kernel_misses_no_change_wherever_it_lies(form):
    characters = [chr(code) for code in [*range(0xD7A4), *range(0xE000, 0x20000)]]
    rng, parts = random.Random(2), []
    for decomposed in (unicodedata.normalize("NFD", c) for c in characters if unicodedata.normalize("NFD", c) != c):
        half_composed = unicodedata.normalize("NFC", decomposed[:-1]) + decomposed[-1]
        parts += [
            rng.choice(["", "a", "я", "中", "🙂"]) * rng.randrange(9) + text for text in (decomposed, half_composed)
        ]
    for text in ["".join(parts), *rng.sample(parts, 2000)]:
        assert Normalize(form).of_bytes(text.encode()).decode() == _normal_form(form, text)


@pytest.mark.parametrize("form", ["NFC", "NFKC", "NFD", "NFKD"])
def test_the_characters_that_normalizing_skips_are_inert(form):
    inert = "".join(map(chr, np.flatnonzero(_character_table(form) % _IS_JOINED == 0).tolist()))
    is_unchanged = _normal_form(form, inert) == inert
    assert is_unchanged and not any(map(unicodedata.combining, re.sub(_NEWER, "", inert)))


def test_offsets_refer_to_the_original_text(tmp_path):
    steps = [{"type": "Split", "pattern": {"String": "-"}, "behavior": "Removed", "invert": False}, byte_level(True)]
    stored = {
        "added_tokens": [{"id": 256, "content": "<m>", "lstrip": True}],
        "normalizer": {"type": "NFKC"},
        "pre_tokenizer": {"type": "Sequence", "pretokenizers": steps},
        "model": {
            "type": "BPE",
            "vocab": {spell(bytes([byte])): byte for byte in range(256) if byte != 4} | {"<m>": 256},
            "merges": [],
        },
    }
    (tmp_path / "tok.json").write_text(json.dumps(stored), encoding="utf-8")
    tok, text = sigbpe.load(tmp_path / "tok.json"), "ﬁ\x04e\u0301--x  <m>"
    ids, offsets = tok.encode_with_offsets(text)
    assert tok.decode(ids) == " fié x<m>"
    assert [text[start:end] for start, end in offsets] == [*"ﬁﬁﬁ", "e\u0301", "e\u0301", "x", "x", "  <m>"]
    assert len(tok.text_changes) == 5
