"""How each corpus of the study is made from public files.

The study reads its texts through this module. No text is part of the project. Four environment variables say where they
are:

- `SIGBPE_WIKITEXT`: Raw WikiText (Merity and others, 2016).
- `SIGBPE_LANGUAGES`: `de.txt` (ELTeC), `fi.txt` (the Turku treebank), `hi.txt` (NTREX, then XQuAD), `ja.txt` (Kyoto
   University's Wikipedia corpus), `ru.txt` (RusLit) and `zh.txt` (CMRC 2018).
- `SIGBPE_PARALLEL`: `th.txt`, the 1,997 news sentences of NTREX-128 (Federmann, Kocmi and Xin, 2022) in Thai.
- `SIGBPE_DEBIAN`: The root under which the packages of Debian 12 are installed or unpacked; `/` by default.
"""

import gzip
import html
import os
from collections.abc import Iterable
from html.parser import HTMLParser
from pathlib import Path

import regex

from sigbpe.base.errors import SigbpeError

# --- Plain files ---


def _existing(path: Path, remedy: str) -> Path:
    if not path.exists():
        raise SigbpeError(f"the study needs {path}: {remedy}")
    return path


def named_path(variable: str, path: str) -> Path:
    "A file in the folder that the environment `variable` names."
    return _existing(Path(os.environ.get(variable, ""), path), f"set {variable}")


def debian_path(package: str, path: str) -> Path:
    root = os.environ.get("SIGBPE_DEBIAN", "/")
    return _existing(Path(root, "usr/share", path), f"install Debian's {package}, or set SIGBPE_DEBIAN")


def language_text(variable: str, code: str) -> list[str]:
    "The file of the language `code`, in the folder that the environment `variable` names."
    return [named_path(variable, f"{code}.txt").read_text("utf-8")]


def gcide_text() -> list[str]:
    "The Collaborative International Dictionary of English. A few of its bytes are not UTF-8."
    packed = debian_path("dict-gcide", "dictd/gcide.dict.dz").read_bytes()
    return [gzip.decompress(packed).decode("utf-8", "replace")]


# --- The Debian Administrator's Handbook ---
#
# The book, by Raphaël Hertzog and Roland Mas, comes as HTML. We take the text of its paragraphs, one a line. Its
# translations leave many paragraphs in English, so we keep only those in which at least a third of the characters are
# Chinese or Japanese.


class _Paragraphs(HTMLParser):
    "Collects the text inside each `<div class='para'>`."

    def __init__(self) -> None:
        super().__init__()
        self.found: list[str] = []
        self._depth = 0  # the `div` elements that are open, from the paragraph's own inwards

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "div" and (self._depth or ("class", "para") in attrs):
            if not self._depth:
                self.found.append("")
            self._depth += 1

    def handle_endtag(self, tag: str) -> None:
        if tag == "div" and self._depth:
            self._depth -= 1

    def handle_data(self, data: str) -> None:
        if self._depth:
            self.found[-1] += data


def is_translated(line: str) -> bool:
    return bool(line) and 3 * len(regex.findall(r"[\p{Han}\p{Hiragana}\p{Katakana}]", line)) >= len(line)


def _translated_paragraphs(page: str) -> list[str]:
    parser = _Paragraphs()
    parser.feed(page)
    lines = [" ".join(paragraph.split()) for paragraph in parser.found]
    return [line + "\n" for line in lines if is_translated(line)]


def handbook_text(locale: str) -> list[str]:
    "The translated paragraphs of the handbook, for a `locale` such as `ja-JP`."
    pages = sorted(debian_path("debian-handbook", f"doc/debian-handbook/html/{locale}").glob("*.html"))
    return ["".join(line for page in pages for line in _translated_paragraphs(page.read_text("utf-8")))]


# --- LibreOffice's help ---
#
# The help pages come as HTML, in many languages. We take their headings and paragraphs, one a line, and each only once.
# A translation leaves some paragraphs in English. We drop those that occur in the English pages too, and those that
# have no character outside ASCII.

_HELP_PARAGRAPH = regex.compile(r'<(p|h\d) id="(?:par|hd)_id[^>]*>(?P<inside>.*?)</\1>', regex.DOTALL)


def _distinct_paragraphs(paths: Iterable[Path], pattern: regex.Pattern[str]) -> dict[str, None]:
    "The plain text of each match's group `inside`, once each and in the order of the pages' paths."
    pages = (path.read_text("utf-8") for path in sorted(paths, key=Path.as_posix))
    markup = (match["inside"] for page in pages for match in pattern.finditer(page))
    plain = (html.unescape(regex.sub(r"<[^>]*>", "", paragraph)) for paragraph in markup)
    return dict.fromkeys(" ".join(words) for paragraph in plain if (words := paragraph.split()))


def _help_paragraphs(locale: str) -> dict[str, None]:
    folder = debian_path(f"libreoffice-help-{locale.lower()}", f"libreoffice/help/{locale}/text")
    return _distinct_paragraphs(folder.rglob("*.html"), _HELP_PARAGRAPH)


def help_text(locale: str) -> list[str]:
    "LibreOffice's help, for a `locale` such as `en-US` or `km`."
    paragraphs = list(_help_paragraphs(locale))
    if locale != "en-US":
        english = _help_paragraphs("en-US")
        paragraphs = [paragraph for paragraph in paragraphs if paragraph not in english and not paragraph.isascii()]
    return ["".join(paragraph + "\n" for paragraph in paragraphs)]


# --- Two more manuals in Japanese and Chinese ---
#
# GIMP's help and the Debian Reference come as HTML too. We take each translated paragraph once.

_PARAGRAPH = regex.compile(r"<p(?: [^>]*)?>(?P<inside>.*?)</p>", regex.DOTALL)


def manuals_text(locale: str) -> list[str]:
    "The Debian Reference, by Osamu Aoki, and then GIMP's help, for `ja` or `zh_CN`."
    code = locale.lower().replace("_", "-")
    index = debian_path(f"debian-reference-{code}", f"debian-reference/index.{code}.html")
    reference = index.parent.glob(f"*.{code}.html")
    gimp = debian_path(f"gimp-help-{code}", f"gimp/2.0/help/{locale}").glob("*.html")
    paragraphs = _distinct_paragraphs([*reference, *gimp], _PARAGRAPH)
    return ["".join(paragraph + "\n" for paragraph in paragraphs if is_translated(paragraph))]
