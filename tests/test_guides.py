"""A guide or a chapter needs only what it says that it needs, also in its hidden cells.

That each of them runs from its visible cells is tested in test_notebooks.py.
"""

import ast
import re
import sys
from configparser import ConfigParser
from functools import cache
from importlib import metadata
from itertools import takewhile

import nbformat
import pytest
from notebooks import NBS, code_cells, name, visible_cells_and_checks
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import sigbpe

CHAPTERS = sorted(NBS.glob("0*.ipynb"))
GUIDES = sorted(NBS.glob("guides/*.ipynb"))
INSTALL = re.compile(r"pip install '\.\[([\w,]+)\]'")
distributions_of_modules = cache(metadata.packages_distributions)


def named_extras(path):
    """The extras of the install command before the first cell of code."""
    cells = nbformat.read(path, as_version=4).cells
    introduction = takewhile(lambda cell: cell.cell_type == "markdown", cells)
    command = INSTALL.search("\n".join(cell.source for cell in introduction))
    return command[1].split(",") if command else []


def installed_with(extras):
    """The distributions that pip installs for sigbpe with these extras, with all that they require in turn."""
    parser = ConfigParser(delimiters=["="])
    parser.read(NBS.parent / "settings.ini", encoding="utf-8")
    keys = ["requirements", *(f"extra_{extra}" for extra in extras)]
    waiting = [Requirement(line) for key in keys for line in parser["DEFAULT"][key].split()]
    seen = set()
    while waiting:
        requirement = waiting.pop()
        distribution = canonicalize_name(requirement.name)
        for extra in ("", *requirement.extras):
            if (distribution, extra) not in seen:
                seen.add((distribution, extra))
                further = map(Requirement, metadata.requires(distribution) or [])
                waiting += [one for one in further if not one.marker or one.marker.evaluate({"extra": extra})]
    return {distribution for distribution, _ in seen}


def imports(path):
    """The modules that the Python cells import, by their full names."""
    sources = [source for source in code_cells(path) if not source.startswith("%%")]
    nodes = [node for source in sources for node in ast.walk(ast.parse(source))]
    plain = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    return plain | {node.module for node in nodes if isinstance(node, ast.ImportFrom)}


def not_provided(modules, extras):
    third_party = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names - {"sigbpe"}
    installed = installed_with(extras)
    return {
        module
        for module in third_party
        if installed.isdisjoint(map(canonicalize_name, distributions_of_modules().get(module, [])))
    }


@pytest.mark.parametrize("path", CHAPTERS + GUIDES, ids=name)
def test_the_extras_that_a_page_names_provide_its_imports(path):
    assert not_provided(imports(path), named_extras(path)) == set()


def test_a_missing_extra_is_noticed():
    modules = {"json", "numpy", "huggingface_hub.utils", "distributed", "fastcore.test"}
    assert not_provided(modules, []) == {"huggingface_hub", "distributed", "fastcore"}
    assert not_provided(modules, ["hf", "cluster"]) == {"fastcore"}


@pytest.mark.parametrize("path", GUIDES, ids=name)
def test_a_guide_uses_only_the_public_interface_and_shows_no_checks(path):
    visible = "\n".join(visible_cells_and_checks(path)[0])
    assert [module for module in imports(path) if module.startswith("sigbpe.")] == []
    assert not re.search(r"^\s*assert ", visible, re.MULTILINE)
    assert ("SIGBPE_" in visible) == (path.stem == "datasets")


def test_multi_word_tokens_give_the_same_ids_in_tiktoken_as_the_guide_says(sample):
    tok, unseen = sigbpe.train(sample[:100_000], 900, superwords=150), sample[-50_000:]
    assert tok.to_tiktoken().encode(unseen) == tok.encode(unseen)
