"""Every notebook runs from top to bottom. A chapter or a guide runs as its page shows it."""

import os
from shutil import which

import pytest
from notebooks import NBS, NOTEBOOKS, code_cells, name, run, visible_cells_and_checks

CHAPTERS = sorted(NBS.glob("0*.ipynb"))
GUIDES = [*sorted(NBS.glob("guides/*.ipynb")), NBS / "reference" / "python.ipynb"]
OTHERS = [path for path in NOTEBOOKS if path not in CHAPTERS + GUIDES]
SLOW, SLOWEST = [pytest.mark.slow], [pytest.mark.slow, pytest.mark.slowest]
MARKS = {"guides/adapt": SLOWEST, "guides/llama_cpp": SLOWEST, "guides/compare": SLOW, "results/simulations": SLOW}
MARKS["guides/export"] = [*SLOW, pytest.mark.skipif(not which("llama-completion"), reason="the guide needs llama.cpp")]
pytestmark = pytest.mark.usefixtures("recwarn")  # some examples are there to show a warning


def each(paths):
    marked = [pytest.param(path, id=name(path), marks=MARKS.get(name(path), [])) for path in paths]
    return pytest.mark.parametrize("path", marked)


@each(GUIDES)
@pytest.mark.skipif(os.name != "posix", reason="the guides have cells for bash")
def test_a_guide_works_from_its_visible_cells_in_an_empty_folder(path, tmp_path):
    visible, checks = visible_cells_and_checks(path)
    run(visible + checks, tmp_path, with_data=False)


@each(CHAPTERS)
def test_a_chapter_works_from_its_visible_cells_in_an_empty_folder(path, tmp_path):
    """Without WikiText, chapter 7 runs its short version. test_paper.py trains the first epoch of the real model."""
    visible, checks = visible_cells_and_checks(path)
    run(visible + checks, tmp_path, with_data=False)


@each(OTHERS)
def test_a_notebook_runs(path):
    run(code_cells(path), path.parent)


def test_the_front_page_runs_outside_a_checkout(tmp_path):
    assert any("Take " in printed for printed in run(code_cells(NBS / "index.ipynb"), tmp_path, with_data=False))
