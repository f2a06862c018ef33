"""Splitting and counting, against the regex module, tokenizers and plain Python."""

import json
import pickle
import random
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
import regex

from sigbpe import PieceCounts, SigbpeError, count
from sigbpe.split.patterns import (
    PATTERNS,
    SUPERWORD_PATTERN,
    Matcher,
    last_cut,
    marks_as_letters,
    matcher_for,
    matchers_for,
)
from sigbpe.split.piece_counter import PieceCounter, condensed
from sigbpe.split.pieces import PieceTable, pack
from sigbpe.split.splitter import MORE, Pipeline, Segmenter, Splitter, flags_that_matter, resolve_split
from sigbpe.split.steps import Normalize, Prefix, Replace, Split, step_from_list

DEEPSEEK = (
    r"\p{N}{1,3}",
    "[一-龥\u3040-ゟ゠-ヿ]+",
    "[!\"#$%&'()*+,\\-./:;<=>?@\\[\\\\\\]^_`{|}~][A-Za-z]+|[^\r\n\\p{L}\\p{P}\\p{S}]?[\\p{L}\\p{M}]+"
    "| ?[\\p{P}\\p{S}]+[\r\n]*|\\s*[\r\n]+|\\s+(?!\\S)|\\s+",
)
CHAINS = {name: (pattern,) for name, pattern in PATTERNS.items()} | {
    "deepseek": DEEPSEEK,
    "digits and gpt2": (r"\p{N}", PATTERNS["gpt2"]),
    "superwords": (SUPERWORD_PATTERN,),
    "mostly gaps": (r"\p{N}{1,3}| ?[^\s\p{L}\p{N}]{2,}[\r\n/]*| +(?!\S)",),
}
CHAINS |= {f"{name} with marks": tuple(map(marks_as_letters, CHAINS[name])) for name in ("qwen2", "digits and gpt2")}
ALPHABET = [*"''sSdDmMtTlLvVrReE    \t\r\n\n\0\x0b\x1c\x85\xa0\u2028ſKǅʰ1234./-$\u0301\u093f中あ・\u3040é🙂"]


def random_texts(number, alphabet=ALPHABET, longest=25):
    rng = random.Random(2)
    return ["".join(rng.choices(alphabet, k=rng.randrange(longest))) for _ in range(number)]


def our_pieces(chain, texts):
    pieces = pack([text.encode() for text in texts])
    for matcher in matchers_for(chain):
        pieces = matcher.split(pieces)
    return [piece.decode() for piece in pieces.tolist()]


def regex_pieces(chain, texts):
    for pattern in map(regex.compile, chain):
        cuts = [sorted({0, len(text), *(at for m in pattern.finditer(text) for at in m.span())}) for text in texts]
        texts = [text[start:end] for text, found in zip(texts, cuts) for start, end in pairwise(found)]
    return texts


def hf_pieces(chain, texts):
    from tokenizers import Regex, pre_tokenizers

    splits = pre_tokenizers.Sequence([pre_tokenizers.Split(Regex(pattern), "isolated") for pattern in chain])
    return [piece for text in texts for piece, _ in splits.pre_tokenize_str(text)]


@pytest.mark.parametrize("name", CHAINS)
def test_known_splits_are_one_table_that_agrees_with_both_engines(name):
    chain, texts = CHAINS[name], random_texts(3000)
    [matcher] = matchers_for(chain)
    assert matcher.automaton and matcher.covers_all == (name not in ("deepseek", "mostly gaps"))
    assert our_pieces(chain, texts) == regex_pieces(chain, texts) == hf_pieces(chain, texts)


def test_every_code_point_has_the_category_that_tokenizers_gives_it():
    """The pattern cuts wherever the category changes. The planes left out are unassigned or private."""
    names = "Lu Ll Lt Lm Lo Mn Mc Me Nd Nl No Pc Pd Ps Pe Pi Pf Po Sm Sc Sk So Zs Cc Cf Cn".split()  # noqa: SIM905
    patterns = ["|".join(rf"\p{{{name}}}+" for name in names), r"\s+|\d+|\p{Han}+|\p{L}+|\p{M}+|\p{P}+"]
    codes = [*range(0xD800), *range(0xE000, 0x34000), *range(0xE0000, 0xE1000)]
    texts = ["".join(map(chr, codes[at : at + 501])) for at in range(0, len(codes), 500)]
    for pattern in patterns:
        assert matcher_for(pattern).automaton
        assert our_pieces([pattern], texts) == hf_pieces([pattern], texts)


@pytest.mark.parametrize("pattern", [PATTERNS["llama3"], r"(?<!x)\p{L}+|'s", r"\w+"])
def test_letters_newer_than_our_table_are_not_letters(pattern):
    """U+0558 and U+088F came after Unicode 16, and U+1C89 with it. The second pattern is run by regex."""
    texts = ["a\u0558's", "a\u088f's", "a\u1c89's"]
    assert our_pieces([pattern], texts) == hf_pieces([pattern], texts)
    assert our_pieces([pattern], texts)[0] == "a"


def random_pattern(rng, depth=0):
    def atom():
        if depth < 2 and rng.random() < 0.25:
            return f"({rng.choice(['', '?:', '?i:', '?>'])}{random_pattern(rng, depth + 1)})"
        return rng.choice(["a", "b", "c", " ", "é", ".", "[ab]", "[^a]", r"\s", r"\S", r"\p{Lu}", "[a-c\\-]", r"\x61"])

    def part():
        if rng.random() < 0.12:
            return rng.choice(["(?=a)", "(?!b)", r"(?!\S)", r"\Z", r"(?=c|\Z)"])
        repeat = rng.choice(["", "", "", "?", "*", "+", "{2}", "{1,3}", "{2,}"])
        return atom() + repeat + (rng.choice(["", "", "", "?", "+"]) if repeat else "")

    return "|".join("".join(part() for _ in range(rng.randint(1, 3))) for _ in range(rng.randint(1, 3)))


def assert_cuts_are_safe(chain, texts):
    first, halves = matchers_for(chain)[0], []
    for text in texts:
        start, end = len(text) // 4, len(text) * 3 // 4
        cut = last_cut(first, text, start, end)
        halves += [text[:cut], text[cut:]] if cut > start else [text]
    assert our_pieces(chain, halves) == our_pieces(chain, texts), chain
    return len(halves) - len(texts)


@pytest.mark.parametrize("rounds", [40, pytest.param(200, marks=pytest.mark.slow)])
def test_random_patterns(rounds):
    rng, texts, compiled = random.Random(0), random_texts(150, "aaabbc  A-é\n", 14), 0
    for _ in range(rounds):
        pattern = random_pattern(rng)
        chain = (*rng.sample(["a+", "[bc]{1,2}", " ", "ab"], rng.choice([0, 0, 1, 2])), pattern)
        assert our_pieces(chain, texts) == regex_pieces(chain, texts), chain
        assert_cuts_are_safe(chain, texts)
        found, is_match = matcher_for(pattern).find(pack([text.encode() for text in texts]))
        matches = [match[0].encode() for text in texts for match in regex.finditer(pattern, text) if match[0]]
        assert [piece for piece, matched in zip(found.tolist(), is_match) if matched] == matches, pattern
        compiled += matcher_for(pattern).automaton is not None
    assert compiled > rounds // 4


@pytest.mark.parametrize("name", CHAINS)
def test_streams_are_cut_often_and_safely(name):
    assert assert_cuts_are_safe(CHAINS[name], random_texts(3000, longest=60)) > 1500


@pytest.mark.parametrize("name", ["gpt2", "o200k", "deepseek"])
def test_matching_stays_inside_arbitrary_bytes(name):
    rng = random.Random(3)
    texts = pack([bytes(rng.choices(b"' \n\x80\xc5\xe0\xf0\xf7\xffa1", k=rng.randint(0, 6))) for _ in range(30_000)])
    bounds = matchers_for(CHAINS[name])[0].split(texts).bounds
    assert (np.diff(bounds) > 0).all() and np.isin(texts.bounds, bounds).all() and bounds[-1] == len(texts.data)


def test_matchers_can_be_pickled():
    texts = pack(["x12345 中文abc".encode()])
    for matcher in (*matchers_for(DEEPSEEK), matcher_for(r"\bx")):
        assert pickle.loads(pickle.dumps(matcher)).split(texts).tolist() == matcher.split(texts).tolist()


@pytest.mark.parametrize(
    "name, model",
    [
        ("llama3", "llama3_1"),
        pytest.param("qwen2", "qwen3", marks=pytest.mark.slow),
        pytest.param("o200k", "gptoss", marks=pytest.mark.slow),
    ],
)
def test_named_splits_have_the_models_own_spelling(models, name, model):
    stored = json.loads((models / model / "tokenizer.json").read_bytes())
    assert stored["pre_tokenizer"]["pretokenizers"][0]["pattern"]["Regex"] == PATTERNS[name]


@pytest.mark.parametrize("pattern", ["(", "(a{9999}){9999}", "(?r)a", pytest.param("a|" * 6000, id="long")])
def test_unusable_patterns(pattern):
    with pytest.raises(SigbpeError, match="split pattern"):
        Matcher(pattern)


@pytest.mark.parametrize("texts", [[b"a" * 100 + b"b"], [b"a" * 24 + b"b"] * 40_000])
def test_backtracking_is_refused_however_the_text_is_divided(texts, monkeypatch):
    monkeypatch.setattr("sigbpe.split.patterns._SPARE_SECONDS", 0.1)
    monkeypatch.setattr("sigbpe.split.patterns._SECONDS_PER_CHARACTER", 0)
    with pytest.raises(SigbpeError, match="backtracks too much"):
        Matcher("(a|aa)+$|.").split(pack(texts))


def test_what_cannot_be_compiled_is_left_to_regex():
    patterns = [r"(?<=a)b", r"(a)\1", r"\bx", "a*", "a$", "[[:alpha:]]", "(?i:é)", "(?:ab)++", "(?:a){e<=1}", "a*b|a"]
    assert [pattern for pattern in patterns if matcher_for(pattern).automaton] == []
    assert len(matchers_for(["ab", "a"])) == 2


def test_marks_are_added_wherever_a_pattern_names_letters_without_them():
    assert marks_as_letters(PATTERNS["o200k"]) == PATTERNS["o200k"]
    assert marks_as_letters(r" ?\p{L}+|[^\s\p{L}]|\P{L}") == r" ?[\p{L}\p{M}]+|[^\s\p{L}\p{M}]|[^\p{L}\p{M}]"


def test_an_unknown_split_or_step_is_refused():
    with pytest.raises(SigbpeError, match="unknown split"):
        resolve_split("gpt-2")
    with pytest.raises(SigbpeError, match="Lowercase"):
        step_from_list(["Lowercase"])


def test_the_mark_normalized_is_kept_only_where_names_can_overlap():
    marked = {"<tool>": ("normalized",)}
    assert flags_that_matter(["<tool>", "<s>"], marked, normalizes=False) == {}
    assert flags_that_matter(["<tool>", ">>"], marked, normalizes=False) == marked


def pieces_and_names(segmenter, blocks):
    found = []
    for batch in segmenter.batches([blocks]):
        for text, then in batch:
            found += segmenter.splitter.split([text]).tolist() + [then] * (then != MORE)
    return found


FLAGS = (("<s>", ("lstrip", "rstrip")), ("a a", ("normalized",)))
STREAMED = {
    "no split": None,
    "one pattern": PATTERNS["words"],
    "normalized": Pipeline((Normalize("NFC"),), (Split(r"\p{N}"), Split(PATTERNS["gpt2"]))),
    "options": Pipeline((Prefix(" ", "always"), Replace("▁", " ")), (Split(" *[^ ]+| +"),), FLAGS),
    "prefix": Pipeline((), (Prefix(" ", "first"), Split(PATTERNS["gpt2"]))),
}


@pytest.mark.parametrize("name", STREAMED)
def test_a_stream_gives_the_same_pieces_however_its_blocks_fall(name):
    text = "".join(random.Random(0).choices([*"aaasle''    \n1.中🙂" * 3, "\u0301", "▁", "<s>"], k=3000))
    segmenter = Segmenter(Splitter(STREAMED[name]), {"<s>": 7, "<s>s": 8, "a a": 9})
    for size in (1, 3, 7, 100):
        blocks = [text[at : at + size] for at in range(0, len(text), size)]
        assert pieces_and_names(segmenter, blocks) == pieces_and_names(segmenter, [text])
    assert len(list(segmenter.chunks(blocks))) > len(blocks) // 2


def test_a_block_may_end_anywhere_near_a_special_token():
    segmenter, text = Segmenter(Splitter(PATTERNS["words"]), {"<s>": 7}), "x<s>\n \n <s>y" * 5
    for at in range(len(text)):
        assert pieces_and_names(segmenter, [text[:at], text[at:]]) == pieces_and_names(segmenter, [text])


def test_pieces_are_numbered_and_counted_as_by_a_dict():
    """Short and long pieces of the bytes 0 and 1 are the likeliest to be confused."""
    rng, seen, counter = np.random.default_rng(0), {}, PieceCounter()
    strings = [(rng.random(length) < 0.2).tobytes() for length in rng.integers(1, 40, 70_000)]
    assert PieceTable().number(pack(strings)).tolist() == [seen.setdefault(string, len(seen)) for string in strings]
    lots = list(condensed(pack(strings)))
    for distinct, counts in lots:
        counter.add(distinct, counts)
    assert len(lots) > 1
    assert list(zip(counter.table.pieces().tolist(), counter.counts.tolist())) == list(Counter(strings).items())


def test_a_capped_counter_keeps_the_commonest_pieces():
    counter = PieceCounter(cap=2)
    counter.add(pack([b"a", b"b", b"c", b"a", b"d"]), np.array([1, 1, 5, 1, 1]))
    assert (counter.table.pieces().tolist(), counter.counts.tolist(), counter.dropped) == ([b"a", b"c"], [2, 5], 2)


def test_saved_counts_add_up_to_the_counts_of_the_whole(tmp_path):
    count("one fish<s>two fish", special_tokens=["<s>"]).save(tmp_path / "first.counts")
    first = PieceCounts.load(tmp_path / "first.counts")
    total = first + count("red fish", special_tokens=["<s>"])
    assert total.to_dict() == {b"one": 1, b" fish": 3, b"two": 1, b"red": 1}
    with pytest.raises(SigbpeError, match="cannot be added"):
        first + count("blue fish", special_tokens=["<s>"], split="gpt2")
