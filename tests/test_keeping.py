"""An adapted model must still answer and quote. These tests talk to it through transformers and llama.cpp."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from huggingface_hub import snapshot_download
from test_gguf import CODE
from transformers import AutoModelForCausalLM, AutoTokenizer, GPT2Config, GPT2LMHeadModel

import sigbpe
from sigbpe.adaptation import job
from sigbpe.adaptation.adapt import adapt_model
from sigbpe.adaptation.fitting import default_steps
from sigbpe.tokenizer import vocabulary_of

TEMPLATE = "{% for m in messages %}{{ m.role }}: {{ m.content }} statement{% endfor %} exception:"
ENGLISH = (
    "The committee met on Tuesday to discuss the new budget. Its chair said that the plan would cost about 4 million "
    "dollars, and that work on the bridge could start in March.\n\ndef add(a, b):\n    return a + b\n"
)
QUESTIONS = [
    "What is the capital of France?",
    "Write a Python function that adds two numbers.",
    "What is 12 + 30?",
    "Who wrote Hamlet?",
    "Name three kinds of fruit.",
    "Translate 'good morning' into French.",
]


@pytest.fixture
def unmeasured(monkeypatch):
    """For a test that judges the saved model by itself. The fit is the same, but nothing is measured."""
    monkeypatch.setattr(job, "SAMPLE_TOKENS", 2)
    monkeypatch.setattr(job, "reply_bits", lambda model, passages, *_: np.ones(len(passages)))
    monkeypatch.setattr(job, "quoted", lambda *_: 0)
    monkeypatch.setattr(job, "greedy_answers", lambda *_: [])


def answers(folder, length=12):
    """The ids that the chat model in `folder` answers each question with."""
    tokenizer = AutoTokenizer.from_pretrained(folder, padding_side="left")
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    chats = [[{"role": "user", "content": question}] for question in QUESTIONS]
    options = {"add_generation_prompt": True, "padding": True, "return_dict": True, "return_tensors": "pt"}
    inputs = tokenizer.apply_chat_template(chats, **options)
    return model.generate(**inputs, max_new_tokens=length, do_sample=False)[:, inputs["input_ids"].shape[1] :].tolist()


@pytest.mark.slow
@pytest.mark.slowest
@pytest.mark.filterwarnings("ignore:the model is damaged")  # the fit is very short
def test_smollm2_gains_russian_tokens_and_still_answers_in_both_runtimes(models, languages, llama_cpp, tmp_path):
    source, out, quantised = models / "smollm2", tmp_path / "out", models / "smollm2_gguf" / "Q4_1.gguf"
    options = {"add": 500, "fit_steps": 6, "measure_bytes": 1000, "gguf": quantised}
    report = adapt_model(source, languages["ru"][:200_000], out, **options)
    tokenizer, model = AutoTokenizer.from_pretrained(out), AutoModelForCausalLM.from_pretrained(out)

    def chance_of_a_new_token(text):
        ids = tokenizer(text, return_tensors="pt")["input_ids"]
        assert ids[0].tolist() == sigbpe.load(out).encode(text)
        return model(ids).logits[0].softmax(dim=1)[:, report.vocab_size_before :].sum(dim=1)

    assert chance_of_a_new_token(ENGLISH).max() < 0.05  # a fit on the Russian text alone is far above this
    assert answers(out) == answers(source)
    assert report.held_out.token_change < -0.3 and abs(report.own.bpb_change) < 0.005
    assert (report.answers.unchanged_share, report.answers.with_new_token) == (1, 0)

    with llama_cpp(out / "model.gguf") as server:
        for text in [*languages.values(), CODE]:
            assert server.encode(text[-30_000:]) == tokenizer.encode(text[-30_000:], verbose=False)
        answer = server.chat(QUESTIONS[0], length=100)
        assert "Paris" in answer["message"]["content"] and answer["finish_reason"] == "stop"


@pytest.mark.slow
@pytest.mark.slowest
@pytest.mark.filterwarnings("ignore:the model is damaged")
@pytest.mark.usefixtures("unmeasured")
@pytest.mark.parametrize("writes", [False, True])
def test_smollm2_writes_new_tokens_only_to_quote_them_unless_it_is_told_to(writes, models, languages, tmp_path):
    """It needs the default fit. After a much shorter one, the result turns on how the processor rounds."""
    options = {"add": 40, "measure_bytes": 1000, "write_new_tokens": writes}
    report = adapt_model(models / "smollm2", languages["de"][:200_000], tmp_path / "out", **options)
    tok, model = sigbpe.load(tmp_path / "out"), AutoModelForCausalLM.from_pretrained(tmp_path / "out", dtype="float32")
    passage = tok.encode(" ".join(languages["de"][-2000:].split()[20:140]))
    ids = torch.tensor([1, *passage, *passage])
    chances = model(ids[None]).logits[0, :-1].softmax(dim=1)
    is_new, is_repeat = ids[1:] >= report.vocab_size_before, torch.arange(len(chances)) > len(passage) + 4
    assert (is_new & is_repeat).sum() >= 10
    assert (chances.argmax(dim=1) == ids[1:])[is_new & is_repeat].float().mean() > 0.7
    unprompted = chances[~is_repeat, report.vocab_size_before :].sum(dim=1).mean() / is_new.float().mean()
    assert unprompted > 0.4 if writes else unprompted < 0.15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the new rows are not fitted")
@pytest.mark.parametrize(("name", "fit_steps"), [("openai-community/gpt2", 0), ("distilbert/distilgpt2", 1)])
def test_a_real_gpt2_is_adapted_and_generates(name, fit_steps, unmeasured, languages, tmp_path):
    """The two have the same layers, so only the smaller is fitted."""
    files = ["config.json", "generation_config.json", "model.safetensors", "tokenizer*.json"]
    source = Path(snapshot_download(name, allow_patterns=files))
    options = {"add": 20, "fit_steps": fit_steps, "measure_bytes": 1000}
    report = adapt_model(source, languages["fi"][:30_000], tmp_path / "out", **options)
    assert report.held_out.token_change < 0
    written = []
    for folder in (source, tmp_path / "out"):
        theirs = AutoTokenizer.from_pretrained(folder, padding_side="left")
        assert (theirs.bos_token, theirs.eos_token, theirs.unk_token) == ("<|endoftext|>",) * 3
        theirs.pad_token = theirs.eos_token
        inputs = theirs(["The capital of France is", "One, two,"], padding=True, return_tensors="pt")
        ids = AutoModelForCausalLM.from_pretrained(folder).generate(**inputs, max_new_tokens=6, do_sample=False)
        written.append(theirs.batch_decode(ids, skip_special_tokens=True))
    assert written[0] == written[1]
    shutil.rmtree(tmp_path / "out")


@pytest.fixture(scope="module")
def tiny(sample, tmp_path_factory):
    """A random GPT-2 with a chat template."""
    folder = tmp_path_factory.mktemp("tiny")
    torch.manual_seed(0)
    config = GPT2Config(vocab_size=1000, n_embd=16, n_layer=2, n_head=2, bos_token_id=999, eos_token_id=999)
    GPT2LMHeadModel(config).save_pretrained(folder)
    sigbpe.train(sample, 1000, special_tokens=["<|endoftext|>"]).export(folder)
    (folder / "chat_template.jinja").write_text(TEMPLATE, encoding="utf-8")
    return folder


@pytest.mark.filterwarnings("ignore:the new rows are not fitted")
def test_a_token_of_the_kept_text_must_earn_its_place(tiny, languages, tmp_path):
    german = languages["de"][:60_000]
    keep = (
        "They die in the war, and so the story ends. " * 20 + "This has nothing in common with it. " * 500 + "Ja nicht"
    )
    plain = adapt_model(tiny, german, tmp_path / "plain", add=100, fit_steps=0)
    kept = adapt_model(tiny, german, tmp_path / "kept", add=100, fit_steps=0, keep=keep)
    assert {b" die", b" nicht"} <= set(plain.added) and len(kept.added) == 100
    assert b" die" not in kept.added and b" nicht" in kept.added  # the second is far more common in German
    assert json.loads((tmp_path / "kept" / "config.json").read_text("utf-8")).get("tie_word_embeddings", True)


@pytest.mark.filterwarnings("ignore:removing tokens changes")
def test_pruning_spares_the_kept_text_and_the_chat_template(tiny, languages, tmp_path):
    german, keep = languages["de"][:60_000], "A class has an attribute. " * 10
    plain = adapt_model(tiny, german, tmp_path / "plain", remove=400, fit_steps=0)
    kept = adapt_model(tiny, german, tmp_path / "kept", remove=400, fit_steps=0, keep=keep)
    assert b" attribute" in plain.removed and b" attribute" not in kept.removed
    assert {b" statement", b" exception"} <= set(vocabulary_of(sigbpe.load(tiny)).tokens) - set(plain.removed)
    assert any("changes the model's answers" in warning for warning in plain.warnings)


def test_removing_tokens_is_measured_and_damage_is_announced(tiny, languages, tmp_path):
    with pytest.warns(UserWarning) as caught:
        report = adapt_model(tiny, languages["de"][:30_000], tmp_path / "out", remove=700, fit_steps=16)
    assert any(str(warning.message).startswith("the model is damaged") for warning in caught)
    assert report.answers.prompts == 4 and report.answers.unchanged < 4 and not report.settings["untied"]
    assert str(report).splitlines()[-1].startswith("Warning: the model is damaged") and "before:" in str(report)
    assert report.is_damaged and sigbpe.Adaptation.load(tmp_path / "out").is_damaged


@pytest.mark.filterwarnings("ignore:the model ")
def test_fitting_never_sees_what_the_report_measures_and_one_bar_covers_it_all(tiny, languages, tmp_path, monkeypatch):
    calls, real = {}, job._fit_and_measure

    def spy(run, change, draft, rows, own):
        calls.update(run=run, change=change, own=own, users=run.texts.kept)
        return real(run, change, draft, rows, own)

    monkeypatch.setattr(job, "_fit_and_measure", spy)
    monkeypatch.setattr(job, "fit_rows", lambda *given: (calls.update(fitted=given[1].kept), given[4](1.0)))
    keep = " ".join(f"Line {number} must stay." for number in range(400))
    report = adapt_model(tiny, languages["de"][:30_000], tmp_path / "out", add=100, keep=keep)
    fitted = "".join(calls["change"].new.decode(ids) for ids in calls["fitted"])
    for kept in (calls["own"], calls["users"]):
        assert kept.unseen and not any(text in fitted for text in kept.unseen) and kept.seen[0] in fitted
    assert "user: " in fitted and report.settings["fit_steps"] == default_steps(100) < default_steps(2000)
    assert calls["run"].bar.n == pytest.approx(calls["run"].bar.total, rel=0.02)


@pytest.mark.filterwarnings("ignore:the model is damaged")
def test_write_new_tokens_makes_them_likely_where_there_is_nothing_to_copy(tiny, languages, unmeasured, tmp_path):
    german, chances = languages["de"][:30_000], []
    for writes in (False, True):
        report = adapt_model(tiny, german, tmp_path / "out", add=20, fit_steps=2, write_new_tokens=writes)
        ids = torch.tensor([sigbpe.load(tmp_path / "out").encode(german[-300:])])
        logits = AutoModelForCausalLM.from_pretrained(tmp_path / "out")(ids).logits[0]
        chances.append(logits.softmax(dim=1)[:, report.vocab_size_before :].sum(dim=1).mean().item())
    assert chances[1] > 2 * chances[0]
