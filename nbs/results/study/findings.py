"""What the stored runs say. The study's page and the README both read them through this module."""

from functools import cache
from pathlib import Path
from typing import Any

from sigbpe.base.figures import BLUE, ORANGE, chart
from sigbpe.lm.intervals import Interval
from sigbpe.lm.runs import Record, RunStore
from study.cells import Measured

RECORDS = Path(__file__).parent.parent / "records" / "study"

# The texts of `experiment.py` and `cause.py`, by whether the split cuts them between words.
CUT = {
    "English": ("English", "as written"),
    "Russian": ("Russian", "as written"),
    "Japanese, cut into words": ("Japanese", "boundaries given"),
}
UNCUT = {
    "English without spaces": ("English", "without spaces"),
    "Russian without spaces": ("Russian", "without spaces"),
    "Japanese": ("Japanese", "as written"),
    "Khmer": ("Khmer", "as written"),
}


@cache
def stored(part: str = "") -> list[Record]:
    return RunStore(RECORDS / part).records()


def tokenizers_of(part: str, **settings: Any) -> dict[str, Measured]:
    "The cells that have these `settings`, by the name of their tokenizer."
    own = [record for record in stored(part) if settings.items() <= record["settings"].items()]
    names = {record["settings"]["tokenizer"] for record in own}
    return {name: Measured(own, tokenizer=name) for name in sorted(names)}


def tokenizers_on(text: str, form: str) -> dict[str, Measured]:
    "The same for one form of a text. The experiment has the texts as they are written, and `cause.py` has the rest."
    written = tokenizers_of("cells", text=text) if form == "as written" else {}
    return tokenizers_of("cause", text=text, form=form) | written


def sigz_change(tokenizers: dict[str, Measured], model: str = "gpt", baseline: str = "freq") -> Interval:
    return tokenizers["sigz"].against(tokenizers[baseline], model)


def in_percent(difference: dict[str, float]) -> Interval:
    "One difference of a stored comparison, in percent of the baseline's BPC."
    scale = difference["percent"] / difference["delta"]
    return Interval(*(scale * difference[end] for end in Interval._fields))


def outcome(interval: Interval) -> str:
    return "better" if interval.high < 0 else "worse" if interval.low > 0 else "level"


def bracketed(interval: Interval) -> str:
    return "{:+.2f}% ({:+.2f} to {:+.2f})".format(*interval)


def plot_the_rule() -> None:
    "The change in bits under the network on each text, with its interval."
    axes = chart("sigz against freq, % of BPC", "", height=3.2)
    for texts, colour, label in (
        (CUT, BLUE, "the split cuts between words"),
        (UNCUT, ORANGE, "the score must find the words"),
    ):
        changes = [sigz_change(tokenizers_on(*text)) for text in texts.values()]
        margins = [change.high - change.delta for change in changes]
        axes.errorbar([change.delta for change in changes], [*texts], xerr=margins, fmt="o", color=colour, label=label)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.margins(y=0.1)
    axes.invert_yaxis()
    axes.figure.legend(loc="outside upper right", frameon=False)
