"""The recipe that `compare` chooses, what it says about it, and the modern network."""

import copy
import pickle
import re

import numpy as np
import pytest
import torch

import sigbpe
from sigbpe import Recipe, SigbpeError
from sigbpe.cli.main import main
from sigbpe.comparison import experiment
from sigbpe.comparison.compare import choose_recipe
from sigbpe.gpt import TinyGPT
from sigbpe.lm.recipe import gpt_nll

QUICK = {"model": "gpt", "seeds": 2, "retrainings": 0, "equal_tpc": False, "device": "cpu"}
SMALL = {"steps": 60, "batch": 8, "width": 32, "layers": 1, "heads": 2}
MODERN = Recipe(**SMALL, lr=0.03, dropout=0.1, modern=True)


@pytest.fixture
def trained(monkeypatch):
    """The recipe of each network that is asked for. None is really trained, and a step is said to take a second."""
    recipes = []

    def gpt_nll(train, held_out, vocab_size, recipe, *others):
        recipes.append(recipe)
        return np.ones(len(held_out))

    monkeypatch.setattr(experiment, "gpt_nll", gpt_nll)
    monkeypatch.setattr(experiment, "_seconds_a_step", lambda *arguments: 1.0)
    monkeypatch.setattr(experiment, "divide_threads", lambda runs: (2, 1))
    return recipes


def tokens_read(recipe):
    return recipe.steps * recipe.batch * recipe.block


def test_the_default_recipe_is_as_it_was_released():
    released = Recipe(1500, 32, 32, 96, 2, 4, 0.0, 8e-3, 0.1, 0.3, False)
    assert Recipe() == released and not released.modern


def test_more_text_gets_more_training_and_less_dropout():
    recipes = [choose_recipe(tokens, 1000) for tokens in (2_000, 50_000, 500_000, 5_000_000)]
    assert all(tokens_read(less) < tokens_read(more) for less, more in zip(recipes, recipes[1:]))
    assert recipes[0].dropout > recipes[2].dropout > recipes[3].dropout
    assert tokens_read(choose_recipe(500_000, 8000)) < tokens_read(recipes[2])
    assert tokens_read(choose_recipe(500_000, 1000, effort=2)) == pytest.approx(2 * tokens_read(recipes[2]), rel=0.01)


def test_compare_says_what_it_chose_and_how_long_is_left(trained, sample, tmp_path, capsys):
    result = sigbpe.compare(sample[:60_000], runs=tmp_path, **QUICK)
    [recipe] = set(trained)
    said = capsys.readouterr().err
    assert recipe.modern and recipe == Recipe(**result.to_dict()["recipe"]) and repr(recipe) in said
    assert f"Training 4 networks, 2 at a time, will take about {round(2 * recipe.steps / 60)} minutes" in said

    sigbpe.compare(sample[:60_000], ["freq", "sigz", "llr"], runs=tmp_path, **QUICK)
    said = capsys.readouterr().err
    assert trained == [recipe] * 6
    assert "4 of the 6 networks are stored. Training 2 networks" in said
    assert f"about {round(recipe.steps / 60)} minutes" in said


def test_a_damaged_record_counts_as_a_network_still_to_train(trained, sample, tmp_path, capsys, caplog):
    sigbpe.compare(sample[:40_000], runs=tmp_path, progress=False, **QUICK)
    next(path for path in tmp_path.glob("*.json") if '"recipe"' in path.read_text("utf-8")).write_bytes(b"{")
    sigbpe.compare(sample[:40_000], runs=tmp_path, **QUICK)
    assert "3 of the 4 networks are stored. Training one network" in capsys.readouterr().err
    assert len(trained) == 5 and caplog.text.count("computing that run again") == 1


def test_a_quiet_comparison_and_one_of_ngrams_say_nothing_of_a_recipe(trained, sample, capsys):
    sigbpe.compare(sample[:40_000], progress=False, **QUICK)
    sigbpe.compare(sample[:40_000], retrainings=0)
    assert not re.search("recipe|network", capsys.readouterr().err)


def test_the_flags_choose_or_change_the_recipe(trained, sample, tmp_path):
    (tmp_path / "text.txt").write_text(sample[:60_000], encoding="utf-8")

    def recipe_with(*flags):
        words = ["compare", tmp_path / "text.txt", "--model", "gpt", "--retrainings", 0, "--runs", tmp_path / "runs"]
        assert not main([str(word) for word in (*words, *flags)])
        return trained[-1]

    chosen, halved, sixteen_bits = recipe_with(), recipe_with("--effort", 0.5), recipe_with("--bfloat16")
    assert halved.modern and halved.steps == pytest.approx(chosen.steps / 2, abs=10)
    assert vars(sixteen_bits) == vars(chosen) | {"bfloat16": True}
    assert recipe_with("--steps", 70) == Recipe(steps=70)
    assert recipe_with("--steps", 70, "--bfloat16") == Recipe(steps=70, bfloat16=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effort": 2, "recipe": Recipe()}, "give no recipe"),
        ({"effort": 0}, "effort must be"),
        ({"effort": "high"}, "effort must be"),
    ],
)
def test_an_effort_that_cannot_apply_is_refused(options, message):
    with pytest.raises(SigbpeError, match=message):
        sigbpe.compare(**QUICK, **options)


def test_rotary_positions_need_an_even_head_width():
    with pytest.raises(SigbpeError, match="even number"):
        Recipe(width=12, heads=4, modern=True)


def test_the_modern_network_learns_faster_in_either_precision(sample):
    ids = np.array(sigbpe.train(sample, 300).encode(sample[:60_000]))
    recipes = Recipe(**SMALL), MODERN, Recipe(**vars(MODERN) | {"bfloat16": True})
    plain, modern, half = (gpt_nll(ids[:-3000], ids[-3000:], 300, recipe, 1, device="cpu").mean() for recipe in recipes)
    assert modern < 0.97 * plain
    assert half != modern and half == pytest.approx(modern, rel=0.01)


def test_a_modern_model_can_be_copied_and_stored():
    model = sigbpe.train_gpt(np.arange(2000) % 7, 7, recipe=MODERN, device="cpu")
    ids = torch.tensor([[0, 1, 2, 3]])
    assert isinstance(model, TinyGPT) and model(ids).argmax(-1).tolist() == [[1, 2, 3, 4]]
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(ids), model(ids)) and twin.head.weight is twin.tokens.weight
    with pytest.raises(SigbpeError, match="at most 32 tokens"):
        model(torch.zeros(1, 33, dtype=torch.int64))
