"""The experiments on English under TinyGPT, and on eight corpora under n-gram models.

These are the experiments of the study that set scores against each other with `compare`. The design of the other two is
in design.py. Each experiment has one record with its result. Its models have records too, so a stopped experiment
resumes.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from sigbpe.comparing import compare
from sigbpe.comparison.candidates import encoded
from sigbpe.comparison.experiment import Experiment
from sigbpe.comparison.trainings import trained_candidates
from sigbpe.data import load_wikitext
from sigbpe.lm.ngram import SMOOTHING
from sigbpe.lm.runs import Run, RunStore, fingerprint
from sigbpe.recipe import Recipe
from sigbpe.text.holdout import hold_out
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
    result = compare(train, held_out=held_out, equal_tpc=False, retrainings=0, progress=False, **options).to_dict()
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
# at five training budgets. Then all scores are tried on the validation text, and the best one meets frequency on the
# test text with new seeds. Two checks use frequency alone: one run of twice the largest budget, and 30 short runs that
# differ only in their seed.

BUDGETS = [32, 125, 500, 1500, 6000]


def _frequency_alone(models: RunStore, steps: int, seeds: Sequence[int], train: str, validation: str) -> Result:
    "The bits that the frequency tokenizer's TinyGPT spends on each validation block, by seed."
    text = hold_out([train], [validation])
    [freq] = trained_candidates(text.train, ["freq"], [600], {"preset": "paper"}, print)
    experiment = Experiment(text, "gpt", Recipe(steps=steps), seeds, 0.95, models)
    experiment.train_models([(encoded(freq, text), "gpt")])
    return {"bits": experiment.bits["freq", "gpt"].tolist(), "characters": text.characters.tolist()}


def run_english(answers: RunStore, models: RunStore) -> None:
    "Compute the experiments on WikiText that `answers` lacks."

    def under_gpt(split: str, scores: list[str], seeds: list[int], steps: int) -> Result:
        settings = {"model": "gpt", "split": split, "scores": scores, "seeds": seeds, "steps": steps}
        options: dict[str, Any] = {
            "scores": scores,
            "seeds": seeds,
            "recipe": Recipe(steps=steps),
            "runs": models,
            "device": "cpu",
        }
        compute = partial(_figures, vocab_size=600, preset="paper", model="gpt", **options)
        return _recorded(answers, settings | {"smoothing": SMOOTHING}, _wikitext("train", split), compute)

    for steps in BUDGETS:
        under_gpt("validation", ["freq", "sigz"], [1, 2, 3, 4, 5], steps)
    candidates = under_gpt("validation", SCORES, [1, 2], Recipe().steps)["candidates"]
    chosen = min(candidates[1:], key=lambda row: row["models"]["gpt"]["bpc"])["name"]
    under_gpt("test", ["freq", chosen], [101, 102, 103, 104, 105], Recipe().steps)
    for check, steps, seeds in [("twice the steps", 12_000, range(1, 2)), ("freq against itself", 125, range(1, 31))]:
        compute = partial(_frequency_alone, models, steps, seeds)
        _recorded(answers, {"model": "gpt", "check": check}, _wikitext("train", "validation"), compute)


# --- Every score on eight corpora ---
#
# These tokenizers are the ones that a user would ship: a byte base and the `words` split. `dict-gcide` is sampled down
# to 4 MB. The other corpora are smaller than that.

LANGUAGES = ["de", "fi", "hi", "ja", "ru", "zh"]
GRID = {name: [2000, 8000] for name in ["WikiText", *LANGUAGES]} | {"gcide": [2000, 8000, 32000]}


def run_grid(answers: RunStore) -> None:
    "Compute the n-gram comparisons that `answers` lacks."
    readers: dict[str, Callable[[], list[str]]] = {"WikiText": partial(_wikitext, "train"), "gcide": gcide_text}
    for corpus, sizes in GRID.items():
        texts = readers[corpus]() if corpus in readers else language_text("SIGBPE_LANGUAGES", corpus)
        for size in sizes:
            options: dict[str, Any] = {"model": "trigram", "vocab_size": size, "scores": SCORES, "sample": 4_000_000}
            _recorded(
                answers, options | {"corpus": corpus, "smoothing": SMOOTHING}, texts, partial(_figures, **options)
            )
