"""The code beside the study."""

import sys
from pathlib import Path

import pytest

import sigbpe
from sigbpe.text.holdout import hold_out

RESULTS = Path(__file__).parent.parent / "nbs" / "results"
sys.path.insert(0, str(RESULTS))
from study import design, scores, texts  # noqa: E402


def test_a_cell_measures_what_compare_measures(sample):
    text = hold_out([sample])
    found = design.Cell({"tokenizer": "freq"}, sigbpe.train(text.train, 600, "freq"), text).description().compute()
    [freq, _] = scores._figures(sample, vocab_size=600, model="trigram")["candidates"]
    for model, bits in found["bits"].items():
        assert sum(bits) / sum(found["characters"]) == pytest.approx(freq["models"][model]["bpc"], abs=1e-5)


def test_only_the_translated_paragraphs_of_the_handbook_are_kept():
    page = (
        '<h1>目次</h1><div class="para">\n <code>apt</code> を使います。</div><div class="para">Still in English.</div>'
    )
    assert texts._translated_paragraphs(page) == ["apt を使います。\n"]


def test_the_stored_runs_of_the_study_are_still_found(languages):
    """A run's key holds a hash of its ids, so this covers reading, the hold-out, training and encoding."""
    cells = design.follow_up_cells()
    runs = [cell.description() for cell in cells] + [cells[1].network(design.FOLLOW_UP_RECIPE, seed=1)]
    assert {run.key for run in runs} <= {path.stem for path in (RESULTS / "records" / "study" / "design").iterdir()}
