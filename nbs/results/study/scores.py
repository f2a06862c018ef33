"""The experiments on English under TinyGPT, and on eight corpora under n-gram models.

These are the two smaller experiments of the study. They set scores against each other with `compare`. Each has one
record with its result. Its networks have records too, so a stopped experiment resumes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from sigbpe.comparison.compare import compare
from sigbpe.data import load_wikitext
from sigbpe.lm.ngram import SMOOTHING
from sigbpe.lm.recipe import Recipe
from sigbpe.lm.runs import Run, RunStore, fingerprint
from study.cells import STUDY_OPTIONS
from study.texts import gcide_text, language_text

# --- One experiment ---
#
# A record keeps the figures of a comparison, and leaves out the parts that quote the text.

Result = dict[str, Any]
SCORES = [
    "freq",
    *("sigz:alpha=0", "sigz", "sigz:alpha=0.5", "sigz:alpha=1", "sigz:use_gain=false"),
    *("likelihood", "llr", "pmi"),
]


def _figures(train: str, held_out: str | None = None, **options: Any) -> Result:
    result = compare(train, held_out=held_out, equal_tpc=False, retrainings=0, **options).to_dict()
    return {key: result[key] for key in ("text", "recipe", "seeds", "candidates", "differences", "warnings")}


def _recorded(store: RunStore, settings: dict[str, Any], texts: list[str], compute: Callable[..., Result]) -> Result:
    [record] = store.run([Run(settings, 0, fingerprint(*texts), partial(compute, *texts))])
    return record["result"]


def _wikitext(*splits: str) -> list[str]:
    data = load_wikitext(train_chars=1_000_000)
    return [getattr(data, split) for split in splits]


# --- English under TinyGPT ---
#
# The paper's kind of tokenizer is trained on 1,000,000 characters of WikiText and cut to 600 ids. Its two scores meet
# at five training budgets, on the validation text.

BUDGETS = [32, 125, 500, 1500, 6000]


def run_english(answers: RunStore, models: RunStore) -> None:
    "Compute the experiments on WikiText that `answers` lacks."
    for steps in BUDGETS:
        sides: dict[str, Any] = {"model": "gpt", "scores": ["freq", "sigz"], "seeds": [1, 2, 3, 4, 5]}
        means: dict[str, Any] = {"recipe": Recipe(steps=steps), "runs": models, "device": "cpu"}
        compute = partial(_figures, vocab_size=600, preset="paper", progress=False, **sides, **means)
        settings = sides | {"split": "validation", "steps": steps, "smoothing": SMOOTHING}
        _recorded(answers, settings, _wikitext("train", "validation"), compute)


# --- Every score on eight corpora ---
#
# These tokenizers have a byte base and the `words` split, and do not keep characters whole. `dict-gcide` is sampled
# down to 4 MB. The other corpora are smaller than that.

LANGUAGES = ["de", "fi", "hi", "ja", "ru", "zh"]
GRID = {name: [2000, 8000] for name in ["WikiText", *LANGUAGES]} | {"gcide": [2000, 8000, 32000]}


def run_grid(answers: RunStore) -> None:
    "Compute the n-gram comparisons that `answers` lacks."
    readers: dict[str, Callable[[], list[str]]] = {"WikiText": partial(_wikitext, "train"), "gcide": gcide_text}
    for corpus, sizes in GRID.items():
        texts = readers[corpus]() if corpus in readers else language_text("SIGBPE_LANGUAGES", corpus)
        for size in sizes:
            options: dict[str, Any] = {"model": "trigram", "vocab_size": size, "scores": SCORES, "sample": 4_000_000}
            compute = partial(_figures, whole_characters=False, **STUDY_OPTIONS, **options)
            _recorded(answers, options | {"corpus": corpus, "smoothing": SMOOTHING}, texts, compute)
