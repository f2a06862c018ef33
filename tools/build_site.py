"""Build the static site in _site/, in the page order of _quarto.yml.

nbdev's processors prepare the notebooks, as they would for Quarto: they add the `show_doc` entries and the symbol
links, and remove hidden cells. This script is only the last step, from those notebooks to HTML, through Zensical.
"""

import hashlib
import posixpath
import re
import shutil
import subprocess
import sys
import tarfile
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import nbformat
import yaml
from cells import ROOT, cell_markdown
from nbdev.serve import proc_nbs

KATEX = "0.16.22"
WORK, SITE = ROOT / "_docs", ROOT / "_site"
PAGES = WORK / "pages"


def page_name(notebook: str) -> str:
    """As nbdev does, we name a page after its notebook, without the chapter's number."""
    path = PurePosixPath(notebook)
    return str(path.with_name(re.sub(r"^\d+_", "", path.stem) + ".md"))


def relative_link(folder: str, link: re.Match[str]) -> str:
    """A link to a notebook or a page, as a link from `folder` to the Markdown page."""
    target = page_name(link[1])
    return "](" + (posixpath.relpath(target, f"/{folder}") if target.startswith("/") else target)


def save_image(folder: Path, content: bytes, suffix: str) -> str:
    name = f"figure-{hashlib.sha256(content).hexdigest()[:12]}{suffix}"
    (folder / name).write_bytes(content)
    return name


def write_page(processed: Path, notebook: str) -> dict[str, str]:
    """Write one notebook's page, and return its entry in the navigation."""
    front, *cells = nbformat.reads((processed / notebook).read_text("utf-8"), as_version=4).cells
    matter = next(yaml.safe_load_all(front.source))  # nbdev has moved the title and the summary here
    target = PAGES / page_name(notebook)
    target.parent.mkdir(parents=True, exist_ok=True)
    parts = [f"# {matter['title']}", f"{matter['description']}\n{{ .summary }}" if "description" in matter else ""]
    parts += [part for cell in cells for part in cell_markdown(cell, partial(save_image, target.parent))]
    link_here = partial(relative_link, posixpath.dirname(notebook))
    target.write_text(re.sub(r"\]\(([\w./]+\.(?:ipynb|html))", link_here, "\n\n".join(parts)) + "\n", "utf-8")
    return {matter["title"].replace("`", ""): page_name(notebook)}


def navigation(processed: Path, contents: str | list[Any]) -> list[Any]:
    """Write the pages of a sidebar's `contents`, which is a list or a pattern of file names."""
    if isinstance(contents, str):
        contents = sorted(path.relative_to(processed).as_posix() for path in processed.glob(contents))
    return [
        write_page(processed, item)
        if isinstance(item, str)
        else {item["section"]: navigation(processed, item["contents"])}
        for item in contents
    ]


def copy_katex(target: Path) -> None:
    """The site carries its own KaTeX, so that maths shows offline."""
    archive = ROOT / ".cache" / f"katex-{KATEX}.tgz"
    if not archive.exists():
        if not shutil.which("npm"):
            sys.exit("The site needs npm, to fetch KaTeX.")
        archive.parent.mkdir(exist_ok=True)
        subprocess.run(["npm", "pack", "--silent", f"katex@{KATEX}"], cwd=archive.parent, check=True)
    with tarfile.open(archive) as package:
        for member in package:
            found = re.fullmatch(r"package/(?:dist/)?(LICENSE|katex\.min\.\w+|fonts/[\w-]+\.woff2)", member.name)
            if found and (content := package.extractfile(member)):
                (target / found[1]).parent.mkdir(parents=True, exist_ok=True)
                (target / found[1]).write_bytes(content.read())


def main() -> None:
    website = yaml.safe_load((ROOT / "_quarto.yml").read_text("utf-8"))["website"]
    processed = proc_nbs(force="--changed-only" not in sys.argv)
    for folder in (WORK, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "tools" / "site", PAGES / "extra", ignore=shutil.ignore_patterns("*.yml"))
    copy_katex(PAGES / "extra" / "katex")
    config = yaml.safe_load((ROOT / "tools" / "site" / "theme.yml").read_text("utf-8"))
    config |= {"site_name": website["title"], "nav": navigation(processed, website["sidebar"]["contents"])}
    (WORK / "mkdocs.yml").write_text(yaml.safe_dump(config), "utf-8")
    subprocess.run([Path(sys.executable).with_name("zensical"), "build", "--strict"], cwd=WORK, check=True)
    (WORK / "site").rename(SITE)
    print("The site is in _site/. To read it: python3 -m http.server --directory _site")


if __name__ == "__main__":
    main()
