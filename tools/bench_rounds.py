"""The order in which the jobs of a benchmark run, and what is stored of their runs."""

from collections.abc import Iterator, Sequence
from typing import Any

Figures = dict[str, Any]
EACH_ROUND = ("seconds", "process_seconds", "peak_mb")


def in_turns(names: Sequence[str], rounds: int) -> Iterator[str]:
    """Each name once a round. Every second round goes backwards, so that no job always follows the same one."""
    for number in range(rounds):
        yield from reversed(names) if number % 2 else names


def summary(runs: list[Figures]) -> Figures:
    """A job's median run. Under `rounds` it also has the times and the memory of every run, in their order."""
    median = sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]
    return median | {"rounds": {key: [round(run[key], 6) for run in runs] for key in EACH_ROUND if key in median}}
