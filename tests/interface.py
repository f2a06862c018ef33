"""Describes the package's public interface as JSON values.

Run at a release, `python tests/interface.py COMMIT` records what `test_release.py` then holds later versions to.
"""

import inspect
import json
import pickle
import sys
from functools import partial
from pathlib import Path

import sigbpe
import sigbpe.tokenizer
from sigbpe.cli.main import build_parsers

STORED, RELEASED = Path(__file__).parent / "stored", Path(__file__).parent / "released"
RETURNED = ("StreamDecoder", "MergeReason")  # the reference shows them, but `import sigbpe` does not offer them
BUILT_BY_USERS = {"SignificanceGain", "Recipe", "EncodedCorpus", "TinyGPT"}
TEXT = "the cat sat on the mat, and the other cat sat on the hat. Grüße, grüße! "


def public(name):
    return getattr(sigbpe.tokenizer if name in RETURNED else sigbpe, name)


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(thing):
    """The parameters of a function, or those of each method of a class. A property or field has None."""
    if not isinstance(thing, type):
        return {"()": parameters(thing)}
    described = dict.fromkeys(name for name in getattr(thing, "__dataclass_fields__", ()) if name[0] != "_")
    if thing.__name__ in BUILT_BY_USERS:
        described["()"] = parameters(thing)
    for name, member in vars(thing).items():
        if name[0] != "_" or name in ("__len__", "__getitem__", "__add__", "__radd__"):
            described[name] = parameters(getattr(thing, name)) if inspect.isroutine(member) else None
    return described


def flags(command):
    described, position = {}, 0
    for action in build_parsers()[1][command]._actions:
        position += not action.option_strings
        for name in action.option_strings or [f"argument {position}"]:
            described[name] = {"nargs": action.nargs, "required": action.required, "choices": action.choices}
    return described


def tokenizers():
    train = partial(sigbpe.train, TEXT * 5, split="words", whole_characters=False, special_tokens=[])
    made = {
        "bytes": train(280, special_tokens=["<s>"]),
        "chars": train(280, base="chars", split="gpt2"),
        "paper": sigbpe.train(TEXT * 5, 25, preset="paper"),
        "superwords": train(280, superwords=4),
        "sentencepiece": sigbpe.load(STORED / "v2" / "sentencepiece.json"),
        "chain": sigbpe.load(STORED / "v2" / "chain.json"),
    }
    extended = made["bytes"].extend("dog dog dig dig", 3, whole_characters=False)
    return made | {"extended": extended, "pruned": made["bytes"].prune(TEXT, 270)}


def record(release):
    interface = {
        "names": {name: members(public(name)) for name in [*sigbpe.__all__, "TinyGPT", *RETURNED]},
        "commands": {command: flags(command) for command in build_parsers()[1]},
    }
    (RELEASED / "interface.json").write_text(json.dumps(interface) + "\n")
    made = tokenizers()
    expected = {
        "ids": {name: tok.encode(TEXT + "dog<s>", allow_special=True) for name, tok in made.items()},
        "decoded": {name: tok.decode(tok.encode(TEXT)) for name, tok in made.items()},
    }
    (RELEASED / release).mkdir()
    (RELEASED / release / "expected.json").write_text(json.dumps(expected) + "\n")
    (RELEASED / release / "tokenizers.pickle").write_bytes(pickle.dumps(made))


if __name__ == "__main__":
    record(sys.argv[1])
