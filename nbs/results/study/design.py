"""The texts, tokenizers, models and seeds of the experiments on whole characters and multi-word tokens.

Apart from one follow-up, this design was fixed before any of its runs, and the study reports every cell of it. The
network for whole characters was chosen among a few candidates with the plain frequency tokenizer alone, on Thai. Thai
was used in earlier trials, so it is not among the texts that confirm a result. The network for multi-word tokens is the
default recipe, with fewer steps.
"""

import bisect
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from sigbpe.base.arrays import Array
from sigbpe.learn.token_rules import straddles
from sigbpe.lm.ngram import ORDERS, SMOOTHING, ngram_nll
from sigbpe.lm.runs import Run, RunStore, fingerprint
from sigbpe.recipe import Recipe, gpt_nll, recipe_settings
from sigbpe.text.holdout import Holdout, hold_out
from sigbpe.tokenizer import Tokenizer
from sigbpe.training import train
from study.texts import handbook_text, language_text, linux_doc_text

# --- One cell ---
#
# A *cell* is one tokenizer on one text. A tenth of the text is held out, and both the tokenizer and the model learn
# from the rest. A cell has one run that describes the tokenizer and scores it under the n-gram models, and one run of
# TinyGPT for each seed. Each run stores the bits spent on each block of held-out text, so that any two cells of a text
# can be compared with a paired interval.


class Cell:
    "A tokenizer on a text. `settings` name the cell in its records."

    def __init__(self, settings: dict[str, Any], tokenizer: Tokenizer, text: Holdout) -> None:
        self.settings, self.text, self.tokens = settings, text, tokenizer._vocab.decoded
        self.learned = [left + right for left, right in tokenizer.merges]
        self.train, _ = tokenizer.encode_batch_to_numpy(text.train)
        self.held_out, bounds = tokenizer.encode_batch_to_numpy(text.held_out)
        self.block_starts = bounds[np.searchsorted(text.block_of, np.arange(len(text.characters) + 1))]
        self.data = fingerprint(self.train, self.held_out, self.block_starts)

    def _bits_by_block(self, nll: Array) -> list[float]:
        running = np.concatenate([[0], np.cumsum(nll)]) / math.log(2)
        return np.diff(running[self.block_starts]).round(3).tolist()

    def _describe(self) -> dict[str, Any]:
        uses = np.bincount(self.train, minlength=len(self.tokens))
        ngrams = {name: ngram_nll(self.train, self.held_out, self.tokens, order) for name, order in ORDERS.items()}
        phrases = [token for token in self.learned if len(token.split()) > 1]
        return {
            "characters": self.text.characters.tolist(),
            "train_characters": sum(map(len, self.text.train)),
            "train_tokens": len(self.train),
            "held_out_tokens": len(self.held_out),
            "ids": len(self.tokens),
            "straddling": sum(map(straddles, self.learned)),
            "never_used": int((uses[256:] == 0).sum()),
            "phrases": [phrase.decode(errors="replace") for phrase in phrases],
            "bits": {name: self._bits_by_block(nll) for name, nll in ngrams.items()},
        }

    def _train_network(self, recipe: Recipe, seed: int) -> dict[str, Any]:
        nll = gpt_nll(self.train, self.held_out, len(self.tokens), recipe, seed, device="cpu")
        return {"bits": self._bits_by_block(nll)}

    def description(self) -> Run:
        return Run(self.settings | {"model": "n-grams", "smoothing": SMOOTHING}, 0, self.data, self._describe)

    def network(self, recipe: Recipe, seed: int) -> Run:
        settings = self.settings | {"model": "gpt", "recipe": recipe_settings(recipe)}
        return Run(settings, seed, self.data, partial(self._train_network, recipe, seed))


# --- Score by whole characters ---
#
# Four tokenizers of 2,000 ids are trained on each of six texts: `freq` and `sigz`, each with and without the rule.
# Three differences in held-out bits are reported for each text:
#
# 1. `sigz` against `freq`, both without the rule: the whole gain.
# 2. `freq` with the rule against `freq` without it: what the rule alone gives.
# 3. `sigz` against `freq`, both with the rule: the part of the gain that is the score's own. This is the main question.
#
# The texts are small, so the network is small too, and it passes over its text only a few times. To check that it does
# not overfit, plain `freq` is also run for two thirds of the steps. The full run should need fewer held-out bits.

SEEDS = (1, 2, 3)
SCRIPT_TEXTS: dict[str, Callable[[], list[str]]] = {
    "Khmer": partial(language_text, "SIGBPE_PARALLEL", "km"),
    "Burmese": partial(language_text, "SIGBPE_PARALLEL", "my"),
    "Tamil": partial(language_text, "SIGBPE_PARALLEL", "ta"),
    "Korean": partial(language_text, "SIGBPE_PARALLEL", "ko"),
    "Japanese": partial(handbook_text, "ja-JP"),
    "Chinese": partial(handbook_text, "zh-CN"),
}
SCRIPT_TOKENIZERS = {
    "freq": ("freq", False),
    "sigz": ("sigz", False),
    "freq, whole": ("freq", True),
    "sigz, whole": ("sigz", True),
}
SCRIPT_IDS = 2000
SCRIPT_RECIPE = Recipe(steps=600, batch=16, width=64, layers=1, bfloat16=True)


def _four_cells(name_of_text: str, documents: list[str]) -> Iterator[Cell]:
    text = hold_out(documents)
    for name, (score, whole) in SCRIPT_TOKENIZERS.items():
        tokenizer = train(text.train, SCRIPT_IDS, score, whole_characters=whole, progress=False)
        yield Cell({"experiment": "scripts", "text": name_of_text, "tokenizer": name}, tokenizer, text)


def script_cells() -> list[Cell]:
    return [cell for language, read in SCRIPT_TEXTS.items() for cell in _four_cells(language, read())]


# One more text gets the same four tokenizers, and the two without the rule get the larger network of the default
# recipe. It is Japanese Wikipedia, on which earlier trials favoured `sigz`. It was added after the runs above, and it
# is not an independent test.

FOLLOW_UP_TEXT, FOLLOW_UP_RECIPE = "Japanese Wikipedia", Recipe(bfloat16=True)


def follow_up_cells() -> list[Cell]:
    return list(_four_cells(FOLLOW_UP_TEXT, language_text("SIGBPE_LANGUAGES", "ja")))


# --- Multi-word tokens ---
#
# All tokenizers have 4,000 ids, and learn their words with `freq` on the kernel's documentation. They differ in the
# number of multi-word tokens and in the score that picks those. The second stage sees all of the training text.
#
# The main question compares `sigz` with 800 multi-word tokens against a *matched* `freq`. That one has the same number
# of ids, and just enough multi-word tokens to cut the training text into as few tokens. So the two networks have the
# same size, and see the same amount of text. Networks are also trained for `freq` with 800 multi-word tokens and with
# none. The other sizes get only the n-gram models.

PHRASE_IDS, PHRASE_TOKENS, PHRASE_SIZES = 4000, 800, (200, 400, 800, 1600)
PHRASE_RECIPE = Recipe(steps=1000, bfloat16=True)


def phrase_cells() -> tuple[list[Cell], list[Cell]]:
    "The cells that get a network, and those that get only the n-gram models."
    text = hold_out(linux_doc_text())

    @cache
    def tokenizer(score: str, superwords: int) -> Tokenizer:
        second: dict[str, Any] = {"superwords": superwords, "superword_score": score, "superword_sample": 10**8}
        return train(text.train, PHRASE_IDS, "freq", progress=False, **(second if superwords else {}))

    def training_tokens(score: str, superwords: int) -> int:
        last_merge = tokenizer(score, superwords)._vocab.evidence[-1]
        return int(last_merge["n"] - last_merge["c_xy"])

    def cell(name: str, score: str, superwords: int) -> Cell:
        settings = {"experiment": "phrases", "tokenizer": name, "score": score, "superwords": superwords}
        return Cell(settings, tokenizer(score, superwords), text)

    target, sizes = training_tokens("sigz", PHRASE_TOKENS), range(10, PHRASE_TOKENS + 1, 10)
    matched = sizes[bisect.bisect(sizes, False, key=lambda size: training_tokens("freq", size) <= target)]
    grid = {(score, size): cell(f"{score} {size}", score, size) for score in ("freq", "sigz") for size in PHRASE_SIZES}
    main = [grid.pop(("sigz", PHRASE_TOKENS)), cell("freq matched", "freq", matched), cell("words only", "freq", 0)]
    return [*main, grid.pop(("freq", PHRASE_TOKENS))], list(grid.values())


# --- Running it ---
#
# The runs go seed by seed, and each is stored when it ends. A stopped study resumes where it was.


def run_scripts(store: RunStore) -> None:
    "Compute the runs on whole characters that `store` lacks."
    cells = script_cells()
    store.run(cell.description() for cell in cells)
    for seed in SEEDS:
        store.run(cell.network(SCRIPT_RECIPE, seed) for cell in cells)
    shorter = replace(SCRIPT_RECIPE, steps=SCRIPT_RECIPE.steps * 2 // 3)
    store.run(cell.network(shorter, SEEDS[0]) for cell in cells if cell.settings["tokenizer"] == "freq")


def run_follow_up(store: RunStore) -> None:
    "Compute the runs on Japanese Wikipedia that `store` lacks."
    cells = follow_up_cells()
    store.run(cell.description() for cell in cells)
    store.run(cell.network(FOLLOW_UP_RECIPE, seed) for seed in SEEDS for cell in cells[:2])


def run_phrases(store: RunStore) -> None:
    "Compute the runs on multi-word tokens that `store` lacks."
    cells, ngrams_only = phrase_cells()
    for seed in SEEDS:
        store.run(cell.network(PHRASE_RECIPE, seed) for cell in cells)
    store.run(cell.description() for cell in [*cells, *ngrams_only])
