"""Fairness, verdicts and the report."""

import csv
import json
import math
import time

import numpy as np
import pytest
import tokenizers

import sigbpe
from sigbpe import Recipe, SigbpeError
from sigbpe.lm.ngram import ngram_nll
from sigbpe.text.holdout import hold_out

TINY = Recipe(steps=10, width=16, layers=1)


def test_bits_cover_every_token_and_the_source_is_the_denominator(tok, sample):
    held_out = [f"{k}a🐕" for k in range(10, 50)]
    result = sigbpe.compare(sample, ["freq"], tokenizers=[tok], held_out=held_out).to_dict()
    bits = ngram_nll(
        np.array(tok.encode(sample)), np.concatenate(tok.encode_batch(held_out)), tok._vocab.decoded, 2
    ).sum() / math.log(2)
    assert result["candidates"][1]["models"]["bigram"] == pytest.approx(
        {"bpc": bits / 160, "bits_per_byte": bits / 280}
    )


def test_held_out_text_is_spread_out_and_copies_are_dropped(sample):
    split = hold_out([sample])
    places = [sample.index(fragment) / len(sample) for fragment in split.held_out]
    assert max(np.diff([0, *places, 1])) < 0.2 and not set(split.held_out) & set(split.train)
    with_copy = hold_out([sample, "A shifted copy: " + sample[5_000:60_000], sample[201_000:250_000]])
    assert with_copy.dropped > 10_000 and with_copy.copied < 0.1


def test_sizes_are_equal_even_when_pairs_run_out(sample):
    result = sigbpe.compare(sample[:30_000], ["freq", "pmi"], 20_000)
    assert len({row["vocab_size"] for row in result.to_dict()["candidates"]}) == 1
    assert "ran out of pairs" in result.warnings[0]


def test_matched_compression(sample):
    result = sigbpe.compare(sample, ["freq", "sigz:use_gain=false"], [400, 500, 800]).to_dict()
    freq = [row["tpc"] for row in result["candidates"] if row["score"] == "freq"]
    assert len(result["closest_tpc"]) == len(result["equal_tpc"]) == 3
    for row in result["closest_tpc"]:
        assert row["baseline_tpc"] == min(freq, key=lambda tpc: abs(tpc - row["tpc"]))
    assert all(row["tpc"] == pytest.approx(row["baseline_tpc"], rel=0.005) for row in result["equal_tpc"])


def test_a_tokenizer_that_loses_text_cannot_win(sample, tmp_path):
    forgetful = tokenizers.Tokenizer(tokenizers.models.Unigram([("?", 0.0), ("e", -1.0), (" ", -1.0)], unk_id=0))
    forgetful.enable_truncation(5)
    forgetful.save(str(tmp_path / "unigram.json"))
    result = sigbpe.compare(sample, ["freq"], 500, tokenizers=[tmp_path / "unigram.json"])
    assert "no verdict" in result.verdict and any("loses text" in warning for warning in result.warnings)
    assert result.to_dict()["candidates"][1]["tpc"] > 0.1


def test_gpt_gets_equal_budgets_and_warns_when_it_has_not_learned(sample):
    result = sigbpe.compare(sample[:60_000], ["freq", "freq", "pmi"], 400, model="gpt", seeds=2, recipe=TINY)
    freq, again, pmi = (row["models"]["gpt"] for row in result.to_dict()["candidates"])
    assert freq == again and freq["bpc_by_seed"][0] != freq["bpc_by_seed"][1]
    assert freq["tokens_seen"] == pmi["tokens_seen"] and freq["characters_seen"] > pmi["characters_seen"]
    assert sum("has not beaten" in warning for warning in result.warnings) == 3
    assert "no detectable difference" in result.verdict


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": ""}, "too small to split"),
        ({"source": "word " * 10_000}, "repeats the training text"),
        ({"held_out": "tiny"}, "too little held-out text"),
        ({"model": "gpt", "recipe": Recipe(batch=10**5)}, "too few to fill a batch"),
        ({"model": "gpt", "seeds": 1}, "at least 2 seeds"),
        ({"scores": ["freq"]}, "at least two candidates"),
        ({"tokenizers": [5]}, "cannot compare"),
        ({"level": 95}, "level"),
    ],
)
def test_no_verdict_from_too_little(options, message):
    with pytest.raises(SigbpeError, match=message):
        sigbpe.compare(**options)


def test_the_command_resumes_after_a_kill(cli, folder_of_texts, tmp_path):
    words = [
        "compare",
        folder_of_texts,
        "--model",
        "gpt",
        "--steps",
        20,
        "--seeds",
        2,
        "--no-equal-tpc",
        "--retrainings",
        0,
        "--json",
    ]
    runs = tmp_path / "out" / "runs"
    with cli.start(*words, "-o", tmp_path / "out") as process:
        while len(list(runs.glob("*.json"))) < 7 and process.poll() is None:  # six n-gram runs, then a network
            time.sleep(0.02)
        process.kill()
    finished = {path: path.stat().st_ino for path in runs.glob("*.json")}
    assert 7 <= len(finished) < 10
    printed = json.loads(cli(*words, "-o", tmp_path / "out").stdout)
    assert {path: path.stat().st_ino for path in finished} == finished and len(list(runs.glob("*.json"))) == 10
    assert printed == json.loads((tmp_path / "out" / "comparison.json").read_text("utf-8"))


def test_the_report_in_a_browser(browser, sample, tmp_path):
    def hostile(c_xy, c_x, c_y, n):
        return c_xy / np.sqrt(c_x)

    hostile.__name__ = markup = "=$<img src=x onerror=alert(1)>$"
    text = "\n".join(f"<script>alert({k})</script>{line}" for k, line in enumerate(sample[:60_000].splitlines()))
    sigbpe.compare(text, ["freq", hostile], 500, split=None).save(tmp_path)
    page, fetched = browser.new_page(), []
    page.on("request", lambda request: fetched.append(request.url))
    page.goto((tmp_path / "report.html").as_uri())
    shown = page.inner_text("body")
    assert markup in shown and "<script>alert(" in shown and "Verdict under the bigram model" in shown
    assert page.locator("script").count() == 0 and page.locator("img").evaluate("image => image.naturalWidth") > 0
    assert [url for url in fetched if not url.startswith("data:")] == [page.url]
    assert [row["name"] for row in csv.DictReader((tmp_path / "candidates.csv").read_text().splitlines())] == [
        "freq",
        f"'{markup}",
    ]


def test_a_section_is_shown_only_when_it_adds_something(sample):
    def report(scores, sizes):
        result = sigbpe.compare(sample[:100_000], scores, sizes, model="unigram", retrainings=0)
        assert result.to_dict()["closest_tpc"]  # the figures stay in the data
        return repr(result)

    usual = report(["freq", "sigz"], 500)
    assert "closest TPC" not in usual and "equal TPC" in usual and "only one has" in usual
    assert "closest TPC" in report(["freq", "sigz:use_gain=false"], [300, 500])  # there, 500 ids are closest to 300
    twins = report(["freq", "freq"], 500)
    assert "Differences" in twins and not any(title in twins for title in ("closest TPC", "equal TPC", "only one has"))
