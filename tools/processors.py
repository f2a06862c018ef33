"""Our additions to the processors through which nbdev passes each notebook before its page is rendered.

settings.ini lists them under `procs`. `AddEntries` takes the place of nbdev's `add_show_docs` and `exec_show_docs`,
`fold_source` that of `rm_export`, and `link_public_names` that of `add_links`. `make docs` finds this module by itself;
for Quarto, run `PYTHONPATH=$PWD/tools nbdev_preview`.
"""

import ast
import re
from typing import Any

from entries import entry, flag_table, public_entry
from execnb.nbio import mk_cell
from nbdev.doclinks import NbdevLookup
from nbdev.process import Processor

import sigbpe
from sigbpe.cli.main import build_parsers

PYTHON_REFERENCE = "reference/python.html"
_NAME_HEADING = re.compile(r"^#{3,4} `([\w.]+)`$", re.MULTILINE)
_COMMAND_HEADING = re.compile(r"## sigbpe (\w+)\n+")
_LINK_OR_CODE = re.compile(r"\[[^\]]*\]\([^)]*\)|`([^`]+)`")


class AddEntries(Processor):
    """After each `#| export` cell, add the entries of the functions and classes that it defines.

    nbdev does this by running every cell that exports or imports something, without the cells between them. That
    fails in a chapter whose cells build on each other, so we read the generated package and run nothing.
    """

    def end(self) -> None:
        cells, module = [], ""
        for cell in self.nb.cells:
            cells.append(cell)
            directives = cell.directives_ if cell.cell_type == "code" else {}
            if "default_exp" in directives:
                module = f"sigbpe.{directives['default_exp'][0]}"
            if "export" in directives:
                for node in ast.parse(cell.source).body:
                    if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_"):
                        cells.append(mk_cell(entry(node.name, module), "markdown"))
        self.nb.cells = cells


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


def with_entries(markdown: str) -> str:
    """Replace each heading that is a name in backticks by that name's entry."""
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
