"""What a user gets with no option, and that each former default can still be named."""

import hashlib
import json
from pathlib import Path

import pytest

import sigbpe
from sigbpe.cli.main import main

END = "<|endoftext|>"
FORMER = {"split": "words", "whole_characters": False, "special_tokens": []}
QWEN_3_5 = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?[\p{L}\p{M}]+|\p{N}| ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*"
    r"|\s*[\r\n]+|\s+(?!\S)|\s+"
)


@pytest.fixture
def texts(languages, tmp_path, monkeypatch):
    """A text to train on and one to extend with, which are also the files `text.txt` and `more.txt`."""
    monkeypatch.chdir(tmp_path)
    text = "".join(languages[code][:60_000] for code in ("de", "hi", "ja")) + f"{END} 12345" * 9
    for name, content in (("text.txt", text), ("more.txt", languages["zh"][:60_000])):
        Path(name).write_bytes(content.encode())
    return text, languages["zh"][:60_000]


def made_by(*commands):
    for command in commands:
        assert main(command.split()) == 0
    return sigbpe.load("tok.json")


def test_every_way_to_train_has_the_same_defaults(texts, caplog):
    text, _ = texts
    tok = sigbpe.train(text, 2000)
    assert (tok.pattern, tok.special_tokens, tok.roles) == (QWEN_3_5, {END: 1999}, {"eos": END})
    assert not any(b"endoftext" in left + right for left, right in tok.merges)
    assert sigbpe.train(text, 2000, superwords=100).special_tokens == {END: 1999} and not caplog.text
    for other in (
        sigbpe.train(sigbpe.count(text), 2000),
        made_by("train text.txt --vocab-size 2000 -o tok.json"),
        made_by("count text.txt -o a.counts", "train a.counts --vocab-size 2000 -o tok.json"),
    ):
        assert (other.merges, other.pattern, other.special_tokens) == (tok.merges, tok.pattern, tok.special_tokens)


def test_named_special_tokens_replace_the_default_one(sample):
    assert sigbpe.train(sample, 300, special_tokens=["<s>"]).special_tokens == {"<s>": 299}
    assert sigbpe.train(sigbpe.count(sample, special_tokens=["<s>"]), 300).special_tokens == {"<s>": 299}
    assert sigbpe.train(sigbpe.count(sample, special_tokens=[]), 300).special_tokens == {}
    assert sigbpe.train(sigbpe.count(sample), 300, special_tokens=[]).special_tokens == {}
    assert sigbpe.train(sigbpe.count(sample[:9000], split=None), 150, preset="paper").special_tokens == {}


def test_the_former_defaults_give_the_ids_of_release_3dcdd4b(texts):
    text, more = texts

    def digest(tok):
        return hashlib.sha256(json.dumps(tok.encode(text + more)).encode()).hexdigest()[:12]

    tok, counting = sigbpe.train(text, 2000, **FORMER), "--split words --no-special-tokens"
    training = "--vocab-size 2000 --no-whole-characters -o tok.json"
    assert digest(tok) == "304980f2de1c"
    assert digest(made_by(f"count text.txt {counting} -o a.counts", f"train a.counts {training}")) == "304980f2de1c"
    assert digest(made_by(f"train text.txt {counting} {training}")) == "304980f2de1c"
    assert digest(tok.extend(more, 300, whole_characters=False)) == "bc28eb7574be"
    tok.save("old.json")
    assert digest(made_by("extend old.json more.txt -n 300 --no-whole-characters -o tok.json")) == "bc28eb7574be"
    assert digest(sigbpe.train(text, 2000, superwords=200, **FORMER)) == "f260f0b897d1"
    assert digest(sigbpe.train(text, 2000, **FORMER | {"whole_characters": True})) == "7a7ae4d28ad7"
    assert digest(sigbpe.train(text, 400, preset="paper", base="bytes")) == "9a0dc00e036d"
