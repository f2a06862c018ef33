import os
import subprocess
import sys
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from shutil import which
from tempfile import TemporaryFile
from unittest import mock

import pytest

import sigbpe
from sigbpe.cli.main import main


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("SIGBPE_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"skipped although SIGBPE_NO_SKIPS is set: {report.longrepr}"
    return report


def data_folder(variable, content):
    if not os.environ.get(variable):
        pytest.skip(f"set {variable} to a folder with {content}")
    return Path(os.environ[variable])


@pytest.fixture(scope="session")
def wikitext():
    return sigbpe.load_wikitext(data_folder("SIGBPE_WIKITEXT", "wiki.train.raw, wiki.valid.raw and wiki.test.raw"))


@pytest.fixture(scope="session")
def languages():
    folder = data_folder("SIGBPE_LANGUAGES", "de.txt, fi.txt, hi.txt, ja.txt, ru.txt and zh.txt")
    return {code: (folder / f"{code}.txt").read_bytes().decode() for code in ("de", "fi", "hi", "ja", "ru", "zh")}


@pytest.fixture(scope="session")
def models():
    """The folder of real tokenizers, of the checkpoint `smollm2` and of its GGUF file."""
    return data_folder("SIGBPE_MODELS", "the real tokenizers and model that `make models` fetches")


@pytest.fixture(scope="session")
def transformers_4():
    """Whether the oldest major version that sigbpe supports is installed."""
    return version("transformers").startswith("4.")


@pytest.fixture(scope="session")
def sample():
    return sigbpe.sample_text()


@pytest.fixture(scope="session")
def tok(sample):
    return sigbpe.train(sample, 1000, special_tokens=["<s>"], roles={"eos": "<s>"})


@pytest.fixture
def saved(tok, tmp_path):
    tok.save(tmp_path / "tok.json")
    return tmp_path / "tok.json"


@pytest.fixture
def folder_of_texts(sample, tmp_path):
    (tmp_path / "corpus").mkdir()
    for k in range(30):
        (tmp_path / "corpus" / f"{k:02}.txt").write_bytes(sample[k * 10_000 : (k + 1) * 10_000].encode())
    return tmp_path / "corpus"


@contextmanager
def standard_stream(name, content=b""):
    """Replaces one standard stream of this process by a file, as `<` and `>` do in a shell."""
    number = ("stdin", "stdout", "stderr").index(name)
    with TemporaryFile(buffering=0) as file:
        file.write(content)
        file.seek(0)
        original = os.dup(number)
        os.dup2(file.fileno(), number)
        try:
            with (
                open(number, "w" if number else "r", encoding="utf-8", closefd=False) as stream,
                mock.patch.object(sys, name, stream),
            ):
                yield file
        finally:
            os.dup2(original, number)
            os.close(original)


class Cli:
    """Runs a command. It runs in this process, because a new one can spend ten seconds on importing torch."""

    program = Path(sys.executable).with_name("sigbpe")

    def __call__(self, *words, input="", status=0):
        with (
            standard_stream("stdin", input.encode()),
            standard_stream("stdout") as stdout,
            standard_stream("stderr") as stderr,
        ):
            try:
                ended = main(list(map(str, words)))
            except SystemExit as stop:
                ended = stop.code or 0
            sys.stdout.flush()
            sys.stderr.flush()
            printed = []
            for file in (stdout, stderr):
                file.seek(0)
                printed.append(file.read())
        return self._checked(subprocess.CompletedProcess(words, ended, *printed), status)

    def installed(self, *words, input="", status=0, **env):
        """Runs the installed program in a process of its own, with these variables."""
        command = [self.program, *map(str, words)]
        done = subprocess.run(command, input=input.encode(), capture_output=True, env=os.environ | env)
        return self._checked(done, status)

    def start(self, *words):
        return subprocess.Popen([self.program, *map(str, words)], stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    def _checked(self, done, status):
        done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
        assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
        return done


@pytest.fixture(scope="session")
def cli():
    return Cli()


@pytest.fixture(scope="session")
def browser():
    from playwright.sync_api import sync_playwright

    program = which("chromium") or which("chromium-browser") or which("google-chrome")
    if not program:
        pytest.skip("install Chromium to check pages in a browser")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture(scope="session")
def llama_cpp():
    """Starts the real llama.cpp on a GGUF file, as a context manager."""
    from tools.llama_server import llama_server

    if not which("llama-server"):
        pytest.skip("install llama.cpp, and put its llama-server on the path")
    return llama_server


@pytest.fixture
def hf_trained(tmp_path):
    """Trains a byte-level BPE with Hugging Face's own trainer, and returns its tokenizer.json."""
    from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers

    def train(text, size, special_tokens=()):
        level, theirs = pre_tokenizers.ByteLevel, Tokenizer(models.BPE())
        theirs.pre_tokenizer, theirs.decoder = level(add_prefix_space=False), decoders.ByteLevel()
        options = {"min_frequency": 2, "initial_alphabet": level.alphabet(), "special_tokens": list(special_tokens)}
        theirs.train_from_iterator([text], trainers.BpeTrainer(vocab_size=size, show_progress=False, **options))
        theirs.save(str(tmp_path / "tokenizer.json"))
        return tmp_path / "tokenizer.json"

    return train
