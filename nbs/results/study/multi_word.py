"""Does `sigz` pick better multi-word tokens? This design was written down before any of its runs.

Question. Spaces tell a tokenizer where words end, but nothing tells it where phrases end. So the claim of `cause.py`
suggests that `sigz` wins in the multi-word stage, even on a language with spaces.

Tokenizers. A fifth of the ids go to the multi-word stage, as its guide advises. The first stage has `freq`, and the
second has `freq` or `sigz`. Longer tokens can cost bits by themselves, and `sigz` makes fewer of them. So the control
is `freq` in both stages, cut back until it needs as many tokens for the training text. `sigz` in both stages, which is
what `train` does by default, is described too, but gets no network.

Texts and models. The large English text gets 32,000 ids and the trigram model. The English and Russian of
`experiment.py` get 4,000 ids, the trigram model, and the network with the paired seeds 1 to 4.

Reading. `sigz` wins the stage only if its intervals lie below zero against both `freq` and the control.
"""

from sigbpe.lm.runs import RunStore
from sigbpe.text.sampling import Holdout
from sigbpe.training import train
from study.cause import SAME_TOKENS, token_count, with_tokens
from study.cells import STUDY_OPTIONS, Cell, paired_runs
from study.experiment import FIRST_SEEDS, IDS, split_text
from study.sizes import REAL_SIZE, large_split

STAGES = {"freq": ("freq", "freq"), "freq, then sigz": ("freq", "sigz"), "sigz": ("sigz", "sigz")}
SMALL_TEXTS = ["English", "Russian"]


def _cells(name: str, text: Holdout, ids: int) -> dict[str, Cell]:
    tokenizers = {
        label: train(text.train, ids, first, superwords=ids // 5, superword_score=second, **STUDY_OPTIONS)
        for label, (first, second) in STAGES.items()
    }
    tokens = token_count(tokenizers["freq, then sigz"], text.train)
    tokenizers[SAME_TOKENS] = with_tokens(tokenizers["freq"], tokens, text.train)
    settings = {"experiment": "multi-word", "text": name, "ids": ids}
    return {label: Cell(settings | {"tokenizer": label}, own, text) for label, own in tokenizers.items()}


def run_multi_word(store: RunStore) -> None:
    "Compute the runs that `store` lacks."
    store.run(cell.description() for cell in _cells("English", large_split("English"), REAL_SIZE).values())
    for name in SMALL_TEXTS:
        cells = _cells(name, split_text(name), IDS)
        store.run([cells.pop("sigz").description(), *paired_runs(list(cells.values()), FIRST_SEEDS)], progress=True)
