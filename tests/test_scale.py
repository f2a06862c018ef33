"""Saved counts, the cap on pieces, and shards."""

import errno
import os
import random
import signal
import subprocess
import sys
from itertools import islice

import numpy as np
import pytest

import sigbpe
from sigbpe import SigbpeError
from sigbpe.split import counting
from sigbpe.text import corpus, file_formats


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(corpus, "PART_SIZE", 10_000)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_cap_keeps_common_pieces_and_says_so(folder_of_texts, caplog, tmp_path):
    exact, capped = sigbpe.count(folder_of_texts), sigbpe.count(folder_of_texts, max_pieces=1000)
    assert len(capped) == 1000 and "approximate" in caplog.text and not exact.approximate
    assert capped.to_dict()[b" the"] == exact.to_dict()[b" the"]
    capped.save(tmp_path / "capped.counts")
    assert (exact + sigbpe.PieceCounts.load(tmp_path / "capped.counts")).approximate
    assert not sigbpe.count(folder_of_texts, max_pieces=len(exact)).approximate


def test_pieces_that_do_not_fit_the_memory_are_refused_before_the_corpus_is_read(monkeypatch):
    monkeypatch.setattr(counting, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(counting, "free_memory", lambda: 16 * 100_000)
    rng, read = random.Random(0), []

    def lines():
        for number in range(20_000):
            read.append(number)
            yield "".join(rng.choices("abcdefgh", k=400))

    with pytest.raises(SigbpeError, match=r"needs 16\.0 GB of memory for each GB of this text.* is free"):
        sigbpe.train(lines(), 300)
    assert len(read) < 10_000
    counts = sigbpe.count(islice(lines(), 300))  # to count is allowed, since another machine may train
    with pytest.raises(SigbpeError, match="of memory"):
        sigbpe.train(counts, 300)
    assert sigbpe.train(counts, 300, max_pieces=200).vocab_size == 300


def test_counts_keep_their_split(sample):
    counts = sigbpe.count(sample, split="gpt2")
    assert sigbpe.train(counts, 400).merges == sigbpe.train(sample, 400, split="gpt2").merges
    with pytest.raises(SigbpeError, match="count again"):
        sigbpe.train(counts, 400, split="words")


PEAK_MEMORY = """
import pathlib, sys, tempfile, tracemalloc, sigbpe, sigbpe.text.corpus
sigbpe.text.corpus.PART_SIZE = 50_000
tok, small, large = sigbpe.load(sys.argv[1]), *map(pathlib.Path, sys.argv[2:])

def encode(source, threads):
    sigbpe.encode_corpus(tok, source, tempfile.mkdtemp(dir=small.parent), threads=threads)

for work in (sigbpe.count, encode):
    work(small, threads=1)  # so that loading the kernels is not counted
    for path in (small, large):
        tracemalloc.start()
        work(path, threads=1)
        print(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
"""


def test_memory_does_not_follow_the_corpus(saved, sample, tmp_path):
    """It runs in a new process. In one that has imported torch, Python's own tables grow by megabytes at a time."""
    for name, copies in (("small", 8), ("large", 80)):
        (tmp_path / name).write_bytes(sample.encode() * copies)
    words = [sys.executable, "-c", PEAK_MEMORY, saved, tmp_path / "small", tmp_path / "large"]
    peaks = list(map(int, subprocess.run(words, capture_output=True, check=True).stdout.split()))
    count_small, count_large, encode_small, encode_large = peaks
    assert count_large - count_small < 1e6 and encode_large - encode_small < 1e6  # the text grows by 27 MB


@pytest.mark.parametrize(("size", "dtype"), [(65_535, np.uint16), (65_536, np.uint32)])
def test_the_id_type_has_room_for_the_separator(size, dtype, tmp_path):
    rng = random.Random(0)
    words = ["".join(rng.choices("abcdefghijklmnopqrstuvwxyz", k=9)) for _ in range(20_000)]
    tok = sigbpe.train(words, size, "freq", min_count=1)
    encoded = sigbpe.encode_corpus(tok, words[:3000], tmp_path, separator=size)
    expected = [number for ids in tok.encode_batch(words[:3000]) for number in (*ids, size)]
    assert len(encoded.shards) > 1 and encoded.dtype == dtype and encoded.vocab_size == size + 1
    assert np.concatenate(encoded.shards).tolist() == expected and encoded[5:-7].tolist() == expected[5:-7]


KILLED_AT_THIRD_SHARD = """
import os, sys, pathlib, sigbpe, sigbpe.text.corpus
sigbpe.text.corpus.PART_SIZE, synced = 10_000, []
os.fsync = lambda file: synced.append(file) or len(synced) < 3 or os.kill(os.getpid(), 9)
sigbpe.encode_corpus(sigbpe.load(sys.argv[1]), pathlib.Path(sys.argv[2]), sys.argv[3])
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_encoding_resumes_after_a_kill(tok, saved, folder_of_texts, tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_THIRD_SHARD, saved, folder_of_texts, tmp_path / "a"])
    finished = {path: path.stat().st_ino for path in (tmp_path / "a").glob("shard-*")}
    assert killed.returncode == -signal.SIGKILL and len(finished) == 2
    with pytest.raises(SigbpeError, match="manifest"):
        sigbpe.EncodedCorpus(tmp_path / "a")
    for name in "ab":
        sigbpe.encode_corpus(tok, folder_of_texts, tmp_path / name)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    assert {path: path.stat().st_ino for path in finished} == finished


@pytest.mark.parametrize("trouble", ["No space left on device", "20.txt: Permission denied"])
def test_trouble_leaves_finished_shards_whole(tok, folder_of_texts, tmp_path, monkeypatch, trouble):
    def full_disk(file):
        if len(list((tmp_path / "a").glob("shard-*"))) >= 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def locking(opener):
        def locked(name, *arguments, **options):
            if str(name).endswith("20.txt"):
                raise OSError(errno.EACCES, os.strerror(errno.EACCES))
            return opener(name, *arguments, **options)

        return locked

    sigbpe.encode_corpus(tok, folder_of_texts, tmp_path / "b")
    if "space" in trouble:
        monkeypatch.setattr(os, "fsync", full_disk)
    else:
        monkeypatch.setattr(os, "open", locking(os.open))
        monkeypatch.setattr(file_formats, "open", locking(open), raising=False)
    with pytest.raises(SigbpeError, match=trouble):
        sigbpe.encode_corpus(tok, folder_of_texts, tmp_path / "a")
    assert len(contents(tmp_path / "a")) >= 3 and contents(tmp_path / "a").items() < contents(tmp_path / "b").items()


def test_a_changed_file_is_encoded_again(tok, folder_of_texts, tmp_path):
    sigbpe.encode_corpus(tok, folder_of_texts, tmp_path / "ids")
    (folder_of_texts / "29.txt").write_bytes(b"changed\r\n")
    encoded = sigbpe.encode_corpus(tok, folder_of_texts, tmp_path / "ids")
    assert tok.decode(encoded[-50:]).endswith("<s>changed\r\n<s>")
    assert len(contents(tmp_path / "ids")) == len(encoded.shards) + 1
    with pytest.raises(SigbpeError, match="outside the corpus"):
        sigbpe.encode_corpus(tok, folder_of_texts, folder_of_texts / "ids")
