"""An adapted model must still answer and quote. These tests talk to it through transformers and llama.cpp."""

import json
from pathlib import Path

import pytest
import torch
from test_gguf import CODE
from transformers import AutoModelForCausalLM, AutoTokenizer, GPT2Config, GPT2LMHeadModel

import sigbpe
from sigbpe.adaptation import model_run
from sigbpe.adaptation.adapt import adapt_model
from sigbpe.adaptation.fitting import default_steps
from sigbpe.adaptation.report import TextChange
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


@pytest.mark.filterwarnings("ignore:the model is damaged")
@pytest.mark.parametrize("writes", [False, True])
def test_smollm2_writes_new_tokens_only_to_quote_them_unless_it_is_told_to(writes, models, languages, tmp_path):
    options = {"add": 40, "fit_steps": 12, "measure_bytes": 1000, "write_new_tokens": writes}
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
    assert str(report).splitlines()[-1].startswith("Warning: the model is damaged") and "before:" in str(report)
    assert report.is_damaged and sigbpe.Adaptation.load(tmp_path / "out").is_damaged


@pytest.mark.filterwarnings("ignore:the model ")
def test_fitting_never_sees_what_the_report_measures_and_one_bar_covers_it_all(tiny, languages, tmp_path, monkeypatch):
    calls, real = {}, model_run.ModelRun.fit_and_measure

    def spy(run, change, draft, rows, train, own, users):
        calls.update(run=run, change=change, own=own, users=users)
        return real(run, change, draft, rows, train, own, users)

    monkeypatch.setattr(model_run.ModelRun, "fit_and_measure", spy)
    monkeypatch.setattr(model_run, "fit_rows", lambda *given: (calls.update(fitted=given[1].kept), given[4](1.0)))
    keep = " ".join(f"Line {number} must stay." for number in range(400))
    report = adapt_model(tiny, languages["de"][:30_000], tmp_path / "out", add=100, keep=keep)
    fitted = "".join(calls["change"].new.decode(ids) for ids in calls["fitted"])
    for kept in (calls["own"], calls["users"]):
        assert kept.unseen and not any(text in fitted for text in kept.unseen) and kept.seen[0] in fitted
    assert "user: " in fitted and report.settings["fit_steps"] == default_steps(100) < default_steps(2000)
    assert calls["run"].bar.n == pytest.approx(calls["run"].bar.total, rel=0.02)


def stored(name):
    return read_json(RECORDS / f"{name}.json", "sigbpe-adaptation-result", 1)


@pytest.mark.parametrize("case", ["russian", "german", "korean", "finnish", "russian_writing"])
def test_the_stored_results_keep_the_english_answers(case):
    run, check = stored(f"run_{case}"), stored(f"check_{case}")
    settings = run["report"]["settings"]
    assert settings["fit_steps"] == default_steps(settings["add"])
    if run["case"]["model"] != "gpt2":  # it has no chat format, so it is not given the hundred prompts
        assert len(check["answers"]["changed"]) <= 5
    assert TextChange(**check["english"]).bpb_change < 0.005


def test_the_stored_results_know_most_listed_words_and_write_none_in_place_of_another():
    words = stored("words")
    original, fitted = words["original"], words["fitted"]
    assert fitted["listed"]["tokens"] == fitted["listed"]["terms"] == 50
    assert all(fitted["listed"][count] >= 0.75 * original["listed"][count] for count in ("on_subject", "repeated"))
    assert words["answers"]["with_new_token"] == 0
