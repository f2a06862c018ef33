"""Generate sigbpe/ and README.md from the notebooks. With --check, fail if they are not up to date."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from cells import ROOT, markdown


def generate(root: Path) -> None:
    subprocess.run([Path(sys.executable).with_name("nbdev_export")], cwd=root, check=True)
    readme = re.sub(r"\]\(([\w/]+\.ipynb)", r"](nbs/\1", markdown(root / "nbs" / "index.ipynb"))
    (root / "README.md").write_text(f"<!-- Generated from nbs/index.ipynb by `make export`. -->\n\n{readme}", "utf-8")


def generated(root: Path) -> dict[str, bytes]:
    return {
        str(path.relative_to(root)): path.read_bytes() for path in [*root.glob("sigbpe/**/*.py"), root / "README.md"]
    }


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
