"""Texts of other kinds than those that the models are fitted on, and the passages that the checks take from them."""

import html
import os
import re
import sys
from pathlib import Path

from sigbpe.adaptation.training_text import evenly_spaced

HANDBOOK = Path("/usr/share/doc/debian-handbook/html")
ENGLISH_WORD = re.compile(r"\b(the|and|of|to|is)\b")
_NLTK_NAMES = {"ru": ("rus", ""), "de": ("deu", "german"), "fi": ("fin", "finnish"), "ko": ("kor", "")}

Pairs = list[tuple[str, str]]


def data(variable: str, name: str = "") -> Path:
    if not os.environ.get(variable):
        sys.exit(f"set {variable}; see the top of adaptation.py")
    return Path(os.environ[variable], name)


def _plain(markup: str) -> str:
    return " ".join(html.unescape(re.sub("<[^>]*>", "", markup)).split())


def handbook(code: str) -> list[str]:
    """The translated paragraphs of The Debian Administrator's Handbook. Empty if it lacks the language."""
    if not HANDBOOK.is_dir():
        sys.exit("the handbook is missing: apt-get install debian-handbook")

    def paragraphs(pattern: str) -> list[str]:
        pages = "".join(path.read_text("utf-8") for path in sorted(HANDBOOK.glob(f"{pattern}/*.html")))
        return list(map(_plain, re.findall(r'<div class="para">(.*?)</div>', pages, re.DOTALL)))

    english = set(paragraphs("en-US"))
    found = dict.fromkeys(paragraphs(f"{code}-*"))
    return [text for text in found if text not in english and len(text) > 100 and not ENGLISH_WORD.search(text)]


def russian_news() -> list[str]:
    """The articles of the WMT 2015 test set, without their headlines."""
    text = data("NLTK_DATA", "models/wmt15_eval/newstest2015-enru-ref.ru.sgm").read_text("utf-8")
    return [_plain(article.partition("</seg>")[2]) for article in re.findall("<doc .*?</doc>", text, re.DOTALL)]


def closed_up(text: str) -> str:
    """`text` without the spaces that Europarl and the Finnish treebank have around their punctuation."""
    return re.sub(r" (?=[.,;:!?)])|(?<=\() ", "", " ".join(text.split()))


def _debates(name: str) -> list[str]:
    """Sittings of the European Parliament."""
    paths = sorted(data("NLTK_DATA", f"corpora/europarl_raw/{name}").iterdir())
    return [closed_up(path.read_text("utf-8")) for path in paths]


def other_kinds(code: str) -> dict[str, list[str]]:
    """The documents of each kind of text that there is in a language."""
    declaration, debates = _NLTK_NAMES[code]
    found = {
        "news": russian_news() if code == "ru" else [],
        "debates": _debates(debates) if debates else [],
        "manual": handbook(code),
        "law": [" ".join(data("NLTK_DATA", f"corpora/udhr2/{declaration}.txt").read_text("utf-8").split())],
    }
    return {kind: documents for kind, documents in found.items() if documents}


def _sentences(document: str) -> list[str]:
    return re.split(r"(?<=\w\w[.!?]) (?=\w)", " ".join(document.split()))


def to_continue(documents: list[str], count: int = 100) -> Pairs:
    """Two sentences and the one after them. The three have from 150 to 600 characters."""
    pairs = []
    for sentences in map(_sentences, documents):
        pairs += [(f"{a} {b}", f" {c}") for a, b, c in zip(sentences[::3], sentences[1::3], sentences[2::3])]
    return evenly_spaced([pair for pair in pairs if 150 <= len("".join(pair)) <= 600], count)


def to_quote(documents: list[str], count: int = 100) -> Pairs:
    """A sentence of 10 to 25 words and its first four words again, and the five words that follow those."""
    sentences = dict.fromkeys(sentence for document in documents for sentence in _sentences(document))
    chosen = [words for words in map(str.split, sentences) if 10 <= len(words) <= 25]
    return evenly_spaced([(f"{' '.join(w)}\n{' '.join(w[:4])}", f" {' '.join(w[4:9])}") for w in chosen], count)
