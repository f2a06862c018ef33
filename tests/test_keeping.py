"""An adapted model must still answer. These tests talk to it through transformers and llama.cpp, as a user would."""

import json
from itertools import product
from pathlib import Path

import pytest
import torch
from test_gguf import CODE
from transformers import AutoModelForCausalLM, AutoTokenizer, GPT2Config, GPT2LMHeadModel

import sigbpe
from sigbpe.adaptation import model_run
from sigbpe.adaptation.fitting import default_steps
from sigbpe.adaptation.report import TextChange
from sigbpe.adapting import adapt_model
from sigbpe.base.storage import read_json

RECORDS = Path(__file__).parents[1] / "nbs/results/records/adaptation"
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


def answers(folder, length=12):
    """The ids that the chat model in `folder` answers each question with."""
    tokenizer = AutoTokenizer.from_pretrained(folder, padding_side="left")
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    chats = [[{"role": "user", "content": question}] for question in QUESTIONS]
    options = {"add_generation_prompt": True, "padding": True, "return_dict": True, "return_tensors": "pt"}
    inputs = tokenizer.apply_chat_template(chats, **options)
    return model.generate(**inputs, max_new_tokens=length, do_sample=False)[:, inputs["input_ids"].shape[1] :].tolist()


@pytest.mark.filterwarnings("ignore:the model has become clearly worse on the held-out")  # the fit is very short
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
    assert chance_of_a_new_token(languages["ru"][-400:]).mean() > 0.15  # but they have not been silenced
    assert answers(out) == answers(source)
    assert report.held_out.token_change < -0.3 and abs(report.own.bpb_change) < 0.005
    assert (report.answers.unchanged_share, report.answers.with_new_token) == (1, 0)

    with llama_cpp(out / "model.gguf") as server:
        for text in [*languages.values(), CODE]:
            assert server.encode(text[-30_000:]) == tokenizer.encode(text[-30_000:], verbose=False)
        answer = server.chat(QUESTIONS[0], length=100)
        assert "Paris" in answer["message"]["content"] and answer["finish_reason"] == "stop"


@pytest.fixture(scope="module")
def tiny(sample, tmp_path_factory):
    """A random GPT-2 with a chat template."""
    folder = tmp_path_factory.mktemp("tiny")
    torch.manual_seed(0)
    config = GPT2Config(vocab_size=1000, n_embd=16, n_layer=2, n_head=2, bos_token_id=999, eos_token_id=999)
    GPT2LMHeadModel(config).save_pretrained(folder)
    sigbpe.train(sample, 1000, special_tokens=["<|endoftext|>"]).export(folder)
    (folder / "chat_template.jinja").write_text(TEMPLATE)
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
    assert json.loads((tmp_path / "kept" / "config.json").read_text()).get("tie_word_embeddings", True)


@pytest.mark.filterwarnings("ignore:removing tokens changes")
def test_pruning_spares_the_kept_text_and_the_chat_template(tiny, languages, tmp_path):
    german, keep = languages["de"][:60_000], "A class has an attribute. " * 10
    plain = adapt_model(tiny, german, tmp_path / "plain", remove=400, fit_steps=0)
    kept = adapt_model(tiny, german, tmp_path / "kept", remove=400, fit_steps=0, keep=keep)
    assert b" attribute" in plain.removed and b" attribute" not in kept.removed
    assert {b" statement", b" exception"} <= set(sigbpe.load(tiny)._vocab.tokens) - set(plain.removed)
    assert any("changes the model's answers" in warning for warning in plain.warnings)


def test_removing_tokens_is_measured_and_damage_is_announced(tiny, languages, tmp_path):
    with pytest.warns(UserWarning) as caught:
        report = adapt_model(tiny, languages["de"][:30_000], tmp_path / "out", remove=700, fit_steps=16)
    assert any(str(warning.message).startswith("the model is damaged") for warning in caught)
    assert report.answers.prompts == 4 and report.answers.unchanged < 4 and not report.settings["untied"]
    assert str(report).splitlines()[-2].startswith("WARNING: THE MODEL IS DAMAGED") and "before:" in str(report)


@pytest.mark.filterwarnings("ignore:the model ")
def test_fitting_never_sees_what_the_report_measures_and_one_bar_covers_it_all(tiny, languages, tmp_path, monkeypatch):
    calls, real = {}, model_run.ModelRun.fit_and_measure

    def spy(run, change, draft, rows, train, own, users):
        calls.update(run=run, change=change, own=own, users=users)
        return real(run, change, draft, rows, train, own, users)

    monkeypatch.setattr(model_run.ModelRun, "fit_and_measure", spy)
    monkeypatch.setattr(model_run, "fit_rows", lambda *given: (calls.update(fitted=given[2]), given[5](1.0)))
    keep = " ".join(f"Line {number} must stay." for number in range(400))
    report = adapt_model(tiny, languages["de"][:30_000], tmp_path / "out", add=100, keep=keep)
    fitted = "".join(calls["change"].new.decode(ids) for ids in calls["fitted"])
    for kept in (calls["own"], calls["users"]):
        assert kept.unseen and not any(text in fitted for text in kept.unseen) and kept.seen[0] in fitted
    assert "user: " in fitted and report.settings["fit_steps"] == default_steps(100) < default_steps(2000)
    assert calls["run"].bar.n == pytest.approx(calls["run"].bar.total, rel=0.02)


@pytest.mark.parametrize(
    ("folder", "case"), [*product(["", "bfloat16"], ["german", "russian", "korean"]), ("", "finnish")]
)
def test_the_stored_results_keep_the_promise(folder, case):
    """The results page says that the answers stay and the bits hardly rise. New records must bear that out."""
    run, check = (
        read_json(RECORDS / folder / f"{kind}_{case}.json", "sigbpe-adaptation-result", 1) for kind in ("run", "check")
    )
    settings, tokens = run["report"]["settings"], check["tokens"]
    assert settings["fit_steps"] == default_steps(settings["add"])
    assert run["report"]["answers"]["unchanged"] >= 0.95 * run["report"]["answers"]["prompts"]
    if run["case"]["model"] != "gpt2":  # it has no chat format, so it is not given the hundred prompts
        assert len(check["answers"]["changed"]) <= 5 and check["answers"]["with_new_token"] == 0
    assert TextChange(**check["bits"]["english"]).bpb_change < 0.005
    assert TextChange(**check["bits"]["held_out"]).bpb_change < 0.02
    assert tokens["adapted"] - tokens["unchecked"] < 0.01 * tokens["original"]


def test_the_stored_results_show_that_teaching_wins_back_most_listed_words():
    """Spelling lessons alone let the model repeat the terms, while it explained something else."""
    words = read_json(RECORDS / "words.json", "sigbpe-adaptation-result", 1)
    original, fitted = words["original"]["listed"], words["fitted"]["listed"]
    assert fitted["tokens"] == fitted["terms"] == 50
    assert all(fitted[count] >= 0.75 * original[count] for count in ("on_subject", "repeated"))
