"""Verdicts that do not depend on what should not matter: row order, unused ids, luck, threads and devices."""

import json
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import sigbpe
from sigbpe import Recipe, SigbpeError
from sigbpe.comparison import experiment
from sigbpe.lm import train_and_score
from sigbpe.lm.intervals import bpc_interval
from sigbpe.lm.networks import FastTinyGPT, ModernGPT
from sigbpe.lm.recipe import gpt_nll
from sigbpe.lm.runs import RunStore, run_device
from sigbpe.lm.train_and_score import nll_and_accuracy, score_window_ends, train_step
from sigbpe.paper import fit_paper
from sigbpe.text.sampling import fragments, hold_out, sample_documents

QUICK = {"equal_tpc": False, "progress": False}
TINY = Recipe(steps=5, width=16, layers=1)
IDS = np.random.default_rng(0).zipf(1.3, 5000) % 50


def differences(*args, **options):
    return sigbpe.compare(*args, **QUICK, **options).to_dict()["differences"]


def test_an_interval_over_seeds_and_text_keeps_its_level():
    """results/simulations tries more mixtures of noise."""
    rng, characters, trials, alarms = np.random.default_rng(0), np.full(40, 2000), 2000, 0
    for _ in range(trials):
        noise = rng.normal(0, 0.005, (3, 1)) + rng.normal(0, 0.03, 40) + rng.normal(0, 0.02, (3, 40))
        _, low, high = bpc_interval(noise * characters, characters, 0.95)
        alarms += not low <= 0 <= high
    assert 0 < alarms / trials <= 0.05


@pytest.mark.parametrize("trials", [4, pytest.param(20, marks=pytest.mark.slow)])
def test_one_score_on_two_halves_is_rarely_called_different(sample, trials):
    cut, alarms = list(fragments([sample[200_000:]], 500)), {0: [], 5: []}
    for seed in range(100, 100 + trials):
        shuffled = [cut[k] for k in np.random.default_rng(seed).permutation(len(cut))]
        halves = [sigbpe.train(shuffled[start::4], 500, "freq") for start in (0, 2)]
        for retrainings, found in alarms.items():
            rows = differences(shuffled[::2], tokenizers=halves, held_out=shuffled[1::2], retrainings=retrainings)
            found += ["is better" in row["verdict"] for row in rows]
    assert np.mean(alarms[5]) <= 0.05 < np.mean(alarms[0])


def test_a_real_difference_is_still_found_and_the_verdict_says_what_it_leaves_out(sample):
    covered, left_out = (sigbpe.compare(sample, ["freq", "pmi"], 500, retrainings=n, **QUICK) for n in (5, 0))
    assert "freq is better" in covered.verdict and "leaves out" not in covered.verdict
    assert "leaves out the luck of the tokenizer training sample" in left_out.verdict
    assert "5 retrainings" in covered.to_html() and "They leave out" in " ".join(repr(covered).split())


def test_row_order_moves_a_difference_by_less_than_its_interval(languages):
    german, japanese = ([languages[code][at : at + 60] for at in range(0, 90_000, 60)] for code in ("de", "ja"))
    in_turn = [[row for pair in zip(*sides) for row in pair] for sides in ((german, japanese), (japanese, german))]
    for rows in in_turn:
        assert 0.4 < np.isin(hold_out(rows).held_out, german).mean() < 0.6
    for first, second in zip(*(differences(rows, vocab_size=1000) for rows in in_turn)):
        assert abs(first["delta"] - second["delta"]) <= min(row["high"] - row["low"] for row in (first, second))


@pytest.mark.parametrize(
    "spelling", ["<|reserved_{}|>", *(pytest.param(name, marks=pytest.mark.slow) for name in ("unused{}", "<{}>"))]
)
def test_unused_ids_cost_next_to_nothing(sample, spelling):
    plain = sigbpe.train(sample, 4000)
    larger = plain.to_hf()
    larger.add_special_tokens([spelling.format(k) for k in range(20_000)])
    result = sigbpe.compare(sample, tokenizers=[plain, larger], model="trigram", retrainings=0, **QUICK).to_dict()
    assert result["candidates"][1]["vocab_size"] == 24_000 and result["candidates"][0]["unseen_share"] > 0.001
    assert all(abs(row["percent"]) < 0.1 for row in result["differences"])


@pytest.mark.parametrize("one_document", [True, False])
def test_a_large_corpus_is_sampled_evenly_in_bounded_memory(one_document):
    blocks = (f"{k:99}\n" * 100 for k in range(5000))  # 50 MB
    tracemalloc.start()
    sample = sample_documents([blocks] if one_document else ([block] for block in blocks), 1_000_000)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 5_000_000 and sample.corpus_bytes == 50_000_000 and 950_000 < sample.bytes <= 1_010_000
    by_tenth = np.bincount([int(text.split()[0]) // 500 for text in sample.texts])
    assert len(by_tenth) == 10 and np.ptp(by_tenth) <= 3


def test_the_sample_is_stated_and_takes_both_kinds_of_rows(sample):
    rows = [[f"{kind} {k:60}"] for k in range(20_000) for kind in "ab"]
    assert 0.45 < np.mean([text[0] == "a" for text in sample_documents(rows, 100_000).texts]) < 0.55
    result = sigbpe.compare(sample, sample=100_000, retrainings=0, **QUICK)
    assert result.to_dict()["samples"]["corpus"]["of_bytes"] == len(sample.encode())
    assert repr(result).startswith(f"The corpus has {len(sample.encode()):,} bytes, and a sample of")
    assert sigbpe.compare(sample, retrainings=0, **QUICK).to_dict()["samples"] == {}


def test_runs_on_threads_equal_runs_in_turn():
    paper = {"epochs": 2, "batch": 8, "lr": 1e-2, "progress": False, "width": 16, "layers": 1, "block": 16}
    jobs = [partial(fit_paper, [IDS[:1500]] * 3, 50, seed, device="cpu", **paper) for seed in (1, 2)]
    for seed, dropout in enumerate([0, 0.1] * 3):
        recipe = Recipe(steps=10, width=16, layers=1, dropout=dropout, modern=seed >= 4)
        jobs.append(lambda seed=seed, recipe=recipe: gpt_nll(IDS, IDS[:99], 50, recipe, seed, device="cpu").tolist())
    state, in_turn = torch.get_rng_state(), [job() for job in jobs]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda job: job(), jobs)) == in_turn
    assert torch.equal(torch.get_rng_state(), state)


def test_a_dask_worker_with_four_threads_gives_the_local_result(sample):
    from distributed import Client

    options = {"vocab_size": 300, "model": "gpt", "seeds": 4, "recipe": TINY, "retrainings": 2, **QUICK}
    with Client(processes=False, n_workers=1, threads_per_worker=4, dashboard_address=None) as client:
        on_threads = sigbpe.compare(sample[:40_000], client=client, **options)
    assert on_threads.to_dict() == sigbpe.compare(sample[:40_000], **options).to_dict()


@pytest.mark.usefixtures("wikitext")
def test_stored_cpu_networks_are_found_and_ngram_runs_name_their_smoothing():
    stored = {path.stem for path in (Path(__file__).parents[1] / "nbs/results/records").rglob("*.json")}
    found = {}

    class Lookup(RunStore):
        def run(self, runs, client=None, progress=False):
            found.update({(run.settings["model"], run.key): run.settings for run in runs})
            return [{"result": {"bits": [1.0] * 40}} for _ in runs]

    data = sigbpe.load_wikitext(train_chars=1_000_000)
    options = {"vocab_size": 600, "preset": "paper", "model": "gpt", "device": "cpu", "retrainings": 0}
    sigbpe.compare(data.train, held_out=data.validation, recipe=Recipe(), runs=Lookup(None), **options, **QUICK)
    assert [key in stored for model, key in found if model == "gpt"] == [True] * 6
    assert all(("smoothing" in settings) == (model != "gpt") for (model, _), settings in found.items())


@pytest.fixture
def with_mps(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)


def test_choosing_a_device(with_mps, monkeypatch):
    assert [run_device(name) for name in (None, "auto", "cpu", torch.device("mps"))] == ["mps", "mps", "cpu", "mps"]
    with pytest.raises(SigbpeError, match="'cuda' is not available: here torch can use mps, cpu"):
        sigbpe.train_gpt(IDS, 50, device="cuda")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert [run_device(name) for name in (None, "cuda:1")] == ["cuda", "cuda:1"]
    with pytest.raises(SigbpeError, match="not available"):
        run_device("cuda:2")


def test_runs_of_two_devices_are_not_mixed(with_mps, monkeypatch, sample, tmp_path):
    asked = []

    def gpt_nll(train, held_out, vocab_size, recipe, seed, progress, device, after_step=None):
        asked.append(device)
        return np.ones(len(held_out))

    monkeypatch.setattr(experiment, "gpt_nll", gpt_nll)
    for device in ("cpu", None, "mps", "cpu"):
        sigbpe.compare(sample[:40_000], model="gpt", seeds=2, device=device, runs=tmp_path, retrainings=0, **QUICK)
    assert asked == ["cpu"] * 4 + ["mps"] * 4


@pytest.mark.parametrize("kind", ["mps", "cuda"])
def test_the_generator_of_a_gpu_is_put_back(kind, monkeypatch):
    module, restored = getattr(torch, kind), []
    monkeypatch.setattr(module, "device_count", lambda: 1)
    monkeypatch.setattr(module, "get_rng_state", lambda device: f"state of {device}")
    monkeypatch.setattr(module, "set_rng_state", lambda state, device: restored.append(state))
    with train_and_score.seeded(7, torch.device(kind)):
        assert torch.initial_seed() == 7
    assert restored == ["state of 0"]


@pytest.mark.parametrize("network", [FastTinyGPT, ModernGPT])
def test_a_step_on_a_device_without_foreach_kernels(network, monkeypatch):
    """torch's `meta` device checks shapes and placement but holds no values. Like MPS, it refuses `foreach=True`."""
    monkeypatch.setattr(torch.Tensor, "item", lambda self: 1.0)
    monkeypatch.setattr(torch.Tensor, "cpu", lambda self: torch.zeros(self.shape, dtype=self.dtype))
    model, windows = network(50, 16, 1, 4, 16, 0.1).to("meta"), torch.randint(50, (4, 17))
    assert isinstance(train_step(model, [torch.optim.AdamW(model.parameters())], windows), float)
    assert all(weights.grad.is_meta for weights in model.parameters())
    with pytest.raises(RuntimeError, match="foreach"):
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0, foreach=True)
    assert nll_and_accuracy(model, windows)["nll"] == 0 and score_window_ends(model, windows, 8).shape == (32,)


def test_bfloat16_learns_as_well_and_has_its_own_key(sample, tmp_path):
    options = {"vocab_size": 300, "model": "gpt", "seeds": 2, "retrainings": 0, "runs": tmp_path, **QUICK}
    recipes = [Recipe(steps=30, batch=4, width=16, layers=1, bfloat16=choice) for choice in (False, True)]
    results = [sigbpe.compare(sample[:40_000], recipe=recipe, **options).to_dict() for recipe in recipes]
    full, half = (result["candidates"][0]["models"]["gpt"]["bpc"] for result in results)
    assert half != full and half == pytest.approx(full, rel=0.01)


def test_the_report_is_saved_when_nobody_reads_the_output(cli, folder_of_texts, tmp_path):
    with cli.start("compare", folder_of_texts, "--retrainings", 0, "-o", tmp_path / "r", "--json") as process:
        process.stdout.close()
        assert b"Traceback" not in process.stderr.read()
    assert json.loads((tmp_path / "r" / "comparison.json").read_text("utf-8"))["candidates"]
    assert "Take " in (tmp_path / "r" / "report.html").read_text("utf-8")
