"""The command line, run as a user runs it."""

import json
import os
import random
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import pytest

import sigbpe
from sigbpe.cli.main import build_parsers, main

TEXT = "Line one\r\nnaïve 🙂\0\rend<s>"


def test_train_count_and_python_agree(cli, folder_of_texts, tmp_path):
    files, flags = sorted(folder_of_texts.iterdir()), ["--split", "gpt2", "--special", "<s>"]
    cli("train", folder_of_texts, "-o", tmp_path / "a.json", "--vocab-size", 600, "--alpha", 0.5, *flags)
    cli("count", *files[:10], "-o", tmp_path / "1.counts", *flags)
    cli("count", *files[10:], "-o", tmp_path / "2.counts", *flags)
    cli(
        "train", *tmp_path.glob("*.counts"), "-o", tmp_path / "b.json", "--vocab-size", 600, "--score", "sigz:alpha=0.5"
    )
    sigbpe.train(files, 600, sigbpe.SignificanceGain(0.5), split="gpt2", special_tokens=["<s>"]).save(
        tmp_path / "c.json"
    )
    assert len({(tmp_path / f"{name}.json").read_bytes() for name in "abc"}) == 1


def test_pipes_are_lossless(cli, tok, saved):
    printed = cli("encode", saved, input=TEXT).stdout
    assert printed == " ".join(map(str, tok.encode(TEXT))) + "\n"
    assert cli("decode", saved, input=printed).stdout == TEXT
    assert cli("encode", saved, "--allow-special", input="<s>").stdout == "999\n"
    assert cli("encode", saved, "--format", "jsonl", input='"a"\n""\n"b"').stdout == "64\n\n65\n"


def test_arrays_and_shards(cli, tok, saved, folder_of_texts, tmp_path):
    cli("encode", saved, "-o", tmp_path / "ids.bin", input=TEXT)
    assert np.fromfile(tmp_path / "ids.bin", np.uint16).tolist() == tok.encode(TEXT)
    assert cli("decode", saved, tmp_path / "ids.bin").stdout == TEXT
    cli("encode", saved, "--shards", tmp_path / "ids", folder_of_texts)
    expected = "".join(path.read_bytes().decode() + "<s>" for path in sorted(folder_of_texts.iterdir()))
    assert cli("decode", saved, tmp_path / "ids").stdout == expected


def test_inspect_export_extend(cli, tok, saved, tmp_path):
    assert f"{tok.explain(0).count:,}" in cli("inspect", saved).stdout
    assert "\x1b" not in cli("inspect", saved, "a\x1b[31m").stdout
    cli("export", saved, "--format", "tiktoken", "-o", tmp_path / "ranks")
    flags = ["-n", 3, "-o", tmp_path / "new.json", "--old-ids", tmp_path / "old.json"]
    cli("extend", tmp_path / "ranks", "-", *flags, input="नमस्ते " * 20)
    cli("export", tmp_path / "new.json", "--format", "hf", "-o", tmp_path / "hf")
    assert sigbpe.load(tmp_path / "hf").vocab_size == 1003
    assert list(json.loads((tmp_path / "old.json").read_bytes())["old_ids"]) == ["1000", "1001", "1002"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train missing.txt -o out.json --vocab-size 300", "No such file"),
        ("train corpus -o nowhere/out.json --vocab-size 300", "folder does not exist"),
        ("train corpus/00.txt -o corpus/00.txt --vocab-size 300", "also an input"),
        ("train corpus -o out.json --vocab-size 300 --score freq --alpha 1", "only sigz has options"),
        ("train a.counts -o out.json --vocab-size 300 --column text", "does not apply to .counts"),
        ("decode tok.json missing.bin", "does not exist"),
        ("decode tok.json corpus", "manifest.json is missing"),
        ("encode corpus/00.txt corpus/01.txt", "not a JSON tokenizer file"),
        ("encode tok.json corpus -o out.bin", "use --shards"),
        ("encode tok.json corpus/00.txt -o tok", "also an input"),
        ("decode tok.json corpus/00.txt", "is not an id"),
        ("export tok.json --format tiktoken -o tok", "also an input"),
        ("compare corpus/00.txt", "too small to split"),
        ("reproduce --data corpus", "has no wiki.train.raw"),
    ],
)
def test_bad_input_gets_one_line(saved, folder_of_texts, tmp_path, monkeypatch, capsys, command, message):
    monkeypatch.chdir(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert main(command.split()) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith("sigbpe: error: ") and message in line
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_progress_shows_and_ctrl_c_leaves_nothing(cli, tmp_path):
    """Standard input is fed for as long as it takes the bar to appear."""
    block = "".join(random.Random(0).choices("abc ", k=2**20)).encode()
    words = [cli.program, "train", "-", "-o", tmp_path / "tok.json", "--vocab-size", "500"]
    # A shell starts a background job with Ctrl-C ignored, and the command would inherit that from pytest.
    as_in_a_terminal = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(words, preexec_fn=as_in_a_terminal, **pipes) as process:
        os.set_blocking(process.stderr.fileno(), False)
        shown = b""
        for _ in range(2000):
            process.stdin.write(block)
            if b"counting" in (shown := shown + (process.stderr.read() or b"")):
                break
        process.send_signal(signal.SIGINT)
        process.stdin.close()
        assert process.wait(60) == 130
        shown += process.stderr.read()
    assert b"counting" in shown and b"Traceback" not in shown and not list(tmp_path.iterdir())


@pytest.mark.skipif(os.name != "posix", reason="Windows reports a closed pipe as another error")
def test_a_closed_pipe_is_quiet(cli, saved, folder_of_texts):
    with cli.start("encode", saved, folder_of_texts) as process:
        process.stdout.close()
        assert (process.wait(), b"Error" in process.stderr.read()) == (141, False)


def test_every_command_can_be_quiet():
    assert all("--quiet" in parser.format_help() for parser in build_parsers()[1].values())


def test_help_loads_no_numerical_library():
    script = (
        "import sys, atexit, sigbpe.cli.main as m; atexit.register(lambda: print(*sys.modules)); m.main(['--help'])"
    )
    words = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "reproduce" in words and "numpy" not in words
