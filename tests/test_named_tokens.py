"""Special tokens and listed words, as transformers sees them afterwards. test_keeping.py tries a real model."""

import shutil

import pytest
import torch
from safetensors.torch import load_file, save_file
from test_gguf import END, QUICK, save_model
from transformers import AutoModelForCausalLM, AutoTokenizer

import sigbpe
from tools.adaptation_prompts import TERMS

pytestmark = pytest.mark.filterwarnings("ignore:the new rows are not fitted", "ignore:the model ")
TABLES = ("model.embed_tokens.weight", "lm_head.weight")


@pytest.fixture
def text(sample):
    return sample[:30_000]


def tables(folder):
    return [load_file(folder / "model.safetensors")[name] for name in TABLES]


def with_reserved_tokens(folder):
    """A model whose last three tokens have the same rows, as tokens do that training never met."""
    save_model(folder, END + 4)
    sigbpe.load(folder).extend(special_tokens=["<r0>", "<r1>", "<r2>"]).export(folder, force=True)
    tensors = load_file(folder / "model.safetensors")
    for name in TABLES:
        tensors[name][END + 2 :] = tensors[name][END + 1]
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})
    return folder


@pytest.mark.filterwarnings("ignore:removing", "ignore:the text does not use the end token")
def test_a_role_reaches_every_file_of_settings_and_generation_stops(text, tmp_path):
    source, out = save_model(tmp_path / "model"), tmp_path / "out"
    named = {"special_tokens": ["<halt>", "<fill>"], "roles": {"eos": "<halt>", "pad_token": "<fill>"}}
    report = sigbpe.adapt_model(source, text, out, remove=50, fit_steps=0, **named)
    theirs, model = AutoTokenizer.from_pretrained(out), AutoModelForCausalLM.from_pretrained(out)
    halt, fill, old_end = 550, 551, report.new_ids[END]
    assert (theirs.eos_token_id, theirs.pad_token_id) == (halt, fill) and theirs.encode("<halt><fill>") == [halt, fill]
    assert (model.config.pad_token_id, model.generation_config.pad_token_id) == (fill, fill)
    assert halt in torch.tensor(model.config.eos_token_id)
    for end, length in [(halt, 1), (old_end, 1), (fill, 5)]:
        written = model.generate(torch.tensor([[65]]), max_new_tokens=5, sequence_bias=[[[end], 100.0]])
        assert written[0, 1:].tolist() == [end] * length


@pytest.mark.filterwarnings("ignore:the text does not use the end token")
def test_every_new_special_token_gets_rows_of_its_own(text, tmp_path):
    source, out = save_model(tmp_path / "model"), tmp_path / "out"
    names = ["<#@>", "<@#>", "<halt>"]  # two have the same parts, and one starts from the old end token
    report = sigbpe.adapt_model(source, text, out, special_tokens=names, roles={"eos": "<halt>"}, fit_steps=0)
    assert report.untrained == names and any("does not use the end token" in line for line in report.warnings)
    for before, after in zip(tables(source), tables(out)):
        assert torch.equal(after[: END + 1], before) and len(after.unique(dim=0)) == END + 4


def test_a_reserved_token_keeps_its_id_and_is_fitted_if_the_text_uses_it(text, tmp_path):
    source, out = with_reserved_tokens(tmp_path / "model"), tmp_path / "out"
    plain = sigbpe.adapt_model(source, text, out, add=5, fit_steps=0)
    assert plain.untrained == ["<r0>", "<r1>", "<r2>"] and "look untrained: <r0> <r1> <r2>" in str(plain)

    marked = text.replace(". ", ".<r1>")
    report = sigbpe.adapt_model(source, marked, out, special_tokens=["<r1>"], fit_steps=2, **QUICK)
    assert report.untrained == ["<r0>", "<r2>"] and report.vocab_size_after == report.vocab_size_before
    for before, after in zip(tables(source), tables(out)):
        assert (before != after).any(dim=1).nonzero().tolist() == [[END + 2]]


def test_a_trained_token_keeps_its_rows(text, tmp_path):
    source, out = save_model(tmp_path / "model"), tmp_path / "out"
    with pytest.warns(UserWarning, match="rows that look trained, so they are unchanged"):
        sigbpe.adapt_model(source, text, out, special_tokens=["<|endoftext|>"], fit_steps=0)
    assert all(map(torch.equal, tables(source), tables(out)))


@pytest.mark.parametrize("fit_steps", [0, 1])
def test_a_folder_with_more_ids_than_rows_is_completed(fit_steps, text, tmp_path):
    source, out = save_model(tmp_path / "model"), tmp_path / "out"
    theirs = AutoTokenizer.from_pretrained(source)
    theirs.add_tokens(["<tool>"], special_tokens=True)
    theirs.add_tokens(["Ljubljana"])
    theirs.save_pretrained(source)
    sigbpe.adapt_model(source, text.replace(". ", ".<tool>"), out, fit_steps=fit_steps, **QUICK)
    ids = AutoTokenizer.from_pretrained(out).encode("<tool>Ljubljana")
    assert ids == theirs.encode("<tool>Ljubljana") == [END + 1, END + 2]
    assert AutoModelForCausalLM.from_pretrained(out)(torch.tensor([ids])).logits.isfinite().all()


@pytest.mark.parametrize("name", ["smollm2", "llama2", pytest.param("qwen3", marks=pytest.mark.slow)])
def test_fifty_terms_are_one_token_each_and_round_trip_in_transformers(name, models, cli, tmp_path):
    (tmp_path / "terms.txt").write_text("\n".join(TERMS), "utf-8")
    cli("extend", models / name, "--words", tmp_path / "terms.txt", "-o", tmp_path / "larger.json")
    shutil.copytree(models / name, tmp_path / "out", ignore=shutil.ignore_patterns("*.safetensors", "config.json"))
    sigbpe.load(tmp_path / "larger.json").export(tmp_path / "out", force=True)
    old, new = AutoTokenizer.from_pretrained(models / name), AutoTokenizer.from_pretrained(tmp_path / "out")
    assert len(TERMS) == 50 and old.get_vocab().items() <= new.get_vocab().items()
    assert new.get_added_vocab() == old.get_added_vocab()
    for term in TERMS:
        ids = new.encode(f"the {term}\n{term}", add_special_tokens=False)
        assert len(ids) == 4 and new.decode(ids, skip_special_tokens=True) == f"the {term}\n{term}"


@pytest.mark.parametrize("keep_tied", [False, True])
def test_adapt_gives_listed_words_rows_and_names_those_that_stay_in_pieces(keep_tied, text, tmp_path):
    source, out, words = save_model(tmp_path / "model", tied=True), tmp_path / "out", ["Ménière", "COVID-19"]
    with pytest.warns(UserWarning, match=r"1 of the 2 listed words cannot be one token.*COVID\|-\|1\|9"):
        sigbpe.adapt_model(source, text, out, add=5, remove=9, words=words, fit_steps=2, keep_tied=keep_tied, **QUICK)
    ids = AutoTokenizer.from_pretrained(out).encode("Ménière Ménière")
    assert len(ids) == 2 and AutoModelForCausalLM.from_pretrained(out)(torch.tensor([ids])).logits.isfinite().all()
