"""Measure sigbpe against its peers, and store the figures that nbs/results/benchmarks.ipynb shows. Linux only.

Run it on an idle machine. Each section is one run: its jobs take turns, and the median of each is kept.
"""

import argparse
import gzip
import json
import os
import random
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import sigbpe
from sigbpe.experiments.runs import environment

ROOT = Path(__file__).resolve().parent.parent
RECORDS = ROOT / "nbs" / "results" / "records" / "benchmarks"
DATA = Path(os.environ.get("SIGBPE_BENCH_DATA", ROOT / ".cache" / "bench"))
PEERS = ("gigabpe", "gigatoken", "rustbpe", "tokenizers", "tiktoken", "torch", "distributed")
Figures = dict[str, Any]
Jobs = dict[str, tuple[Any, ...]]  # a label, then a job of bench_jobs.py and its arguments


class Missing(Exception):
    """A section's data is not on this machine."""


def needed(path: Path, advice: str) -> Path:
    if not path.exists():
        raise Missing(advice)
    return path


def gcide(megabytes: int | None = None) -> Path:
    """The dictionary, or its start, with its few stray bytes replaced so that every peer accepts it."""
    path = DATA / f"gcide-{megabytes or 'all'}.txt"
    if not path.exists():
        packed = needed(Path("/usr/share/dictd/gcide.dict.dz"), "apt-get install dict-gcide").read_bytes()
        path.write_bytes(gzip.decompress(packed)[: megabytes and megabytes * 10**6].decode(errors="replace").encode())
    return path


def linux(megabytes: int) -> Path:
    """A folder with so much of the kernel's text files, drawn at random. A smaller draw is part of a larger one."""
    folder, draft, tree = DATA / f"linux-{megabytes}", DATA / "draft", DATA / "linux-source-6.1"
    if folder.exists():
        for path in folder.iterdir():  # into the page cache, so that the first contender is not the one to wait
            path.read_bytes()
        return folder
    if not tree.exists():
        archive = needed(Path("/usr/src/linux-source-6.1.tar.xz"), "apt-get install linux-source-6.1")
        subprocess.run(["tar", "-xf", archive, "-C", DATA], check=True)
    files = sorted(path for path in tree.rglob("*") if path.is_file() and not path.is_symlink())
    random.Random(0).shuffle(files)
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    room = megabytes * 10**6
    for number, path in enumerate(files):
        content = path.read_bytes()
        if len(content) <= room and b"\0" not in content and content.decode(errors="ignore").encode() == content:
            os.link(path, draft / f"{number:05}.txt")
            room -= len(content)
    return draft.rename(folder)


def saved(corpus: Path, size: int, split: str = "gpt2") -> Path:
    """Train the tokenizer that the encoding jobs use, and return its files' stem."""
    stem, tok = DATA / f"{corpus.stem}-{split}-{size}", sigbpe.train(corpus, size, "freq", split=split, progress=False)
    tok.save(f"{stem}.json")
    tok.export(f"{stem}.hf.json")
    return stem


def run_job(job: tuple[Any, ...], limit: float | None) -> Figures:
    command = [sys.executable, str(ROOT / "tools" / "bench_jobs.py"), *map(str, job)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return {"seconds": limit, "stopped": True}
    if done.returncode:
        raise RuntimeError(f"{job[0]} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def measure(jobs: Jobs, rounds: int = 5, limit: float | None = None, enough: float = 10) -> Figures:
    """The median run of each job. A job is not repeated once it has had `enough` seconds."""
    runs: dict[str, list[Figures]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            if sum(run["seconds"] for run in runs[name]) < enough:
                runs[name].append(run_job(job, limit))
                print(name, runs[name][-1], flush=True)
    ranked = {name: sorted(found, key=lambda run: run["seconds"]) for name, found in runs.items()}
    return {
        name: r[len(r) // 2] | {"all_seconds": [round(run["seconds"], 4) for run in r]} for name, r in ranked.items()
    }


def training_jobs(corpus: Path, scores: tuple[str, ...]) -> Jobs:
    return {
        **{f"sigbpe {score}": ("train_sigbpe", corpus, 32000, score) for score in scores},
        **{peer: (f"train_{peer}", corpus, 32000) for peer in ("gigabpe", "rustbpe", "tokenizers")},
    }


def encoding_jobs(corpus: Path) -> Jobs:
    stem = saved(corpus, 32000)
    return {
        "sigbpe": ("encode_sigbpe", corpus, stem),
        "gigatoken encode": ("encode_gigatoken", corpus, stem, "text"),
        "gigatoken encode_files": ("encode_gigatoken", corpus, stem, "files"),
        "tiktoken encode": ("encode_tiktoken", corpus, stem, "whole"),
        "tiktoken encode_batch": ("encode_tiktoken", corpus, stem, "chunks"),
        "tokenizers": ("encode_tokenizers", corpus, stem),
    }


def paper() -> Figures:
    if not os.environ.get("SIGBPE_WIKITEXT"):
        raise Missing("set SIGBPE_WIKITEXT")
    tokenizer = measure({how: ("paper_tokenizer", how) for how in ("sigbpe", "plain")}, rounds=3)
    return {
        "tokenizer": tokenizer,
        "step": measure({how: ("paper_step", how) for how in ("sigbpe", "plain")}, rounds=2),
    }


def train() -> Figures:
    same_pieces = {"tokenizers, same pieces": ("train_tokenizers", gcide(), 32000, "chunks")}
    return measure(training_jobs(gcide(), ("freq", "sigz", "llr")) | same_pieces)


def encode() -> Figures:
    return measure(encoding_jobs(gcide()))


def chinese() -> Figures:
    corpus = needed(
        Path(os.environ.get("SIGBPE_LANGUAGES", ""), "zh.txt"), "set SIGBPE_LANGUAGES to a folder with zh.txt"
    )
    return {"train": measure(training_jobs(corpus, ("freq", "sigz")), 3), "encode": measure(encoding_jobs(corpus), 3)}


def unsplit() -> Figures:
    stem = saved(gcide(1), 32000, "none")
    jobs: Jobs = {}
    for size in (1, 10):
        jobs[f"train sigbpe {size} MB"] = ("train_sigbpe", gcide(size), 32000, "sigz", "none")
        jobs[f"encode sigbpe {size} MB"] = ("encode_sigbpe", gcide(size), stem)
        jobs[f"encode tiktoken {size} MB"] = ("encode_tiktoken", gcide(size), stem, "whole")
    return measure(jobs | {"train tokenizers 1 MB": ("train_tokenizers", gcide(1), 32000, "unsplit")}, 3, limit=30)


def startup() -> Figures:
    def seconds(*words: str) -> float:
        started = time.perf_counter()
        subprocess.run(
            [Path(sys.executable).with_name("sigbpe"), *words], input=b"One line.\n", capture_output=True, check=True
        )
        return time.perf_counter() - started

    commands = {"help": ["--help"], "encode": ["encode", f"{saved(gcide(), 32000)}.json"]}
    return {name: {"seconds": statistics.median(seconds(*words) for _ in range(7))} for name, words in commands.items()}


def scale() -> Figures:
    stem = saved(linux(100), 128_000)
    jobs: Jobs = {}
    for size in (100, 1000):
        jobs[f"sigbpe sigz {size} MB"] = ("train_sigbpe", linux(size), 128_000, "sigz")
        jobs[f"gigabpe {size} MB"] = ("train_gigabpe", linux(size), 128_000)
        jobs[f"shards {size} MB"] = ("write_shards", linux(size), stem)
    return measure(jobs, rounds=3, enough=25)


def scale_memory() -> Figures:
    """Apart from `scale`, because tokenizers needs many minutes for the gigabyte."""
    jobs: Jobs = {}
    for size in (100, 1000):
        jobs[f"sigbpe sigz {size} MB"] = ("train_sigbpe", linux(size), 128_000, "sigz")
        jobs[f"tokenizers {size} MB"] = ("train_tokenizers", linux(size), 128_000)
    return measure(jobs, rounds=1)


def dask() -> Figures:
    return measure(
        {f"{workers} workers": ("count_on_dask", linux(1000), workers) for workers in (1, 2)}, rounds=3, enough=60
    )


SECTIONS: dict[str, Callable[[], Figures]] = {
    section.__name__: section
    for section in (paper, train, encode, chinese, unsplit, startup, scale, scale_memory, dask)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"default: all of {', '.join(SECTIONS)}")
    names = parser.parse_args().sections or list(SECTIONS)
    for folder in (DATA, RECORDS):
        folder.mkdir(parents=True, exist_ok=True)
    for score in ("freq", "sigz", "llr"):  # compile everything first
        sigbpe.train(sigbpe.sample_text(), 300, score).encode("once")
    for name in names:
        try:
            record = {"figures": SECTIONS[name](), **environment(), "peers": {peer: version(peer) for peer in PEERS}}
        except Missing as advice:
            print(f"{name} was not measured, and keeps its stored figures: {advice}")
            continue
        (RECORDS / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")


if __name__ == "__main__":
    main()
