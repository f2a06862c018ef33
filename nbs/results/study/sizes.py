"""Does the gain of `sigz` hold at real sizes? This design was written down before any of its runs.

Question. In trials on 2 MB, the gain grew with the vocabulary. But a larger vocabulary also leaves less text for each
id. Does the gain grow with the vocabulary, or only with that scarcity of text?

Texts. Those of `large_texts.py`, and the English once more without its spaces. A tenth of each is held out. The
tokenizers and the trigram model learn from all of the rest, from a quarter of it, and from a sixteenth.

Tokenizers. `freq` and `sigz` with whole characters, at 1,000 to 64,000 ids. A size is left out where either of them
runs out of pairs. At 32,000 ids and all the text there are also the two controls of `cause.py`. And `sigz` is trained
on until it uses as many ids as `freq` does, which shows what its unused ids cost in tokens and in bits.

Measure. That of `experiment.py`, under the trigram model.

Reading. Three points of a text have the same text for each id: 2,000 ids on a sixteenth, 8,000 on a quarter, and 32,000
on all. If only scarcity matters, the gain is the same at all three. It grows with the vocabulary if the last interval
lies below the first. It holds at real sizes if the last interval lies below zero.

Confirmation. Japanese with all its text and 16,000 ids gets the network, with the paired seeds 1 to 4. The recipe is
the one that `compare` chooses for `freq`, with 16-bit products for speed. The condition is that of `experiment.py`. The
gain is confirmed if the interval lies below zero.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import islice

from sigbpe.lm.runs import RunStore
from sigbpe.text.sampling import Holdout, hold_out
from sigbpe.tokenizer import Tokenizer
from sigbpe.training import train
from study.cause import controls, ids_in_use, with_ids_in_use
from study.cells import STUDY_OPTIONS, Cell
from study.experiment import FIRST_SEEDS
from study.forms import FORMS, parts_of
from study.large_texts import LARGE_TEXTS

ROWS = [
    ("English", "as written"),
    ("English", "without spaces"),
    ("Japanese", "as written"),
    ("Chinese", "as written"),
    ("Thai", "as written"),
]
SIZES = [1000, 2000, 4000, 8000, 16000, 32000, 64000]
ONE_IN = [1, 4, 16]  # a text's training fragments are thinned to one in so many
REAL_SIZE, CONFIRMED_SIZE = 32000, 16000
REFILLED = "sigz, as many ids in use"


@cache
def large_split(name: str) -> Holdout:
    return hold_out(LARGE_TEXTS[name]())


def _cells(name: str, form: str, one_in: int) -> Iterator[Cell]:
    "The cells of one amount of one text. A smaller vocabulary is the start of the largest."
    text = replace(large_split(name), train=large_split(name).train[::one_in])
    parts = parts_of(text.train, FORMS[form])
    with warnings.catch_warnings(action="ignore"):  # that the pairs ran out
        freq, sigz = (train(parts, max(SIZES), score, **STUDY_OPTIONS) for score in ("freq", "sigz"))
    for ids in SIZES:
        if ids > min(freq.vocab_size, sigz.vocab_size):
            return
        tokenizers: dict[str, Tokenizer] = {"freq": freq.truncate(ids), "sigz": sigz.truncate(ids)}
        if (ids, one_in) == (REAL_SIZE, 1):
            tokenizers |= controls(tokenizers["freq"], tokenizers["sigz"], parts)
            tokenizers[REFILLED] = with_ids_in_use(sigz, ids_in_use(tokenizers["freq"], parts), parts)
        settings = {"experiment": "sizes", "text": name, "form": form, "one_in": one_in, "ids": ids}
        for label, tokenizer in tokenizers.items():
            yield Cell(settings | {"tokenizer": label}, tokenizer, text, FORMS[form])


def run_sizes(store: RunStore) -> None:
    "Compute the n-gram runs that `store` lacks."
    for name, form in ROWS:
        for one_in in ONE_IN:
            for cell in _cells(name, form, one_in):
                store.run([cell.description()])


def run_confirmation(store: RunStore) -> None:
    "Compute the networks that `store` lacks."
    cells = _cells("Japanese", "as written", 1)
    freq, sigz = islice((cell for cell in cells if cell.settings["ids"] == CONFIRMED_SIZE), 2)
    recipe = replace(freq.chosen_recipe(), bfloat16=True)
    store.run(
        [cell.network(recipe, seed) for seed in range(1, FIRST_SEEDS + 1) for cell in (freq, sigz)], progress=True
    )
