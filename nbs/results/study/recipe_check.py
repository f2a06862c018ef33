"""A check of the recipe that `compare` chooses, on six texts that played no part in tuning it.

Each text gets the baseline of a default comparison: `freq` with 1,000 ids. One network is trained with the chosen
recipe, and one with `Recipe()`. The Thai news is added as a hard case. It is the shortest text, and unlike the six it
was used in tuning.
"""

from sigbpe.lm.runs import RunStore
from sigbpe.recipe import Recipe
from sigbpe.text.holdout import hold_out
from sigbpe.training import train
from study.cells import Cell
from study.texts import language_text

LANGUAGES = {"de": "German", "fi": "Finnish", "hi": "Hindi", "ja": "Japanese", "ru": "Russian", "zh": "Chinese"}
HARD_CASE = {"th": "Thai"}


def cell_of(code: str) -> Cell:
    text = hold_out(language_text("SIGBPE_PARALLEL" if code in HARD_CASE else "SIGBPE_LANGUAGES", code))
    return Cell({"experiment": "recipe", "text": code}, train(text.train, 1000, "freq", progress=False), text)


def run_check(store: RunStore) -> None:
    "Compute the runs of the check that `store` lacks."
    cells = [cell_of(code) for code in LANGUAGES | HARD_CASE]
    chosen = [cell.network(cell.chosen_recipe(), seed=1) for cell in cells]
    plain = [cell.network(Recipe(), seed=1) for cell in cells]
    store.run([*(cell.description() for cell in cells), *chosen, *plain], progress=True)
