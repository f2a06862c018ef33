"""How many word boundaries fall inside a token? This is the fourth test of the design in `cause.py`.

A tokenizer that makes more cuts hits more boundaries by chance. So `freq` is also cut back until it needs as many
tokens as `sigz` for the very lines that are measured. No tokenizer sees those lines, or any boundary, in training.

The English and Russian are those of `experiment.py` without spaces. The Japanese tokenizers learn from Wikipedia, and
are measured on the sentences of it in which the annotators of Kyoto University marked the words. The Chinese ones learn
from People's Daily, and are measured on every tenth paragraph. Each text gets 4,000 and 16,000 ids.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sigbpe.lm.runs import Run, RunStore, fingerprint
from sigbpe.tokenizer import Tokenizer, vocabulary_of
from sigbpe.training import train
from study.cause import SAME_TOKENS, token_count, with_tokens
from study.cells import STUDY_OPTIONS
from study.experiment import split_text
from study.forms import parts_of, without_spaces
from study.large_texts import peoples_daily
from study.texts import language_text, named_path

Marked = tuple[list[str], list[list[str]]]  # the training text, and the words of each line to measure
SIZES, BLOCKS = (4000, 16000), 40


def _marked_by_spaces(name: str) -> Marked:
    text = split_text(name)
    return parts_of(text.train, without_spaces), [line.split() for line in "".join(text.held_out).splitlines()]


def _japanese() -> Marked:
    sentences = [line.split("|") for line in named_path("SIGBPE_WORDS", "ja.txt").read_text("utf-8").splitlines()]
    [wikipedia] = language_text("SIGBPE_LANGUAGES", "ja")
    marked = [sentence for sentence in map("".join, sentences) if len(sentence) > 15]  # shorter ones are also titles
    articles = wikipedia.splitlines(keepends=True)
    return [article for article in articles if not any(sentence in article for sentence in marked)], sentences


def _chinese() -> Marked:
    paragraphs = peoples_daily()
    measured = paragraphs[9::10]
    del paragraphs[9::10]
    return ["".join(words) + "\n" for words in paragraphs], measured


MARKED: dict[str, Callable[[], Marked]] = {
    "English": partial(_marked_by_spaces, "English"),
    "Russian": partial(_marked_by_spaces, "Russian"),
    "Japanese": _japanese,
    "Chinese": _chinese,
}


def crossed_by_block(tokenizer: Tokenizer, lines: list[list[str]]) -> dict[str, Any]:
    "For each block of lines, the boundaries between its words, and how many of them fall inside a token."
    token_bytes = np.array([len(token) for token in vocabulary_of(tokenizer).decoded])
    boundaries, crossed, tokens = [0] * BLOCKS, [0] * BLOCKS, 0
    for number, words in enumerate(lines):
        ids, block = tokenizer.encode("".join(words)), number * BLOCKS // len(lines)
        word_ends = set(np.cumsum([len(word.encode()) for word in words[:-1]]))
        boundaries[block] += len(word_ends)
        crossed[block] += len(word_ends - set(np.cumsum(token_bytes[ids])))
        tokens += len(ids)
    return {"boundaries": boundaries, "crossed": crossed, "tokens": tokens}


def _measure(text: list[str], lines: list[list[str]], ids: int) -> dict[str, Any]:
    freq, sigz = (train(text, ids, score, **STUDY_OPTIONS) for score in ("freq", "sigz"))
    joined = ["".join(words) for words in lines]
    tokenizers = {"freq": freq, "sigz": sigz, SAME_TOKENS: with_tokens(freq, token_count(sigz, joined), joined)}
    return {label: crossed_by_block(tokenizer, lines) for label, tokenizer in tokenizers.items()}


def run_boundaries(store: RunStore) -> None:
    "Compute the runs that `store` lacks."
    for name, read in MARKED.items():
        text, lines = read()
        for ids in SIZES:
            settings = {"experiment": "boundaries", "text": name, "ids": ids}
            store.run([Run(settings, 0, fingerprint(text, lines), partial(_measure, text, lines, ids))])
