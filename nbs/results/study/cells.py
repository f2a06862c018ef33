"""A *cell* is one tokenizer on one text.

A part of the text is held out, and both the tokenizer and the models learn from the rest. A cell has one run that
describes the tokenizer and scores it under the n-gram models, and one run of a network for each seed. Each run stores
the bits spent on each block of held-out text, so that any two cells of a text can be compared with a paired interval.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sigbpe.base.arrays import Array
from sigbpe.comparison.compare import choose_recipe
from sigbpe.comparison.experiment import bits_by_block
from sigbpe.learn.token_shapes import straddles
from sigbpe.lm.intervals import Interval, bpc_interval
from sigbpe.lm.ngram import ORDERS, SMOOTHING, ngram_nll
from sigbpe.lm.parallel_runs import AfterStep
from sigbpe.lm.recipe import Recipe, gpt_nll, recipe_settings
from sigbpe.lm.runs import Record, Run, fingerprint
from sigbpe.text.sampling import Holdout
from sigbpe.tokenizer import Tokenizer, vocabulary_of
from study.forms import Form, as_written, parts_of

# The options of `train` that all experiments have, apart from the one on the paper's tokenizers.
STUDY_OPTIONS: dict[str, Any] = {"split": "words", "special_tokens": [], "progress": False}


class Cell:
    "A tokenizer on a text. `settings` name the cell in its records."

    def __init__(self, settings: dict[str, Any], tokenizer: Tokenizer, text: Holdout, form: Form = as_written) -> None:
        self.settings, self.text, self.tokens = settings, text, vocabulary_of(tokenizer).decoded
        self.train, _ = tokenizer.encode_batch_to_numpy(parts_of(text.train, form))
        self.held_out, bounds = tokenizer.encode_batch_to_numpy(parts_of(text.held_out, form))
        block_of_part = np.repeat(text.block_of, [len(form(fragment)) for fragment in text.held_out])
        self.block_starts = bounds[np.searchsorted(block_of_part, np.arange(len(text.characters) + 1))]
        self.data = fingerprint(self.train, self.held_out, self.block_starts)

    def _score(self, model: Callable[..., Array], *arguments: Any) -> dict[str, Any]:
        "Train a model, and give the bits that it spends on each held-out block."
        return bits_by_block(model, self.block_starts, self.train, self.held_out, *arguments)

    def _describe(self) -> dict[str, Any]:
        uses = np.bincount(self.train, minlength=len(self.tokens))
        return {
            "characters": self.text.characters.tolist(),
            "bytes": sum(len(part.encode()) for part in self.text.train) + self.text.bytes,
            "copied_share": self.text.copied,
            "train_tokens": len(self.train),
            "held_out_tokens": len(self.held_out),
            "ids": len(self.tokens),
            "straddling": sum(map(straddles, self.tokens[256:])),
            "never_used": int((uses[256:] == 0).sum()),
            "bits": {name: self._score(ngram_nll, self.tokens, order)["bits"] for name, order in ORDERS.items()},
        }

    def _train_network(self, recipe: Recipe, seed: int, after_step: AfterStep) -> dict[str, Any]:
        return self._score(partial(gpt_nll, device="cpu", after_step=after_step), len(self.tokens), recipe, seed)

    def chosen_recipe(self) -> Recipe:
        "What `compare` would choose with this tokenizer as its baseline."
        return choose_recipe(len(self.train), len(self.tokens))

    def description(self) -> Run:
        return Run(self.settings | {"model": "n-grams", "smoothing": SMOOTHING}, 0, self.data, self._describe)

    def network(self, recipe: Recipe, seed: int) -> Run:
        settings = self.settings | {"model": "gpt", "recipe": recipe_settings(recipe)}
        return Run(settings, seed, self.data, partial(self._train_network, recipe, seed), recipe.steps)


def paired_runs(cells: list[Cell], seeds: int) -> list[Run]:
    "The runs of some cells of one text. All get the same seeds, and the recipe that is chosen for the first."
    recipe = cells[0].chosen_recipe()
    networks = [cell.network(recipe, seed) for seed in range(1, seeds + 1) for cell in cells]
    return [cell.description() for cell in cells] + networks


class Measured:
    "What the records say about the cell with these `settings`. `modern` tells which of its networks to take."

    def __init__(self, records: list[Record], modern: bool = True, **settings: Any) -> None:
        own = [record for record in records if settings.items() <= record["settings"].items()]
        description, *networks = sorted(own, key=lambda record: record["seed"])  # a description has seed 0
        self.networks = [run for run in networks if run["settings"]["recipe"].get("modern", False) == modern]
        self.about = description["result"]
        self.characters, self.tokens = np.array(self.about["characters"]), self.about["held_out_tokens"]
        self.bits = {model: np.array([bits]) for model, bits in self.about["bits"].items()}
        self.bits["gpt"] = np.array([run["result"]["bits"] for run in self.networks])

    def bpc(self, model: str = "gpt") -> float:
        return float(self.bits[model].mean(axis=0).sum() / self.characters.sum())

    def leads(self) -> Array:
        "How many percent fewer bits than the trigram model each seed's network needs."
        return 100 * (1 - self.bits["gpt"].sum(axis=1) / self.bits["trigram"].sum())

    def extra_tokens(self, baseline: "Measured") -> float:
        "How many more held-out tokens than the baseline this cell needs, as a share of the baseline's."
        return self.tokens / baseline.tokens - 1

    def against(self, baseline: "Measured", model: str = "gpt") -> Interval:
        "The difference in percent of the baseline's BPC, with its 95% interval. It is over the seeds that both have."
        seeds = min(len(self.bits[model]), len(baseline.bits[model]))
        interval = bpc_interval(self.bits[model][:seeds] - baseline.bits[model][:seeds], self.characters, 0.95)
        return Interval(*(100 * end / baseline.bpc(model) for end in interval))
