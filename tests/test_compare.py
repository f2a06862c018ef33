"""Fairness, verdicts and the report."""

import csv
import errno
import json
import math
import os
import re
import time

import numpy as np
import pytest
import tokenizers

import sigbpe
from sigbpe import Recipe, SigbpeError
from sigbpe.lm.ngram import ngram_nll
from sigbpe.text.sampling import hold_out
from sigbpe.tokenizer import vocabulary_of

TINY = Recipe(steps=10, width=16, layers=1)
QUICK = {"retrainings": 0, "equal_tpc": False, "progress": False}


def test_bits_cover_every_token_and_the_source_is_the_denominator(tok, sample):
    held_out = [f"{k}a🐕" for k in range(10, 50)]
    result = sigbpe.compare(sample, ["freq"], tokenizers=[tok], held_out=held_out).to_dict()
    bits = ngram_nll(
        np.array(tok.encode(sample)), np.concatenate(tok.encode_batch(held_out)), vocabulary_of(tok).decoded, 3
    ).sum() / math.log(2)
    assert result["candidates"][1]["models"]["trigram"] == pytest.approx(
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
    result = sigbpe.compare(sample, ["freq", "sigz:use_gain=false"], [400, 500, 800], retrainings=0).to_dict()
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
    assert result.to_dict()["candidates"][1]["tpc"] > 0.1 and result.advice.startswith("Take freq. It alone keeps")


@pytest.mark.parametrize(("form", "is_lost"), [("NFC", False), ("NFD", False), ("NFKC", True)])
def test_canonically_equal_text_is_not_lost(tok, sample, form, is_lost):
    normalising = tok.to_hf()
    normalising.normalizer = getattr(tokenizers.normalizers, form)()
    text = sample[:30_000].replace(" the ", " the\u0301 th\u00e9 \ufb01t ")  # NFKC also takes the ligature apart
    result = sigbpe.compare(text, tokenizers=[tok, normalising], **QUICK)
    assert (result.to_dict()["candidates"][1]["lossy_share"] > 0) == ("losing text" in result.advice) == is_lost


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
        ({"scores": ["freq"], "vocab_size": [30_000, 40_000]}, "at least two candidates.*ran out of pairs"),
        ({"tokenizers": [5]}, "cannot compare"),
        ({"level": 95}, "level"),
    ],
)
def test_no_verdict_from_too_little(options, message):
    with pytest.raises(SigbpeError, match=message):
        sigbpe.compare(**options)


@pytest.mark.slow  # a new process imports torch; test_parallel_runs.py resumes without a kill
def test_the_command_resumes_after_a_kill(cli, folder_of_texts, tmp_path):
    flags = "--model gpt --vocab-size 300 --steps 20 --seeds 2 --no-equal-tpc --retrainings 0 --json"
    words = ["compare", folder_of_texts, *flags.split()]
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


@pytest.fixture(scope="module")
def awkward(sample):
    """A comparison with markup, a formula and control characters in its names and in its tokens."""

    def own_score(c_xy, c_x, c_y, n):
        return c_xy / np.sqrt(c_x)

    own_score.__name__ = "=$<img src=x onerror=alert(1)>$\x1b[2J\x9b\u202e"
    lines = sample[:40_000].splitlines()
    text = "\n".join(f"<script>alert({k})</script>\x1b[31m\x07{line}" for k, line in enumerate(lines))
    long_name = {"a-name-without-spaces/" * 4: {"max_token_length": 2}}
    return sigbpe.compare(text, ["freq", own_score], 500, trainings=long_name, split=None, retrainings=0)


def test_control_characters_are_spelled_out_in_every_output(awkward, tmp_path):
    awkward.save(tmp_path)
    page, table = ((tmp_path / name).read_text("utf-8") for name in ("report.html", "candidates.csv"))
    for output in (page, table, repr(awkward), awkward.verdict, awkward._repr_html_()):
        assert output.replace("\n", "").isprintable() and r"\x1b[2J\x9b\u202e" in output
    assert list(csv.DictReader(table.splitlines()))[1]["name"].startswith("'=$<img")
    assert any("\x1b" in text for text, _ in sigbpe.Comparison.load(tmp_path).to_dict()["example"]["freq"])


@pytest.mark.parametrize("width", [375, pytest.param(1200, marks=pytest.mark.slow)])
def test_the_report_in_a_browser(browser, awkward, tmp_path, width):
    awkward.save(tmp_path)
    page, fetched = browser.new_page(viewport={"width": width, "height": 700}), []
    page.on("request", lambda request: fetched.append(request.url))
    page.goto((tmp_path / "report.html").as_uri())
    assert page.inner_text("body").split("\n", 1)[1].split()[: len(awkward.advice.split())] == awkward.advice.split()
    for summary in page.locator("summary").all():
        summary.click()
    shown = page.inner_text("body")
    assert "=$<img src=x onerror=alert(1)>$" in shown and "<script>alert(" in shown
    assert page.locator("script, img").count() == 0 and fetched == [page.url]
    assert {"freq", "BPC", "TPC", "trigram", "straddling", "Rényi"} <= set(page.locator("dt").all_inner_texts())
    too_wide = "all => all.filter(box => box.scrollWidth > box.clientWidth).length"
    assert page.eval_on_selector_all("html, .rows", too_wide) == 0


def test_each_error_bar_spans_its_interval_on_one_scale_with_zero_in_the_middle(awkward):
    intervals = [[row["low"], row["high"]] for row in awkward.to_dict()["differences"] if row["model"] == "trigram"]
    bars = np.array(re.findall(r'class="bar" x1="(.*?)%" x2="(.*?)%"', awkward.to_html())[:2], float)
    scale = (bars - 50) / intervals
    assert scale.min() > 0 and np.ptp(scale) < 0.05 * scale.min()


@pytest.mark.parametrize("files_that_fit", [0, 1, 2])
def test_a_full_disk_leaves_the_old_report(awkward, tmp_path, monkeypatch, files_that_fit):
    for name in ("comparison.json", "candidates.csv", "report.html"):
        (tmp_path / name).write_text("old", encoding="utf-8")
    written = set()

    def fsync(descriptor):
        written.add(os.fstat(descriptor).st_ino)
        if len(written) > files_that_fit:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(SigbpeError, match="No space left"):
        awkward.save(tmp_path)
    assert [path.read_text("utf-8") for path in tmp_path.iterdir()] == ["old"] * 3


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
