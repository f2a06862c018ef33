"""A notebook's cells as Markdown, for the README and the site."""

import base64
import re
from collections.abc import Callable
from html import escape
from pathlib import Path
from textwrap import indent
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
SaveImage = Callable[[bytes, str], str]  # stores an image with this suffix, and returns the link to it
_DIRECTIVE = re.compile(r"^#\s?\| *([\w-]+):? *(.*)\n?", re.MULTILINE)


def _output(output: Any, description: str, save_image: SaveImage) -> str:
    data = output.get("data", {})
    if "image/svg+xml" in data:
        return f"![{description}]({save_image(data['image/svg+xml'].encode(), '.svg')})"
    if "image/png" in data:
        return f"![{description}]({save_image(base64.b64decode(data['image/png']), '.png')})"
    if "text/markdown" in data:
        return data["text/markdown"]
    if "text/html" in data:
        return f'<div class="output">{data["text/html"]}</div>'
    text = output.get("text") or data.get("text/plain", "")
    return f'<pre class="output">{escape(text, quote=False).rstrip()}</pre>'


def _code(source: str, language: str, directives: dict[str, str]) -> str:
    """A fenced block. Quarto's `code-fold` makes it a block that opens and closes."""
    fence = "````" if "```" in source else "```"
    block = f"{fence}{language}\n{source}\n{fence}"
    if directives.get("code-fold", "false") == "false":
        return block
    opener = "???+" if directives["code-fold"] == "show" else "???"
    return f'{opener} source "{directives.get("code-summary", "Code")}"\n\n{indent(block, "    ")}'


def cell_markdown(cell: Any, save_image: SaveImage) -> list[str]:
    """The prose of a cell, or its code and saved outputs, as far as its directives show them."""
    if cell.cell_type != "code":
        return [cell.source] if cell.cell_type == "markdown" else []
    directives = {name: value.strip('" ') for name, value in _DIRECTIVE.findall(cell.source)}
    if "hide" in directives or directives.get("include") == "false":
        return []
    source = _DIRECTIVE.sub("", cell.source).strip()
    shown = source and directives.get("echo") != "false"
    parts = [_code(source, cell.metadata.get("language", "python"), directives)] if shown else []
    outputs = [] if directives.get("output") == "false" else cell.outputs
    return parts + [_output(output, directives.get("fig-alt", "Figure"), save_image) for output in outputs]
