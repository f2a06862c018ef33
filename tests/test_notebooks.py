"""Every notebook runs from top to bottom. A chapter or a guide runs as its page shows it."""

import os
import re
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NBS = Path(__file__).resolve().parent.parent / "nbs"
NOTEBOOKS = sorted(path for path in NBS.rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts)
CHAPTERS, GUIDES = sorted(NBS.glob("0*.ipynb")), sorted(NBS.glob("guides/*.ipynb"))
OTHERS = [path for path in NOTEBOOKS if path not in CHAPTERS + GUIDES]
HIDDEN = re.compile(r"^#\| *(hide|echo: *false|include: *false) *$", re.MULTILINE)
# A guide that is opened in the checkout begins with this cell, so that its files land somewhere else.
SCRATCH_CELL = """#| hide
import os
import tempfile

scratch = tempfile.TemporaryDirectory()  # the guide's files go here, and are removed when the kernel stops
os.chdir(scratch.name)"""


def name(path):
    return path.relative_to(NBS).with_suffix("").as_posix()


def code_cells(path):
    return [cell.source for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]


def visible_cells_and_checks(path):
    """The cells whose code the page shows, and the hidden checks. No check may stand before a visible cell."""
    sources = [source for source in code_cells(path) if source != SCRATCH_CELL]
    visible = [source for source in sources if not HIDDEN.search(source)]
    assert sources[: len(visible)] == visible, f"{name(path)} has a hidden cell before a visible one"
    return visible, sources[len(visible) :]


def environment(*dropped):
    """This environment, without the variables whose names begin in one of these ways."""
    kept = {key: value for key, value in os.environ.items() if not key.startswith(dropped)}
    return kept | {"PATH": str(Path(sys.executable).parent) + os.pathsep + os.environ["PATH"]}


def run(sources, folder, env):
    """Run the cells in a new kernel, and return what each one printed."""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source) for source in sources])
    NotebookClient(notebook, timeout=None, resources={"metadata": {"path": folder}}).execute(env=env)
    return [
        "".join(output.text for output in cell.outputs if output.get("name") == "stdout") for cell in notebook.cells
    ]


@pytest.mark.parametrize("path", GUIDES, ids=name)
def test_a_guide_works_from_its_visible_cells_in_an_empty_folder(path, tmp_path):
    visible, checks = visible_cells_and_checks(path)
    run(visible + checks, tmp_path, environment("SIGBPE_", "HF_HUB_OFFLINE"))


@pytest.mark.parametrize("path", CHAPTERS, ids=name)
def test_a_chapter_works_from_its_visible_cells(path):
    visible, checks = visible_cells_and_checks(path)
    run(visible + checks, NBS, environment())


@pytest.mark.parametrize("path", OTHERS, ids=name)
def test_a_notebook_runs(path):
    run(code_cells(path), path.parent, environment())
