"""A guide needs only what it says that it needs, and the stored figures that it quotes are current.

That every guide runs from its visible cells is tested in test_notebooks.py.
"""

import ast
import json
import re
import sys
from configparser import ConfigParser
from functools import cache
from importlib import metadata

import nbformat
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from test_notebooks import NBS, name, visible_cells_and_checks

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


def stored_figures(section):
    return json.loads((NBS / f"results/records/benchmarks/{section}.json").read_text())["figures"]


def test_the_speeds_in_the_guide_to_splits_are_the_stored_ones():
    def speed(job):
        return "refuses it" if "refused" in job else f"{job['bytes'] / job['seconds'] / 1e6:.0f}"

    stored, page = stored_figures("splits"), prose(NBS / "guides/splits.ipynb").splitlines()
    libraries = list(stored["gpt2"])
    rows = [["`split`", *libraries]]
    for split in ("qwen35", "words", "o200k", "llama3", "cl100k", "qwen2", "gpt2"):
        rows.append([f"`{split}`", *(speed(stored[split][library]) for library in libraries)])
    lines = [f"| {' | '.join(row)} |" for row in rows]
    assert [line for line in lines if line not in page] == []


def test_the_estimates_for_a_terabyte_follow_from_the_stored_benchmark():
    scale, page = stored_figures("scale"), prose(NBS / "guides/large_corpora.ipynb")
    counting = stored_figures("dask")["1 workers"]["seconds"]  # core-seconds for a gigabyte
    encoding = 2 * scale["shards 1000 MB"]["seconds"]  # it ran on two cores
    small, large = (scale[f"sigbpe sigz {size} MB"]["peak_mb"] for size in (100, 1000))
    expected = [
        f"| Counting | {1000 * counting / 3600:.1f} core-hours |",
        f"| Encoding | {1000 * encoding / 3600:.1f} core-hours |",
        f"counting core busy | {1000 / counting:.0f} MB/s |",
        f"{small:.0f} MB of memory for 100 MB of text, and {large:.0f} MB for 1 GB",
    ]
    assert [text for text in expected if text not in page] == []
