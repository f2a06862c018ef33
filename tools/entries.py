"""Reference entries in Markdown: a public name with its signature and arguments, or a command with its flags.

They are drawn from the code each time the site is built, and are never saved in a notebook.
"""

import ast
import re
from argparse import Action, ArgumentParser
from collections.abc import Iterator
from functools import cache
from html import escape
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import sigbpe
from sigbpe._modidx import d as nbdev_index

# Users receive objects of these classes and never construct one, so their entries show no call.
MADE_BY_THE_LIBRARY = {"Tokenizer", "PieceCounts", "Comparison", "StreamDecoder", "SigbpeError"}
# Types that public functions return, but that `import sigbpe` does not offer, and where to import them from.
RETURNED_TYPES = {
    "StreamDecoder": "sigbpe.tokenizer",
    "MergeReason": "sigbpe.tokenizer",
    "TextChange": "sigbpe.adaptation.report",
    "AnswerChange": "sigbpe.adaptation.report",
    "QuoteChange": "sigbpe.adaptation.report",
}
LONGEST_SIGNATURE_LINE = 88


class Definition(NamedTuple):
    """A function, method or class in the generated package."""

    node: ast.FunctionDef | ast.ClassDef
    lines: list[str]  # of its whole file
    module: str
    page: str  # the notebook's page on the site


class Argument(NamedTuple):
    """An argument as the source writes it. A part that the source leaves out is an empty string."""

    name: str
    type: str
    default: str
    comment: str


@cache
def _parsed(file: str) -> tuple[ast.Module, list[str]]:
    source = (Path(sigbpe.__file__).parent.parent / file).read_text("utf-8")
    return ast.parse(source), source.splitlines()


def _child(parent: ast.Module | ast.ClassDef, name: str) -> Any:
    return next((node for node in parent.body if getattr(node, "name", None) == name), None)


def find_definition(name: str, module: str) -> Definition:
    """The definition of `name`, such as `train` or `Tokenizer.encode`.

    We read the generated source rather than the live object. The source keeps the comment beside each argument, and it
    keeps short type names such as `PathLike`, which Python would expand. nbdev's index gives the file and the page.
    """
    symbols: Any = nbdev_index["syms"]
    if f"{module}.{name}" not in symbols.get(module, {}):
        raise LookupError(f"{module}.{name} is not in the generated package; run `make export`")
    link, file = symbols[module][f"{module}.{name}"]
    tree, lines = _parsed(file)
    node: Any = tree
    for part in name.split("."):
        node = _child(node, part)
    return Definition(node, lines, module, link.partition("#")[0])


def _default_text(default: ast.expr | None, definition: Definition) -> str:
    """A default as the source writes it, but a named number such as `EPSILON` as its value."""
    if isinstance(default, ast.Name):
        value = getattr(import_module(definition.module), default.id, None)
        if isinstance(value, int | float):
            return repr(value)
    return ast.unparse(default) if default else ""


def _argument(name: str, node: ast.arg | ast.AnnAssign, default: ast.expr | None, definition: Definition) -> Argument:
    last_line = definition.lines[((default or node).end_lineno or node.lineno) - 1]
    comment = re.search(r"  # (?!noqa|type:)(.*)", last_line)
    annotation = ast.unparse(node.annotation).replace("'", "") if node.annotation else ""
    return Argument(name, annotation, _default_text(default, definition), comment[1] if comment else "")


def _function_arguments(function: ast.FunctionDef, definition: Definition) -> Iterator[Argument]:
    given = function.args
    positional = [*given.posonlyargs, *given.args]
    defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults
    for node, default in zip(positional, defaults):
        if node.arg not in ("self", "cls"):
            yield _argument(node.arg, node, default, definition)
    if given.vararg:
        yield _argument(f"*{given.vararg.arg}", given.vararg, None, definition)
    elif given.kwonlyargs:
        yield Argument("*", "", "", "")
    for node, default in zip(given.kwonlyargs, given.kw_defaults):
        yield _argument(node.arg, node, default, definition)
    if given.kwarg:
        yield _argument(f"**{given.kwarg.arg}", given.kwarg, None, definition)


def arguments_of(definition: Definition) -> list[Argument]:
    """The arguments of a function. Those of a class are the arguments of its `__init__`, or else its fields."""
    node = definition.node
    if isinstance(node, ast.FunctionDef):
        return list(_function_arguments(node, definition))
    if constructor := _child(node, "__init__"):
        return list(_function_arguments(constructor, definition))
    fields = [field for field in node.body if isinstance(field, ast.AnnAssign)]
    return [_argument(ast.unparse(field.target), field, field.value, definition) for field in fields]


def _signature(name: str, definition: Definition, arguments: list[Argument]) -> str:
    """A property is printed as an attribute, and a class without arguments as a class statement."""
    node = definition.node
    returned = ast.unparse(node.returns).replace("'", "") if isinstance(node, ast.FunctionDef) and node.returns else ""
    if any(ast.unparse(decorator).endswith("property") for decorator in node.decorator_list):
        return f"{name}: {returned}"
    if isinstance(node, ast.ClassDef) and not arguments:
        return f"class {name}" + "".join(f"({ast.unparse(base)})" for base in node.bases[:1])
    parts = [a.name + (a.type and f": {a.type}") + (a.default and f" = {a.default}") for a in arguments]
    arrow = returned and f" -> {returned}"
    one_line = f"{name}({', '.join(parts)}){arrow}"
    if len(one_line) <= LONGEST_SIGNATURE_LINE:
        return one_line
    return f"{name}(\n" + "".join(f"    {part},\n" for part in parts) + f"){arrow}"


def _argument_table(arguments: list[Argument]) -> str:
    rows = [f"| <code>{a.name.replace('*', '&#42;')}</code> | {a.comment} |" for a in arguments if a.comment]
    return "\n".join(["| Name | Meaning |", "|---|---|", *rows]) if rows else ""


def entry(name: str, module: str) -> str:
    """The heading, the signature, the docstring and the table of arguments of a function, class, method or property."""
    definition = find_definition(name, module)
    arguments = [] if name in MADE_BY_THE_LIBRARY else arguments_of(definition)
    arguments = [argument for argument in arguments if not argument.name.startswith("_")]
    parts = [
        f"## {name} {{#{name.lower()}}}",
        f"```python\n{_signature(name, definition, arguments)}\n```",
        ast.get_docstring(definition.node) or "",
        _argument_table(arguments),
    ]
    return "\n\n".join(filter(None, parts))


def public_entry(name: str) -> str:
    """The entry of a name in the Python reference, such as `train` or `Tokenizer.encode`, with a link to its source."""
    owner, _, member = name.partition(".")
    module = getattr(import_module(RETURNED_TYPES.get(owner, "sigbpe")), owner).__module__
    if member:
        return entry(name, module)
    return f"{entry(name, module)}\n\n[Read its source.](/{find_definition(name, module).page})"


def _table_cell(text: str) -> str:
    """Plain text that Markdown leaves as it is, even inside a table."""
    return "".join(f"&#{ord(c)};" if c in "|*_[]$\\`" else c for c in escape(text, quote=False))


def _flag_row(action: Action) -> str:
    choices = " | ".join(action.choices or ())
    value = "" if action.nargs == 0 else choices or action.metavar or action.dest.upper()
    name = f"{', '.join(action.option_strings)} {value}".strip()
    meaning = (action.help or "") % vars(action)
    if action.required and action.option_strings:
        meaning += " (required)"
    return f"| <code>{_table_cell(name)}</code> | {_table_cell(meaning)} |"


def flag_table(parser: ArgumentParser) -> str:
    """Every argument of a command, in the order and the words of its `--help`."""
    actions = [action for group in parser._action_groups for action in group._group_actions if action.dest != "help"]
    return "\n".join(["| Argument | Meaning |", "|---|---|", *map(_flag_row, actions)])
