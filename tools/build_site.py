"""Build the static site in _site/, in the page order of _quarto.yml.

nbdev's processors prepare the notebooks, as they would for Quarto: they remove hidden cells, and add the reference
entries and the links to them (processors.py). This script is the last step, from those notebooks to HTML, through
Zensical. No notebook is run.
"""

import hashlib
import json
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
from processors import PYTHON_REFERENCE

KATEX = "0.16.22"
NBS, WORK, SITE = ROOT / "nbs", ROOT / "_docs", ROOT / "_site"
PAGES = WORK / "pages"
CHAPTER_NUMBER = re.compile(r"^(\d+)_")
LINK = re.compile(r"""(\]\(|\bhref="|\bsrc=")([\w./-]+)(?=[#)" ])""")  # in Markdown or HTML, up to any anchor


def page_name(notebook: str) -> str:
    """As nbdev does, we name a page after its notebook, without the chapter's number."""
    path = PurePosixPath(notebook)
    return str(path.with_name(CHAPTER_NUMBER.sub("", path.stem) + ".md"))


def attach(file: Path) -> str:
    """Copy a file of the checkout into the site, and return its place there. A Python file gets a page to read."""
    in_checkout = file.relative_to(ROOT).as_posix()
    copy = PAGES / "files" / in_checkout
    copy.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(file, copy)
    if file.suffix != ".py":
        return f"files/{in_checkout}"
    download = f'<p class="origin"><a href="{file.name}" download>Download</a> <code>{in_checkout}</code></p>'
    listing = f"````python\n{file.read_text('utf-8')}````"
    copy.with_suffix(".py.md").write_text(f"# `{file.name}`\n\n{download}\n\n{listing}\n", "utf-8")
    return f"files/{in_checkout}.md"


def site_link(folder: str, link: re.Match[str]) -> str:
    """A link in a notebook of `folder`, to a notebook, a page or a plain file, as a link within the site."""
    opening, target = link.groups()
    from_top = posixpath.normpath(posixpath.join("/", folder, target)).removeprefix("/")
    if target.endswith((".ipynb", ".html")):
        place = page_name(from_top)
    elif (file := (NBS / folder / target).resolve()).is_file():
        place = attach(file)
    else:
        return link[0]
    if opening != "](":  # Zensical turns .md into .html only in Markdown's own links
        place = re.sub(r"\.md$", ".html", place)
    return opening + posixpath.relpath(f"/{place}", f"/{folder}")


def mend_links(cell: Any, folder: str) -> None:
    """Make the links in a cell's prose, and in its Markdown outputs, work on the site."""
    mended = partial(LINK.sub, partial(site_link, folder))
    if cell.cell_type == "markdown":
        cell.source = mended(cell.source)
    for output in cell.get("outputs", []):
        if "text/markdown" in output.get("data", {}):
            output.data["text/markdown"] = mended(output.data["text/markdown"])


def notebook_link(notebook: str) -> str:
    """The line that offers a page's notebook. The project has no public address, so the site carries a copy."""
    href = posixpath.relpath(f"/{attach(NBS / notebook)}", f"/{posixpath.dirname(notebook)}")
    return (
        f'<p class="origin" data-search-exclude>This page is the notebook <code>nbs/{notebook}</code>. '
        f'<a href="{href}" download>Download it</a>, or run <code>make lab</code> to open the notebooks in JupyterLab.'
        "</p>"
    )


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
    summary = f"{matter['description']}\n{{ .summary }}" if "description" in matter else ""
    parts = [f"# {matter['title']}", summary, notebook_link(notebook)]
    for cell in cells:
        mend_links(cell, posixpath.dirname(notebook))
        parts += cell_markdown(cell, partial(save_image, target.parent))
    target.write_text("\n\n".join(parts) + "\n", "utf-8")
    chapter = CHAPTER_NUMBER.match(notebook)
    number = f"{int(chapter[1])}. " if chapter else ""
    return {number + matter["title"].replace("`", ""): page_name(notebook)}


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


def put_the_reference_first(index_file: Path) -> None:
    """Make a search for a public name find its reference entry before any other page.

    Zensical's search has no boosts. It ranks by how early the word stands in a section's title, then in the path that
    is shown above the title, and then in the text. So we make all three begin with the entry's name. Ties keep
    the order of the index, where `train` must come before `train_gpt`.
    """
    index = json.loads(index_file.read_text("utf-8"))
    entries, others = [], []
    for item in index["items"]:
        name = item["title"]
        if item["location"] == f"{PYTHON_REFERENCE}#{name.lower()}" and item["level"] > 2:
            text = item["text"].replace(f"class {name}", name, 1)
            entries.append(item | {"path": [f"{name} in the Python reference"], "text": text})
        else:
            others.append(item)
    index["items"] = sorted(entries, key=lambda entry: len(entry["title"])) + others
    index_file.write_text(json.dumps(index, ensure_ascii=False, separators=(",", ":")), "utf-8")


def main() -> None:
    website = yaml.safe_load((ROOT / "_quarto.yml").read_text("utf-8"))["website"]
    processed = proc_nbs(force=True)  # entries depend on the code, so an unchanged notebook can give a new page
    for folder in (WORK, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "tools" / "site", PAGES / "extra", ignore=shutil.ignore_patterns("*.yml"))
    copy_katex(PAGES / "extra" / "katex")
    config = yaml.safe_load((ROOT / "tools" / "site" / "theme.yml").read_text("utf-8"))
    config |= {"site_name": website["title"], "nav": navigation(processed, website["sidebar"]["contents"])}
    (WORK / "mkdocs.yml").write_text(yaml.safe_dump(config), "utf-8")
    subprocess.run([Path(sys.executable).with_name("zensical"), "build", "--strict"], cwd=WORK, check=True)
    put_the_reference_first(WORK / "site" / "search.json")
    (WORK / "site").rename(SITE)
    print("The site is in _site/. To read it: python3 -m http.server --directory _site")


if __name__ == "__main__":
    main()
