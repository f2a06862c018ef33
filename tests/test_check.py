"""`check` finds each kind of problem, and none in a sound tokenizer."""

import json
import random
from dataclasses import replace
from pathlib import Path

import pytest

import sigbpe
from sigbpe import SigbpeError
from sigbpe.checks import repeated_lines
from sigbpe.checks.unreachable import unreachable_ids
from sigbpe.split.patterns import PATTERNS
from sigbpe.tokenizer import vocabulary_of

MESSAGE = "Zdzislaw Brzeczyszczykiewicz\nzbrzecz@qwyxmail.example\nkey sk-zqxvkwjpfhmqq\x1b[2J\n"
pytestmark = pytest.mark.filterwarnings("ignore:the vocabulary has")


@pytest.fixture
def no_runtimes(monkeypatch):
    monkeypatch.setattr("sigbpe.checks.check.runtime_verdicts", lambda *arguments: [])


def test_a_default_tokenizer_on_ordinary_text_passes(cli, wikitext, languages, sample, tmp_path):
    (corpus := tmp_path / "corpus").mkdir()
    for name, text in {"wiki": wikitext.train, "python": sample, "hi": languages["hi"], "ja": languages["ja"]}.items():
        (corpus / f"{name}.txt").write_bytes(text.encode())
    cli("train", corpus, "-o", tmp_path / "tok.json", "--vocab-size", 16000)
    printed = cli("check", tmp_path / "tok.json", corpus).stdout
    assert printed.endswith("Found no problem.\n") and "never uses" in printed and "straddled" not in printed
    assert "same in transformers, " in printed and "tokenizers, tiktoken." in printed


@pytest.mark.parametrize("as_export", [False, True])
def test_a_repeated_message_is_shown_with_its_file(as_export, no_runtimes, cli, wikitext, tmp_path):
    (corpus := tmp_path / "corpus").mkdir()
    (corpus / "wiki.txt").write_bytes(wikitext.train.encode())
    (corpus / "mail.jsonl").write_text((json.dumps({"text": MESSAGE}) + "\n") * 60, "utf-8")
    tok = sigbpe.train(corpus, 8000)
    (tok.export if as_export else tok.save)(tmp_path / "tok.json")
    printed = cli("check", tmp_path / "tok.json", corpus, status=1).stdout
    problems = [line for line in printed.splitlines() if line.startswith("problem: ")]
    assert len(problems) == 3 and all(f"60 times, as in {corpus / 'mail.jsonl'}" in line for line in problems)
    assert all(word in printed for word in ("' Brzeczyszczykiewicz'", "qwyxmail", "zqxvkwjpfhmqq"))
    assert "\x1b" not in printed
    assert sigbpe.check(tok, corpus / "wiki.txt").ok
    assert as_export or len(sigbpe.check(tok, corpus / "mail.jsonl").problems) == 3


def test_a_footer_without_spaces_is_found(no_runtimes, languages):
    lines = languages["zh"].split("\n")[:600]
    texts = [f"{line}\n本文版权所有未经许可不得转载" if k % 10 == 0 else line for k, line in enumerate(lines)]
    [problem] = sigbpe.check(sigbpe.train(texts, 8000), iter(texts)).problems
    assert "vocabulary: '本文版权所有未经许可不得转载'" in problem and "as in document " in problem


def test_a_line_is_not_blamed_for_the_tokens_of_another_corpus(no_runtimes, wikitext, sample):
    text = wikitext.test[:50_000] + "\nthe iterator raises TypeError or AttributeError for a coroutine" * 60
    assert sigbpe.check(sigbpe.train(sample, 3000), text).ok
    assert not sigbpe.check(sigbpe.train(text, 3000), text).ok


def test_lines_are_counted_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(repeated_lines, "_MOST_HASHES", 1000)
    counter = repeated_lines.LineCounter()
    list(counter.watched((f"line {k}\n" + "footer\n" * (k % 100 == 0) for k in range(20_000)), "file"))
    assert counter.repeated() == [("footer", 200, "file")] and len(counter._copies) <= 1000


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"special_tokens": ["<pad>"]}, "There is no end token"),
        ({"normalize": "nfkc"}, "Text does not come back"),
        ({"preset": "paper", "special_tokens": ["</s>"]}, "by the unknown token"),
        ({"split": "gpt2", "superwords": 50}, "No text can produce"),
        ({"normalize": "nfc", "add_bos": True, "added_tokens": ["<think>"]}, None),
        ({"whole_characters": False}, None),
    ],
)
def test_each_problem_is_found_alone(options, problem, no_runtimes, sample):
    text = sample[:60_000] + "".join(f" 2024 中{chr(0x4E00 + k)}" for k in range(200))
    report = sigbpe.check(sigbpe.train(text, 1000, **options))
    assert [problem in found for found in report.problems] == [True] * bool(problem) and report.ok == (not problem)
    assert any("straddled" in note for note in report.notes) == ("whole_characters" in options)


@pytest.mark.parametrize("split", [*PATTERNS, None, r"\d{4}-\d\d|[ACGT]{3}"])
def test_no_trained_token_counts_as_unreachable(split):
    rng, parts = random.Random(0), [*"aAbBs'' 1  \n\n\r\t./é中\u0301🙂", "ll", "ve", "re", "2024-12", "ACG"]
    texts = ["".join(rng.choices(parts, k=30)) for _ in range(1500)]
    for whole in (True, False):
        tok = sigbpe.train(texts, 3000, split=split, whole_characters=whole)
        assert unreachable_ids(vocabulary_of(tok), set()) == []


def test_tokens_that_a_normalizer_or_an_added_token_hides_are_unreachable():
    old = vocabulary_of(sigbpe.train("ﬁn ﬁn cats cats", 300, special_tokens=[]))
    steps = vocabulary_of(sigbpe.train("aa", 257, normalize="nfkc", min_count=1)).normalizers
    new = replace(old, normalizers=steps, tokens=[*old.tokens, b""], added={"ts": len(old.tokens)})
    lost = {new.tokens[number] for number in unreachable_ids(new, set())}
    assert lost >= {"ﬁ".encode(), b" cats"} and b"ca" not in lost


def test_a_folder_is_checked_as_transformers_opens_it(tok, tmp_path):
    tok.export(tmp_path)
    config = json.loads((tmp_path / "tokenizer_config.json").read_text("utf-8"))
    config |= {"tokenizer_class": "GPT2Tokenizer", "chat_template": "{{ messages[0].content }}<|end|>"}
    (tmp_path / "tokenizer_config.json").write_text(json.dumps(config), "utf-8")
    tags, ids = sigbpe.check(tmp_path).problems
    assert tags.endswith("not one token: <|end|>") and ids.startswith("transformers gives other ids")


@pytest.mark.parametrize(
    ("printed", "problem"), [("echo '[1, 2]'", "gives other ids"), ("echo 'error: x' >&2; exit 1", "fails: error: x")]
)
@pytest.mark.skipif(not Path("/bin/sh").exists(), reason="the stand-in for llama.cpp is a shell script")
def test_a_runtime_that_differs_or_fails_is_a_problem(printed, problem, tok, tmp_path, monkeypatch):
    (tmp_path / "llama-tokenize").write_text(f"#!/bin/sh\n{printed}\n")
    (tmp_path / "llama-tokenize").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr("sigbpe.checks.runtimes.find_spec", lambda name: None)
    report = sigbpe.check(tok)
    assert [found.startswith(f"llama.cpp {problem}") for found in report.problems] == [True]
    assert "tiktoken was not tried: it is not installed" in report.notes


def test_wrong_input_is_refused(tok, saved, cli, tmp_path):
    for source, message in [(sigbpe.count("a b"), "needs the text itself"), ([""], "is empty")]:
        with pytest.raises(SigbpeError, match=message):
            sigbpe.check(tok, source)
    assert "applies to files" in cli("check", saved, "--column", "text", status=1).stderr
    assert "cannot read" in cli("check", saved, tmp_path / "missing", status=1).stderr


FINDINGS = {
    "llama3_1": [],
    "deepseek_v3": [],
    "gptoss": [],
    "qwen3": ["No text can produce 1,909 tokens"],
    "gpt4o": ["transformers gives other ids"],
    "gemma3": ["No text can produce 4 tokens: ' YYYY'", "replaces '▁' by ' '"],
    "llama2": ["replaces '▁' by ' '", "transformers gives other ids"],
    "smollm2": ["no token (8, ", "transformers gives other ids"],
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [name if name in ("qwen3", "llama2") else pytest.param(name, marks=pytest.mark.slowest) for name in FINDINGS],
)
def test_the_guide_lists_what_is_found_in_real_tokenizers(name, models, transformers_4):
    expected = [found for found in FINDINGS[name] if not (transformers_4 and found.startswith("transformers"))]
    assert all(words in problem for words, problem in zip(expected, sigbpe.check(models / name).problems, strict=True))
