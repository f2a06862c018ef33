"""The cells of the notebooks, and a way to run them in this process."""

import os
import re
import sys
from contextlib import chdir
from pathlib import Path
from unittest import mock

import nbformat
from execnb.shell import CaptureShell

NBS = Path(__file__).resolve().parent.parent / "nbs"
NOTEBOOKS = sorted(path for path in NBS.rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts)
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


def run(sources, folder, with_data=True):
    """Run the cells in `folder` with no names defined, as `nbdev_test` does, and return what each one printed."""
    variables = {key: value for key, value in os.environ.items() if with_data or not key.startswith("SIGBPE_")}
    variables["PATH"] = str(Path(sys.executable).parent) + os.pathsep + os.environ["PATH"]  # guides call `sigbpe`
    main_module, printed = sys.modules["__main__"], []
    with (
        mock.patch.dict(os.environ, variables, clear=True),
        mock.patch.object(sys, "path", [str(folder), *sys.path]),
        chdir(folder),
    ):
        try:
            shell = CaptureShell(history=False)
            for source in sources:
                outputs = shell.run(source)
                if shell.exc:
                    raise AssertionError(f"this cell failed:\n{source}") from shell.exc
                printed.append("".join("".join(out["text"]) for out in outputs if out.get("name") == "stdout"))
        finally:
            sys.modules["__main__"] = main_module
    return printed
