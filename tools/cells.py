"""Notebooks as Markdown, for the README and the site."""

import ast
import re
from html import escape
from pathlib import Path
from textwrap import indent
from typing import Any

import nbformat

ROOT = Path(__file__).resolve().parent.parent
_DIRECTIVE = re.compile(r"^#\s?\|.*\n?", re.MULTILINE)


def _output(output: Any) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        return f'<p><img alt="Plot" src="data:image/png;base64,{data["image/png"].strip()}"></p>'
    if "text/markdown" in data:
        return data["text/markdown"]
    if "text/html" in data:
        return f'<div class="output">{data["text/html"]}</div>'
    return f'<pre class="output">{escape(output.get("text") or data["text/plain"]).rstrip()}</pre>'


def _cell(cell: Any) -> list[str]:
    if cell.cell_type == "markdown":
        return [cell.source]
    directives = "".join(_DIRECTIVE.findall(cell.source))
    if re.search(r"\b(hide|default_exp)\b", directives):
        return []
    kind = "{ .python .library }" if "export" in directives else "python"
    source = [] if "echo: false" in directives else [f"```{kind}\n{_DIRECTIVE.sub('', cell.source)}\n```"]
    if all(isinstance(statement, ast.Import | ast.ImportFrom) for statement in ast.parse(cell.source).body):
        return ['??? quote "Imports"\n\n' + indent("".join(source), "    ")]
    return source + [_output(output) for output in cell.outputs]


def markdown(notebook: Path) -> str:
    """The prose, code and saved outputs of a notebook."""
    return "\n\n".join(part for cell in nbformat.read(notebook, as_version=4).cells for part in _cell(cell)) + "\n"
