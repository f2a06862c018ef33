"""Render the notebooks, with their saved outputs, to a static site in _site/. The page order is _quarto.yml's."""

import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

import yaml
from cells import ROOT, markdown

KATEX = "0.16.22"
WORK, SITE = ROOT / "_docs", ROOT / "_site"


def page(name: str) -> dict[str, str]:
    """Write one notebook's page, and return its entry in the navigation."""
    text = re.sub(r"\]\((\w+)\.ipynb", r"](\1.md", markdown(ROOT / "nbs" / name))
    target = WORK / "pages" / Path(name).with_suffix(".md")
    target.write_text(text, "utf-8")
    return {text.splitlines()[0].removeprefix("# "): target.name}


def navigation(contents: list[Any]) -> list[Any]:
    return [
        page(item) if isinstance(item, str) else {item["section"]: navigation(item["contents"])} for item in contents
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
    for folder in (WORK, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "tools" / "site", WORK / "pages" / "extra", ignore=shutil.ignore_patterns("*.yml"))
    copy_katex(WORK / "pages" / "extra" / "katex")
    config = yaml.safe_load((ROOT / "tools" / "site" / "theme.yml").read_text("utf-8"))
    config |= {"site_name": website["title"], "nav": navigation(website["sidebar"]["contents"])}
    (WORK / "mkdocs.yml").write_text(yaml.safe_dump(config), "utf-8")
    subprocess.run([Path(sys.executable).with_name("zensical"), "build", "--strict"], cwd=WORK, check=True)
    (WORK / "site").rename(SITE)
    print("The site is in _site/. To read it: python3 -m http.server --directory _site")


if __name__ == "__main__":
    main()
