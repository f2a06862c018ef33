"""A program written against any release keeps working. The releases' stored files are opened in test_stored.py.

Each folder in released/ is named after a release's commit, and holds what `interface.py` recorded there.
"""

import importlib
import json
import pickle
from pathlib import Path

import pytest
import torch
from interface import TEXT, flags, members, other_objects, tokenizers

import sigbpe

FOLDER = Path(__file__).parent / "released"
RELEASES = {commit: json.loads((FOLDER / commit / "interface.json").read_text()) for commit in ("6e0d0a6", "6363e6c")}
pytestmark = pytest.mark.filterwarnings("ignore:the vocabulary has")


def each(part):
    return [(release, name) for release, recorded in RELEASES.items() for name in recorded[part]]


# Defaults that were changed on purpose. Every call still works, and the former value can still be named.
CHANGED_DEFAULTS = {
    ("fit_steps", "100", "None"),
    ("measure_bytes", "40000", "None"),
    ("split", "'words'", "'qwen35'"),
    ("special_tokens", "()", "None"),
    ("whole_characters", "False", "None"),
    ("whole_characters", "False", "True"),
    ("model", "'bigram'", "'trigram'"),
    ("format", "'hf'", "None"),
}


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
        elif default not in (None, by_name[name][1]) and (name, default, by_name[name][1]) not in CHANGED_DEFAULTS:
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


@pytest.mark.parametrize("release", RELEASES)
def test_the_package_has_its_released_names(release):
    homes = {name: module for module, names in RELEASES[release]["modules"].items() for name in names}
    for name in RELEASES[release]["package"]:
        assert name in sigbpe.__all__ or name == "TinyGPT"  # it needs torch, so `import *` has always left it out
        assert getattr(sigbpe, name) is getattr(importlib.import_module(f"sigbpe.{homes[name]}"), name)


@pytest.mark.parametrize(("release", "module"), each("modules"))
def test_names_and_arguments(release, module):
    home = importlib.import_module(f"sigbpe.{module}")
    for name, released in RELEASES[release]["modules"][module].items():
        assert name in home.__all__
        present = members(getattr(home, name))
        for member, old in released.items():
            assert (present[member] is None) == (old is None), f"{name}.{member} changed between property and method"
            assert old is None or not breaks(old, present[member]), f"{name}.{member}"


@pytest.mark.parametrize(("release", "command"), each("commands"))
def test_flags(release, command):
    released, present = RELEASES[release]["commands"][command], flags(command)
    for name, old in released.items():
        new = present[name]
        assert new["nargs"] == old["nargs"] and new["required"] <= old["required"], name
        assert new["choices"] is None or set(old["choices"]) <= set(new["choices"]), name
    assert not [name for name in present if present[name]["required"] and name not in released]


@pytest.mark.parametrize(("release", "name"), each("ids"))
def test_pickled_tokenizers(release, name, tmp_path):
    recorded, tok = RELEASES[release], pickle.loads((FOLDER / release / "tokenizers.pickle").read_bytes())[name]
    tok.save(tmp_path / "tok.json")
    for copy in (tok, pickle.loads(pickle.dumps(tok)), sigbpe.load(tmp_path / "tok.json")):
        assert copy.encode(TEXT + "dog<s>", allow_special=True) == recorded["ids"][name]
        assert copy.decode(copy.encode(TEXT)) == recorded.get("decoded", {}).get(name, TEXT)
    version = json.loads((tmp_path / "tok.json").read_text("utf-8"))["version"]
    assert version == (2 if name in ("sentencepiece", "chain") else 1)  # so that the release can still read it


def test_the_same_calls_give_the_tokenizers_of_the_release():
    pickled = pickle.loads((FOLDER / "6363e6c" / "tokenizers.pickle").read_bytes())
    assert {name: tok.merges for name, tok in tokenizers().items()} == {
        name: tok.merges for name, tok in pickled.items()
    }


def test_other_pickled_objects():
    old, new = pickle.loads((FOLDER / "6363e6c" / "objects.pickle").read_bytes()), other_objects(tokenizers()["bytes"])
    for name in ("reason", "score", "recipe", "adaptation"):
        assert old[name] == new[name], name
    assert (old["counts"] + new["counts"]).to_dict() == {piece: 2 * n for piece, n in new["counts"].to_dict().items()}
    assert repr(old["comparison"]) == repr(new["comparison"])
    ids = torch.tensor([[0, 1, 2]])
    assert torch.allclose(old["model"](ids), new["model"](ids), atol=1e-4)


def test_the_version_has_risen():
    assert tuple(map(int, sigbpe.__version__.split("."))) > (0, 1, 0)  # both releases called themselves 0.1.0
