"""Encoding, decoding and loading with the tokenizers of open models, beside the fastest other libraries.

bench.py calls `open_models` and `bulk`. They run each job in a process of its own, as
bench_open_models.py LIBRARY TOKENIZER_FOLDER WORK FILE...

Every library gets the same texts, works in its fastest way, and must give the same ids. Encoding is a first pass: the
process has encoded only a few short lines before. Bulk encoding gives arrays, and a sentence gives a list.
"""

import gc
import hashlib
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from tools.bench_rounds import Figures, in_turns, summary

MODELS = ("llama3_1", "qwen3", "gptoss", "deepseek_v3", "gemma3")
LANGUAGES = ("de", "fi", "hi", "ja", "ru", "zh")
DOCUMENT_LENGTH = 10_000  # characters; a document runs on to the end of its line
WARM_UP = ["Warm up <b>\n\n", "é 中"]
PEERS = ("gigatoken", "tokenizers 1.0")


@dataclass
class Library:
    """A loaded tokenizer."""

    bulk: Callable[[list[str]], Any]  # texts to ids, on all cores
    flat: Callable[[Any], Any]  # the result of `bulk` as one array; not timed
    sentence: Callable[[str], list[int]]
    decode: Callable[[list[int]], str]


def open_sigbpe() -> Callable[[str], Library]:
    from sigbpe import load

    def opened(path: str) -> Library:
        tok = load(path)
        return Library(tok.encode_batch_to_numpy, lambda result: result[0], tok.encode, tok.decode)

    return opened


def open_gigatoken() -> Callable[[str], Library]:
    import awkward
    import gigatoken

    def opened(path: str) -> Library:
        tok = gigatoken.Tokenizer(path)
        encode, decode = tok.backend.encode, tok.backend.decode
        return Library(
            tok.encode_batch,
            lambda result: awkward.to_numpy(awkward.flatten(result)),
            lambda text: encode(text).tolist(),
            lambda ids: decode(ids).decode("utf-8", "replace"),
        )

    return opened


def open_tokenizers() -> Callable[[str], Library]:
    """Version 1.0 or 0.23, whichever is first on the path. Both keep each text's ids in an array until asked."""
    from tokenizers import Tokenizer

    def opened(path: str) -> Library:
        loaded: Any = Tokenizer.from_file(path)
        tok = loaded.compile() if hasattr(loaded, "compile") else loaded
        encode_batch = getattr(tok, "encode_batch_fast", tok.encode_batch)
        return Library(
            lambda texts: encode_batch(texts, add_special_tokens=False),
            lambda result: np.fromiter(chain.from_iterable(encoding.ids for encoding in result), np.uint32),
            lambda text: tok.encode(text, add_special_tokens=False).ids,
            lambda ids: tok.decode(ids, skip_special_tokens=False),
        )

    return opened


def open_toktok() -> Callable[[str], Library]:
    """It loads no files. Of the models here it has GPT-OSS's vocabulary built in, and gives ids only privately."""
    import toktok

    def opened(path: str) -> Library:
        if Path(path).parent.name != "gptoss":
            raise ValueError("it has only its built-in vocabularies")
        tok = toktok._encoding("o200k_harmony")
        return Library(tok.encode_batch_to_numpy, lambda result: result[0], tok.encode_ordinary, tok.decode)

    return opened


def open_tiktoken() -> Callable[[str], Library]:
    """It has no batch of arrays, so we spread its call for one array over threads."""
    from sigbpe import load

    def opened(path: str) -> Library:
        tok, pool = load(path).to_tiktoken(), ThreadPoolExecutor(os.cpu_count())
        encode = partial(tok.encode_to_numpy, disallowed_special=())
        return Library(lambda texts: list(pool.map(encode, texts)), np.concatenate, tok.encode_ordinary, tok.decode)

    return opened


def timed(work: Callable[[], Any], digest: Callable[[Any], bytes]) -> tuple[Any, Figures]:
    """The result of `work`; and its time, with a hash of the result to check that all libraries did the same."""
    gc.collect()  # so that the work does not pay for a first look at all that was loaded before it
    started, cpu_started = time.perf_counter(), time.process_time()
    result = work()
    figures = {"seconds": time.perf_counter() - started, "cpu_seconds": time.process_time() - cpu_started}
    return result, figures | {"result": hashlib.sha256(digest(result)).hexdigest()[:12]}


def documents_of(files: Sequence[str]) -> list[str]:
    document = re.compile(rf"(?s).{{1,{DOCUMENT_LENGTH}}}[^\n]*\n?")
    return [found for file in files for found in document.findall(Path(file).read_bytes().decode())]


def time_bulk(library: Library, files: Sequence[str]) -> Figures:
    texts = documents_of(files)
    _, figures = timed(lambda: library.bulk(texts), lambda result: np.asarray(library.flat(result), "u4").tobytes())
    return {"bulk": figures | {"bytes": sum(map(os.path.getsize, files))}}


def time_calls(library: Library, files: Sequence[str]) -> Figures:
    """One sentence a call, both ways; and then decoding a million of those ids, or a few more, in one call."""
    lines = [line for file in files for line in Path(file).read_bytes().decode().splitlines()]
    rows, encoding = timed(lambda: list(map(library.sentence, lines)), lambda found: json.dumps(found).encode())
    _, decoding = timed(lambda: list(map(library.decode, rows)), lambda texts: "".join(texts).encode())
    ids = list(chain.from_iterable(rows))
    ids *= 10**6 // len(ids) + 1
    _, long_decoding = timed(lambda: library.decode(ids), str.encode)
    return {
        "sentence": encoding | {"calls": len(lines)},
        "decode sentence": decoding | {"calls": len(lines)},
        "decode": long_decoding | {"ids": len(ids)},
    }


def main() -> None:
    name, folder, work, *files = sys.argv[1:]
    opened = globals()[f"open_{name}"]()

    def load() -> Library:
        library = opened(str(Path(folder, "tokenizer.json")))
        library.sentence("Ready")  # some libraries build their tables only now
        return library

    try:
        library, loading = timed(load, lambda _: b"")
    except Exception as error:
        if name == "sigbpe":
            raise
        print(json.dumps({"refused": str(error)[:200]}))
        return
    library.bulk(WARM_UP)
    library.decode(library.sentence(WARM_UP[0]) * 100)
    print(json.dumps({"load": loading} | {"bulk": time_bulk, "calls": time_calls}[work](library, files)))


def run_job(library: str, folder: Path, work: str, files: Sequence[Path]) -> Figures:
    environment = dict(os.environ)
    if library == "tokenizers 1.0":
        paths = [os.environ["SIGBPE_TOKENIZERS_1"], os.environ.get("PYTHONPATH")]
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    command = [sys.executable, __file__, library.split()[0], str(folder), work, *map(str, files)]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    if done.returncode:
        raise RuntimeError(f"{library} failed on {folder.name}:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def contest(folder: Path, work: str, files: Sequence[Path], libraries: Sequence[str], rounds: int) -> Figures:
    """For each measure, each library's figures. The libraries take turns.

    A library that needs over twice the time of the fastest peer in every measure is run only once.
    """
    run_job("sigbpe", folder, work, files)  # not counted: it compiles any kernel that only this tokenizer needs
    runs = {name: [run_job(name, folder, work, files)] for name in libraries}
    refused = {name: runs.pop(name)[0] for name in libraries if "refused" in runs[name][0]}
    measures = list(runs["sigbpe"][0])

    def is_close(name: str, measure: str) -> bool:
        peers = [found[0][measure]["seconds"] for peer, found in runs.items() if peer != "sigbpe"]
        return name == "sigbpe" or (measure != "load" and runs[name][0][measure]["seconds"] <= 2 * min(peers))

    close = [name for name in runs if any(is_close(name, measure) for measure in measures)]
    for name in in_turns(close[::-1], rounds - 1):
        runs[name].append(run_job(name, folder, work, files))
    figures = {
        measure: {name: summary([run[measure] for run in found]) for name, found in runs.items()} | refused
        for measure in measures
    }
    for measure in measures:
        results = {name: figures[measure][name]["result"] for name in runs}
        if len(set(results.values())) > 1:
            raise RuntimeError(f"the libraries disagree on {measure} with {folder.name}: {results}")
    return figures


def bulk(folder: Path, files: Sequence[Path], peers: Sequence[str] = PEERS, rounds: int = 5) -> Figures:
    """Each library's first pass over `files` with the tokenizer.json in `folder`, or why it `refused` that file."""
    return contest(folder, "bulk", files, ["sigbpe", *peers], rounds)["bulk"]


def open_models(models: Path, english: Path, languages: Path, sentences: Path, rounds: int = 9) -> Figures:
    """For each model and measure, each library's figures. `sentences` is a file with one sentence a line."""
    figures: Figures = {}
    for model in MODELS:
        folder, peers = models / model, [*PEERS, "toktok"]
        figures[model] = contest(folder, "calls", [sentences], ["sigbpe", *peers, "tokenizers 0.23"], rounds) | {
            "english": bulk(folder, [english], peers, rounds),
            "languages": bulk(folder, [languages / f"{code}.txt" for code in LANGUAGES], peers, rounds),
        }
        print(model, figures[model], flush=True)
    return figures


if __name__ == "__main__":
    main()
