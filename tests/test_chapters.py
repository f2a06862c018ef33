"""What the chapters export (the scores, Algorithm 1, the metrics and the model), and the edits that they suggest."""

import ast
import math
import random
import re
import warnings

import numpy as np
import pytest
import torch
from notebooks import NBS, code_cells, run

import sigbpe
from sigbpe.base.figures import visible as with_marks
from sigbpe.data import example_splits
from sigbpe.gpt import TinyGPT
from sigbpe.learn.fast_merges import STEP, RankedChooser
from sigbpe.learn.first_state import character_state
from sigbpe.learn.merging import new_scratch
from sigbpe.learn.pairs import make_room, pairs_from
from sigbpe.lm.networks import FastTinyGPT
from sigbpe.merge_loop import plain_bpe
from sigbpe.metrics import bits_per_character, perplexity, renyi_efficiency, tokens_per_character, vocabulary_use
from sigbpe.paper import fit_paper
from sigbpe.score import (
    SCORES,
    SignificanceGain,
    checked_scores,
    pmi,
    resolve_score,
    score_name,
    significance_gain,
    z_score,
)


def test_scores_on_cases_worked_by_hand():
    assert z_score(30, 100, 100, 1000) == pytest.approx(20 / math.sqrt(10))
    assert z_score(30, 100, 100, 1000) == pytest.approx(math.sqrt(10) * math.expm1(pmi(30, 100, 100, 1000)))
    assert [significance_gain(16, 20, 20, 100), SignificanceGain()(16, 20, 20, 100)] == pytest.approx([192, 192])
    assert SignificanceGain(alpha=0, use_gain=False, lambda_rare=8)(16, 20, 20, 100) == pytest.approx(6 - 8 / 4)


def test_the_name_of_a_score_holds_its_options():
    assert resolve_score("sigz:alpha=0.5:use_gain=false") == SignificanceGain(0.5, use_gain=False)
    assert score_name(SignificanceGain(alpha=1, use_gain=False)) == "sigz:alpha=1:use_gain=false"


def test_the_formula_of_chapter_2_gives_the_merges_of_sigz(sample):
    by_function, by_name = (sigbpe.train(sample[:50_000], 400, s, preset="paper") for s in (significance_gain, "sigz"))
    assert by_function.merges == by_name.merges


def only_common(c_xy, c_x, c_y, n):
    return np.where(c_xy >= 4, c_xy / c_x, -np.inf)


@pytest.mark.filterwarnings("ignore:the vocabulary has")
@pytest.mark.parametrize("score", [*SCORES, "sigz:alpha=1", only_common])
def test_plain_bpe_gives_the_merges_of_the_paper_preset(score):
    rng, merges = random.Random(0), 0
    for _ in range(30):
        text = "".join(rng.choices("aaab é🙂\n", k=rng.randint(1, 300)))
        size, min_count = rng.randint(6, 30), rng.randint(1, 5)
        tok = sigbpe.train(text, size, score, preset="paper", min_count=min_count)
        assert plain_bpe(text, size, score, min_count=min_count) == [(x.decode(), y.decode()) for x, y in tok.merges]
        merges += len(tok.merges)
    assert merges > 100


@pytest.mark.parametrize("score", SCORES)
def test_the_compiled_loop_keeps_true_bounds_and_scores_few_pairs(sample, score):
    state, _ = character_state(sample[:20_000], min_count=5)
    scratch, step, candidates = new_scratch(state, threads=1), np.empty(1, STEP), 0
    chooser = RankedChooser(state, scratch, SCORES[score], first_wins=True)
    for _ in range(100):
        make_room(state)
        assert chooser(scratch, step)
        ranking, (cells, left, right), counts = chooser.ranking, pairs_from(state, 0), state.symbols["count"]
        own = ranking.candidates[: ranking.counter["candidates"][0]]
        own[0] = 0  # no candidate has this number
        bounds = np.where(own["place"] > 0, ranking.heap["bound"][own["place"]], ranking.waiting[: len(own)])
        number_of_cell = np.zeros(len(state.pairs), int)
        number_of_cell[own["cell"]] = np.arange(len(own))
        owners = np.where(np.maximum(left, right) < state.totals["first_merged"], left, np.maximum(left, right))
        numbers = np.where(state.pairs["is_ranked"][cells], number_of_cell[cells], ranking.groups["number"][owners])
        exact = SCORES[score](state.pairs["count"][cells], counts[left], counts[right], step["n"][0])
        is_live = state.pairs["count"][cells] >= 5
        assert (exact <= bounds[numbers] * (1 + 1e-12))[is_live].all()
        candidates += is_live.sum()
    assert 100 <= ranking.counter["scored"][0] < candidates / 20


def test_the_paper_s_loop_learns_to_count_and_a_seed_repeats_it():
    counting = [np.arange(2000) % 7] * 3
    options = dict(epochs=4, batch=8, lr=1e-2, progress=False, width=16, layers=1, heads=2, block=16)
    run = fit_paper(counting, 7, seed=1, **options)
    assert run["test"]["accuracy"] > 0.99 and run == fit_paper(counting, 7, seed=1, **options)
    with pytest.raises(sigbpe.SigbpeError, match="too short to fill a batch"):
        fit_paper([np.arange(50) % 7] * 3, 7, seed=1, **options)


def test_metrics_on_cases_worked_by_hand():
    assert tokens_per_character([7, 8, 9], "a🐕") == tokens_per_character(np.zeros(3, np.uint16), 2) == 1.5
    assert vocabulary_use([0, 1, 1, 3], 6) == 0.5
    assert [renyi_efficiency(range(4), 16, order) for order in (0, 1, 2.5)] == pytest.approx([0.5] * 3)
    assert renyi_efficiency([0, 0, 1, 2], 4, order=1) == pytest.approx(1.5 / 2)
    assert renyi_efficiency([0, 0, 1, 2], 4, order=2) == pytest.approx(-math.log2(3 / 8) / 2)
    assert perplexity(torch.tensor(math.log(300), requires_grad=True)) == pytest.approx(300)
    assert bits_per_character(np.float32(math.log(4)), 0.5) == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SignificanceGain(alpha=-1), "alpha must be a number from 0"),
        (lambda: resolve_score("zipf"), "choose freq, sigz"),
        (lambda: checked_scores([1.0, np.nan], 2), "NaN"),
        (lambda: plain_bpe(["a", "b"], 10), "takes one str"),
        (lambda: plain_bpe("", 10), "empty"),
        (lambda: plain_bpe("abc", 2), "3 different characters"),
        (lambda: plain_bpe("abc", 10, "zipf"), "unknown score"),
        (lambda: plain_bpe("abc", 10, min_count=0), "min_count"),
        (lambda: plain_bpe("abc", 10, lambda c_xy, *_: c_xy * np.nan, min_count=1), "NaN"),
        (lambda: tokens_per_character("some text", [1, 2]), "flat list"),
        (lambda: tokens_per_character([[1, 2], [3]], "abc"), "flat list"),
        (lambda: tokens_per_character([], ""), "number of characters"),
        (lambda: vocabulary_use([0.5], 6), "whole numbers"),
        (lambda: vocabulary_use([6], 6), "do not fit"),
        (lambda: renyi_efficiency([-1], 6), "do not fit"),
        (lambda: renyi_efficiency([], 6), "no ids"),
        (lambda: perplexity(-2.0), "nll must be"),
        (lambda: bits_per_character(np.ones(3), 0.5), "one finite number"),
        (lambda: bits_per_character(1.0, math.inf), "tpc must be"),
        (lambda: TinyGPT(0), "vocab_size"),
        (lambda: TinyGPT(9, heads=5), "5 does not divide 192"),
        (lambda: TinyGPT(9, dropout=1), "dropout"),
        (lambda: TinyGPT(9, 8, block=4)(torch.zeros(1, 5, dtype=torch.long)), "at most 4 tokens"),
        (lambda: TinyGPT(9, 8)([1, 2]), "tensor of shape"),
        (lambda: TinyGPT(9, 8)(torch.tensor([1, 2])), "tensor of shape"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sigbpe.SigbpeError, match=message):
        call()


def test_the_model_does_not_see_the_future():
    model, ids = TinyGPT(20, 16).eval(), torch.arange(12)[None]
    difference = (model(ids) - model(ids.where(ids != 7, 19))).abs().amax(dim=(0, 2))
    assert (difference[:7] < 1e-5).all() and difference[7] > 1e-5


def test_the_fast_model_has_the_gradients_of_the_plain_one():
    fast, plain = FastTinyGPT(20, 16, block=150, dropout=1e-9), TinyGPT(20, 16, block=150, dropout=0)
    plain.load_state_dict(fast.state_dict())
    ids = torch.randint(20, (2, 150))
    for model in (fast, plain):
        model(ids).square().mean().backward()
    assert all(torch.allclose(a.grad, b.grad, atol=1e-5) for a, b in zip(fast.parameters(), plain.parameters()))


def test_a_seed_gives_the_results_of_release_0_1_0():
    """The stored runs depend on this. The tolerance allows for another CPU's rounding, but not for other dropout."""
    ids = np.arange(3000) ** 2 % 1009 % 23
    shape = {"width": 16, "layers": 2, "heads": 2, "block": 80, "dropout": 0.1}
    run = fit_paper([ids] * 3, 23, 1, epochs=2, batch=16, lr=1e-2, progress=False, device="cpu", **shape)
    assert run["validation_nll_by_epoch"] == pytest.approx([3.185019, 3.129229], abs=1e-5)
    model = sigbpe.train_gpt(ids, 23, recipe=sigbpe.Recipe(steps=4, batch=4, **shape), seed=2, device="cpu")
    assert isinstance(model, TinyGPT)
    assert model(torch.tensor([[1, 2, 3]]))[0, -1, :3].tolist() == pytest.approx(
        [0.48283, 0.106524, 0.527652], abs=1e-4
    )


@pytest.fixture
def offline_texts(monkeypatch):
    monkeypatch.delenv("SIGBPE_WIKITEXT", raising=False)
    return example_splits()


def test_the_offline_example_text_is_prose(offline_texts):
    assert sigbpe.train(offline_texts.train, 200, "sigz", preset="paper").merges[0] == (b"t", b"h")
    assert min(map(len, offline_texts)) > 10_000


@pytest.fixture
def read(tmp_path):
    """Runs a whole chapter as a reader without WikiText does, and returns what it printed. A warning is an error."""

    def read(number, *edits, folder=tmp_path, then=()):
        [path] = NBS.glob(f"0{number}_*.ipynb")
        sources = code_cells(path)
        for old, new in edits:
            assert sum(source.count(old) for source in sources) == 1, old
            sources = [source.replace(old, new) for source in sources]
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            return "".join(run([*sources, *then], folder, with_data=False))

    threads = torch.get_num_threads()
    yield read
    torch.set_num_threads(threads)  # chapter 4 changes it


SHORTER_1 = ("texts.train[:50_000]", "texts.train[:10_000]")
SHORTER_3 = ("example_text()[:40_000], 400", "example_text()[:10_000], 150")
SHORTER_4 = ("STEPS = 600", "STEPS = 150")


def test_the_loop_of_chapter_1_gives_the_merges_of_the_library(read, offline_texts):
    printed = read(1, SHORTER_1, then=["print(merges, learned[:150], sep='\\n')"])
    by_hand, learned = map(ast.literal_eval, printed.splitlines()[-2:])
    merges = sigbpe.train(offline_texts.train[:10_000], 250, "freq", preset="paper").merges[:150]
    assert by_hand == [("a", "n"), ("b", "an"), ("an", "a")]
    assert learned == [(left.decode(), right.decode()) for left, right in merges]


def test_an_edit_of_the_counting_changes_the_merges_of_chapter_1(read):
    edit = ("Counter(zip(sequence, sequence[1:]))", "Counter(p for p in zip(sequence, sequence[1:]) if p[1][0] != ' ')")
    first_merges = re.search("first merges:(.*)", read(1, SHORTER_1, edit))[1].split()
    assert len(first_merges) == 10 and not any("␣" in token[1:] for token in first_merges)


def test_an_edit_of_the_score_changes_the_merges_of_chapter_2(read, offline_texts):
    def first_merges(score):
        tok = sigbpe.train(offline_texts.train, 600, score, preset="paper")
        return " ".join(with_marks((left + right).decode()) for left, right in tok.merges[:10])

    def without_the_root(c_xy, c_x, c_y, n):
        expected = c_x * c_y / n
        return c_xy**1.25 * (c_xy - expected) / (expected + 1e-9)

    printed = read(2, ("/ np.sqrt(expected + epsilon)", "/ (expected + epsilon)"))
    assert first_merges(without_the_root) != first_merges("sigz")
    assert f"frequency: {first_merges('freq')}\nour score: {first_merges(without_the_root)}\n" in printed


# Small alphabets make the hard cases common: runs such as aaaa, ties, negative scores and tokens that disappear.
HEAP_ON_RANDOM_TEXTS = """
import random

rng, compared = random.Random(0), 0
for name in ("freq", "sigz", "pmi", "likelihood") * 15:
    short = "".join(rng.choices("aaab c", k=rng.randint(50, 600)))
    found = [step.winner for step in heap_bpe(short, 12, SCORES[name], slack=rng.choice([0.001, 0.05, 0.5]))]
    assert found == plain_bpe(short, 12, name)
    compared += len(found)
assert compared > 300
"""


def test_the_heap_of_chapter_3_gives_the_plain_merges_from_few_scores(read):
    few_scores = "assert np.mean(scored) < 10 and 2 * np.mean(scored) + np.mean(bounded) < np.mean(candidates) / 10"
    assert "merges; the same as those of train: True" in read(3, then=[few_scores, HEAP_ON_RANDOM_TEXTS])


def test_the_heap_of_chapter_3_goes_wrong_when_its_floors_are_not_kept(read):
    edit = ("if count < floors.get(token, np.inf)", "if token not in floors")
    assert "merges; the same as those of train: False" in read(3, SHORTER_3, edit)


def test_the_table_of_chapter_3_shows_small_scores(read):
    printed = read(3, SHORTER_3, ('SCORES["sigz"]', "lambda c_xy, c_x, c_y, n: c_xy / n"))
    rows = printed.split("bound      score\n")[1].splitlines()[:6]
    assert all(0 < float(row.split()[1]) < 1 for row in rows)


@pytest.mark.slow
@pytest.mark.parametrize("has_records", [True, False])
def test_chapter_7_says_what_it_leaves_out(read, tmp_path, has_records):
    printed = read(7, folder=NBS if has_records else tmp_path)
    assert ("Left out" in printed, "largest gap" in printed) == (not has_records, has_records)


SUGGESTED_EDITS = {  # those under "Things to try" that no test above makes, each with its chapter
    "another word": (1, ('example = "banana bandana"', 'example = "mississippi"')),
    "the tenth pair": (1, ("most_common(1)[0]", "most_common(10)[-1]")),
    "no gain": (2, ("use_gain: bool = True,\n", "use_gain: bool = False,\n")),
    "three times chance": (2, ("return c_x * c_y / n", "return 3 * c_x * c_y / n")),
    "much slack": (3, ("heap_bpe(text, size, score)", "heap_bpe(text, size, score, slack=0.5)")),
    "little slack": (3, ("heap_bpe(text, size, score)", "heap_bpe(text, size, score, slack=0.001)")),
    "pmi in the heap": (3, ('SCORES["sigz"]', 'SCORES["pmi"]')),
    "no mask": (4, SHORTER_4, ("is_causal=True", "is_causal=False"), ("temperature=0.7", "temperature=0.1")),
    "dropout": (4, SHORTER_4, ("dropout=0)", "dropout=0.1)"), ("temperature=0.7", "temperature=2")),
    "pmi and trigrams": (
        5,
        ('["freq", "sigz"]', '["freq", "sigz", "pmi"]'),
        ('"bigram"))', '"bigram"), (3, "trigram"))'),
    ),
    "the training text": (
        5,
        ("encode_to_numpy(texts.validation)", "encode_to_numpy(texts.train)"),
        ("(held_out, texts.validation)", "(held_out, texts.train)"),
    ),
    "few ids": (6, ("IDS = 4000", "IDS = 1000")),
    "many ids": (6, ("IDS = 4000", "IDS = 8000")),
    "spaces as letters": (6, ('("Without spaces", "")', '("Without spaces", ""), ("Spaces as letters", "ʘ")')),
    "small batches": (7, ('"batch": 64', '"batch": 8'), ("SEED = 1", "SEED = 2")),
    "sgd": (7, ("torch.optim.AdamW", "torch.optim.SGD")),
}


@pytest.mark.slow
@pytest.mark.parametrize("edit", SUGGESTED_EDITS)
def test_a_chapter_and_its_checks_run_after_a_suggested_edit(read, edit):
    read(*SUGGESTED_EDITS[edit])
