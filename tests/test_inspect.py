"""`sigbpe inspect`, and what the commands say on standard error."""

import ast
import os
import re
import sys
from pathlib import Path

import pytest

import sigbpe
from sigbpe.base.display import Table, progress_bar
from sigbpe.cli.main import main
from sigbpe.text import files


@pytest.fixture
def say(saved, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        assert main(list(map(str, words))) == status
        return capsys.readouterr()

    return run


def listed_ids(printed):
    return [int(number) for number in re.findall(r"^  (\d+) ", printed, re.MULTILINE)]


def test_listing_searching_and_looking_up(say, tok):
    def listed(*words):
        return listed_ids(say("inspect", "tok.json", *words).out)

    texts = [tok.decode([number]) for number in range(1000)]
    assert listed("--vocab") == list(range(1000)) and listed("--vocab", "--limit", 3) == [0, 1, 2]
    assert listed("--search", "tion") == [number for number, text in enumerate(texts) if "tion" in text] != []
    assert listed("--search", ".") == [number for number, text in enumerate(texts) if "." in text]
    assert listed("--regex", "^ th") == [number for number, text in enumerate(texts) if text.startswith(" th")]
    assert listed("--ids", "[5,", "300-302]") == [5, 300, 301, 302]
    row = say("inspect", "tok.json", "--ids", 400).out.splitlines()[-1]
    assert ast.literal_eval(re.split(r"\s{2,}(?=['\"m])", row)[1]) == texts[400] and "merge 144" in row


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--ids 1000", "not in the vocabulary"),
        ("--ids the", "--search"),
        ("--regex (", "not a valid"),
        ("--column a", "--file"),
    ],
)
def test_bad_questions(say, flags, message):
    assert message in say("inspect", "tok.json", *flags.split(), status=1).err


def test_a_file_is_measured(say, tok, sample, monkeypatch):
    monkeypatch.setattr(files, "BLOCK", 4096)
    text = sample[:30_000] + " naïve\r\n"
    Path("notes.txt").write_bytes(text.encode())
    ids = tok.encode(text)
    printed, said = say("inspect", "tok.json", "notes.txt", "--limit", 0)
    for unit, count in (("character", len(text)), ("word", len(text.split())), ("byte", len(text.encode()))):
        assert re.search(rf"{unit} +{count:,} +{len(ids) / count:.3f}\n", printed)
    assert set(listed_ids(printed)) == set(range(999)) - set(ids) and "its content is measured" in said
    assert listed_ids(say("inspect", "tok.json", "--text", "notes.txt").out) == tok.encode("notes.txt")
    assert "no file missing.txt" in say("inspect", "tok.json", "missing.txt").err


@pytest.mark.parametrize("model", ["llama2", pytest.param("qwen3", marks=pytest.mark.slow)])
def test_tokenizers_that_normalise(say, models, model):
    from tokenizers import Tokenizer

    theirs, texts = Tokenizer.from_file(str(models / model / "tokenizer.json")), ["Cafe\u0301 🙂\n", " two  spaces"]
    sigbpe.load(models / model).save("real.json")
    expected = [theirs.decode(theirs.encode(text, add_special_tokens=False).ids) for text in texts]
    for k, text in enumerate(texts):
        Path(f"{k}.txt").write_bytes(text.encode())
    Path("ids.txt").write_text(say("encode", "real.json", "0.txt").out, "utf-8")
    assert say("decode", "real.json", "ids.txt").out == expected[0]
    say("encode", "real.json", "0.txt", "1.txt", "--shards", "ids")
    assert re.split(r"</s>|<\|endoftext\|>", say("decode", "real.json", "ids").out) == [
        *("<s>" * (model == "llama2") + text for text in expected),
        "",
    ]
    assert "not lossless" in say("inspect", "real.json").out
    assert ("the text is changed" in say("inspect", "real.json", texts[0]).out) == (expected[0] != texts[0])


@pytest.mark.parametrize(
    "command",
    [
        "train c -o new.json --vocab-size 260",
        "count c -o c.counts",
        "extend tok.json c -n 1 -o new.json",
        "prune tok.json c --vocab-size 990 -o new.json",
        "encode tok.json c",
        "encode tok.json c --shards ids",
        "inspect tok.json --file c",
    ],
)
@pytest.mark.skipif(os.name != "posix", reason="Windows allows no escape code in a file name")
def test_the_last_line_says_what_was_read(say, command):
    Path("c").mkdir()
    Path("c/rows.jsonl").write_text('{"q": "zq zq", "a": {"b": "zq"}}\n' * 2, "utf-8")
    Path("c/README.md").write_text("About.", "utf-8")
    Path("c/\x1b[2J.png").write_bytes(b"\x89PNG\r\n\x1a\n\0\0")
    words = [*command.split(), "--column", "q", "--column", "a.b", "--exclude", "README*"]
    said = say(*words).err
    assert re.fullmatch(
        r"read 1 file .*2 documents, 16 bytes.*a\.b.*skipped 1 unreadable.*1 excluded.*", said.splitlines()[-1]
    )
    assert "\x1b" not in said and r"\x1b[2J.png" in said
    assert "read 1 file" not in say(*words, "-q").err


def test_compare_says_what_it_read_and_then_ends_with_its_advice(say, folder_of_texts, monkeypatch):
    monkeypatch.setattr(sys, "stderr", sys.stdout)  # as in a terminal
    flags = ["--vocab-size", 300, "--model", "unigram", "--retrainings", 0, "--include", "0[0-3].txt", "-o", "r"]
    lines = say("compare", "corpus", *flags).out.splitlines()
    [read] = [line for line in lines if line.startswith("read ")]
    assert re.match(r"read 4 files.* 4 documents.*26 excluded", read)
    assert lines[-1] == sigbpe.Comparison.load("r").advice and lines[-1].startswith("Take ")


def test_control_characters_in_tokens_are_spelled_out(say):
    text = "a\x1b[2J\x9b\x07 "
    tok = sigbpe.train(text * 9, 262, split=None, special_tokens=["<\x1b>"])
    tok.save("odd.json")
    questions = [[], ["--vocab"], ["--search", "\x1b"], ["--text", text + "<\x1b>", "--allow-special"]]
    outputs = [say("inspect", "odd.json", *words).out for words in questions]
    table = Table(text, [text], [[text]])
    outputs += [form for shown in (tok.show(text), table) for form in (repr(shown), shown._repr_html_())]
    assert all(output.replace("\n", "").isprintable() and r"\x1b" in output for output in outputs)


def test_escape_codes_in_errors_are_spelled_out(say, capsys):
    assert r"\x1b[2J" in say("inspect", "\x1b[2J", status=1).err
    with pytest.raises(SystemExit):
        main(["decode", "tok.json", "ids", "\x1b[2J"])
    assert r"\x1b[2J" in capsys.readouterr().err


def test_progress_in_a_log_is_a_few_plain_lines(capsys):
    with progress_bar("merging", "merge", 600, shown=True) as bar:
        for _ in range(600):
            bar.start_t -= 1  # a second passes
            bar.last_print_t -= 1
            bar.update()
    said = capsys.readouterr().err
    assert 2 <= len(said.splitlines()) <= 6 and said.replace("\n", "").isprintable() and said.startswith("merging")
