"""Compute every run of the study that `recomputed/study` lacks. `make study` calls this."""

from collections.abc import Callable
from pathlib import Path

from sigbpe.lm.runs import RunStore
from study import boundaries, cause, default_compare, experiment, follow_up, multi_word, recipe_check, scores, sizes


def store(part: str) -> RunStore:
    return RunStore(Path(__file__).parent.parent / "recomputed" / "study" / part, "make study")


STEPS: list[tuple[str, Callable[[RunStore], None], str]] = [
    ("the chosen recipe on six texts", recipe_check.run_check, "cells"),
    ("the experiment", experiment.run_scores, "cells"),
    ("its first attempt at Russian", experiment.run_first_russian, "first_russian"),
    ("the follow-up on Japanese", follow_up.run_follow_up, "cells"),
    ("with and without word boundaries", cause.run_cause, "cause"),
    ("crossed boundaries", boundaries.run_boundaries, "cause"),
    ("real sizes under the trigram model", sizes.run_sizes, "sizes"),
    ("a real size under the network", sizes.run_confirmation, "sizes"),
    ("multi-word tokens", multi_word.run_multi_word, "multi_word"),
    ("English, from 32 steps on", lambda answers: scores.run_english(answers, store("models")), ""),
    ("every score under n-gram models", scores.run_grid, ""),
    ("compare with no option", default_compare.run_defaults, "default_compare"),
]
for number, (title, run, part) in enumerate(STEPS, 1):
    print(f"{number} of {len(STEPS)}: {title}", flush=True)
    run(store(part))
