"""A *form* of a text decides what a tokenizer learns about its words.

Each form turns a fragment of text into parts. The parts are tokenized one by one, so no token spans two of them, and a
model then reads their tokens as one sequence.
"""

import shutil
import subprocess
from collections.abc import Callable
from functools import cache
from itertools import pairwise

from sigbpe.base.errors import SigbpeError

Form = Callable[[str], list[str]]


def as_written(fragment: str) -> list[str]:
    return [fragment]


def without_spaces(fragment: str) -> list[str]:
    "Punctuation and line ends stay, as they do in Japanese."
    return [fragment.replace(" ", "")]


def cut_at_spaces(fragment: str) -> list[str]:
    "The characters of `without_spaces`, with the word boundaries given to the split."
    return fragment.split(" ")


def _words_of_line(line: str, marked: str) -> list[str]:
    "Cut `line` between the words that MeCab printed for it. MeCab drops white space, and this keeps it."
    ends = [0]
    for word in marked.split(" "):
        if word:
            ends.append(line.index(word, ends[-1]) + len(word))
    return [line[start:end] for start, end in pairwise([0, *ends[1:-1], len(line)])]


@cache
def cut_by_mecab(fragment: str) -> list[str]:
    "Japanese with its word boundaries given to the split. They are model-labelled, by MeCab with the JUMAN dictionary."
    if not shutil.which("mecab"):
        raise SigbpeError("the study needs MeCab: install Debian's mecab and mecab-jumandic-utf8")
    command = ["mecab", "--dicdir=/var/lib/mecab/dic/juman-utf8", "-Owakati", "--input-buffer-size=1000000"]
    printed = subprocess.run(command, input=fragment, capture_output=True, encoding="utf-8", check=True).stdout
    lines = zip(fragment.splitlines(keepends=True), printed.splitlines(), strict=True)
    return [word for line, marked in lines for word in _words_of_line(line, marked)]


FORMS: dict[str, Form] = {
    "as written": as_written,
    "without spaces": without_spaces,
    "without spaces, boundaries given": cut_at_spaces,
    "boundaries given": cut_by_mecab,
}


def parts_of(fragments: list[str], form: Form) -> list[str]:
    return [part for fragment in fragments for part in form(fragment)]
