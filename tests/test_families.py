"""No checkpoint comes out wrong: the popular families, those that once did, and the checks that `adapt` makes."""

import json
import os
import shutil
from dataclasses import replace

import pytest
import torch
from safetensors.torch import load_file, save_file
from test_adapt import edit, quick_runs, slow  # noqa: F401  (quick_runs is a fixture)
from transformers import CONFIG_MAPPING, AutoTokenizer, LlamaForCausalLM

import sigbpe
from sigbpe import SigbpeError
from sigbpe.adaptation import checkpoint_writing, job
from sigbpe.adaptation.checkpoints import TESTED_FAMILIES
from tools.tiny_models import SIZE, build, faults, outcome

pytestmark = pytest.mark.filterwarnings("ignore:the new rows are not fitted", "ignore:the model ", "ignore:removing")
ONCE_WRONG = [
    "ergo",
    "exaone",
    "falcon_h1",
    "gemma4",
    "hy_v4",
    "hyperclovax",
    "inkling_text",
    "minicpm3",
    "openai-gpt",
    "phi4_multimodal",
    "recurrent_gemma",
    "rembert",
]
EMBEDDING = "model.embed_tokens.weight"


@pytest.fixture
def tiny(tmp_path):
    def save(family, **changes):
        if family not in CONFIG_MAPPING:
            pytest.skip(f"this transformers has no {family}")
        build(family, tmp_path / "model", **changes)
        return tmp_path / "model"

    return save


@pytest.fixture
def adapt(sample, tmp_path):
    def run(source, **options):
        options = {"add": 20, "remove": 100, "fit_steps": 0, "measure_bytes": 1000, "progress": False} | options
        return sigbpe.adapt_model(source, options.pop("text", sample[:30_000]), tmp_path / "out", **options)

    return run


def store_more(folder, more):
    weights = load_file(folder / "model.safetensors")
    save_file(weights | more(weights), folder / "model.safetensors", {"format": "pt"})


@pytest.mark.parametrize(
    "family", [name if name == "qwen3_moe" else slow(name) for name in (*TESTED_FAMILIES, *ONCE_WRONG)]
)
def test_a_family_comes_out_exact(family, tiny, transformers_4):
    if transformers_4 and family in ("phi4_multimodal", "recurrent_gemma"):
        pytest.skip("transformers 4 cannot build the first tiny, and the second keeps its state between batches")
    source = tiny(family)
    assert [outcome(family, source, fit_steps) for fit_steps in (0, 1)] == ["exact", "exact"]


@pytest.mark.parametrize(
    ("family", "reason"),
    [("mllama", "unknown layout"), ("moshi", "unknown layout"), ("prophetnet", "--fit-steps 0")],
)
def test_a_family_that_cannot_be_fitted_is_refused_in_one_line(family, reason, tiny):
    assert (result := outcome(family, tiny(family), fit_steps=1)).startswith("refused") and reason in result


@pytest.mark.parametrize(
    ("family", "untied"), [slow("cohere2", False), ("gemma2", False), slow("lfm2", False), slow("gpt2", True)]
)
def test_a_head_is_untied_only_if_other_runtimes_would_load_it(family, untied, tiny, adapt, tmp_path):
    report = adapt(tiny(family), fit_steps=1)
    assert report.settings["untied"] == untied == ("lm_head.weight" in load_file(tmp_path / "out/model.safetensors"))


def test_a_model_that_hashes_ids_keeps_them(tiny, adapt, monkeypatch):
    hashing = {"ple_layer_ids": [1], "ngram_vocab_size_base": 50, "split_ngram_parts": 1, "number_of_conv_states": 3}
    source = tiny("qwen4_exp_text", **hashing)
    with pytest.raises(SigbpeError, match="hashes the ids"):
        adapt(source)
    checked = job.checked_model  # the check of the logits finds it too, without knowing the family
    monkeypatch.setattr(job, "checked_model", lambda options, folder: checked(replace(options, remove=0), folder))
    with pytest.raises(SigbpeError, match="no longer get their old logits.*remove no tokens"):
        adapt(source, fit_steps=1)
    assert os.listdir(source.parent) == ["model"]


def test_a_stale_setting_fails_the_check(tiny, adapt, monkeypatch):
    source = tiny("inkling_text", unpadded_vocab_size=SIZE)
    write = checkpoint_writing._write_settings

    def with_stale_size(*arguments):
        write(*arguments)
        edit(arguments[-1] / "config.json", unpadded_vocab_size=SIZE)

    monkeypatch.setattr(checkpoint_writing, "_write_settings", with_stale_size)
    with pytest.raises(SigbpeError, match="could never write some of its tokens"):
        adapt(source, remove=0, fit_steps=1)


def test_fitting_is_refused_if_it_would_see_other_logits(tiny, adapt, monkeypatch):
    source, forward = tiny("llama"), LlamaForCausalLM.forward

    def with_cubed_logits(self, input_ids, attention_mask=None, **options):
        output = forward(self, input_ids, attention_mask, **options)
        output.logits = output.logits + 100 * output.logits**3
        return output

    monkeypatch.setattr(LlamaForCausalLM, "forward", with_cubed_logits)
    with pytest.raises(SigbpeError, match="its logits depend on more than.*--fit-steps 0"):
        adapt(source, fit_steps=1)


def test_an_untested_family_that_is_not_run_gets_a_warning(tiny, adapt):
    source = tiny("stablelm")
    with pytest.warns(UserWarning, match="the output is unchecked.*stablelm"):
        adapt(source)
    assert not any("unchecked" in warning for warning in adapt(source, fit_steps=1).warnings)


@pytest.mark.parametrize("fit_steps", [0, 1])
def test_tables_that_only_another_runtime_loads_move_too(tiny, adapt, fit_steps, tmp_path):
    source, names = tiny("glm4_moe"), [f"model.layers.4.{name}.weight" for name in ("embed_tokens", "shared_head.head")]
    store_more(source, lambda weights: {name: torch.randn_like(weights[EMBEDDING]) for name in names})
    report = adapt(source, fit_steps=fit_steps)
    before, after = (load_file(folder / "model.safetensors") for folder in (source, tmp_path / "out"))
    for name in names:
        assert len(after[name]) == 520 and torch.equal(after[name][:500], before[name][list(report.new_ids)])


def test_two_different_tables_that_are_called_tied_are_untied(tiny, adapt, tmp_path):
    source = tiny("llama", tie_word_embeddings=False)
    edit(source / "config.json", tie_word_embeddings=True)
    report = adapt(source, fit_steps=1)
    edit(source / "config.json", tie_word_embeddings=False)
    assert not faults("llama", source, tmp_path / "out", report) and not report.settings["untied"]


def test_a_table_that_is_renamed_on_loading_is_found(tiny, adapt, tmp_path):
    weights = load_file((source := tiny("llama")) / "model.safetensors")
    weights["transformer.wte.weight"] = table = weights.pop(EMBEDDING).clone()  # its mapped file is overwritten next
    save_file(weights, source / "model.safetensors", {"format": "pt"})
    kept = list(adapt(source).new_ids)
    assert torch.equal(load_file(tmp_path / "out/model.safetensors")["transformer.wte.weight"][:500], table[kept])


def test_a_quantised_model_with_plain_tables_is_adapted_without_fitting(tiny, adapt, tmp_path):
    source, blocks = tiny("gpt_oss"), {"model.layers.0.mlp.experts.down_proj_blocks": torch.ones(4, 32, 16).byte()}
    edit(source / "config.json", quantization_config={"quant_method": "mxfp4"})
    store_more(source, lambda _: blocks)
    with pytest.raises(SigbpeError, match="is quantised.*--fit-steps 0"):
        adapt(source, fit_steps=None)
    adapt(source)
    after = load_file(tmp_path / "out/model.safetensors")
    assert len(after[EMBEDDING]) == len(after["lm_head.weight"]) == 520
    assert all(torch.equal(after[name], tensor) for name, tensor in blocks.items())


def test_module_folders_and_pictures_are_copied_and_no_other_weights(tiny, adapt):
    source = tiny("qwen3")
    (source / "modules.json").write_text(json.dumps([{"path": ""}, {"path": "1_Pooling"}]), encoding="utf-8")
    for name in ("1_Pooling/config.json", "onnx/model.onnx", "model.pte", "weights", "logo.png"):
        (source / name).parent.mkdir(exist_ok=True)
        (source / name).write_bytes(b"\0\1")
    copied = set(adapt(source).files)
    assert {"modules.json", "1_Pooling/config.json", "logo.png"} <= copied
    assert not {"onnx/model.onnx", "model.pte", "weights"} & copied


@pytest.mark.parametrize("name", [slow("qwen3"), slow("llama3_1")])
def test_pruning_keeps_every_token_of_a_real_chat_template(name, tiny, adapt, models, languages, tmp_path):
    source = tiny("llama", vocab_size=sigbpe.load(models / name).vocab_size)
    shutil.copytree(models / name, source, dirs_exist_ok=True)
    adapt(source, text=languages["de"][:30_000], add=0, remove=55_000)
    chat = [{"role": role, "content": "."} for role in ("system", "user", "assistant", "user")]
    before, after = (
        theirs.tokenize(theirs.apply_chat_template(chat, add_generation_prompt=True, tokenize=False))
        for theirs in map(AutoTokenizer.from_pretrained, (source, tmp_path / "out"))
    )
    assert after == before and "assistant" in after
