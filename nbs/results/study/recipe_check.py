"""A check of the recipe that `compare` chooses, on six texts that played no part in tuning it.

Each text gets the baseline of a default comparison: `freq` with 1,000 ids. One network is trained with the chosen
recipe, and one with `Recipe()`. The Thai news is added as a hard case. It is the shortest text, and unlike the six it
was used in tuning. It is tried with whole characters too, which leave the network still fewer tokens to learn from.
"""

from sigbpe.lm.runs import RunStore
from sigbpe.recipe import Recipe
from sigbpe.text.holdout import hold_out
from sigbpe.training import train
from study.cells import Cell
from study.texts import language_text

LANGUAGES = {"de": "German", "fi": "Finnish", "hi": "Hindi", "ja": "Japanese", "ru": "Russian", "zh": "Chinese"}
HARD_CASES = {"th": "Thai", "th, whole": "Thai, whole characters"}


def cell_of(name: str) -> Cell:
    "The cell for a key of `LANGUAGES` or of `HARD_CASES`."
    folder, code = ("SIGBPE_LANGUAGES", name) if name in LANGUAGES else ("SIGBPE_PARALLEL", "th")
    text = hold_out(language_text(folder, code))
    tokenizer = train(text.train, 1000, "freq", whole_characters=name == "th, whole", progress=False)
    return Cell({"experiment": "recipe", "text": name}, tokenizer, text)


def run_check(store: RunStore) -> None:
    "Compute the runs of the check that `store` lacks."
    cells = [cell_of(name) for name in LANGUAGES | HARD_CASES]
    chosen = [cell.network(cell.chosen_recipe(), seed=1) for cell in cells]
    plain = [cell.network(Recipe(), seed=1) for cell in cells]
    store.run([*(cell.description() for cell in cells), *chosen, *plain], progress=True)
