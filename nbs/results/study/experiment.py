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

Amendment. One change was made after five seeds, with their results in view. Russian began with a tenth held out, like
the other texts. So little held-out text left a margin of over 0.5% by itself, which no number of seeds could narrow.
Russian was therefore begun again with a third held out, under the same rules. The first attempt is reported too.
"""

from collections.abc import Callable
from functools import partial

from sigbpe.lm.runs import Record, RunStore
from sigbpe.text.sampling import FRAGMENT, Holdout, fragments, hold_out
from sigbpe.tokenizer import Tokenizer
from sigbpe.training import train
from study.cells import STUDY_OPTIONS, Cell, Measured, paired_runs
from study.texts import handbook_text, help_text


def _hold_out_a_third(documents: list[str]) -> Holdout:
    parts = list(fragments(documents, FRAGMENT))
    held_out = parts[2::3]
    del parts[2::3]
    return hold_out(parts, held_out)


DOCUMENTS: dict[str, Callable[[], list[str]]] = {
    "English": partial(help_text, "en-US"),
    "Russian": partial(help_text, "ru"),
    "Japanese": lambda: help_text("ja") + handbook_text("ja-JP"),
    "Khmer": partial(help_text, "km"),
}
TEXTS = list(DOCUMENTS)
IDS = 4000
BASELINE, CHALLENGERS = "freq", ("sigz", "sigz, pruned")
WITHOUT_RULE, TEXTS_WITHOUT_RULE = "freq, any bytes", ("Japanese", "Khmer")
FIRST_SEEDS, MOST_SEEDS, WIDEST_MARGIN = 4, 10, 0.5


def split_text(name: str) -> Holdout:
    "The training and held-out parts of one of the `TEXTS`."
    return (_hold_out_a_third if name == "Russian" else hold_out)(DOCUMENTS[name]())


def cells_of(name: str, text: Holdout) -> list[Cell]:
    "The cells of one text, with the baseline first."
    whole: Callable[[int, str], Tokenizer] = partial(train, text.train, whole_characters=True, **STUDY_OPTIONS)
    tokenizers = {
        "freq": whole(IDS, "freq"),
        "sigz": whole(IDS, "sigz"),
        "sigz, pruned": whole(2 * IDS, "sigz").prune(text.train, IDS, progress=False),
    }
    if name in TEXTS_WITHOUT_RULE:
        tokenizers[WITHOUT_RULE] = train(text.train, IDS, "freq", whole_characters=False, **STUDY_OPTIONS)
    settings = {"experiment": "scores", "text": name}
    return [Cell(settings | {"tokenizer": label}, tokenizer, text) for label, tokenizer in tokenizers.items()]


def is_precise(records: list[Record]) -> bool:
    "Whether the records of one text give intervals that are narrow enough."
    baseline = Measured(records, tokenizer=BASELINE)
    intervals = [Measured(records, tokenizer=name).against(baseline) for name in CHALLENGERS]
    return all(interval.high - interval.delta <= WIDEST_MARGIN for interval in intervals)


def run_scores(store: RunStore) -> None:
    "Compute the runs of the experiment that `store` lacks."
    unfinished = [cells_of(name, split_text(name)) for name in TEXTS]
    for seeds in range(FIRST_SEEDS, MOST_SEEDS + 1):
        runs = [run for cells in unfinished for run in paired_runs(cells, seeds)]
        store.run(sorted(runs, key=lambda run: run.seed), progress=True)
        unfinished = [cells for cells in unfinished if not is_precise(store.run(paired_runs(cells, seeds)))]


def run_first_russian(store: RunStore) -> None:
    "Compute the attempt that the amendment replaced. Its cells have the same names, so it needs a store of its own."
    store.run(paired_runs(cells_of("Russian", hold_out(help_text("ru"))), seeds=5), progress=True)
