"""A program written against release 0.1.0 keeps working. Its stored files are opened in test_stored.py."""

import importlib
import json
import pickle
from pathlib import Path

import pytest
from interface import TEXT, flags, members

import sigbpe

RELEASE = Path(__file__).parent / "released" / "0.1.0"
RELEASED = json.loads((RELEASE / "interface.json").read_text())
NAMES = [(module, name) for module, names in RELEASED["modules"].items() for name in names]


def breaks(old, new):
    """The ways in which a call that fitted the `old` parameters could fail, or change, with the `new` ones."""
    by_name = {name: (kind, default) for name, kind, default in new}
    found = []
    for position, (name, kind, default) in enumerate(old):
        if kind == "VAR_KEYWORD":
            found += [f"**{name} is gone"] * (kind not in [k for k, _ in by_name.values()])
        elif name not in by_name:
            found.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and [p[:2] for p in new[position : position + 1]] != [[name, kind]]:
            found.append(f"{name} has moved")
        elif default is not None and by_name[name][1] != default:
            found.append(f"{name} has another default")
    known = {name for name, _, _ in old}
    required = [name for name, kind, default in new if default is None and not kind.startswith("VAR_")]
    return found + [f"{name} is newly required" for name in required if name not in known]


def test_the_check_finds_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert breaks([a, b], [a, b, ["c", "KEYWORD_ONLY", "2"]]) == []
    assert breaks([a, b], [a]) == ["b is gone"]
    assert breaks([a, b], [a, ["b", "KEYWORD_ONLY", "1"]]) == ["b has moved"]
    assert breaks([a, b], [a, [*b[:2], "2"]]) == ["b has another default"]
    assert breaks([a], [a, ["c", "KEYWORD_ONLY", None]]) == ["c is newly required"]


def test_the_package_has_its_released_names():
    homes = {name: module for module, name in NAMES}
    for name in RELEASED["package"]:
        assert name in sigbpe.__all__
        assert getattr(sigbpe, name) is getattr(importlib.import_module(f"sigbpe.{homes[name]}"), name)


@pytest.mark.parametrize(("module", "name"), NAMES)
def test_names_and_arguments(module, name):
    home = importlib.import_module(f"sigbpe.{module}")
    assert name in home.__all__
    present = members(getattr(home, name))
    for member, old in RELEASED["modules"][module][name].items():
        assert (present[member] is None) == (old is None), f"{member} has changed between a property and a method"
        assert old is None or not breaks(old, present[member]), member


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_flags(command):
    released, present = RELEASED["commands"][command], flags(command)
    for name, old in released.items():
        new = present[name]
        assert new["nargs"] == old["nargs"] and new["required"] <= old["required"], name
        assert new["choices"] is None or set(old["choices"]) <= set(new["choices"]), name
    assert not [name for name in present if present[name]["required"] and name not in released]


@pytest.mark.parametrize("name", RELEASED["ids"])
def test_pickled_tokenizers(name, tmp_path):
    tok = pickle.loads((RELEASE / "tokenizers.pickle").read_bytes())[name]
    tok.save(tmp_path / "tok.json")
    for copy in (tok, pickle.loads(pickle.dumps(tok)), sigbpe.load(tmp_path / "tok.json")):
        assert copy.encode(TEXT + "dog<s>", allow_special=True) == RELEASED["ids"][name]
        assert copy.decode(copy.encode(TEXT)) == TEXT
    assert json.loads((tmp_path / "tok.json").read_text("utf-8"))["version"] == 1  # so that 0.1.0 can still read it
