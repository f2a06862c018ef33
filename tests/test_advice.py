"""Which tokenizer `compare` advises, and the defaults behind that."""

import re
from pathlib import Path

import numpy as np
import pytest

import sigbpe
from sigbpe.comparison.compare import _default_vocab_size
from sigbpe.comparison.trainings import Trainer

QUICK = {"retrainings": 0, "progress": False}
STORED = Path(__file__).parent / "stored" / "v1" / "comparison"


def test_with_no_option_the_gain_on_japanese_is_found(languages):
    result = sigbpe.compare(languages["ja"], progress=False)
    assert result.verdict.startswith("sigz against freq: sigz is better") and result.advice.startswith("Take sigz.")
    assert all("(trigram model, 4,200 ids)" in line for line in (result.verdict, result.advice))


def test_the_default_size_follows_the_text_and_leaves_the_scores_a_choice(sample):
    letters = np.random.default_rng(0).integers(ord("a"), ord("z") + 1, (25_000, 8), np.uint8)
    many_words = [" ".join(word.tobytes().decode() for word in letters)] * 2
    sizes = [_default_vocab_size(Trainer(many_words), size, {"progress": False}) for size in (20_000, 1_130_000, 10**9)]
    assert sizes == [1000, 4500, 32_000]
    with pytest.warns(match="the vocabulary has"):
        offered = len(sigbpe.train(sample[:50_000], 100_000, "freq").merges)
    assert _default_vocab_size(Trainer([sample[:50_000]]), 10**7, {}) == pytest.approx(257 + offered / 2, rel=0.05)


@pytest.mark.parametrize("scores", [["freq", "pmi"], ["pmi", "freq"]])
def test_every_percentage_is_of_the_baseline(sample, scores):
    result = sigbpe.compare(sample[:60_000], scores, 500, equal_tpc=False, **QUICK)
    baseline, other = (row["models"]["trigram"]["bpc"] for row in result.to_dict()["candidates"])
    percent = 100 * (other / baseline - 1)
    words = f"{scores[1]} needs {abs(percent):.2f}% {'more' if percent > 0 else 'fewer'} bits"
    assert words in result.verdict and words in result.advice and result.advice.startswith("Take freq.")
    assert f"{percent:+.2f}%" in repr(result) and f"{percent:+.2f}% bits" in result.to_html()


@pytest.mark.parametrize("scores", [["sigz"], ["freq", "sigz"]])
def test_sizes_get_a_verdict(sample, scores):
    result = sigbpe.compare(sample[:100_000], scores, [300, 1000], **QUICK)
    small, large = (f"{scores[0]}@{size}" for size in (300, 1000))
    assert re.search(rf"{large} against {small}: {large} is better.*1,000 ids against 300", result.verdict)
    assert re.match(r"Take \w+@1000\.", result.advice)


def test_two_candidates_that_beat_the_baseline_meet_each_other(sample):
    result = sigbpe.compare(sample[:100_000], ["pmi", "freq", "freq"], 500, **QUICK)
    assert result.advice.startswith("Take freq. It ties in bits with freq #3, and needs no more tokens.")
    as_before = {key: value for key, value in result.to_dict().items() if key != "against_best"}
    assert sigbpe.Comparison(as_before).advice.startswith("There is no advice.")


def test_a_lead_that_a_smaller_vocabulary_gives_too_is_a_tie(languages):
    """One tokenizer is the other with fewer merges, and with unused ids in their place."""
    text, other_text = languages["ja"][:150_000], languages["ja"][150_000:]
    large = sigbpe.train(other_text, 12_000, "freq")
    padded = large.truncate(2000).extend(special_tokens=[f"<|unused_{k}|>" for k in range(10_000)])
    unchecked, checked = (
        sigbpe.compare(text, tokenizers={"large": large, "padded": padded}, equal_tpc=check, **QUICK)
        for check in (False, True)
    )
    assert "padded is better" in unchecked.verdict and unchecked.advice.startswith("Take padded.")
    assert "no detectable difference at equal TPC" in checked.verdict and checked.advice.startswith("Take large.")
    assert "no clear lead over a smaller large" in checked.advice


def made_up(**candidates):
    """A comparison of candidates given as (bits, tokens, ids, share of lost text), with margins of 0.05 bits."""
    data = sigbpe.Comparison.load(STORED).to_dict()
    rows = [
        {"name": name, "tpc": tpc, "vocab_size": ids, "lossy_share": lost, "models": {"bigram": {"bpc": bpc}}}
        for name, (bpc, tpc, ids, lost) in candidates.items()
    ]
    pairs = []
    for k, baseline in enumerate(candidates):
        for name in list(candidates)[k + 1 :]:
            (bpc, tpc, *_), (baseline_bpc, baseline_tpc, *_) = candidates[name], candidates[baseline]
            delta = bpc - baseline_bpc
            verdict = (
                "no detectable difference" if abs(delta) <= 0.05 else f"{name if delta < 0 else baseline} is better"
            )
            pair = {
                "model": "bigram",
                "candidate": name,
                "baseline": baseline,
                "tpc": tpc,
                "baseline_tpc": baseline_tpc,
            }
            pairs.append(pair | {"delta": delta, "high": delta + 0.05, "percent": 100 * delta / baseline_bpc})
            pairs[-1]["verdict"] = verdict
    return sigbpe.Comparison(data | {"candidates": rows, "differences": pairs})


@pytest.mark.parametrize(
    ("candidates", "advice"),
    [
        ({"a": (2.0, 0.3, 500, 0), "b": (1.9, 0.4, 500, 0)}, "Take b. It clearly needs the fewest bits."),
        (
            {"a": (2.0, 0.4, 500, 0), "b": (2.04, 0.3, 900, 0)},
            "Take b. It ties in bits with a, and needs fewer tokens.",
        ),
        ({"a": (2.0, 0.3, 900, 0), "b": (2.01, 0.3, 500, 0)}, "Take b. It ties in bits with a, and needs no more"),
        ({"a": (2.0, 0.4, 500, 0), "b": (2.04, 0.3, 500, 0), "c": (2.08, 0.2, 500, 0)}, "Take b."),  # c ties only b
        ({"a": (1.0, 0.1, 500, 0.5), "b": (2.0, 0.4, 500, 0), "c": (2.2, 0.3, 500, 0)}, "Take b. It clearly"),
    ],
)
def test_the_rule(candidates, advice):
    for order in (list(candidates), list(candidates)[::-1]):
        assert made_up(**{name: candidates[name] for name in order}).advice.startswith(advice)


def test_tokenizers_that_all_lose_text_are_ranked_only_if_they_lose_the_same(tok, sample):
    from tokenizers import normalizers

    def losing(normalizer):
        changed = tok.to_hf()
        changed.normalizer = normalizer
        return changed

    lower, no_vowel = losing(normalizers.Lowercase()), losing(normalizers.Replace("e", ""))
    text = sample[:40_000].replace(" ", " Q")
    same, different = (sigbpe.compare(text, tokenizers=[lower, other], **QUICK) for other in (lower, no_vowel))
    assert same.advice.startswith("Take BPE") and same.advice.endswith("All of the tokenizers lose some text.")
    assert different.advice.startswith("Take none of these.")


def test_a_saved_comparison_of_an_earlier_release_opens_and_advises():
    old = sigbpe.Comparison.load(STORED)
    assert old.verdict.startswith("sigz against freq: freq is better; sigz needs 1.03% more bits (bigram model, 264")
    assert old.advice.startswith("Take freq.") and repr(old).endswith(old.advice) and "Take freq." in old.to_html()
