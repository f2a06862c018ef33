"""The layout of the notebooks and of the package that they export."""

import ast
import json
import re
from graphlib import TopologicalSorter
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parent.parent
NBS = ROOT / "nbs"
NOTEBOOKS = sorted(path for path in NBS.rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts)


def cells(path, kind):
    stored = json.loads(path.read_text("utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in stored if cell["cell_type"] == kind]


def exported_module(path):
    found = re.search(r"^#\| default_exp (\S+)", "\n".join(cells(path, "code")), re.MULTILINE)
    return found and found[1]


def sidebar(contents):
    if isinstance(contents, str):
        return sorted(NBS.glob(contents))
    return [path for item in contents for path in sidebar(item if isinstance(item, str) else item["contents"])]


def test_the_sidebar_opens_on_the_quick_start_and_the_chapters_and_lists_every_notebook_once():
    listed = sidebar(yaml.safe_load((ROOT / "_quarto.yml").read_text())["website"]["sidebar"]["contents"])
    chapters = ["01_bpe", "02_scorer", "03_merge_loop", "04_tinygpt", "05_evaluation", "06_reproduction"]
    assert [path.stem for path in listed[:8]] == ["index", "quick_start", *chapters]
    assert sorted(listed) == NOTEBOOKS
    assert sorted(path.stem for path in NBS.glob("*.ipynb")) == [*chapters, "index"]


def test_library_notebooks_are_named_as_their_modules_and_guides_export_nothing():
    for path in NOTEBOOKS:
        folder, *rest = path.relative_to(NBS).with_suffix("").parts
        if folder == "library":
            assert exported_module(path) == ("__init__" if rest == ["package"] else ".".join(rest)), path
        elif rest:
            assert exported_module(path) is None, path


def test_the_first_cell_holds_only_what_nbdev_keeps_of_it():
    for path in set(NOTEBOOKS) - {NBS / "index.ipynb"}:
        assert re.fullmatch(r"# .+\n+> .+", cells(path, "markdown")[0]), path


def test_no_notebook_holds_a_local_path():
    for path in NOTEBOOKS:
        assert not re.search(r"site-packages|(?<![\w/+])/(home|root|tmp|work)/", path.read_text("utf-8")), path


def test_imports_run_one_way():
    files = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("sigbpe/**/*.py")}
    graph = {}
    for module, path in files.items():
        imports = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
        named = {name for i in imports for name in (i.module, *(f"{i.module}.{alias.name}" for alias in i.names))}
        graph[module] = named & set(files)
    assert "sigbpe.vocab" in graph["sigbpe.tokenizer"]
    TopologicalSorter(graph).prepare()  # raises an error that shows the circle, if there is one
