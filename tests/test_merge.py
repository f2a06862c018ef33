"""The fast loop against a full recount."""

import random
from itertools import islice

import numpy as np
import pytest

import sigbpe
from sigbpe import SignificanceGain
from sigbpe.learn import first_state
from sigbpe.merge_loop import plain_merges
from sigbpe.score import SCORES
from sigbpe.vocab import BYTE_ORDER


def against_the_grain(c_xy, c_x, c_y, n):
    return (c_x + 2 * c_y + n) % 7 - c_xy


VARIANTS = [
    *SCORES.values(),
    *(SignificanceGain(alpha, gain, rare) for alpha in (0, 1) for gain in (True, False) for rare in (0, 30)),
    SignificanceGain(0.5, epsilon=2.0),
    against_the_grain,
]
pytestmark = pytest.mark.filterwarnings("ignore:the vocabulary has")


def recount(counts, tokens, score, min_count, ties, limit=None):
    ids = {token: k for k, token in enumerate(tokens)}
    pieces, merges = [[ids[bytes([byte])] for byte in piece] for piece in counts], []
    for left, right in islice(plain_merges(pieces, list(counts.values()), len(tokens), score, min_count, ties), limit):
        merges.append((tokens[left], tokens[right]))
        tokens.append(tokens[left] + tokens[right])
    return merges


def byte_tokens():
    return [bytes([byte]) for byte in BYTE_ORDER]


@pytest.mark.parametrize("score", VARIANTS, ids=lambda score: getattr(score, "name", "function"))
def test_small_corpora_to_exhaustion(score):
    rng = random.Random(1)
    for case in range(150):
        alphabet, min_count = rng.choice([b"a", b"ab", b"aaab", b"abc", b"ab cdef"]), rng.randint(1, 4)
        weights = rng.choice([[1], [1, 2, 3], [1, 700, 5000], [1, 2**33]])
        pieces = (bytes(rng.choices(alphabet, k=rng.randint(1, 30))) for _ in range(rng.randint(1, 6)))
        counts = {piece: rng.choice(weights) for piece in pieces}
        if case % 2:
            found = sigbpe.train(counts, 1000, score, min_count=min_count).merges
            assert found == recount(counts, byte_tokens(), score, min_count, "lowest"), counts
        else:
            found = sigbpe.train(counts, 1000, score, min_count=min_count, preset="paper").merges
            tokens = [bytes([byte]) for byte in sorted(set(b"".join(counts)))]
            assert found == recount(counts, tokens, score, min_count, "first"), counts


@pytest.mark.parametrize("length", [40_000, pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.parametrize("score", [*SCORES.values(), SignificanceGain(use_gain=False)], ids=repr)
def test_bounds_hold_on_real_text(sample, score, length):
    """Counts here are large enough for the floors to matter. As a plain function, a score is applied to every pair."""
    counts = {piece: 40 * number for piece, number in sigbpe.count(sample[:length]).to_dict().items()}
    found = sigbpe.train(counts, 5000, score).merges
    assert found == sigbpe.train(counts, 5000, lambda *numbers: score(*numbers)).merges
    assert found[:15] == recount(counts, byte_tokens(), score, 2, "lowest", limit=15)


@pytest.mark.parametrize("score", ["freq", "sigz"])
@pytest.mark.parametrize("options", [{}, {"preset": "paper"}], ids=["default", "paper"])
def test_any_number_of_threads_gives_the_same_file(sample, score, options, tmp_path, monkeypatch):
    """Without spaces, the first merges have enough positions for a dozen parts. The runs of `a` cross their cuts."""
    monkeypatch.setattr(first_state, "_SLOTS_A_THREAD", 1000)
    text = sample.replace(" ", "") + "a" * 5001 + "ab" * 5001
    files = set()
    for threads in (1, 2, 5):
        sigbpe.train(text, 1200, score, threads=threads, **options).save(tmp_path / f"{threads}.json")
        files.add((tmp_path / f"{threads}.json").read_bytes())
    assert len(files) == 1


@pytest.mark.slow
def test_the_wide_integers_of_a_large_run_give_the_same_merges(sample, monkeypatch):
    """From 65,536 ids on, a slot has four bytes. From two billion slots on, a position has eight."""
    text = sample.replace(" ", "")
    expected = sigbpe.train(text, 2000).merges
    monkeypatch.setattr(first_state, "_MOST_NARROW", 1000)
    assert sigbpe.train(text, 70_000).merges[: len(expected)] == expected


def test_the_search_finds_a_winner_that_is_not_at_the_top():
    """The pair `ab` has the higher bound, because its large counts get floors. `cd` wins by less than that slack."""
    score = SignificanceGain(0, use_gain=False)
    counts = {b"ab": 100_000, b"cd": 10_000, b"a": 1, b"z": 10**12}
    expected = recount(counts, byte_tokens(), score, 2, "lowest")
    assert expected[0] == (b"c", b"d")
    assert sigbpe.train(counts, 259, score).merges == expected


@pytest.mark.parametrize("score", SCORES)
def test_heap_loses_no_pair(score):
    words = ["ab", "abc", "bcd", "bc"]
    expected = recount({word.encode(): 1 for word in words}, byte_tokens(), SCORES[score], 1, "lowest")
    assert sigbpe.train(words, 300, score, min_count=1).merges == expected


def test_frequency_gives_the_merges_of_tokenizers(sample, hf_trained):
    plain = sigbpe.train(sample, 3000, "freq", split="gpt2", whole_characters=False, special_tokens=[])
    assert plain.merges == sigbpe.load(hf_trained(sample, 3000)).merges


def test_max_token_length(sample):
    tok = sigbpe.train(sample, 1000, max_token_length=4)
    assert tok.vocab_size == 1000 and max(len(left + right) for left, right in tok.merges) == 4


@pytest.mark.parametrize("options", [{}, {"base": "chars"}, {"special_tokens": ["<s>", "</s>"]}])
def test_truncate_is_the_shorter_run(sample, options, tmp_path):
    sigbpe.train(sample, 900, **options).truncate(400).save(tmp_path / "cut.json")
    sigbpe.train(sample, 400, **options).save(tmp_path / "short.json")
    assert (tmp_path / "cut.json").read_bytes() == (tmp_path / "short.json").read_bytes()


def test_a_function_may_forbid_merges_but_not_return_nan(sample):
    only_common = sigbpe.train(sample, 1000, lambda c_xy, *_: np.where(c_xy >= 2000, c_xy, -np.inf))
    assert 256 < only_common.vocab_size < 1000 and only_common.explain(-1).count >= 2000
    with pytest.raises(sigbpe.SigbpeError, match="NaN"):
        sigbpe.train(sample, 300, lambda c_xy, *_: c_xy * np.nan)


@pytest.mark.parametrize("length", [2**16 - 1, 2**16, 2**17 + 3])
def test_tokens_that_span_more_slots_than_two_bytes_can_count(length):
    text = "a" * (length - 1) + "b"
    tok = sigbpe.train(text, 400, "freq", split=None, min_count=1)
    assert len(tok.encode(text)) == 1 and tok.decode(tok.encode(text)) == text
