"""An export gives our ids in the programs that run tokenizers. Each yes in the export guide's table is tested here."""

import random
from dataclasses import replace
from functools import partial
from shutil import which

import pytest
import regex
import runtimes
from conftest import data_folder
from tokenizers_1 import under_tokenizers_1  # noqa: F401

import sigbpe
from sigbpe.cli.main import main
from sigbpe.formats.regex_dialects import to_oniguruma
from sigbpe.split.patterns import PATTERNS, SUPERWORD_PATTERN
from sigbpe.tokenizer import vocabulary_of

SPLITS = PATTERNS | {"superwords": SUPERWORD_PATTERN}
PARTS = [*"aBsS''1é中!/.½🙂\0\u0301\u200d  \n\n\r\t\x0b\x1c\xa0\u2028\u3000", "LL", "ve", "234", "हि", "<|endoftext|>"]
# JavaScript's \s lacks U+0085 and holds U+FEFF, and some runtimes do not take the long ſ for an s after an apostrophe.
MISREAD = {"transformers_js": "\x85\ufeffſ", "snaptokens": "ſ", "llama_cpp": "ſ"}
SENTENCES = [
    "I'LL say it's THEY'RE, and WE'VE seen O'Donnell'S 1234567 or 3.14 ٣٤ १२३.<|endoftext|>Next",
    "  a  \n b\t\tc\r\n\r\n  d\xa0e\u3000 f \n\n<|endoftext|> <|endoftext|>\n  ",
]
RUNTIMES = ["transformers", "tiktoken", "tokenizers_1", "gigatoken", "snaptokens", "transformers_js"]


def mixtures(without="", count=150):
    rng, parts = random.Random(0), PARTS + [part for part in "\x85\ufeffſ" if part not in without]
    return SENTENCES + ["".join(rng.choices(parts, k=rng.choice([2, 5, 14]))) for _ in range(count)]


@pytest.fixture
def runner(request, monkeypatch):
    """The function that runs exports in the runtime of a given name."""
    monkeypatch.setenv("TIKTOKEN_CACHE_DIR", "")

    def named(name):
        if name == "transformers_js" and not which("node"):
            pytest.skip("install Node.js to run transformers.js")
        needs = {"tokenizers_1": ["under_tokenizers_1"], "transformers_js": ["models"]}.get(name, [])
        return partial(getattr(runtimes, f"in_{name}"), **{need: request.getfixturevalue(need) for need in needs})

    return named


@pytest.fixture(scope="module")
def scripts():
    folder = data_folder("SIGBPE_PARALLEL", "en.txt, th.txt, km.txt, ta.txt and my.txt")
    return {code: (folder / f"{code}.txt").read_text("utf-8")[:2000] for code in ("en", "th", "km", "ta", "my")}


@pytest.fixture(scope="module")
def default(wikitext, languages, tmp_path_factory):
    """A tokenizer that is trained on English and Hindi, and exported, with no option."""
    corpus, out = tmp_path_factory.mktemp("corpus"), tmp_path_factory.mktemp("default")
    (corpus / "en.txt").write_bytes(wikitext.train.encode())
    (corpus / "hi.txt").write_bytes(languages["hi"][:-20_000].encode())
    assert main(["train", str(corpus), "-o", str(out / "tok.json"), "--vocab-size", "8000"]) == 0
    for name in ("tok", "tok.tiktoken"):
        assert main(["export", str(out / "tok.json"), "-o", str(out / name)]) == 0
    return sigbpe.load(out / "tok.json"), out / "tok"


@pytest.fixture(scope="module")
def probes(scripts, languages, tmp_path_factory):
    """Each named split on merges that were learned without a split, so that a piece cut elsewhere shows in the ids."""
    texts = [*mixtures(), *scripts.values(), languages["hi"][:2000]]
    rules = {"min_count": 1, "max_token_length": 12, "whole_characters": False}
    unsplit, out = sigbpe.train(texts, 4000, "freq", split=None, **rules), tmp_path_factory.mktemp("probes")
    made = {
        name: sigbpe.Tokenizer(replace(vocabulary_of(unsplit), pattern=pattern)) for name, pattern in SPLITS.items()
    }
    for name, tok in made.items():
        tok.export(out / name)
        tok.export(out / f"{name}.tiktoken")
    return {name: (tok, out / name) for name, tok in made.items()}


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_the_default_and_the_named_splits_give_our_ids(runtime, runner, default, probes, wikitext, languages, scripts):
    refused = ["words", "cl100k", "superwords"]
    left_out = {"gigatoken": refused, "snaptokens": [*refused, "o200k"]}.get(runtime, [])
    exports = {"default": default} | {name: probe for name, probe in probes.items() if name not in left_out}
    texts = [wikitext.test[:5000], languages["hi"][-5000:], *scripts.values(), *mixtures(MISREAD.get(runtime, ""))]
    theirs = runner(runtime)([folder for _, folder in exports.values()], texts)
    for (name, (tok, _)), rows in zip(exports.items(), theirs, strict=True):
        ours = tok.encode_batch(texts, allow_special=True)
        assert not [text for text, row, own in zip(texts, rows, ours, strict=True) if row != own], name


def test_llama_cpp_gives_our_pieces(default, probes, wikitext, languages, scripts):
    if not which("llama-tokenize"):
        pytest.skip("install llama.cpp, and put its llama-tokenize on the path")
    real = [wikitext.test[:5000], languages["hi"][:2000], languages["hi"][-5000:], *scripts.values()]
    text = "".join(real + mixtures(MISREAD["llama_cpp"]))
    for tok, folder in [default, *(probes[split] for split in ("gpt2", "llama3", "qwen2", "qwen35", "o200k"))]:
        tok.export(file := folder.with_suffix(".gguf"), force=folder.name == "o200k")
        is_same = runtimes.in_llama_cpp(file, text) == tok.encode(text, allow_special=True)
        assert is_same == (folder.name != "o200k"), folder.name


@pytest.mark.parametrize("name", ["words", "cl100k"])
def test_a_respelled_split_cuts_every_text_as_before(name):
    ours, exported = regex.compile(PATTERNS[name]), regex.compile(to_oniguruma(PATTERNS[name]))
    characters = [chr(code) for code in range(0x3100)] + ["\ufb05", "\ufb06", "\ufeff"]
    assert ours.pattern != exported.pattern
    for text in [*mixtures(count=5000), "".join(f"a'{c}a'l{c}'{c}e{c}{c}!" for c in characters)]:
        assert exported.findall(text) == ours.findall(text)


def test_transformers_js_misreads_no_character_in_a_respelled_split(runner, probes):
    texts, (toks, folders) = mixtures(), zip(probes["words"], probes["cl100k"])
    assert runner("transformers_js")(folders, texts) == [tok.encode_batch(texts, allow_special=True) for tok in toks]


def test_an_export_loads_as_its_named_split(probes):
    assert {name: sigbpe.load(folder).pattern for name, (_, folder) in probes.items()} == SPLITS
