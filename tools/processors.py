"""Our additions to the processors through which nbdev passes each notebook before Quarto renders it.

settings.ini lists them under `procs`. `fold_source` takes the place of nbdev's `rm_export`, `link_public_names` that of
`add_links`, and `DrawReference` that of `show_doc`, which spells out every type alias.
"""

import ast
import re
import shutil
from pathlib import Path
from typing import Any

from execnb.nbio import mk_cell
from nbdev.config import get_config
from nbdev.doclinks import NbdevLookup
from nbdev.process import Processor

import sigbpe
from sigbpe.cli.main import build_parsers
from tools.entries import flag_table, public_entry

PYTHON_REFERENCE = "reference/python.html"
_NAME_HEADING = re.compile(r"^#{3,4} `([\w.]+)`$", re.MULTILINE)
_COMMAND_HEADING = re.compile(r"## sigbpe (\w+)\n+")
_LINK_OR_CODE = re.compile(r"\[[^\]]*\]\([^)]*\)|`([^`]+)`")
_ALIGNED_LINES = re.compile(r"\S  +\S.*\n.*\S  +\S")
_LINK_TO_PYTHON = re.compile(r"(?<=\]\()[\w./]+\.py(?=\))")


def _offered(file: Path, suffix: str = "") -> str:
    """Copy a file of nbs/ into the site as it is, and return its address there."""
    config = get_config()
    address = f"source/{file.resolve().relative_to(config.nbs_path.resolve()).as_posix()}{suffix}"
    copy = config.config_path / "_proc" / address
    copy.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(file, copy)
    return f"/{address}"


class OfferSource(Processor):
    """Link each page to its notebook. The project has no public address, so the site carries a copy."""

    def cell(self, cell: Any) -> None:
        if cell.cell_type == "markdown" and cell.get("source"):  # a browser shows a .txt file, and saves a .py file
            folder = Path(self.nb.path_).parent
            cell.source = _LINK_TO_PYTHON.sub(lambda link: _offered(folder / link[0], ".txt"), cell.source)

    def end(self) -> None:
        address = _offered(Path(self.nb.path_))
        line = (
            f"This page is the notebook `nbs/{address.removeprefix('/source/')}`. "
            f"[Download it]({address}){{download=''}}, or run `make lab` to open the notebooks in JupyterLab."
        )
        self.nb.cells.insert(
            1, mk_cell(f'::: {{.content-hidden when-format="gfm"}}\n[{line}]{{.origin}}\n:::', "markdown")
        )


def _only_imports(source: str) -> bool:
    return all(isinstance(statement, ast.Import | ast.ImportFrom) for statement in ast.parse(source).body)


def fold_source(cell: Any) -> None:
    """Give exported cells Quarto's directives for folding, and drop the cell that names the module.

    nbdev normally removes exported cells from a page. Here the source is the book, so each one stays open, under a
    heading that folds it. A cell of imports starts folded. A cell's own directives win over both rules.
    """
    if cell.cell_type != "code" or not cell.get("source"):
        return
    if "default_exp" in cell.directives_:
        del cell["source"]
    elif cell.directives_.keys() & {"export", "exporti"}:
        fold, summary = ("true", "Imports") if _only_imports(cell.source) else ("show", "Library source")
        usual = {"code-fold:": fold, "code-summary:": f'"{summary}"'}
        added = [f"#| {name} {value}\n" for name, value in usual.items() if name not in cell.directives_]
        cell.source = "".join(added) + cell.source


def prepare_outputs(cell: Any) -> None:
    """Let text in aligned columns scroll where other text wraps, and pass HTML to Quarto as raw Markdown.

    For an HTML output, Quarto would make the page load jQuery and RequireJS from another host.
    """
    outputs = cell.get("outputs", []) if cell.get("source") else []
    if any(_ALIGNED_LINES.search("".join(output.get("text", ""))) for output in outputs):
        cell.source = f"#| classes: aligned\n{cell.source}"
    for output in outputs:
        if html := output.get("data", {}).get("text/html"):
            output["data"] = {"text/markdown": [f"````{{=html}}\n{''.join(html)}\n````"]}


def with_entries(markdown: str) -> str:
    """Replace each heading that is a name in backticks by that name's entry.

    Quarto's search finds sections of the second level. So the entries get that level, and their groups the first.
    """
    markdown = re.sub(r"^## ", "# ", markdown, flags=re.MULTILINE)
    return _NAME_HEADING.sub(lambda heading: public_entry(heading[1]), markdown)


def with_flags(markdown: str) -> str:
    """If the text begins with a heading such as `## sigbpe train`, add that command's description and flags."""
    heading = _COMMAND_HEADING.match(markdown)
    if not heading:
        return markdown
    parser = build_parsers()[1][heading[1]]
    return f"{heading[0]}{parser.description} {markdown[heading.end() :]}\n\n{flag_table(parser)}"


class DrawReference(Processor):
    """Fill the two reference pages from the code. Their notebooks hold only headings and examples."""

    BY_TITLE = {"Python reference": with_entries, "Command line reference": with_flags}

    def cell(self, cell: Any) -> None:
        fill = self.BY_TITLE.get(getattr(self.nb, "frontmatter_", {}).get("title", ""))
        if fill and cell.cell_type == "markdown":
            cell.source = fill(cell.source)


class PublicLookup(NbdevLookup):
    """Links public names only, and leaves headings and existing links alone.

    nbdev links every word in backticks that names something in the package. Many of our private helpers have everyday
    names, so most such links would be wrong.
    """

    def doc(self, symbol: str) -> str | None:
        name = re.sub(r"^tok\.", "Tokenizer.", symbol.removeprefix("sigbpe.").removesuffix("()"))
        owner, _, member = name.partition(".")
        if owner not in dir(sigbpe) or owner.startswith("_"):
            return None
        if member and (member.startswith("_") or self[name] is None):
            return None
        return f"/{PYTHON_REFERENCE}#{name.lower()}"

    def link_line(self, line: str) -> str:
        def linked(found: re.Match[str]) -> str:
            target = found[1] and self.doc(found[1])
            return f"[{found[0]}]({target})" if target else found[0]

        return line if line.startswith("#") else _LINK_OR_CODE.sub(linked, line)


def link_public_names(cell: Any) -> None:
    """Link the public names in a Markdown cell to their entries in the reference."""
    if cell.cell_type == "markdown" and cell.get("source"):
        cell.source = PublicLookup().linkify(cell.source)
