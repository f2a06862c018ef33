"""The layout of the notebooks and of the package that they export."""

import ast
import json
import re
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import yaml
from notebooks import NBS, NOTEBOOKS

import sigbpe

ROOT = NBS.parent


def cells(path, kind):
    stored = json.loads(path.read_text("utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in stored if cell["cell_type"] == kind]


def exported_module(path):
    found = re.search(r"^#\| default_exp (\S+)", "\n".join(cells(path, "code")), re.MULTILINE)
    return found and found[1]


def sidebar(item):
    if isinstance(item, str):
        return [NBS / item]
    return sidebar(item["href"]) if "href" in item else [path for inner in item["contents"] for path in sidebar(inner)]


def test_the_sidebar_lists_every_notebook_once():
    listed = sidebar(yaml.safe_load((NBS / "sidebar.yml").read_text("utf-8"))["website"]["sidebar"])
    assert sorted(listed) == NOTEBOOKS


def test_the_package_is_what_the_notebooks_export(tmp_path):
    def modules(root):
        return {path.relative_to(root): path.read_text("utf-8") for path in root.glob("sigbpe/**/*.py")}

    shutil.copy(ROOT / "settings.ini", tmp_path)
    shutil.copytree(NBS, tmp_path / "nbs", ignore=shutil.ignore_patterns("records", "recomputed"))
    subprocess.run([Path(sys.executable).with_name("nbdev_export")], cwd=tmp_path, check=True)
    fresh, present = modules(tmp_path), modules(ROOT)
    assert [name for name in fresh | present if fresh.get(name) != present.get(name)] == [], "run `make export`"


def test_library_notebooks_are_named_as_their_modules_and_guides_export_nothing():
    for path in NOTEBOOKS:
        folder, *rest = path.relative_to(NBS).with_suffix("").parts
        if folder == "library":
            module = ".".join(rest)
            assert exported_module(path) == {"package": "__init__", "architecture": None}.get(module, module), path
        elif rest:
            assert exported_module(path) is None, path


def test_the_first_cell_holds_only_what_nbdev_keeps_of_it():
    for path in set(NOTEBOOKS) - {NBS / "index.ipynb"}:
        assert re.fullmatch(r"# .+\n+> .+", cells(path, "markdown")[0]), path


def test_no_notebook_holds_a_local_path():
    for path in NOTEBOOKS:
        assert not re.search(r"site-packages|(?<![\w/+])/(home|root|tmp|work)/", path.read_text("utf-8")), path


def imports_of_the_package():
    """For each module, the modules that it imports anywhere, also inside functions."""
    files = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("sigbpe/**/*.py")}
    graph = {}
    for module, path in files.items():
        named = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                named |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
                if node.module == "sigbpe":  # a public name stands for the module that defines it
                    named |= {f"sigbpe.{sigbpe._HOMES.get(alias.name)}" for alias in node.names}
            elif isinstance(node, ast.Import):
                named |= {alias.name for alias in node.names}
        graph[module] = named & set(files)
    assert "sigbpe.vocab" in graph["sigbpe.tokenizer"] and "sigbpe.adaptation.job" in graph["sigbpe.adaptation.adapt"]
    return {module: found for module, found in graph.items() if not module.endswith(("__init__", "_modidx"))}


def test_imports_have_no_circle():
    TopologicalSorter(imports_of_the_package()).prepare()  # raises an error that shows the circle, if there is one


def test_no_import_runs_up_the_layers_of_the_architecture_page():
    listing = re.search(
        r"```text\n(.*?)\n```", cells(NBS / "library" / "architecture.ipynb", "markdown")[-1], re.DOTALL
    )
    depth = {name: line for line, names in enumerate(listing[1].splitlines()) for name in names.split()}
    graph = imports_of_the_package()
    assert {module.split(".")[1] for module in graph} == set(depth)
    upwards = [
        f"{module} imports {other}"
        for module, others in graph.items()
        for other in others
        if depth[other.split(".")[1]] < depth[module.split(".")[1]]
    ]
    assert not upwards


def test_every_link_between_notebooks_has_a_target():
    for path in NOTEBOOKS:
        for target in re.findall(r"\]\(([\w./]+\.(?:ipynb|py))[#)]", "\n".join(cells(path, "markdown"))):
            assert (path.parent / target).is_file(), f"{path.relative_to(NBS)} links to {target}"


def test_only_the_tokenizer_reaches_for_its_vocabulary():
    users = [
        path.name for path in ROOT.glob("sigbpe/**/*.py") if re.search(r"(?<!self)\._vocab\b", path.read_text("utf-8"))
    ]
    assert users == ["tokenizer.py"]


def test_no_link_stays_within_its_page():
    """JupyterLab and Quarto give a heading different ids, so such a link would be dead in one of them."""
    assert [path.name for path in NOTEBOOKS if "](#" in "".join(cells(path, "markdown"))] == []
