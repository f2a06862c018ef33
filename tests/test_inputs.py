"""Inputs that have broken other tokenizers."""

import copy
import json
import math
import multiprocessing
import pickle
import random
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

import sigbpe
from sigbpe import SigbpeError
from sigbpe.text import files

AWKWARD = "a b\r\0\x85\u2028\n"
pytestmark = pytest.mark.filterwarnings("ignore:the vocabulary has")


def test_counts_beyond_32_bits():
    reason = sigbpe.train({"aa": 2**33, "bc": 5}, 258, "freq").explain(0)
    n, c_x = 2**34 + 9, 2**34
    expected = Fraction(c_x * c_x, n)
    assert (reason.count, reason.expected) == (2**33, pytest.approx(float(expected), rel=1e-15))
    assert reason.z == pytest.approx(float(2**33 - expected) / math.sqrt(expected), rel=1e-12)
    assert sigbpe.train({"aa": 2**33, "bc": 5}, 258, "sigz").merges == [(b"b", b"c")]


@pytest.mark.parametrize(
    ("alphabet", "length"), [pytest.param("ACGT", 4_000_000, marks=pytest.mark.slow), ("的一是不了人我在", 1_000_000)]
)
def test_long_text_without_a_break(alphabet, length):
    text = "".join(random.Random(0).choices(alphabet, k=length))
    tok = sigbpe.train(text, 400, "freq")
    assert tok.explain(0).count > length / 20
    assert sigbpe.count(text).to_dict() == {text.encode(): 1}
    assert tok.decode(tok.encode_to_numpy(text)) == text


@pytest.mark.parametrize("character", "a ^\n1")
def test_long_runs(character):
    tok, text = sigbpe.train([character * 64] * 2, 263), character * 1_000_000
    ids = tok.encode(text)
    assert tok.decode(ids) == text and len(ids) <= (1_000_000 if character == "1" else 15_625)  # a digit is a piece


def test_order_threads_and_hash_seed_do_not_matter(sample, tmp_path, cli, monkeypatch):
    monkeypatch.setattr(files, "BLOCK", 5000)
    documents, written = sample.split("\n\n"), set()
    for threads in (1, 3):
        random.Random(threads).shuffle(documents)
        sigbpe.train(documents, 3000, base="chars", threads=threads).save(tmp_path / "tok.json")
        written.add((tmp_path / "tok.json").read_bytes())
    lines = "\n".join(map(json.dumps, documents))
    for seed in "12":
        flags = ["--format", "jsonl", "--base", "chars", "--vocab-size", 3000]
        cli.installed("train", "-", *flags, "-o", tmp_path / "tok.json", input=lines, PYTHONHASHSEED=seed)
        written.add((tmp_path / "tok.json").read_bytes())
    assert len(written) == 1


@pytest.mark.parametrize("base", ["bytes", "chars"])
def test_awkward_tokens_survive(base, tmp_path):
    tok = sigbpe.train([AWKWARD] * 5, 300, split=None, base=base)
    tok.save(tmp_path / "tok.json")
    assert len(ids := tok.encode(AWKWARD)) == 1
    assert sigbpe.load(tmp_path / "tok.json").merges == tok.merges
    assert tok.to_hf().encode(AWKWARD).ids == ids and tok.to_hf().decode(ids) == AWKWARD
    if base == "bytes":
        tok.export(tmp_path / "ranks", "tiktoken")
        assert sigbpe.load(tmp_path / "ranks").encode(AWKWARD) == tok.to_tiktoken().encode(AWKWARD) == ids


@pytest.mark.parametrize("split", ["words", "gpt2", "cl100k", None, r"\S+"])
def test_any_buffer_size(split, tmp_path, monkeypatch):
    text = "a\n\n\n" * 100 + "é🙂 it's<s>  \n 12345" * 20
    (tmp_path / "text").write_bytes(text.encode())
    expected = sigbpe.train(text, 300, split=split, special_tokens=["<s>"])
    ids = expected.encode(text, allow_special=True)
    for size in (1, 2, 3, 7, 64):
        monkeypatch.setattr(files, "BLOCK", size)
        assert sigbpe.train(tmp_path / "text", 300, split=split, special_tokens=["<s>"]).merges == expected.merges
        assert expected.encode_batch([text, "", text], allow_special=True) == [ids, [], ids]


def test_lone_surrogates_are_refused_everywhere(tok, sample, tmp_path):
    text = "a\ud800b"
    for attempt in (
        lambda: sigbpe.train(text, 300),
        lambda: sigbpe.train({text: 2}, 300),
        lambda: sigbpe.train(text, 300, split=r"\w+"),
        lambda: sigbpe.train("ab", 300, special_tokens=[text]),
        lambda: sigbpe.compare(sample + text),
        lambda: sigbpe.encode_corpus(tok, text, tmp_path),
        lambda: tok.extend(text, 1),
        lambda: tok.encode_batch([text]),
        *(lambda f=f: f(text) for f in (tok.encode, tok.encode_to_numpy, tok.encode_with_offsets, tok.show)),
    ):
        with pytest.raises(SigbpeError, match="lone surrogate"):
            attempt()


@pytest.mark.parametrize("source", ["ab<s>cd" * 100, {"ab<s>cd": 100}, "a<s>b" * 100])
def test_special_token_in_the_corpus(source):
    tok = sigbpe.train(source, 300, split=None, special_tokens=["<s>"])
    assert tok.merges and not any(set(left + right) & set(b"<s>") for left, right in tok.merges)


def test_special_token_in_user_text(tok):
    assert 999 not in tok.encode("a<s>") and tok.decode(tok.encode("a<s>")) == "a<s>"
    assert tok.encode("a<s>", allow_special=True)[-1] == tok.encode("<s>", allow_special={"<s>"})[0] == 999
    with pytest.raises(SigbpeError, match="allow_special"):
        tok.encode("a", allow_special=["<other>"])


def test_streaming_decode(tok):
    stream = tok.decode_stream()
    assert [text for number in tok.encode("ќ🙂") if (text := stream.step(number))] == ["ќ", "🙂"]
    assert stream.step(tok.encode("ќ")[0]) + stream.finish() == "\ufffd"


def test_pairs_run_out():
    with pytest.warns(UserWarning, match="has 257 ids"):
        assert sigbpe.train("ab", 1000).vocab_size == 257
    for empty in ("", [], ["", ""], {}, {"a": 0}):
        for preset in (None, "paper"):
            with pytest.raises(SigbpeError, match="empty"):
                sigbpe.train(empty, 300, preset=preset)


@pytest.mark.parametrize("options", [{"base": "chars"}, {"preset": "paper"}])
def test_alphabet_over_the_size(options):
    with pytest.raises(SigbpeError, match="too small: the alphabet"):
        sigbpe.train("".join(map(chr, range(0x4E00, 0x4E00 + 500))), 300, **options)


@pytest.mark.parametrize("base", ["bytes", "chars"])
def test_unseen_characters(base):
    tok = sigbpe.train("plain ascii text " * 9, 270, base=base)
    assert tok.decode(ids := tok.encode("é🙂")) == "é🙂"
    assert tok.to_hf().encode("é🙂").ids == tok.to_tiktoken().encode("é🙂") == ids
    assert tok.to_hf().decode(ids) == "é🙂"


def test_only_the_paper_preset_has_unk():
    tok = sigbpe.train("abab" * 9, 10, preset="paper")
    ids, offsets = tok.encode_with_offsets("a🙂b")
    assert tok.decode(ids) == "a<unk>b" and offsets == [(0, 1), (1, 2), (2, 3)]
    assert tok.to_hf().encode("a🙂b").ids == ids


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("method", ["spawn", "fork"])
def test_workers(sample, method):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {method}")
    tok = sigbpe.train(sample[:50_000], 400, lambda c_xy, c_x, c_y, n: c_xy / c_x)
    texts = [sample * 3, "short"]
    expected = tok.encode_batch(texts)
    assert copy.deepcopy(tok).encode_batch(texts) == pickle.loads(pickle.dumps(tok)).encode_batch(texts) == expected
    with multiprocessing.get_context(method).Pool(2) as pool:
        assert pool.map(tok.encode, texts) == expected


def test_combining_marks():
    assert sigbpe.count("हिन्दी").to_dict() == {"हिन्दी".encode(): 1}


def test_a_path_given_as_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "corpus.txt").write_text("text", "utf-8")
    for source in ("corpus.txt", ["corpus.txt"], str(tmp_path)):
        with pytest.raises(SigbpeError, match="pass Path"):
            sigbpe.train(source, 300)


@pytest.mark.parametrize("ids", [[-1], [10**9], [10**30], [1.5], "12", [[1]], [None], 5, np.array([1000], np.uint16)])
def test_bad_ids(tok, ids):
    with pytest.raises(SigbpeError, match="id"):
        tok.decode(ids)


@pytest.mark.parametrize(
    "options",
    [
        {"vocab_size": 100}, {"vocab_size": 10**9}, {"vocab_size": "300"}, {"score": "best"}, {"score": "freq:alpha=1"},
        {"preset": "gpt"}, {"base": "words"}, {"split": "gpt-2"}, {"min_count": 0}, {"special_tokens": "<s>"},
        {"special_tokens": ["<s>", "<s>"]}, {"special_tokens": [""]}, {"max_token_length": 0}, {"threads": 0},
        {"max_pieces": 0}, {"encoding": "klingon"}, {"client": "tcp://x"}, {"source": b"bytes"}, {"source": [1]},
        {"source": {"a": -1}}, {"source": {"a": 1.5}}, {"source": {"abc": 2**62}},
        {"source": {b"\xff": 3}, "base": "chars"},
    ],
    ids=str,
)  # fmt: skip
def test_bad_arguments(options):
    with pytest.raises(SigbpeError):
        sigbpe.train(**{"source": "some text", "vocab_size": 300} | options)


@pytest.mark.parametrize("base", ["bytes", "chars"])
def test_random_text_round_trips_with_offsets(sample, base):
    rng, tok = random.Random(4), sigbpe.train(sample + " é中🙂" * 50, 900, base=base)
    for _ in range(300):
        text = "".join(rng.choices([*AWKWARD, " the", "é", "中", "🙂", "\U0010ffff", "\ufeff"], k=rng.randrange(20)))
        ids, offsets = tok.encode_with_offsets(text)
        assert tok.decode(ids) == text
        assert all(tok.decode_bytes([i]) in text[start:end].encode() for i, (start, end) in zip(ids, offsets))


def test_tokenizing_imports_nothing_heavy():
    script = "import sys, sigbpe; sigbpe.train('aa aa', 257).encode('aa'); print(*sys.modules)"
    sigbpe.train("aa aa", 257).encode("aa")  # this compiles the kernels, if no other test has
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "llvmlite" in loaded and not {"torch", "datasets", "matplotlib", "numba", "regex"} & set(loaded)
