"""Describes the package's public interface as JSON values.

Run at a release, `python tests/interface.py FOLDER` records what `test_release.py` then holds later versions to.
"""

import argparse
import importlib
import inspect
import json
import pickle
import sys
from pathlib import Path
from unittest import mock

import sigbpe
import sigbpe.cli

MODULES = ("core", "score", "training", "tokenizer", "counting", "shards", "comparing", "report", "recipe", "data")
TEXT = "the cat sat on the mat, and the other cat sat on the hat. Grüße, grüße! "


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(thing):
    """The parameters of a function, or those of each method of a class. A property or field has None."""
    if not isinstance(thing, type):
        return {"()": parameters(thing)}
    described = dict.fromkeys(name for name in getattr(thing, "__dataclass_fields__", ()) if name[0] != "_")
    if thing.__name__ in ("SignificanceGain", "Recipe", "EncodedCorpus", "MergeReason", "StreamDecoder"):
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


def record(folder):
    modules = {name: importlib.import_module(f"sigbpe.{name}") for name in MODULES}
    commands = ("train", "count", "encode", "decode", "inspect", "export", "extend", "compare", "reproduce")
    interface = {
        "package": sigbpe.__all__,
        "modules": {name: {n: members(getattr(m, n)) for n in m.__all__} for name, m in modules.items()},
        "commands": {command: flags(command) for command in commands},
    }
    tokenizers = {
        "bytes": sigbpe.train(TEXT * 5, 280, special_tokens=["<s>"]),
        "chars": sigbpe.train(TEXT * 5, 280, base="chars", split="gpt2"),
        "paper": sigbpe.train(TEXT * 5, 25, preset="paper"),
    }
    tokenizers["extended"] = tokenizers["bytes"].extend("dog dog dig dig", 3)
    interface["ids"] = {name: tok.encode(TEXT + "dog<s>", allow_special=True) for name, tok in tokenizers.items()}
    (folder / "interface.json").write_text(json.dumps(interface) + "\n")
    (folder / "tokenizers.pickle").write_bytes(pickle.dumps(tokenizers))


if __name__ == "__main__":
    record(Path(sys.argv[1]))
