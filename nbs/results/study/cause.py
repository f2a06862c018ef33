"""Why does `sigz` win where it does? This design was written down before any of its runs, and every run is reported.

Claim. `sigz` saves bits because its tokens cross fewer word boundaries. So it wins where the split does not know the
boundaries, and only there. The claim comes from single trials with the trigram model, on other texts than these.

Texts. Those of `experiment.py`, with the same held-out parts. English and Russian lose their spaces. Japanese gets its
word boundaries from MeCab. The runs of `experiment.py` are the other half of each pair.

Tokenizers. `freq` and `sigz` with 4,000 ids and whole characters. Wherever the split does not know the boundaries,
there are two controls as well. Both are `freq` cut back: one until it uses as many ids on the training text as `sigz`
does, and one until it needs as many tokens for it.

Network, measure and condition. Those of `experiment.py`.

Seeds. Each form of a text gets the paired seeds 1 to 4. `freq` and `sigz` then get one more at a time, up to 8, while
their interval is wider than 0.5% each way. The controls keep their four.

What would refute the claim:

1. Spaces. Without spaces, the interval of `sigz` against `freq` is not below zero, in English or in Russian. Or it
   overlaps the interval with spaces.
2. Boundaries given. With MeCab's boundaries, `sigz` keeps half or more of its gain on Japanese. The gain counts as gone
   only if its interval reaches zero.
3. Controls. On one of the three texts without boundaries, the interval of `sigz` against a control is not below zero.
   A smaller working vocabulary, or shorter tokens, could then explain the gain.
4. Crossed boundaries. When both cut a text into equally many tokens, `sigz` does not cross fewer word boundaries than
   `freq`. This is tried on the spaces of the held-out English and Russian, and on Japanese that people marked.

Under the trigram model alone, English and Russian without spaces also get their boundaries back through the split. That
tells the boundaries from the space character, and the claim predicts no gain there. Khmer gets the controls likewise.
"""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from sigbpe.lm.runs import Run, RunStore
from sigbpe.text.sampling import Holdout
from sigbpe.tokenizer import Tokenizer
from sigbpe.training import train
from study.cells import STUDY_OPTIONS, Cell, Measured, paired_runs
from study.experiment import FIRST_SEEDS, IDS, WIDEST_MARGIN, split_text
from study.forms import FORMS, parts_of

SAME_IDS, SAME_TOKENS = CONTROLS = ("freq, as many ids in use", "freq, as many tokens")
NEW_FORMS = [("English", "without spaces"), ("Russian", "without spaces"), ("Japanese", "boundaries given")]
TRIGRAM_ONLY = [
    ("English", "without spaces, boundaries given"),
    ("Russian", "without spaces, boundaries given"),
    ("Khmer", "as written"),
]
MOST_SEEDS = 8


def _cut_back(tokenizer: Tokenizer, is_enough: Callable[[Tokenizer], bool]) -> Tokenizer:
    "The tokenizer at the first size that `is_enough`, or the whole of it."
    sizes = range(256, tokenizer.vocab_size)
    return tokenizer.truncate(256 + bisect_left(sizes, True, key=lambda size: is_enough(tokenizer.truncate(size))))


def ids_in_use(tokenizer: Tokenizer, parts: list[str]) -> int:
    return int(np.count_nonzero(np.bincount(tokenizer.encode_batch_to_numpy(parts)[0])))


def token_count(tokenizer: Tokenizer, parts: list[str]) -> int:
    return len(tokenizer.encode_batch_to_numpy(parts)[0])


def with_ids_in_use(tokenizer: Tokenizer, ids: int, parts: list[str]) -> Tokenizer:
    return _cut_back(tokenizer, lambda smaller: ids_in_use(smaller, parts) >= ids)


def with_tokens(tokenizer: Tokenizer, tokens: int, parts: list[str]) -> Tokenizer:
    return _cut_back(tokenizer, lambda smaller: token_count(smaller, parts) <= tokens)


def controls(freq: Tokenizer, sigz: Tokenizer, parts: list[str]) -> dict[str, Tokenizer]:
    return {
        SAME_IDS: with_ids_in_use(freq, ids_in_use(sigz, parts), parts),
        SAME_TOKENS: with_tokens(freq, token_count(sigz, parts), parts),
    }


def cells_of(name: str, text: Holdout, form: str) -> list[Cell]:
    "The cells of one form of a text: `freq`, `sigz`, and the controls unless the boundaries are given."
    parts = parts_of(text.train, FORMS[form])
    tokenizers = {score: train(parts, IDS, score, **STUDY_OPTIONS) for score in ("freq", "sigz")}
    if not form.endswith("boundaries given"):
        tokenizers |= controls(tokenizers["freq"], tokenizers["sigz"], parts)
    settings = {"experiment": "cause", "text": name, "form": form}
    return [Cell(settings | {"tokenizer": label}, own, text, FORMS[form]) for label, own in tokenizers.items()]


def _control_runs(name: str, seeds: int) -> list[Run]:
    "The controls of a text as it is written. Its `freq` and `sigz` are in the records of `experiment.py`."
    runs = paired_runs(cells_of(name, split_text(name), "as written"), seeds)
    return [run for run in runs if run.settings["tokenizer"] in CONTROLS]


def run_cause(store: RunStore) -> None:
    "Compute the runs that `store` lacks."
    for name, form in TRIGRAM_ONLY:
        store.run(cell.description() for cell in cells_of(name, split_text(name), form))
    for name, form in NEW_FORMS:
        cells = cells_of(name, split_text(name), form)
        store.run(paired_runs(cells, FIRST_SEEDS), progress=True)
        for seeds in range(FIRST_SEEDS, MOST_SEEDS + 1):
            records = store.run(paired_runs(cells[:2], seeds), progress=True)
            interval = Measured(records, tokenizer="sigz").against(Measured(records, tokenizer="freq"))
            if interval.high - interval.delta <= WIDEST_MARGIN:
                break
    store.run(_control_runs("Japanese", FIRST_SEEDS), progress=True)
