"""A check of the recipe that `compare` chooses, on six texts that played no part in tuning it.

Each text gets `freq` with 1,000 ids, and without whole characters. One network is trained with the chosen recipe, and
one with `Recipe()`. The Thai news is added as a hard case. It is the shortest text, and unlike the six it was used in
tuning. It is tried with whole characters too, which leave the network still fewer tokens to learn from.
"""

from typing import NamedTuple

from sigbpe.lm.recipe import Recipe
from sigbpe.lm.runs import RunStore
from sigbpe.text.sampling import hold_out
from sigbpe.training import train
from study.cells import STUDY_OPTIONS, Cell
from study.texts import language_text

LANGUAGES = {"de": "German", "fi": "Finnish", "hi": "Hindi", "ja": "Japanese", "ru": "Russian", "zh": "Chinese"}


class Case(NamedTuple):
    "One row of the check."

    title: str
    variable: str  # the environment variable that names the text's folder
    code: str
    whole_characters: bool = False


CASES = {code: Case(language, "SIGBPE_LANGUAGES", code) for code, language in LANGUAGES.items()} | {
    "th": Case("Thai", "SIGBPE_PARALLEL", "th"),
    "th, whole": Case("Thai, whole characters", "SIGBPE_PARALLEL", "th", whole_characters=True),
}


def cell_of(name: str) -> Cell:
    "The cell for a key of `CASES`."
    case = CASES[name]
    text = hold_out(language_text(case.variable, case.code))
    tokenizer = train(text.train, 1000, "freq", whole_characters=case.whole_characters, **STUDY_OPTIONS)
    return Cell({"experiment": "recipe", "text": name}, tokenizer, text)


def run_check(store: RunStore) -> None:
    "Compute the runs of the check that `store` lacks."
    cells = [cell_of(name) for name in CASES]
    chosen = [cell.network(cell.chosen_recipe(), seed=1) for cell in cells]
    plain = [cell.network(Recipe(), seed=1) for cell in cells]
    store.run([*(cell.description() for cell in cells), *chosen, *plain], progress=True)
