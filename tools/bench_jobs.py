"""The timed jobs of the benchmark. Each runs in a process of its own: bench_jobs.py JOB ARGUMENT...

A job imports and loads what it needs, then returns the work to be timed.
"""

import hashlib
import json
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

Work = Callable[[], Any]


def files_of(path: str) -> list[str]:
    return sorted(map(str, Path(path).iterdir())) if Path(path).is_dir() else [path]


def text_of(path: str) -> str:
    return Path(path).read_bytes().decode()


def chunks_of(path: str) -> Iterator[str]:
    """The file in chunks that end after a letter, so that a peer can use both cores and still see the same pieces."""
    text, start = text_of(path), 0
    while found := re.compile(r"[a-z](?=[ \n])|(?=。)").search(text, start + 100_000):
        yield text[start : found.end()]
        start = found.end()
    yield text[start:]


AS_THE_PEERS = json.dumps({"split": "gpt2", "whole_characters": False, "special_tokens": []})


def train_sigbpe(path: str, size: str, score: str, options: str = AS_THE_PEERS) -> Work:
    from sigbpe import train

    return lambda: train(Path(path), int(size), score, format="text", progress=False, **json.loads(options))


def merge_loop(path: str, size: str, threads: str) -> Work:
    """Training from counts that are in memory already."""
    from sigbpe import count, train

    counts = count(Path(path), format="text", progress=False)
    return lambda: train(counts, int(size), threads=int(threads), progress=False)


def mix_sigbpe(folder: str, size: str, output: str, score: str, how: str) -> Work:
    """`how` is `balanced`, `unweighted`, or `as the peer`, which is balanced without the rule on characters."""
    from sigbpe import Mix, train

    def work() -> None:
        sources = {path.stem: path for path in Path(folder, "train").iterdir()}
        mix = Mix(sources, balance=None if how == "unweighted" else Path(folder, "balance"))
        options: dict[str, Any] = {"special_tokens": [], "whole_characters": how != "as the peer", "progress": False}
        train(mix, int(size), score, **options).save(output)

    return work


def mix_parity(folder: str, size: str, output: str) -> Work:
    """ParityBpeTrainer with our default split and minimum count. It is given the lines with their line ends."""
    from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers, trainers

    from sigbpe.split.patterns import PATTERNS

    def lines(part: str) -> list[list[str]]:
        return [
            re.findall(r".+\n" if part == "train" else ".+", text_of(path)) for path in files_of(f"{folder}/{part}")
        ]

    def work() -> None:
        tok, level = Tokenizer(models.BPE()), pre_tokenizers.ByteLevel
        split = pre_tokenizers.Split(Regex(PATTERNS["qwen35"]), "isolated")
        tok.pre_tokenizer = pre_tokenizers.Sequence([split, level(add_prefix_space=False, use_regex=False)])
        tok.decoder = decoders.ByteLevel()
        options: dict[str, Any] = {"min_frequency": 2, "initial_alphabet": level.alphabet(), "show_progress": False}
        trainer = trainers.ParityBpeTrainer(num_merges=int(size) - 256, **options)
        trainer.train_from_iterator(tok, train_iterators=lines("train"), dev_iterators=lines("balance"))
        tok.save(output)

    return work


def check_sigbpe(tokenizer: str, *corpus: str) -> Work:
    from sigbpe import check

    return lambda: check(tokenizer, [Path(path) for path in corpus] or None, progress=False)


def first_use(path: str, size: str) -> Work:
    """Train and then encode, with no kernel compiled yet."""
    from tempfile import TemporaryDirectory

    empty = TemporaryDirectory()
    os.environ["NUMBA_CACHE_DIR"] = os.environ["XDG_CACHE_HOME"] = empty.name
    train = train_sigbpe(path, size, "sigz")
    return lambda: len(train().encode(f"Nothing was compiled in {empty.name}."))


def compare_networks(busy_processes: str) -> Work:
    """A short comparison of four networks on the built-in sample, beside processes that only keep a core busy."""
    import subprocess

    from sigbpe import Recipe, compare

    def work() -> None:
        others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(int(busy_processes))]
        try:
            compare(vocab_size=600, model="gpt", recipe=Recipe(steps=200), seeds=2, equal_tpc=False, progress=False)
        finally:
            for process in others:
                process.kill()

    return work


def compare_sigbpe(path: str) -> Work:
    from sigbpe import compare

    return lambda: compare(Path(path), format="text", progress=False)


def train_gigabpe(path: str, size: str) -> Work:
    import gigabpe

    return lambda: gigabpe.train_bpe(files_of(path), int(size), pretokenizer="bytelevel", min_frequency=2)


def train_gigatoken(path: str, size: str) -> Work:
    """It takes one file, and divides it among its threads at a separator."""
    import gigatoken

    return lambda: gigatoken.train_bpe(Path(path), int(size), [], separator=b"\n")


def train_ffbpe(path: str, size: str) -> Work:
    import ffbpe

    return lambda: ffbpe.train_bpe(chunks_of(path), vocab_size=int(size))


def train_tokenizers(path: str, size: str, how: str = "files") -> Work:
    """From files it reads line by line, so no piece spans a line end. From chunks it sees exactly our pieces."""
    from tokenizers import Tokenizer, models, pre_tokenizers, trainers

    tok, level = Tokenizer(models.BPE()), pre_tokenizers.ByteLevel
    tok.pre_tokenizer = level(add_prefix_space=False, use_regex=how != "unsplit")
    trainer = trainers.BpeTrainer(
        vocab_size=int(size), min_frequency=2, initial_alphabet=level.alphabet(), show_progress=False
    )

    def work() -> Any:
        if how == "files":
            tok.train(files_of(path), trainer)
        else:
            tok.train_from_iterator(chunks_of(path) if how == "chunks" else [text_of(path)], trainer)
        return tok

    return work


def encode_sigbpe(path: str, saved: str) -> Work:
    from sigbpe import load

    tok = load(f"{saved}.json")
    tok.encode("warm")
    return lambda: tok.encode_to_numpy(text_of(path))


def encode_tiktoken(path: str, saved: str) -> Work:
    from sigbpe import load

    tok = load(f"{saved}.json").to_tiktoken()
    tok.encode("warm")
    return lambda: [tok.encode_ordinary(text_of(path))]


def write_shards(path: str, saved: str) -> Work:
    from tempfile import TemporaryDirectory

    from sigbpe import encode_corpus, load

    tok, folder = load(f"{saved}.json"), TemporaryDirectory(dir=Path(saved).parent)
    return lambda: len(encode_corpus(tok, Path(path), folder.name, format="text", progress=False))


def count_on_dask(path: str, workers: str) -> Work:
    from distributed import Client

    from sigbpe import count

    client = Client(n_workers=int(workers), threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    client.run(count, "load the kernels", split="gpt2")
    count("here too", split="gpt2")
    return lambda: len(count(Path(path), split="gpt2", format="text", client=client, progress=False))


def paper_tokenizer(how: str) -> Work:
    from itertools import islice

    from sigbpe import load_wikitext, train
    from sigbpe.merge_loop import plain_merges
    from sigbpe.score import SCORES

    text = load_wikitext().train
    merges = train(text, 600, preset="paper").merges

    def plain() -> list[tuple[bytes, bytes]]:
        number = {character: k for k, character in enumerate(sorted(set(text)))}
        tokens, found = [character.encode() for character in number], []
        steps = plain_merges([[number[c] for c in text]], [1], len(tokens), SCORES["sigz"], 5, "first")
        for left, right in islice(steps, len(merges)):
            found.append((tokens[left], tokens[right]))
            tokens.append(tokens[left] + tokens[right])
        assert found == merges
        return found

    return plain if how == "plain" else lambda: train(text, 600, preset="paper")


def paper_step(how: str) -> Work:
    import torch

    from sigbpe.gpt import TinyGPT
    from sigbpe.lm.networks import FastTinyGPT
    from sigbpe.lm.train_and_score import train_step

    model, windows = (TinyGPT if how == "plain" else FastTinyGPT)(617), torch.randint(617, (64, 257))
    optimiser = torch.optim.AdamW(model.parameters(), lr=3e-4)

    def plain() -> None:
        optimiser.zero_grad()
        logits = model(windows[:, :-1])
        torch.nn.functional.cross_entropy(logits.flatten(0, 1), windows[:, 1:].flatten()).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()

    step: Work = plain if how == "plain" else lambda: train_step(model, [optimiser], windows)
    step()
    return step


def fingerprint(result: Any) -> str | None:
    """A hash of the merges or ids that a job made, to check that the peers did the same work."""
    if hasattr(result, "to_str"):
        content = json.dumps(json.loads(result.to_str())["model"]["merges"]).encode()
    elif hasattr(result, "to_hf") and sys.argv[4:] == ["freq"]:
        return fingerprint(result.to_hf())
    elif type(result).__module__ == "sigbpe.tokenizer":
        content = repr(result.merges).encode()
    elif sys.argv[1].startswith("encode_"):
        import numpy as np

        rows = [result] if isinstance(result, np.ndarray) else result
        content = np.concatenate([np.asarray(row, np.uint32) for row in rows]).tobytes()
    else:
        return None
    return hashlib.sha256(content).hexdigest()[:12]


def main() -> None:
    work = globals()[sys.argv[1]](*sys.argv[2:])
    started = time.perf_counter()
    result = work()
    seconds, finished = time.perf_counter() - started, time.time()
    peak = re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[0]
    measured = {"seconds": seconds, "finished": finished, "peak_mb": int(peak) / 1000}
    print(json.dumps(measured | {"result": result if isinstance(result, int) else fingerprint(result)}))


if __name__ == "__main__":
    main()
