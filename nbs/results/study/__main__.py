"""Compute every run of the study that `recomputed/study` lacks. `make study` calls this."""

from pathlib import Path

from sigbpe.lm.runs import RunStore
from study import default_compare, experiment, follow_up, recipe_check, scores

folder = Path(__file__).parent.parent / "recomputed" / "study"
answers, models, cells = (RunStore(folder / part, "make study") for part in ("", "models", "cells"))
print("1 of 6: the chosen recipe on six texts", flush=True)
recipe_check.run_check(cells)
print("2 of 6: the experiment", flush=True)
experiment.run_scores(cells)
experiment.run_first_russian(RunStore(folder / "first_russian", "make study"))
print("3 of 6: the follow-up on Japanese", flush=True)
follow_up.run_follow_up(cells)
print("4 of 6: English, from 32 steps on", flush=True)
scores.run_english(answers, models)
print("5 of 6: every score under n-gram models", flush=True)
scores.run_grid(answers)
print("6 of 6: compare with no option", flush=True)
default_compare.run_defaults(RunStore(folder / "default_compare", "make study"))
