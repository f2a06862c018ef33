"""Generate sigbpe/ and README.md from the notebooks. With --check, fail if they are not up to date."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from cells import ROOT, cell_markdown

FIGURE = "nbs/index.png"  # the one figure of the README


def write_readme(root: Path) -> None:
    def save_figure(content: bytes, suffix: str) -> str:
        (root / FIGURE).write_bytes(content)
        return FIGURE

    cells = nbformat.read(root / "nbs" / "index.ipynb", as_version=4).cells
    text = "\n\n".join(part for cell in cells for part in cell_markdown(cell, save_figure))
    text = re.sub(r"\]\(([\w/]+\.ipynb)", r"](nbs/\1", text)
    (root / "README.md").write_text(f"<!-- Generated from nbs/index.ipynb by `make export`. -->\n\n{text}\n", "utf-8")


def generate(root: Path) -> None:
    subprocess.run([Path(sys.executable).with_name("nbdev_export")], cwd=root, check=True)
    write_readme(root)


def generated(root: Path) -> dict[str, bytes]:
    paths = [*root.glob("sigbpe/**/*.py"), *root.glob(FIGURE), root / "README.md"]
    return {str(path.relative_to(root)): path.read_bytes() for path in paths}


def check() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(ROOT / "settings.ini", scratch)
        shutil.copytree(ROOT / "nbs", Path(scratch, "nbs"), ignore=shutil.ignore_patterns("records", "recomputed"))
        generate(Path(scratch))
        fresh, present = generated(Path(scratch)), generated(ROOT)
    if stale := sorted(name for name in fresh | present if fresh.get(name) != present.get(name)):
        sys.exit(f"These do not match the notebooks; run `make export`: {', '.join(stale)}")
    print(f"{len(fresh)} generated files match the notebooks")


if __name__ == "__main__":
    check() if "--check" in sys.argv else generate(ROOT)
