"""The code beside the study."""

import sys
from pathlib import Path

import pytest

import sigbpe
from sigbpe.text.holdout import hold_out

sys.path.insert(0, str(Path(__file__).parent.parent / "nbs" / "results"))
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
