"""The public names that the chapters export: Algorithm 1, the metrics and the model."""

import math
import os
import random
from unittest import mock

import numpy as np
import pytest
import torch
from notebooks import NBS, run, visible_cells_and_checks

import sigbpe
from sigbpe.base.figures import visible as with_marks
from sigbpe.data import example_splits, example_text
from sigbpe.gpt import TinyGPT
from sigbpe.learn.fast_merges import BoundedChooser
from sigbpe.learn.pairs import NO_PAIR, character_state, merge_pair, with_room
from sigbpe.lm.networks import FastTinyGPT
from sigbpe.merge_loop import plain_bpe
from sigbpe.metrics import bits_per_character, perplexity, renyi_efficiency, tokens_per_character, vocabulary_use
from sigbpe.paper import fit_paper
from sigbpe.score import SCORES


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
    chooser, chosen, scored, candidates = BoundedChooser(state, SCORES[score], first_wins=True), NO_PAIR, 0, 0
    for _ in range(100):
        chosen, _ = chooser(state, chosen)
        ranking = chooser.ranking_for(state)
        heap = ranking.heap[1 : ranking.counter["pairs"][0]]
        heap = heap[state.pairs["count"][heap["pair"]] >= 5]
        pairs, counts = state.pairs[heap["pair"]], state.symbols["count"]
        exact = SCORES[score](
            pairs["count"], counts[pairs["left"]], counts[pairs["right"]], state.totals["tokens"][0] - 1
        )
        assert (exact <= heap["bound"] * (1 + 1e-12)).all()
        scored, candidates = scored + ranking.counter["scored"][0], candidates + len(heap)
        merge_pair(state, chosen)
        state = with_room(state)
    assert 100 <= scored < candidates / 20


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
        (lambda: TinyGPT(9, heads=5), "must divide"),
        (lambda: TinyGPT(9, dropout=1), "dropout"),
        (lambda: TinyGPT(9, 8, block=4)(torch.zeros(1, 5, dtype=torch.long)), "at most 4 tokens"),
        (lambda: TinyGPT(9, 8)([1, 2]), "tensor of shape"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sigbpe.SigbpeError, match=message):
        call()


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


def test_the_offline_example_text_is_prose(monkeypatch):
    monkeypatch.delenv("SIGBPE_WIKITEXT", raising=False)
    texts = example_splits()
    assert sigbpe.train(texts.train, 200, "sigz", preset="paper").merges[0] == (b"t", b"h")
    assert min(map(len, texts)) > 10_000


def printed_after_edit(chapter, old, new, marker):
    """What the cell with `marker` prints after a reader's edit. Every visible cell must still run."""
    visible, _ = visible_cells_and_checks(NBS / f"{chapter}.ipynb")
    assert sum(source.count(old) for source in visible) == 1
    [position] = [k for k, source in enumerate(visible) if marker in source]
    return run([source.replace(old, new) for source in visible], NBS, with_data=False)[position]


def test_an_edit_of_the_score_changes_the_merges_of_chapter_2():
    def first_merges(score):
        tok = sigbpe.train(text, 600, score, preset="paper")
        return " ".join(with_marks((left + right).decode()) for left, right in tok.merges[:10])

    def without_the_root(c_xy, c_x, c_y, n):
        expected = c_x * c_y / n
        return c_xy**1.25 * (c_xy - expected) / (expected + 1e-9)

    with mock.patch.dict(os.environ, SIGBPE_WIKITEXT=""):
        text = example_text()
    printed = printed_after_edit(
        "02_scorer", "/ np.sqrt(expected + epsilon)", "/ (expected + epsilon)", "tokenizers = "
    )
    assert first_merges(without_the_root) != first_merges("sigz")
    assert printed.splitlines() == [
        f"frequency: {first_merges('freq')}",
        f"our score: {first_merges(without_the_root)}",
    ]


def test_an_edit_of_the_counting_changes_the_merges_of_chapter_1():
    edit = ("Counter(zip(sequence, sequence[1:]))", "Counter(p for p in zip(sequence, sequence[1:]) if p[1][0] != ' ')")
    first_merges = printed_after_edit("01_bpe", *edit, "learned = ").split("first merges:")[1].splitlines()[0].split()
    assert len(first_merges) == 10 and not any("␣" in token[1:] for token in first_merges)


def test_the_heap_of_chapter_3_goes_wrong_when_its_floors_are_not_kept():
    printed = printed_after_edit(
        "03_merge_loop", "if count < floors.get(token, np.inf)", "if token not in floors", "steps = h"
    )
    assert printed.endswith("the same as those of train: False\n")
