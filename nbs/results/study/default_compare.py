"""What `compare` says with no option, on the texts for which the study has a network's verdict.

Each text is given whole, as one document. `compare` holds out the same tenth whenever it gets the same text, so each
comparison is also run on the text turned by a quarter, a half and three quarters, which holds out other tenths.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from sigbpe.comparison.compare import compare
from sigbpe.lm.runs import Run, RunStore, fingerprint
from study.experiment import DOCUMENTS
from study.follow_up import OTHER_TEXTS

TEXTS: dict[str, Callable[[], list[str]]] = DOCUMENTS | OTHER_TEXTS
TURNS = 4


def _figures(text: str) -> dict[str, Any]:
    result = compare(text, progress=False)
    figures = result.to_dict()
    return {key: figures[key] for key in ("candidates", "differences", "equal_tpc")} | {"advice": result.advice}


def run_defaults(store: RunStore) -> None:
    "Compute the comparisons that `store` lacks. A record's seed is its number of quarter turns."
    for name, read in TEXTS.items():
        lines = "".join(read()).splitlines(keepends=True)
        for turn in range(TURNS):
            first = turn * len(lines) // TURNS
            text = "".join(lines[first:] + lines[:first])
            settings = {"experiment": "default compare", "text": name}
            store.run([Run(settings, turn, fingerprint(text), partial(_figures, text))])
