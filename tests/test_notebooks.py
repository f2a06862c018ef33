"""Every notebook runs from top to bottom. A chapter or a guide runs as its page shows it."""

import os
import re
import sys
from pathlib import Path
from unittest import mock

import nbformat
import pytest
from nbclient import NotebookClient

import sigbpe
from sigbpe.base.figures import visible as with_marks
from sigbpe.data import example_text

NBS = Path(__file__).resolve().parent.parent / "nbs"
NOTEBOOKS = sorted(path for path in NBS.rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts)
CHAPTERS, GUIDES = (
    sorted(NBS.glob("0*.ipynb")),
    [*sorted(NBS.glob("guides/*.ipynb")), NBS / "reference" / "python.ipynb"],
)
ADAPTATION = sorted([*NBS.glob("library/adaptation/*.ipynb"), *NBS.glob("library/**/adapt*.ipynb")])
OTHERS = [path for path in NOTEBOOKS if path not in CHAPTERS + GUIDES + ADAPTATION]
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
    run(visible + checks, tmp_path, environment("SIGBPE_"))


@pytest.mark.parametrize("path", CHAPTERS, ids=name)
def test_a_chapter_works_from_its_visible_cells(path):
    """Chapter 6 runs its short version, because the paper's two models can take one core over 20 minutes.

    Its saved run is checked below, and test_paper.py trains the first epoch of the real model.
    """
    visible, checks = visible_cells_and_checks(path)
    run(visible + checks, NBS, environment("SIGBPE_") if path.stem == "06_reproduction" else environment())


def printed_after_edit(chapter, old, new, marker):
    """What the cell with `marker` prints after a reader's edit. Every visible cell must still run."""
    visible, _ = visible_cells_and_checks(NBS / f"{chapter}.ipynb")
    assert sum(source.count(old) for source in visible) == 1
    [position] = [k for k, source in enumerate(visible) if marker in source]
    return run([source.replace(old, new) for source in visible], NBS, environment("SIGBPE_"))[position]


def test_an_edit_of_the_score_changes_the_merges_of_chapter_2():
    def first_merges(score):
        tok = sigbpe.train(text, 600, score, preset="paper")
        return " ".join(with_marks((left + right).decode()) for left, right in tok.merges[:10])

    def without_the_root(c_xy, c_x, c_y, n):
        expected = c_x * c_y / n
        return c_xy**1.25 * (c_xy - expected) / (expected + 1e-9)

    with mock.patch.dict(os.environ, SIGBPE_WIKITEXT=""):
        text = example_text()
    printed = printed_after_edit(
        "02_scorer", "/ np.sqrt(expected + epsilon)", "/ (expected + epsilon)", "tokenizers = "
    )
    assert first_merges(without_the_root) != first_merges("sigz")
    assert printed.splitlines() == [
        f"frequency: {first_merges('freq')}",
        f"our score: {first_merges(without_the_root)}",
    ]


def test_an_edit_of_the_counting_changes_the_merges_of_chapter_1():
    edit = ("Counter(zip(sequence, sequence[1:]))", "Counter(p for p in zip(sequence, sequence[1:]) if p[1][0] != ' ')")
    first_merges = printed_after_edit("01_bpe", *edit, "learned = ").split("first merges:")[1].splitlines()[0].split()
    assert len(first_merges) == 10 and not any("␣" in token[1:] for token in first_merges)


def test_the_heap_of_chapter_3_goes_wrong_when_its_floors_are_not_kept():
    printed = printed_after_edit(
        "03_merge_loop", "if count < floors.get(token, np.inf)", "if token not in floors", "steps = h"
    )
    assert printed.endswith("the same as those of train: False\n")


def test_the_saved_reproduction_is_a_live_run_near_the_paper():
    cells = nbformat.read(NBS / "06_reproduction.ipynb", as_version=4).cells
    [cell] = [cell for cell in cells if "live = [run_paper(" in cell.source]
    printed = "".join(output.get("text", "") for output in cell.outputs)
    assert "short version" not in printed
    freq, sigz = (list(map(float, re.findall(r"BPC (\d\.\d+)", line))) for line in printed.splitlines())
    assert freq == pytest.approx([3.6176, 3.5915], abs=0.02) and sigz == pytest.approx([3.5818, 3.558], abs=0.02)
    assert sigz[0] < freq[0] and sigz[1] < freq[1]


@pytest.mark.parametrize("path", OTHERS, ids=name)
def test_a_notebook_runs(path):
    run(code_cells(path), path.parent, environment())


@pytest.mark.filterwarnings("ignore::UserWarning")  # the examples adapt random models
@pytest.mark.parametrize("path", ADAPTATION, ids=name)
def test_a_notebook_on_adapting_runs(path, monkeypatch):
    """These run here, with no names defined. A new kernel would spend most of its time importing transformers."""
    monkeypatch.chdir(path.parent)
    names = {"__name__": "__main__"}
    for number, source in enumerate(code_cells(path), 1):
        exec(compile(source, f"{name(path)}, code cell {number}", "exec"), names)
