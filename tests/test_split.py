"""The compiled scanners against the regex module."""

import random

import numpy as np
import pytest
import regex

from sigbpe import SigbpeError
from sigbpe.pretokenize import scanners
from sigbpe.pretokenize.patterns import PATTERNS
from sigbpe.pretokenize.pieces import pack
from sigbpe.pretokenize.splitter import Splitter

EVERY_CHARACTER = [chr(code) for code in range(0x110000) if not 0xD800 <= code < 0xE000]


def assert_same_pieces(pattern, texts):
    expected = [len(piece.encode()) for text in texts for piece in regex.findall(pattern, text)]
    assert np.array_equal(np.diff(Splitter(pattern).split(texts).bounds), expected)


@pytest.mark.parametrize("name", PATTERNS)
def test_every_code_point(name):
    """This setting is cut differently for each kind of character, and for a contraction."""
    assert_same_pieces(PATTERNS[name], ["".join(f"a'{c}a{c}{c}1" for c in EVERY_CHARACTER)])


@pytest.mark.parametrize("name", PATTERNS)
def test_random_strings(name):
    rng = random.Random(2)
    alphabet = [*"''sSdDmMtTlLvVrReE   \t\r\n\n\0\x0b\x1c\x85\xa0\u2028ſK123.-\u0301\u093f"]
    texts = [
        "".join(rng.choices(alphabet + rng.sample(EVERY_CHARACTER, 3), k=rng.randrange(25))) for _ in range(20_000)
    ]
    assert_same_pieces(PATTERNS[name], texts)


@pytest.mark.parametrize("scanner", range(3))
def test_scanners_stay_inside_arbitrary_bytes(scanner):
    rng = random.Random(3)
    segments = pack([bytes(rng.choices(b"' \n\x80\xc5\xe0\xf0\xf7\xffa1", k=rng.randint(1, 6))) for _ in range(50_000)])
    bounds = np.zeros(len(segments.data) + 1, np.int64)
    bounds = bounds[: 1 + scanners._scan(segments, scanners._kinds(True), scanner, bounds)]
    assert (np.diff(bounds) > 0).all() and np.isin(segments.bounds, bounds).all() and bounds[-1] == len(segments.data)


@pytest.mark.parametrize("pattern", ["(", "(a{9999}){9999}", "(?r)a", "a|" * 6000])
def test_unusable_patterns(pattern):
    with pytest.raises(SigbpeError, match="split pattern"):
        Splitter(pattern)
