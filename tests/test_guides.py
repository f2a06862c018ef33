"""A guide needs only what it says that it needs.

That every guide runs from its visible cells is tested in test_notebooks.py.
"""

import ast
import re
import sys
from configparser import ConfigParser
from functools import cache
from importlib import metadata

import nbformat
import pytest
from notebooks import NBS, name, visible_cells_and_checks
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

GUIDES = sorted(NBS.glob("guides/*.ipynb"))
INSTALL = re.compile(r"pip install (?:'\.\[([\w,]+)\]'|\.(?=[`\s]))")
distributions_of_modules = cache(metadata.packages_distributions)


def prose(path, introduction_only=False):
    cells = nbformat.read(path, as_version=4).cells
    if introduction_only:
        cells = cells[: [cell.cell_type for cell in cells].index("code")]
    return "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")


def named_extras(path):
    command = INSTALL.search(prose(path, introduction_only=True))
    assert command, f"{name(path)} gives no install command before its first cell"
    return command[1].split(",") if command[1] else []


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


def visible_imports(path):
    """The modules that the visible Python cells import, by their full names."""
    visible, _ = visible_cells_and_checks(path)
    nodes = [node for source in visible if not source.startswith("%%") for node in ast.walk(ast.parse(source))]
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


@pytest.mark.parametrize("path", GUIDES, ids=name)
def test_the_extras_that_a_guide_names_provide_its_imports(path):
    assert not_provided(visible_imports(path), named_extras(path)) == set()


def test_a_missing_extra_is_noticed():
    modules = {"json", "numpy", "huggingface_hub.utils", "distributed", "fastcore.test"}
    assert not_provided(modules, []) == {"huggingface_hub", "distributed", "fastcore"}
    assert not_provided(modules, ["hf", "cluster"]) == {"fastcore"}


@pytest.mark.parametrize("path", GUIDES, ids=name)
def test_a_guide_shows_only_the_public_interface_and_no_checks(path):
    visible = "\n".join(visible_cells_and_checks(path)[0])
    assert [module for module in visible_imports(path) if module.startswith("sigbpe.")] == []
    assert not re.search(r"^\s*assert ", visible, re.MULTILINE)
    assert ("SIGBPE_" in visible) == (path.stem == "datasets")
