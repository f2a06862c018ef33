"""A real Dask scheduler and worker processes on loopback."""

import json
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from distributed import Client

import sigbpe
from sigbpe.base.workers import task_map
from sigbpe.text import corpus

ON_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}


@pytest.fixture(scope="module")
def client():
    with Client(n_workers=2, threads_per_worker=1, **ON_LOOPBACK) as client:
        yield client


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(corpus, "PART_SIZE", 10_000)


def outputs(tok, source, folder, **options):
    sigbpe.encode_corpus(tok, source, folder, **options)
    sigbpe.count(source, **options).save(folder / "exact.counts")
    sigbpe.count(source, max_pieces=500, **options).save(folder / "capped.counts")
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_same_bytes_as_one_machine(client, tok, sample, folder_of_texts, tmp_path):
    for name, source in (("files", folder_of_texts), ("strings", sample[:150_000].split("\n\n"))):
        assert outputs(tok, source, tmp_path / f"{name}-1", client=client) == outputs(
            tok, source, tmp_path / f"{name}-2"
        )


@pytest.mark.parametrize("like", [None, Path(__file__).parent / "stored" / "v2" / "sentencepiece.json"])
def test_the_options_for_a_model_give_the_same_bytes_too(like, client, sample, tmp_path):
    (tmp_path / "a.txt").write_bytes(sample[:100_000].replace("e", "e\u0301").replace(".\n", "<think>").encode())
    for name, workers in [("one", None), ("two", client)]:
        options = {
            "normalize": "nfc",
            "added_tokens": ["<think>"],
            "special_tokens": ["<bos>", "<eos>"],
            "add_bos": True,
        }
        tok = sigbpe.train(tmp_path / "a.txt", 700, like=like, client=workers, **options)
        sigbpe.encode_corpus(tok, tmp_path / "a.txt", tmp_path / name, layout="megatron", client=workers)
        tok.save(tmp_path / name / "tok.json")
    one, two = ({path.name: path.read_bytes() for path in (tmp_path / name).iterdir()} for name in ("one", "two"))
    assert one == two and any(name.endswith(".idx") for name in one)


def test_a_balanced_mix_does_not_depend_on_the_workers(client, folder_of_texts, sample):
    same = sample[-3000:]
    mix = sigbpe.Mix(
        {"a": folder_of_texts, "b": sample[:40_000].upper().split("\n\n")}, balance={"a": same, "b": same.upper()}
    )
    alone, shared = (sigbpe.train(mix, 900, superwords=30, client=workers) for workers in (None, client))
    assert (alone.merges, alone.weights) == (shared.merges, shared.weights) and alone.weights["b"] > 2


@pytest.mark.parametrize("name", ["a.txt", "a.jsonl", "a.parquet"])
def test_one_file_is_shared_among_the_workers(client, tok, sample, tmp_path, monkeypatch, name):
    import pandas

    path, rows = tmp_path / name, [{"text": row} for row in sample.split("\n\n")]
    if name == "a.parquet":
        pandas.DataFrame(rows).to_parquet(path, row_group_size=50)
    else:
        path.write_bytes((sample if name == "a.txt" else "\n".join(map(json.dumps, rows))).encode())
    with corpus.watch_reading() as seen:
        merges = sigbpe.train(path, 600, client=client).merges
    encoded = sigbpe.encode_corpus(tok, path, tmp_path / "divided", client=client)
    monkeypatch.setattr(corpus, "PART_SIZE", 10**9)
    with corpus.watch_reading() as seen_whole:
        assert merges == sigbpe.train(path, 600).merges
    assert seen.summary() == seen_whole.summary()
    assert len(encoded.shards) > 3
    assert encoded[:].tolist() == sigbpe.encode_corpus(tok, path, tmp_path / "whole")[:].tolist()


def test_a_task_that_kills_its_workers_gives_one_line():
    import dask

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        Client(n_workers=1, threads_per_worker=1, **ON_LOOPBACK) as client,
        pytest.raises(sigbpe.SigbpeError, match="^Dask workers died .* memory.*$"),
    ):
        list(task_map(os._exit, [1], client))


@pytest.mark.parametrize("job", ["count", "encode"])
@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe and a POSIX signal")
def test_a_worker_killed_in_the_middle_of_a_task(client, tok, folder_of_texts, tmp_path, job):
    """One input is a named pipe, so a worker is certain to be inside its task while the pipe is open."""

    def run(source, name, client=None):
        if job == "encode":
            return [
                shard.tobytes() for shard in sigbpe.encode_corpus(tok, source, tmp_path / name, client=client).shards
            ]
        sigbpe.count(source, client=client).save(tmp_path / name)
        return (tmp_path / name).read_bytes()

    client.wait_for_workers(2)
    workers, files, pipe = client.run(os.getpid), sorted(folder_of_texts.iterdir()), tmp_path / "pipe"
    source = [*files[:15], pipe, *files[15:]]
    os.mkfifo(pipe)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run, source, "cluster", client)
        with open(pipe, "wb"):  # returns once a worker is reading
            pipe.unlink()
            pipe.write_text("late", "utf-8")
            for pid in workers.values():
                os.kill(pid, signal.SIGKILL)
        assert running.result(120) == run(source, "local")
    assert not list(tmp_path.glob("cluster/.*"))


def test_experiments_and_the_command_line(client, cli, sample, folder_of_texts, tmp_path):
    address = client.scheduler.address
    assert sigbpe.compare(sample[:60_000], client=client).to_dict() == sigbpe.compare(sample[:60_000]).to_dict()
    (folder_of_texts / "logo.png").write_bytes(b"\x89PNG\0\0\xff")
    done = cli("train", folder_of_texts, "-o", tmp_path / "tok.json", "--vocab-size", 500, "--scheduler", address)
    assert sigbpe.load(tmp_path / "tok.json").merges == sigbpe.train(folder_of_texts, 500).merges
    assert "logo.png is a binary file" in done.stderr
    done = cli("count", folder_of_texts / "logo.png", "-o", tmp_path / "a.counts", "--scheduler", address, status=1)
    assert "logo.png is a binary file" in done.stderr


def test_no_scheduler_there(cli, folder_of_texts, tmp_path, monkeypatch):
    monkeypatch.setattr("sigbpe.cli.options._SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        done = cli("count", folder_of_texts, "-o", tmp_path / "a.counts", "--scheduler", address, status=1)
    assert "cannot reach a Dask scheduler" in done.stderr
