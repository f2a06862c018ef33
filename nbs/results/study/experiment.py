"""The design of the study's experiment. It was written down before any of its runs, and every run is reported.

Question. Once both keep characters whole, does `sigz` need fewer bits than `freq` under a network that is clearly
better than a trigram model? And does that still hold when pruning has won back its extra tokens?

Texts. LibreOffice's help in English, Russian, Japanese and Khmer, without repeated and untranslated paragraphs. The
Japanese help is under 2 MB, so the Japanese Debian Administrator's Handbook is added to it.

Tokenizers. All have 4,000 ids and whole characters: `freq`, `sigz`, and `sigz` trained to 8,000 ids and pruned. As a
side question, the two scripts of three bytes a character also get `freq` without whole characters.

Network. Every tokenizer of a text gets the recipe that `compare` chooses for `freq` on that text, so all get the same
computation. That choice was tuned with `freq` alone, and on other texts.

Measure. The difference from `freq` in held-out bits per character, with a 95% interval over seeds and held-out blocks.
Each interval stands alone. A tokenizer is called better or worse only if its interval excludes zero.

Seeds. Each text gets the paired seeds 1 to 4. It then gets one more at a time, up to 10, while the interval of `sigz`
or of pruned `sigz` is wider than 0.5% each way. So the stopping depends on the widths, and never on who is ahead.

Condition. Every single network must need at least 2% fewer bits than the trigram model on the same tokens.
"""

from collections.abc import Callable
from functools import partial

from sigbpe.lm.runs import Record, Run, RunStore
from sigbpe.text.holdout import hold_out
from sigbpe.training import train
from study.cells import Cell, Measured
from study.texts import handbook_text, help_text

TEXTS: dict[str, Callable[[], list[str]]] = {
    "English": partial(help_text, "en-US"),
    "Russian": partial(help_text, "ru"),
    "Japanese": lambda: help_text("ja") + handbook_text("ja-JP"),
    "Khmer": partial(help_text, "km"),
}
IDS = 4000
BASELINE, CHALLENGERS = "freq", ("sigz", "sigz, pruned")
WITHOUT_RULE, TEXTS_WITHOUT_RULE = "freq, any bytes", ("Japanese", "Khmer")
FIRST_SEEDS, MOST_SEEDS, WIDEST_MARGIN = 4, 10, 0.5


def cells_of(name: str, documents: list[str]) -> list[Cell]:
    "The cells of one text, with the baseline first."
    text = hold_out(documents)
    whole = partial(train, text.train, whole_characters=True, progress=False)
    tokenizers = {
        "freq": whole(IDS, "freq"),
        "sigz": whole(IDS, "sigz"),
        "sigz, pruned": whole(2 * IDS, "sigz").prune(text.train, IDS, progress=False),
    }
    if name in TEXTS_WITHOUT_RULE:
        tokenizers[WITHOUT_RULE] = train(text.train, IDS, "freq", progress=False)
    settings = {"experiment": "scores", "text": name}
    return [Cell(settings | {"tokenizer": label}, tokenizer, text) for label, tokenizer in tokenizers.items()]


def _runs(cells: list[Cell], seeds: int) -> list[Run]:
    recipe = cells[0].chosen_recipe()
    networks = [cell.network(recipe, seed) for seed in range(1, seeds + 1) for cell in cells]
    return [cell.description() for cell in cells] + networks


def is_precise(records: list[Record]) -> bool:
    "Whether the records of one text give intervals that are narrow enough."
    baseline = Measured(records, tokenizer=BASELINE)
    intervals = [Measured(records, tokenizer=name).against(baseline) for name in CHALLENGERS]
    return all(interval.high - interval.delta <= WIDEST_MARGIN for interval in intervals)


def run_scores(store: RunStore) -> None:
    "Compute the runs of the experiment that `store` lacks."
    unfinished = [cells_of(name, read()) for name, read in TEXTS.items()]
    for seeds in range(FIRST_SEEDS, MOST_SEEDS + 1):
        runs = [run for cells in unfinished for run in _runs(cells, seeds)]
        store.run(sorted(runs, key=lambda run: run.seed), progress=True)
        unfinished = [cells for cells in unfinished if not is_precise(store.run(_runs(cells, seeds)))]
