"""The writing rule, on every command that writes."""

import errno
import json
import os
import shlex
import stat
import subprocess
import sys
from pathlib import Path

import pytest
from test_gguf import save_model

import sigbpe
from sigbpe.base.storage import atomic_write, only_run
from sigbpe.cli.main import build_parsers, main

# Each command with its output `{}`, the name of that output, and the files that it then writes.
WRITERS = {
    "train": ("train c -o {} --vocab-size 300", "out.json", ["out.json"]),
    "count": ("count c -o {}", "out.counts", ["out.counts"]),
    "encode": ("encode tok.json c --include 0.txt -o {}", "out", ["out", "out.json"]),
    "encode --shards": ("encode tok.json c --shards {}", "out", ["out/manifest.json"]),
    "decode": ("decode tok.json ids.txt -o {}", "out.txt", ["out.txt"]),
    "export tiktoken": ("export tok.json --format tiktoken -o {}", "out", ["out", "out.json"]),
    "export file": ("export tok.json --format hf -o {}", "out.json", ["out.json"]),
    "export folder": ("export tok.json --format hf -o {}", "out", ["out/tokenizer.json", "out/tokenizer_config.json"]),
    "extend": ("extend tok.json c -n 3 -o {}", "out.json", ["out.json"]),
    "extend --old-ids": ("extend tok.json c -n 3 -o new.json --old-ids {}", "out.json", ["out.json"]),
    "prune": ("prune tok.json c --vocab-size 900 -o {}", "out.json", ["out.json"]),
    "prune --new-ids": ("prune tok.json c --vocab-size 900 -o new.json --new-ids {}", "out.json", ["out.json"]),
    "compare": (
        "compare c --vocab-size 300 --model unigram --no-equal-tpc --retrainings 0 -o {}",
        "out",
        ["out/comparison.json", "out/report.html", "out/candidates.csv"],
    ),
}
# This takes too long to run here, so only its refusals are tested.
SLOW_WRITERS = {"adapt": ("adapt model c --add 3 -o {}", "out", ["out/tokenizer.json", "out/tokenizer_config.json"])}
FOREIGN = b"\0\1 somebody's data"


@pytest.fixture(autouse=True)
def project(sample, saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("c").mkdir()
    for k in range(3):
        Path(f"c/{k}.txt").write_bytes(sample[k * 15_000 : (k + 1) * 15_000].encode())
    Path("ids.txt").write_text("64 65", "utf-8")


def run(command):
    return main(shlex.split(command))


def everything():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def refused(command, message, capsys):
    before = everything()
    capsys.readouterr()
    assert run(command) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert message in line and everything() == before


def put(name, content):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(content)


def test_every_command_that_writes_is_tested_here():
    writing = {name for name, parser in build_parsers()[1].items() if "--output" in parser.format_help()}
    assert writing == {name.split()[0] for name in WRITERS | SLOW_WRITERS} | {"reproduce"}  # it has a test of its own
    assert all("--force" in build_parsers()[1][name].format_help() for name in writing)


@pytest.mark.parametrize("name", WRITERS | SLOW_WRITERS)
def test_a_file_of_another_kind_is_not_replaced(name, capsys):
    command, output, files = (WRITERS | SLOW_WRITERS)[name]
    for file in files:
        put(file, FOREIGN)
        refused(command.format(output), "--force", capsys)
        os.remove(file)


@pytest.mark.parametrize("name", WRITERS)
def test_force_an_empty_file_and_the_same_kind_allow_replacing(name):
    command, output, files = WRITERS[name]
    for content, flag in ((FOREIGN, " --force"), (b"", ""), (None, "")):
        for file in files if content is not None else ():
            put(file, content)
            os.chmod(file, 0o600)
        assert run(command.format(output) + flag) == 0
        assert all(Path(file).read_bytes() not in (FOREIGN, b"") for file in files)
        if os.name == "posix":
            assert {stat.S_IMODE(os.stat(file).st_mode) for file in files} == {0o600}


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "decode"])
def test_notes_are_not_replaced_even_among_the_files_of_an_earlier_run(name, capsys):
    command, output, files = WRITERS[name]
    assert run(command.format(output)) == 0
    put(next((file for file in files if file.endswith(".json")), files[0]), b"My notes.")
    refused(command.format(output), "--force", capsys)


def test_an_array_of_ids_is_known_only_while_it_has_the_length_in_its_manifest(capsys):
    assert run("encode tok.json c/0.txt -o out") == 0
    put("out", b"My notes.")
    refused("encode tok.json c/0.txt -o out", "--force", capsys)


def test_decode_replaces_text_but_none_of_our_other_files(tok, capsys):
    tok.export("ranks", "tiktoken")
    for name in ("ranks", "ranks.json"):
        refused(f"decode tok.json ids.txt -o {name}", "--force", capsys)
    for _ in range(2):
        assert run("decode tok.json ids.txt -o ids.txt.json") == 0


def test_reproduce_checks_its_output_and_knows_its_plot_by_name(capsys):
    Path("out/bpc_vs_tpc.png").mkdir(parents=True)
    refused("reproduce --data c -o out", "is a folder", capsys)
    put("earlier/bpc_vs_tpc.png", b"\x89PNG\r\n")
    refused("reproduce --data c -o earlier", "has no wiki.train.raw", capsys)


def test_adapt_never_replaces_weights_that_it_did_not_write(capsys):
    save_model(Path("model"))
    put("out/model.safetensors", FOREIGN)
    refused("adapt model c --add 3 -o out --force", "files that adapt did not write", capsys)


@pytest.mark.parametrize("name", [name for name in WRITERS if " c " in WRITERS[name][0] and "encode" not in name])
def test_an_output_inside_the_corpus_is_not_read(name, capsys):
    command, output, files = WRITERS[name]
    results = []
    for _ in range(2):
        assert run(command.format(f"c/{output}")) == 0
        results.append((capsys.readouterr().err.splitlines()[-1], Path("c", files[0]).read_bytes()))
    assert results[0] == results[1] and results[0][0].startswith("read 3 files") and "skipped nothing" in results[0][0]


@pytest.mark.parametrize("force", ["", " --force"])
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train c -o c/1.txt --vocab-size 300", "also an input"),
        ("train 'c/*.txt' -o c/1.txt --vocab-size 300", "also an input"),
        ("train c -o link.txt --vocab-size 300", "also an input"),
        ("count a.counts -o a.counts", "also an input"),
        ("extend tok.json c -n 3 -o tok.json", "also an input"),
        ("extend tok.json c -n 3 -o m.json --old-ids ./m.json", "written twice"),
        ("extend hf c -n 3 -o hf/tokenizer_config.json", "also an input"),
        ("extend ranks c -n 3 -o ranks.json", "also an input"),
        ("adapt hf c --add 3 -o hf", "also an input"),
        ("prune tok.json c --vocab-size 900 -o m.json --new-ids tok.json", "also an input"),
        ("export hf --format hf -o hf", "also an input"),
        ("export tok.json --format tiktoken -o tok", "also an input"),
        ("encode tok.json c/0.txt -o tok", "also an input"),
        ("encode tok.json c --shards c/ids", "outside the corpus"),
        ("encode tok.json c --shards tok.json", "is a file"),
        ("decode tok.json ids.txt -o ids.txt", "also an input"),
        ("decode tok.json a.bin -o a.bin.json", "also an input"),
        ("compare c -o -", "standard output"),
        ("encode tok.json c --shards -", "standard output"),
        ("export tok.json --format tiktoken -o -", "standard output"),
        ("train c -o c --vocab-size 300", "is a folder"),
        ("train c -o new/ --vocab-size 300", "folder does not exist"),
    ],
)
def test_force_does_not_allow_losing_an_input(tok, command, message, force, capsys):
    tok.export("hf")
    tok.export("ranks", "tiktoken")
    sigbpe.count("a b").save("a.counts")
    if "link.txt" in command:
        if os.name != "posix":
            pytest.skip("making a link needs a privilege on Windows")
        os.symlink("c/1.txt", "link.txt")
    run("encode tok.json c/0.txt -o a.bin")
    refused(command + force, message, capsys)


def test_an_unrelated_json_file_is_of_another_kind(capsys):
    put("data.json", b'{"mine": 1}')
    for command in ("encode tok.json c/0.txt -o data", "export tok.json --format tiktoken -o data"):
        refused(command, "data.json exists and is not a", capsys)
    refused("export tok.json --format hf -o data.json", "not a Hugging Face tokenizer", capsys)


@pytest.mark.parametrize(
    ("name", "format", "written"),
    [
        ("x.tiktoken", None, ["x.tiktoken", "x.tiktoken.json"]),
        ("tokenizer.model", "tiktoken", ["tokenizer.model", "tokenizer.model.json"]),
        ("x.JSON", None, ["x.JSON"]),
        *[
            (name, format, [f"{name}/tokenizer.json", f"{name}/tokenizer_config.json"])
            for name, format in [("Qwen3-0.6B", None), ("llama-3.1", "hf"), ("tok.v2", None), ("my.model/", None)]
        ],
        *[(name, None, []) for name in ("py.model", "x.bin")],
        *[(name, "hf", []) for name in ("py.model", "x.tiktoken", "x.gguf")],
        *[(name, "gguf", []) for name in ("x.json", "x.tiktoken")],
        *[(name, "tiktoken", []) for name in ("x.json", "x.gguf")],
    ],
)
def test_an_export_has_the_format_that_its_name_says_or_is_refused(tok, name, format, written, capsys):
    before, command = set(everything()), f"export tok.json -o {name}" + (f" --format {format}" if format else "")
    if not written:
        refused(command + " --force", "sigbpe writes no .", capsys)
        with pytest.raises(sigbpe.SigbpeError, match="sigbpe writes no ."):
            tok.export(name, format)
        return
    tok.export(name, format)
    from_python = everything()
    assert set(from_python) - before == set(map(Path, written)) and sigbpe.load(name).merges == tok.merges
    for file in written:
        os.remove(file)
    assert run(command) == 0 and everything() == from_python


def test_all_that_is_printed_is_utf8_in_a_legacy_encoding(cli):
    assert cli.installed("inspect", "tok.json", "Привет", PYTHONIOENCODING="cp1252").stdout.startswith("П")
    assert "нет.json" in cli.installed("inspect", "нет.json", PYTHONIOENCODING="cp1252", status=1).stderr


def test_python_writes_the_path_that_it_is_given(tok):
    for name in ("c/0.txt", "-"):
        tok.save(name)
        assert sigbpe.load(name).merges == tok.merges


def test_a_dash_is_standard_output(tok, capsysbinary):
    def printed(command):
        assert run(command) == 0
        return capsysbinary.readouterr().out

    before = everything()
    assert json.loads(printed("train c -o - --vocab-size 300"))["format"] == "sigbpe-tokenizer"
    assert printed("count c -o -").startswith(b"PK")
    assert json.loads(printed("export tok.json --format hf -o -"))["model"]["type"] == "BPE"
    assert printed("decode tok.json ids.txt -o -") == b"ab"
    ids = tok.encode_to_numpy(Path("c/0.txt").read_bytes().decode())
    assert printed("encode tok.json c/0.txt -o -") == ids.astype("<u2").tobytes()
    assert everything() == before


def test_redirected_streams_follow_the_rule(cli):
    with open("c/z.txt", "wb") as output:
        subprocess.run([cli.program, "encode", "tok.json", "c"], stdout=output, check=True, timeout=120)
    assert len(Path("c/z.txt").read_bytes().splitlines()) == 3
    with open("c/0.txt", "rb") as text:
        words = [cli.program, "train", "-", "-o", "c/0.txt", "--vocab-size", "300", "--force"]
        assert b"also an input" in subprocess.run(words, stdin=text, capture_output=True, check=False).stderr


def test_the_report_is_saved_when_nobody_reads_the_output(cli):
    with cli.start(*WRITERS["compare"][0].format("r").split(), "--json") as process:
        process.stdout.close()
        process.stderr.read()
    assert sigbpe.Comparison.load("r").verdict


KILLED_WHILE_WRITING = """
import os
from sigbpe.base.storage import atomic_write, only_run
with atomic_write("out.bin"):
    os.kill(os.getpid(), 9)
"""


def test_a_rerun_clears_a_dead_draft_but_not_a_live_one():
    subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING], check=False)
    assert list(Path().glob(".out.bin*.partial"))
    assert run("encode tok.json c/0.txt -o out.bin") == 0 and not list(Path().glob(".*"))
    with atomic_write("out.bin") as stream:
        stream.write(b"last")
        assert run("encode tok.json c/0.txt -o out.bin") == 0
    assert Path("out.bin").read_bytes() == b"last" and not list(Path().glob(".*"))


@pytest.mark.skipif(os.name != "posix", reason="Windows has no flock")
@pytest.mark.parametrize("code", ["ENOSYS", "ENOLCK"])
def test_the_work_goes_on_where_the_file_system_has_no_locks(code, monkeypatch):
    def flock(*_):
        raise OSError(getattr(errno, code), "no locks here")

    monkeypatch.setattr("fcntl.flock", flock)
    Path(".lock").touch()  # as a killed run leaves it
    with only_run(Path(".lock"), "in use"), atomic_write("out.bin") as stream:
        stream.write(b"whole")
    assert Path("out.bin").read_bytes() == b"whole" and not list(Path().glob(".*"))


def test_decoded_text_does_not_replace_a_model_s_configuration(cli):
    Path("config.json").write_text('{"model_type": "llama"}', "utf-8")
    assert "--force" in cli("decode", "tok.json", "ids.txt", "-o", "config.json", status=1).stderr
