"""The design of a follow-up to the experiment. It was written down before any of its runs, and every run is reported.

Question. The experiment found its largest gain on Japanese, with one text and one vocabulary size. Does that gain hold
on other Japanese texts, and with a smaller vocabulary? The doubt comes from a trial of `compare` on nearly the same
text as the manuals below, which found no clear difference at 1,000 ids.

Texts. One is documentation again, from other authors: the Debian Reference and GIMP's help. The other is of another
kind: Wikipedia articles. A tenth of each is held out.

Tokenizers. `freq` and `sigz`, both with whole characters, at 1,000 and at 4,000 ids.

The network and the measure are those of the experiment. Each of the four settings gets the paired seeds 1 to 4, and no
more, whatever the width of its interval. These texts are shorter, so each network's lead over the trigram model is
reported, and is not a condition.
"""

from collections.abc import Callable
from functools import partial

from sigbpe.lm.runs import RunStore
from sigbpe.text.sampling import Holdout, hold_out
from sigbpe.training import train
from study.cells import STUDY_OPTIONS, Cell, paired_runs
from study.texts import language_text, manuals_text

OTHER_TEXTS: dict[str, Callable[[], list[str]]] = {
    "other manuals": partial(manuals_text, "ja"),
    "Wikipedia": partial(language_text, "SIGBPE_LANGUAGES", "ja"),
}
SIZES, SEEDS = (1000, 4000), 4


def _cell(name: str, text: Holdout, ids: int, score: str) -> Cell:
    tokenizer = train(text.train, ids, score, whole_characters=True, **STUDY_OPTIONS)
    return Cell({"experiment": "follow-up", "text": name, "ids": ids, "tokenizer": score}, tokenizer, text)


def run_follow_up(store: RunStore) -> None:
    "Compute the runs of the follow-up that `store` lacks."
    runs = []
    for name, read in OTHER_TEXTS.items():
        text = hold_out(read())
        for ids in SIZES:
            runs += paired_runs([_cell(name, text, ids, score) for score in ("freq", "sigz")], SEEDS)
    store.run(runs, progress=True)
