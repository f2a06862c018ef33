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


def generated_files(root: Path) -> dict[str, bytes]:
    paths = [*root.glob("sigbpe/**/*.py"), *root.glob(FIGURE), root / "README.md"]
    return {str(path.relative_to(root)): path.read_bytes() for path in paths}


def generate() -> dict[str, bytes]:
    """What the notebooks give. It is made in an empty folder, because nbdev leaves a renamed notebook's old module."""
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(ROOT / "settings.ini", scratch)
        skipped = shutil.ignore_patterns("records", "recomputed", ".ipynb_checkpoints", "*.png")
        shutil.copytree(ROOT / "nbs", Path(scratch, "nbs"), ignore=skipped)
        subprocess.run([Path(sys.executable).with_name("nbdev_export")], cwd=scratch, check=True)
        write_readme(Path(scratch))
        return generated_files(Path(scratch))


def main() -> None:
    fresh, present = generate(), generated_files(ROOT)
    stale = sorted(name for name in fresh | present if fresh.get(name) != present.get(name))
    if "--check" in sys.argv:
        if stale:
            sys.exit(f"These do not match the notebooks; run `make export`: {', '.join(stale)}")
        print(f"{len(fresh)} generated files match the notebooks")
        return
    for name in stale:
        if name in fresh:
            (ROOT / name).parent.mkdir(exist_ok=True)
            (ROOT / name).write_bytes(fresh[name])
        else:
            (ROOT / name).unlink()
        print("wrote" if name in fresh else "removed", name)


if __name__ == "__main__":
    main()
