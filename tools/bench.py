"""Measure sigbpe against its peers, and store the figures that nbs/results/benchmarks.ipynb shows. Linux only.

Run it on an idle machine. Each section is one run, whose jobs take turns. Every round is stored, so that the page can
compare the jobs round by round.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.metadata import distributions, version
from pathlib import Path
from typing import Any

import sigbpe
from sigbpe.lm.runs import environment
from tools import bench_languages, bench_open_models
from tools.bench_data import (
    DATA,
    ROOT,
    Missing,
    all_languages,
    folder_in,
    gcide,
    gcide_in_small_files,
    gcide_parts,
    gcide_without_spaces,
    linux,
    linux_in_one_file,
    linux_without_spaces,
)
from tools.bench_rounds import Figures, in_turns, summary

RECORDS = ROOT / "nbs" / "results" / "records" / "benchmarks"
PEERS = ("numba", "gigabpe", "gigatoken", "ffbpe", "toktok-rs", "tokenizers", "tiktoken", "torch", "distributed")
SPLITS = ("qwen35", "words", "o200k", "llama3", "cl100k", "qwen2", "gpt2")
Jobs = dict[str, tuple[Any, ...]]  # a label, then a job of bench_jobs.py and its arguments


def saved(corpus: Path, size: int, score: str = "freq", **options: Any) -> Path:
    """Train a tokenizer for the encoding jobs. Returns its Hugging Face folder; our own file is that plus `.json`."""
    folder = DATA / "-".join(map(str, [corpus.stem, size, score, *options.values()]))
    tok = sigbpe.train(corpus, size, score, progress=False, **options)
    tok.save(f"{folder}.json")
    tok.export(folder)
    return folder


def run_job(job: tuple[Any, ...], limit: float | None) -> Figures:
    """One job's figures. `process_seconds` run from starting its process to having the result."""
    arguments = [json.dumps(argument) if isinstance(argument, dict) else str(argument) for argument in job]
    command, launched = [sys.executable, str(ROOT / "tools" / "bench_jobs.py"), *arguments], time.time()
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return {"seconds": limit, "stopped": True}
    if done.returncode:
        raise RuntimeError(f"{job[0]} failed:\n{done.stderr}")
    figures = json.loads(done.stdout.splitlines()[-1])
    figures["process_seconds"] = figures.pop("finished") - launched
    return figures


def measure(jobs: Jobs, rounds: int = 7, limit: float | None = None, enough: float = 20) -> Figures:
    """The figures of each job. A job is not repeated once it has had `enough` seconds."""
    runs: dict[str, list[Figures]] = {name: [] for name in jobs}
    for name in in_turns(list(jobs), rounds):
        if sum(run["seconds"] for run in runs[name]) < enough:
            runs[name].append(run_job(jobs[name], limit))
            print(name, runs[name][-1], flush=True)
    return {name: summary(found) for name, found in runs.items()}


def training_jobs(corpus: Path, size: int) -> Jobs:
    return {
        "sigbpe, no option": ("train_sigbpe", corpus, size, "sigz", {}),
        **{f"sigbpe {score}": ("train_sigbpe", corpus, size, score) for score in ("sigz", "freq")},
        **{peer: (f"train_{peer}", corpus, size) for peer in ("gigabpe", "gigatoken", "ffbpe")},
        "tokenizers 0.23": ("train_tokenizers", corpus, size, "chunks"),
    }


def paper() -> Figures:
    folder_in("SIGBPE_WIKITEXT")
    tokenizer = measure({how: ("paper_tokenizer", how) for how in ("sigbpe", "plain")}, rounds=3, enough=5)
    step = measure({how: ("paper_step", how) for how in ("sigbpe", "plain")}, rounds=1)
    return {"tokenizer": tokenizer, "step": step}


def train() -> Figures:
    """A trainer is stopped after a minute."""
    run_job(("train_sigbpe", gcide(), 128_000, "sigz"), None)  # ids of over 16 bits have kernels of their own
    return {
        "English": measure(training_jobs(gcide(), 32_000), rounds=9, limit=60),
        "twelve languages": measure(training_jobs(all_languages(), 128_000), rounds=9, limit=60),
        "English without spaces": measure(training_jobs(gcide_without_spaces(), 64_000), rounds=5, limit=60),
    }


def threads() -> Figures:
    return measure({f"threads={count}": ("merge_loop", gcide_without_spaces(), 64_000, count) for count in (1, 2)})


def distinct_gigabyte() -> Figures:
    """Each line is one piece, so that nearly all the text is distinct pieces."""
    by_lines, jobs, distinct = r"[^\n]+\n?|\n", {}, {}
    for size, count in [(100, 2), (1000, 2), (1000, 1)]:
        name, corpus = f"{size:,} MB, threads={count}", linux_without_spaces(size)
        jobs[name] = ("train_sigbpe", corpus, 64_000, "sigz", {"split": by_lines, "threads": count})
        pieces = sigbpe.count(corpus, split=by_lines, format="text", progress=False).to_dict()
        distinct[name] = {"bytes": corpus.stat().st_size, "distinct_bytes": sum(map(len, pieces))}
    del pieces
    return {name: job | distinct[name] for name, job in measure(jobs, rounds=3, enough=200).items()}


def first_use() -> Figures:
    return measure({"sigbpe": ("first_use", gcide(), 32000), "gigabpe": ("train_gigabpe", gcide(), 32000)}, enough=90)


def options() -> Figures:
    """What each option of training costs, beside the defaults."""
    choices: dict[str, dict[str, Any]] = {
        "default": {},
        "split gpt2": {"split": "gpt2"},
        "split o200k": {"split": "o200k"},
        "no whole characters": {"whole_characters": False},
        "split words": {"split": "words"},
        "6,400 multi-word tokens": {"superwords": 6400},
    }
    return measure({name: ("train_sigbpe", gcide(), 32000, "sigz", chosen) for name, chosen in choices.items()}, 5)


def normalizing() -> Figures:
    """What NFC costs. The dictionary is ASCII. Of the twelve languages, three have text that it changes."""

    def both(corpus: Path) -> Jobs:
        return {form: ("train_sigbpe", corpus, 32000, "sigz", {"normalize": form}) for form in ("none", "nfc")}

    return {"English": measure(both(gcide()), 11), "twelve languages": measure(both(all_languages()), 11)}


def balancing() -> Figures:
    """Two mixes of languages: the time of each trainer, and what each language costs under its tokenizer."""
    ours = {
        "freq, no weights": ("freq", "unweighted"),
        "freq, balanced": ("freq", "balanced"),
        "freq, balanced, characters not whole": ("freq", "as the peer"),
        "sigz, no weights": ("sigz", "unweighted"),
        "sigz, balanced": ("sigz", "balanced"),
    }
    found = {}
    for name, mix, size in [("news", bench_languages.news(), 12_000), ("help", bench_languages.help_pages(), 64_000)]:
        files = {label: mix / f"tokenizer-{k}.json" for k, label in enumerate([*ours, "ParityBpeTrainer"])}
        jobs: Jobs = {label: ("mix_sigbpe", mix, size, files[label], *how) for label, how in ours.items()}
        run_job(jobs["freq, balanced"], None)  # weighted counts have kernels of their own
        times = measure(
            jobs | {"ParityBpeTrainer": ("mix_parity", mix, size, files["ParityBpeTrainer"])}, 3, enough=300
        )
        found[name] = {label: times[label] | bench_languages.costs(mix, file) for label, file in files.items()}
    return found


def checking() -> Figures:
    """`check` at 128,000 ids, with every runtime."""
    llama, ours = folder_in("SIGBPE_MODELS") / "llama3_1", f"{saved(gcide(), 128_000, 'sigz')}.json"
    jobs: Jobs = {
        "Llama 3.1": ("check_sigbpe", llama),
        "ours": ("check_sigbpe", ours),
        "ours, with its 40 MB corpus": ("check_sigbpe", ours, gcide()),
    }
    return measure(jobs, rounds=3)


def superwords() -> Figures:
    training, held_out = gcide_parts()
    folders = {number: saved(training, 32000, "sigz", superwords=number) for number in (0, 6400)}
    text = held_out.read_bytes().decode()
    return {
        "held-out tokens": {number: len(sigbpe.load(folder).encode(text)) for number, folder in folders.items()},
        "encoding": bench_open_models.bulk(folders[6400], [gcide()]),
        "gigabyte": measure({"sigbpe": ("train_sigbpe", linux(1000), 32000, "sigz", {"superwords": 6400})}, rounds=1),
    }


def splits() -> Figures:
    """How fast each library runs the tokenizers that we export."""
    peers = (*bench_open_models.PEERS, "tiktoken")
    return {name: bench_open_models.bulk(saved(gcide(), 32000, split=name), [gcide(4)], peers, 9) for name in SPLITS}


def open_models() -> Figures:
    folder_in("SIGBPE_TOKENIZERS_1")
    sentences = folder_in("SIGBPE_PARALLEL") / "en.txt"
    return bench_open_models.open_models(folder_in("SIGBPE_MODELS"), gcide(), folder_in("SIGBPE_LANGUAGES"), sentences)


def unsplit() -> Figures:
    stem = saved(gcide(1), 32000, split="none")
    jobs: Jobs = {}
    for size in (1, 10):
        jobs[f"train sigbpe {size} MB"] = ("train_sigbpe", gcide(size), 32000, "sigz", {"split": "none"})
        jobs[f"encode sigbpe {size} MB"] = ("encode_sigbpe", gcide(size), stem)
        jobs[f"encode tiktoken {size} MB"] = ("encode_tiktoken", gcide(size), stem)
    jobs["train tokenizers 0.23 1 MB"] = ("train_tokenizers", gcide(1), 32000, "unsplit")
    return measure(jobs, rounds=5, limit=15, enough=15)


def small_files() -> Figures:
    stem = saved(gcide(4), 32000, split="gpt2")
    corpora = {"40,000 files": gcide_in_small_files(), "one file": gcide()}
    return measure({name: ("write_shards", corpus, stem) for name, corpus in corpora.items()}, rounds=5)


def busy() -> Figures:
    jobs: Jobs = {"alone": ("compare_networks", 0), "beside two busy processes": ("compare_networks", 2)}
    return measure(jobs, rounds=3, enough=600)


def startup() -> Figures:
    def seconds(*words: str) -> float:
        started = time.perf_counter()
        subprocess.run(
            [Path(sys.executable).with_name("sigbpe"), *words], input=b"One line.\n", capture_output=True, check=True
        )
        return time.perf_counter() - started

    commands = {"help": ["--help"], "encode": ["encode", f"{saved(gcide(), 32000, split='gpt2')}.json"]}
    return {name: {"seconds": statistics.median(seconds(*words) for _ in range(7))} for name, words in commands.items()}


def scale() -> Figures:
    stem = saved(linux(100), 128_000, split="gpt2")
    jobs: Jobs = {}
    for size in (100, 1000):
        jobs[f"sigbpe sigz {size} MB"] = ("train_sigbpe", linux(size), 128_000, "sigz")
        jobs[f"gigabpe {size} MB"] = ("train_gigabpe", linux(size), 128_000)
    others: Jobs = {f"shards {size} MB": ("write_shards", linux(size), stem) for size in (100, 1000)}
    others["tokenizers 0.23 100 MB"] = ("train_tokenizers", linux(100), 128_000)
    return measure(jobs, rounds=5, enough=200) | measure(others, rounds=3, enough=14)


def compare() -> Figures:
    return measure({"compare 1000 MB": ("compare_sigbpe", linux(1000))}, rounds=1)


def dask() -> Figures:
    jobs: Jobs = {f"{workers} workers": ("count_on_dask", linux_in_one_file(), workers) for workers in (1, 2)}
    return measure(jobs, rounds=3, enough=20)


SECTIONS: dict[str, Callable[[], Figures]] = {
    section.__name__: section
    for section in (
        train,
        first_use,
        threads,
        distinct_gigabyte,
        options,
        normalizing,
        balancing,
        checking,
        scale,
        dask,
        open_models,
        splits,
        superwords,
        compare,
        unsplit,
        small_files,
        busy,
        startup,
        paper,
    )
}


def peer_versions() -> dict[str, str]:
    beside = distributions(path=[os.environ.get("SIGBPE_TOKENIZERS_1", "")])
    return {peer: version(peer) for peer in PEERS} | {f"{found.name} (new)": found.version for found in beside}


def warm_up() -> None:
    """Compile the kernels, and let Python store the bytecode of every library, as a user's first run does."""
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    text = sigbpe.sample_text()
    for score in ("freq", "sigz", "llr"):
        sigbpe.train(text, 300, score, superwords=10)
    sigbpe.check(sigbpe.train(text, 300, normalize="nfc"), text)
    for split in ("gpt2", None):
        tok = sigbpe.train(text * 10, 300, split=split)
        tok.decode(tok.encode("once") + tok.encode(text * 5))
    sample = DATA / "sample.txt"
    sample.write_text(text, "utf-8")
    for job in [*training_jobs(sample, 300).values(), ("first_use", sample, 300)]:
        run_job(job, None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"default: all of {', '.join(SECTIONS)}")
    names = parser.parse_args().sections or list(SECTIONS)
    for folder in (DATA, RECORDS):
        folder.mkdir(parents=True, exist_ok=True)
    warm_up()
    for name in names:
        try:
            record = {"figures": SECTIONS[name](), **environment(), "peers": peer_versions()}
        except Missing as advice:
            print(f"{name} was not measured, and keeps its stored figures: {advice}")
            continue
        (RECORDS / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")


if __name__ == "__main__":
    main()
