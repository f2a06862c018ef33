"""A program that follows the docs of the latest release keeps working, and the pickles of every release open.

`interface.py` recorded the files in released/. The releases' other stored files are opened in test_stored.py.
"""

import json
import pickle

import pytest
from interface import RELEASED, TEXT, flags, members, public, tokenizers

import sigbpe

INTERFACE = json.loads((RELEASED / "interface.json").read_text())
EXPECTED = {path.parent.name: json.loads(path.read_text()) for path in sorted(RELEASED.glob("*/expected.json"))}
pytestmark = pytest.mark.filterwarnings("ignore:the vocabulary has")


# Defaults that were changed on purpose. CHANGELOG.md gives each upgrade step.
CHANGED_DEFAULTS = {
    ("fit_steps", "100", "None"),
    ("measure_bytes", "40000", "None"),
    ("split", "'words'", "'qwen35'"),
    ("split", "'words'", "'default'"),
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


@pytest.mark.parametrize("name", INTERFACE["names"])
def test_names_and_arguments(name):
    present = members(public(name))
    for member, old in INTERFACE["names"][name].items():
        assert (present[member] is None) == (old is None), f"{member} changed between property and method"
        assert old is None or not breaks(old, present[member]), member


@pytest.mark.parametrize("command", INTERFACE["commands"])
def test_flags(command):
    released, present = INTERFACE["commands"][command], flags(command)
    for name, old in released.items():
        new = present[name]
        assert new["nargs"] == old["nargs"] and new["required"] <= old["required"], name
        assert new["choices"] is None or set(old["choices"]) <= set(new["choices"]), name
    assert not [name for name in present if present[name]["required"] and name not in released]


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release in EXPECTED for name in EXPECTED[release]["ids"]]
)
def test_pickled_tokenizers(release, name, tmp_path):
    recorded, tok = EXPECTED[release], pickle.loads((RELEASED / release / "tokenizers.pickle").read_bytes())[name]
    tok.save(tmp_path / "tok.json")
    for copy in (tok, pickle.loads(pickle.dumps(tok)), sigbpe.load(tmp_path / "tok.json")):
        assert copy.encode(TEXT + "dog<s>", allow_special=True) == recorded["ids"][name]
        assert copy.decode(copy.encode(TEXT)) == recorded["decoded"].get(name, TEXT)
    version = json.loads((tmp_path / "tok.json").read_text("utf-8"))["version"]
    assert version == (2 if name in ("sentencepiece", "chain") else 1)  # so that the release can still read it


def test_the_same_calls_give_the_tokenizers_of_the_release():
    pickled = pickle.loads((RELEASED / "6363e6c" / "tokenizers.pickle").read_bytes())
    assert {name: tok.merges for name, tok in tokenizers().items()} == {
        name: tok.merges for name, tok in pickled.items()
    }
