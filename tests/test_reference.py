"""The reference says what the code does: its entries, and every default that is written by hand."""

import inspect
import re
import shlex
from pathlib import Path

import nbformat
import pytest
from execnb.nbio import mk_cell, new_nb
from nbdev.process import NBProcessor

import sigbpe
from sigbpe.cli.main import build_parsers
from tools.entries import arguments_of, find_definition, public_entry
from tools.processors import PublicLookup, fold_source, prepare_outputs, with_entries, with_flags

ROOT = Path(__file__).resolve().parent.parent
COMMANDS = build_parsers()[1]
UNITS = {"": 1, "million": 10**6, "MB": 10**6, "MiB": 2**20, "GiB": 2**30}


def reference_cells(name):
    return nbformat.read(ROOT / "nbs" / "reference" / f"{name}.ipynb", as_version=4).cells


def prose(name):
    return "\n\n".join(cell.source for cell in reference_cells(name) if cell.cell_type == "markdown")


def numbers_in(text):
    """The numbers in a text, such as `1,024`, `1e-9`, `20MB` or `10 million`."""
    found = re.findall(r"(?<![\w-])(\d+(?:,\d{3})*(?:\.\d+)?(?:e-\d+)?) ?(million|MB|MiB|GiB)?", text)
    return [float(digits.replace(",", "")) * UNITS[unit] for digits, unit in found]


# Entries


def test_an_entry_has_the_signature_the_docstring_and_the_comments():
    assert public_entry("Tokenizer.vocab_size").splitlines()[3] == "Tokenizer.vocab_size: int"
    entry = with_entries("### `train`")
    assert entry.startswith("## train {#train}") and sigbpe.train.__doc__ in entry
    assert "    vocab_size: int,\n" in entry and "| <code>vocab_size</code> | the number of ids" in entry
    assert entry.endswith("(/library/training.html)")


@pytest.mark.parametrize("name", [name for name in dir(sigbpe) if not name.startswith("_")])
def test_an_entry_shows_the_defaults_of_the_live_object(name):
    assert f"### `{name}`" in prose("python")
    thing = getattr(sigbpe, name)
    if thing is not sigbpe.SigbpeError:
        shown = {argument.name: argument.default for argument in arguments_of(find_definition(name, thing.__module__))}
        plain = {key: value for key, value in defaults(thing).items() if isinstance(value, int | float | str | None)}
        assert {key: shown[key] for key in plain} == {key: repr(value) for key, value in plain.items()}


def test_every_heading_of_the_python_reference_becomes_an_entry():
    assert "### `" not in with_entries(prose("python"))


def test_every_public_method_and_property_has_an_entry():
    classes = {name: thing for name in sigbpe.__all__ if isinstance(thing := getattr(sigbpe, name), type)}
    del classes["SignificanceGain"]  # its properties are its arguments
    members = [
        f"{name}.{member}"
        for name, thing in classes.items()
        for member, value in vars(thing).items()
        if not member.startswith("_") and (isinstance(value, property) or inspect.isroutine(value))
    ]
    page = prose("python")
    assert len(members) > 30 and [name for name in members if f"#### `{name}`" not in page] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_has_a_section_whose_example_parses(command):
    [section] = [cell.source for cell in reference_cells("command_line") if f"## sigbpe {command}\n" in cell.source]
    [example] = re.findall(rf"^sigbpe {command} (.*)", section, re.MULTILINE)
    COMMANDS[command].parse_intermixed_args(shlex.split(example))
    drawn = with_flags(section)
    assert COMMANDS[command].description in drawn
    assert all(flag in drawn for action in COMMANDS[command]._actions[1:] for flag in action.option_strings)


def test_only_public_names_are_linked():
    line = "Call `tok.encode` on the `lines`, or see [`compare`](compare.ipynb)."
    linked = line.replace("`tok.encode`", "[`tok.encode`](/reference/python.html#tokenizer.encode)")
    assert PublicLookup().link_line(line) == linked


@pytest.mark.parametrize(
    ("source", "directives"),
    [
        ("#| export\nx = 1", ["code-fold: show", 'code-summary: "Library source"']),
        ("#| exporti\nimport os", ["code-fold: true", 'code-summary: "Imports"']),
        ("#| export\n#| code-fold: false\nx = 1", ['code-summary: "Library source"', "code-fold: false"]),
        ("x = 1", []),
    ],
)
def test_exported_source_folds_unless_its_cell_says_otherwise(source, directives):
    [processed] = NBProcessor(nb=new_nb([mk_cell(source)]), procs=[fold_source], process=True).nb.cells
    assert re.findall(r"#\| (.*)", processed.source) == directives


@pytest.mark.parametrize(
    ("text", "scrolls"), [("freq  3.61\nsigz  3.58\n", True), ("A sentence.\n  Another.\n", False)]
)
def test_only_text_in_columns_is_kept_from_wrapping(text, scrolls):
    cell = mk_cell("print(text)")
    cell["outputs"] = [{"output_type": "stream", "text": text.splitlines(True)}]
    prepare_outputs(cell)
    assert ("classes: aligned" in cell.source) == scrolls


# Defaults that are written by hand


def defaults(function):
    parameters = inspect.signature(function).parameters.values()
    return {parameter.name: parameter.default for parameter in parameters if parameter.default is not parameter.empty}


@pytest.fixture(scope="module")
def real_defaults(sample):
    """By command, the values that Python uses when an argument is left out. Where the signature has a placeholder
    such as `None`, this is the value that takes its place."""
    from sigbpe.cli.inspect import _UNUSED_SHOWN
    from sigbpe.learn.superwords import MAX_WORDS, SAMPLE_SIZE
    from sigbpe.training import preset_defaults

    usual = preset_defaults(None)._asdict()
    score = defaults(sigbpe.SignificanceGain)
    compared = sigbpe.compare(sample[:60_000], retrainings=0, equal_tpc=False).to_dict()["candidates"]
    chosen = {"scores": ",".join(candidate["name"] for candidate in compared)}
    return {
        "train": defaults(sigbpe.train) | score | usual | {"max_words": MAX_WORDS, "superword_sample": SAMPLE_SIZE},
        "count": defaults(sigbpe.count) | usual,
        "encode": defaults(sigbpe.encode_corpus),
        "inspect": {"limit": _UNUSED_SHOWN},
        "extend": defaults(sigbpe.Tokenizer.extend) | score | {"split": None},  # the old tokenizer's
        "prune": defaults(sigbpe.Tokenizer.prune),
        "adapt": defaults(sigbpe.adapt_model) | score | {"split": None},
        "compare": defaults(sigbpe.compare) | usual | chosen,
        "reproduce": defaults(sigbpe.load_wikitext),
    }


def stated_default(text):
    """What a help string or a comment gives as the default, or `None`."""
    forms = [r"(\S+) \(the default\)", r"default: ([^;)]+)", r"by default,? ([^;]+)", r"(\S+) by default"]
    return next((found[1].strip('`"') for form in forms if (found := re.search(form, text))), None)


def check_statement(statement, real, where):
    """A statement gives the real value. If there is no fixed value, it is in words, such as `all cores`."""
    if isinstance(real, str):
        assert statement == real, where
    elif isinstance(real, bool):
        assert statement == ("on" if real else "off"), where
    elif isinstance(real, tuple):
        assert re.findall(r"<.*?>", statement) == list(real), where
    elif real is None:
        assert not numbers_in(statement), f"{where} states a number; add the real one to real_defaults"
    else:
        assert numbers_in(statement)[:1] == [real], where


def test_help_states_the_defaults_that_python_uses(real_defaults):
    checked = set()
    for command, parser in COMMANDS.items():
        for action in parser._actions:
            where, real = f"sigbpe {command}: {action.dest}", real_defaults.get(command, {}).get(action.dest)
            if action.default not in (None, "-", []):  # the parser has a default of its own
                assert real in (None, action.default), where
                real = action.default
            if statement := stated_default((action.help or "") % vars(action)):
                check_statement(statement, real, where)
                checked.add((command, action.dest, real is not None))
    assert {("adapt", "seed", True), ("train", "superword_sample", True), ("train", "split", True)} <= checked


def test_comments_state_the_defaults_that_python_uses(real_defaults):
    checked = set()
    for name in ("train", "compare"):  # the functions with placeholders in their signatures
        for argument in arguments_of(find_definition(name, getattr(sigbpe, name).__module__)):
            statement = stated_default(argument.comment)
            if statement and (numbers_in(statement) or "(the default)" in argument.comment):
                check_statement(statement, real_defaults[name][argument.name], f"{name}: {argument.name}")
                checked.add(argument.name)
    assert {"base", "split", "min_count", "max_words", "superword_sample"} <= checked


@pytest.mark.parametrize(
    ("longest", "use"),
    [
        (1024, lambda length: sigbpe.count("a b", special_tokens=["x" * length])),
        (10_000, lambda length: sigbpe.count("a b", split="[" + "a" * (length - 2) + "]")),
    ],
)
def test_a_special_token_or_a_pattern_is_accepted_up_to_its_limit(longest, use):
    use(longest)
    with pytest.raises(sigbpe.SigbpeError):
        use(longest + 1)
