"""Describes the package's public interface as JSON values.

Run at a release, `python tests/interface.py FOLDER` records what `test_release.py` then holds later versions to.
"""

import argparse
import importlib
import inspect
import json
import pickle
import pkgutil
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import sigbpe
import sigbpe.cli

STORED = Path(__file__).parent / "stored"
BUILT_BY_USERS = {
    "SignificanceGain",
    "Recipe",
    "EncodedCorpus",
    "MergeReason",
    "StreamDecoder",
    "TinyGPT",
    "TextChange",
    "Adaptation",
}
TEXT = "the cat sat on the mat, and the other cat sat on the hat. Grüße, grüße! "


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


def command_parser(command):
    """The parser that `sigbpe COMMAND` uses, caught as it is about to print its help."""
    caught = []
    with mock.patch.object(argparse.ArgumentParser, "print_help", lambda parser: caught.append(parser)):
        try:
            sigbpe.cli.main([command, "--help"])
        except SystemExit:
            return caught[0]


def flags(command):
    described, position = {}, 0
    for action in command_parser(command)._actions:
        position += not action.option_strings
        for name in action.option_strings or [f"argument {position}"]:
            described[name] = {"nargs": action.nargs, "required": action.required, "choices": action.choices}
    return described


def public_modules():
    """The modules that list names in `__all__`, by their names below `sigbpe`."""
    names = [found.name for found in pkgutil.walk_packages(sigbpe.__path__, "sigbpe.")]
    modules = {name.removeprefix("sigbpe."): importlib.import_module(name) for name in names}
    return {name: module for name, module in modules.items() if getattr(module, "__all__", None)}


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


def other_objects(tok):
    """One of each other thing that the package returns, and that a user may have pickled."""
    recipe = sigbpe.Recipe(steps=1, batch=2, block=4, width=4, layers=1, heads=1)
    return {
        "counts": sigbpe.count(TEXT, split="words", special_tokens=[]),
        "reason": tok.explain(0),
        "score": sigbpe.SignificanceGain(alpha=0.5),
        "recipe": recipe,
        "model": sigbpe.train_gpt([0, 1, 2] * 9, 3, recipe=recipe, device="cpu"),
        "comparison": sigbpe.Comparison.load(STORED / "v1" / "comparison"),
        "adaptation": sigbpe.Adaptation.load(STORED / "v1" / "adaptation"),
    }


def record(folder):
    made = tokenizers()
    ids = {name: tok.encode(TEXT + "dog<s>", allow_special=True) for name, tok in made.items()}
    interface = {
        "package": dir(sigbpe),
        "modules": {name: {n: members(getattr(m, n)) for n in m.__all__} for name, m in public_modules().items()},
        "commands": {command: flags(command) for command in sigbpe.cli.COMMANDS},
        "ids": ids,
        "decoded": {name: tok.decode(tok.encode(TEXT)) for name, tok in made.items()},
    }
    interface["package"].remove("__version__")
    (folder / "interface.json").write_text(json.dumps(interface) + "\n")
    (folder / "tokenizers.pickle").write_bytes(pickle.dumps(made))
    (folder / "objects.pickle").write_bytes(pickle.dumps(other_objects(made["bytes"])))


if __name__ == "__main__":
    record(Path(sys.argv[1]))
