"""GGUF output, on tiny random models, judged by the real llama.cpp. test_keeping.py does the same for a real model."""

import json
import shutil
import subprocess
import tracemalloc
import unicodedata
from pathlib import Path

import gguf
import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from test_adapt import quick_runs, slow  # noqa: F401  (quick_runs is a fixture)
from transformers import AutoModelForCausalLM, AutoTokenizer, LlamaConfig, LlamaForCausalLM

import sigbpe
from sigbpe.adaptation import job
from sigbpe.adaptation.gguf_file import open_gguf, write_gguf
from tools import tiny_models

pytestmark = pytest.mark.filterwarnings("ignore:the new rows are not fitted", "ignore:the model ", "ignore:removing")

WIDTH, LAYERS, HEADS = 256, 2, 4  # K-quants need rows of 256 numbers
END = tiny_models.END
CODE = Path(json.__file__).with_name("decoder.py").read_text("utf-8")
QUICK = {"measure_bytes": 1000, "progress": False}


def save_model(folder, vocab_size=END + 1, tied=False, seed=0, bos=END, eos=END):
    sizes = {"hidden_size": WIDTH, "intermediate_size": WIDTH, "num_hidden_layers": LAYERS}
    ids = {"vocab_size": vocab_size, "bos_token_id": bos, "eos_token_id": eos}
    torch.manual_seed(seed)
    model = LlamaForCausalLM(LlamaConfig(num_attention_heads=HEADS, tie_word_embeddings=tied, **sizes, **ids))
    model.save_pretrained(folder)
    tiny_models.tiny_tokenizer().export(folder, force=True)
    return folder


def convert(folder, pre="qwen2", architecture="llama"):
    """The GGUF file of a tiny Llama, in 32 bits. It is written without sigbpe."""
    config, theirs = json.loads((folder / "config.json").read_text("utf-8")), AutoTokenizer.from_pretrained(folder)
    bpe, path = json.loads((folder / "tokenizer.json").read_bytes())["model"], folder.with_suffix(".gguf")
    writer = gguf.GGUFWriter(path, architecture)
    writer.add_context_length(2048)
    writer.add_embedding_length(WIDTH)
    writer.add_feed_forward_length(WIDTH)
    writer.add_block_count(LAYERS)
    writer.add_head_count(HEADS)
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    writer.add_vocab_size(config["vocab_size"])

    tokens = theirs.convert_ids_to_tokens(range(len(theirs)))
    types = [gguf.TokenType.BYTE if token.startswith("<0x") else gguf.TokenType.NORMAL for token in tokens]
    for number in theirs.added_tokens_decoder:
        types[number] = gguf.TokenType.CONTROL
    padding = range(len(tokens), config["vocab_size"])
    writer.add_token_list(tokens + [f"[PAD{number}]" for number in padding])
    writer.add_token_types(types + [gguf.TokenType.UNUSED] * len(padding))
    writer.add_tokenizer_model("llama" if bpe["byte_fallback"] else "gpt2")
    if not bpe["byte_fallback"]:
        writer.add_tokenizer_pre(pre)
        writer.add_token_merges([merge if isinstance(merge, str) else " ".join(merge) for merge in bpe["merges"]])
    writer.add_bos_token_id(config["bos_token_id"])
    writer.add_eos_token_id(config["eos_token_id"])

    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, LAYERS)
    for name, tensor in load_file(folder / "model.safetensors").items():
        if name.endswith(("q_proj.weight", "k_proj.weight")):  # llama.cpp rotates neighbours, and not halves
            tensor = tensor.unflatten(0, (HEADS, 2, -1)).transpose(1, 2).flatten(0, 2)
        writer.add_tensor(names.get_name(name, try_suffixes=[".weight"]), tensor.numpy())
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def quantised(path, kind):
    subprocess.run(["llama-quantize", path, path.with_stem(kind), kind, "1"], check=True, capture_output=True)
    return path.with_stem(kind)


def stored_tensors(path):
    return {tensor.name: (tensor.tensor_type, tensor.data.tobytes()) for tensor in gguf.GGUFReader(path).tensors}


def special_id(path, name):
    return gguf.GGUFReader(path).fields[f"tokenizer.ggml.{name}_token_id"].contents()


@pytest.fixture
def german(languages):
    return languages["de"][:30_000]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        slow({"tied": False}, {"remove": 100, "fit_steps": 1}),
        ({"tied": True, "vocab_size": 640}, {"fit_steps": 1}),  # the head is untied, and there are padding rows
        ({"tied": True}, {"remove": 100, "fit_steps": 0}),  # the head stays tied
    ],
)
def test_llama_cpp_computes_what_transformers_does(llama_cpp, model, options, german, tmp_path):
    source, out = save_model(tmp_path / "model", **model), tmp_path / "out"
    report = sigbpe.adapt_model(source, german, out, add=40, gguf=convert(source), **options, **QUICK)
    assert "model.gguf" in report.files and special_id(out / "model.gguf", "eos") == report.new_ids[END]
    assert ("output.weight" in stored_tensors(out / "model.gguf")) == (options["fit_steps"] > 0)

    text, theirs = german[:2000] + CODE[:2000] + "<|endoftext|>", AutoTokenizer.from_pretrained(out)
    prompt = theirs.encode(german[:300])
    assert max(prompt) >= len(report.new_ids)
    logits = AutoModelForCausalLM.from_pretrained(out)(torch.tensor([prompt])).logits[0, -1, : len(theirs)]
    with llama_cpp(out / "model.gguf") as server:
        assert server.encode(text) == theirs.encode(text)
        only_a_letter = [[theirs.convert_tokens_to_ids("a"), 100]]  # part of a character would not be reported
        answer = server.complete(prompt, 1, n_probs=len(theirs), logit_bias=only_a_letter)
    found = {token["id"]: token["logprob"] for token in answer["completion_probabilities"][0]["top_logprobs"]}
    assert [found[k] for k in range(len(theirs))] == pytest.approx(logits.log_softmax(0).tolist(), abs=0.01)


@pytest.mark.parametrize("kind", ["Q4_K_M", "BF16", *map(slow, ["Q8_0", "Q2_K", "IQ4_XS"])])
def test_every_other_tensor_is_copied_in_any_quantisation(llama_cpp, kind, german, tmp_path):
    source, out = save_model(tmp_path / "model"), tmp_path / "out"
    original = quantised(convert(source), kind)
    sigbpe.adapt_model(source, german, out, add=40, fit_steps=0, gguf=original)
    before, after = stored_tensors(original), stored_tensors(out / "model.gguf")
    assert before.keys() == after.keys()
    assert {name for name in before if before[name] != after[name]} == {"token_embd.weight", "output.weight"}
    head = open_gguf(out / "model.gguf").rows("output.weight", range(640))
    torch.testing.assert_close(head, load_file(out / "model.safetensors")["lm_head.weight"], atol=1e-3, rtol=0)
    with llama_cpp(out / "model.gguf") as server:
        assert len(server.complete("Das ist", 3, ignore_eos=True, grammar="root ::= [a-z ]+")["tokens"]) == 3


def test_a_sentencepiece_tokenizer_gives_the_ids_of_transformers(llama_cpp, models, languages, tmp_path):
    source, out = save_model(tmp_path / "model", 32_000, tied=True, bos=1, eos=2), tmp_path / "out"
    shutil.copytree(models / "llama2", source, dirs_exist_ok=True)
    options = {"add": 500, "remove": 3000, "words": ["Sjögren"], "fit_steps": 0, "gguf": convert(source)}
    sigbpe.adapt_model(source, languages["ru"][:100_000], out, **options)
    theirs = AutoTokenizer.from_pretrained(out)
    with llama_cpp(out / "model.gguf") as server:
        for text in [*languages.values(), CODE]:
            assert server.encode("Sjögren " + text[-5000:]) == theirs.encode("Sjögren " + text[-5000:])


def test_llama_cpp_stops_at_the_new_end_token_and_at_the_old_one(llama_cpp, german, tmp_path):
    source, out = save_model(tmp_path / "model"), tmp_path / "out"
    named = {"special_tokens": ["<halt>", "<note>"], "roles": {"eos": "<halt>"}}
    sigbpe.adapt_model(source, german.replace(". ", ".<halt>"), out, fit_steps=0, gguf=convert(source), **named)
    assert [special_id(out / "model.gguf", name) for name in ("eos", "eot")] == [END + 1, END]
    with llama_cpp(out / "model.gguf") as server:
        assert server.encode("<halt><note>") == [END + 1, END + 2]
        stops = [server.complete("Ja", 5, logit_bias=[[END + k, 100]])["stop_type"] for k in range(3)]
    assert stops == ["eos", "eos", "limit"]


@pytest.mark.filterwarnings("ignore:the text does not use the end token")
def test_a_name_at_which_llama_cpp_stops_can_be_the_end_token(german, tmp_path):
    source, named = save_model(tmp_path / "model"), {"special_tokens": ["<|call|>"], "roles": {"eos": "<|call|>"}}
    sigbpe.adapt_model(source, german, tmp_path / "out", fit_steps=0, gguf=convert(source), **named)
    assert special_id(tmp_path / "out" / "model.gguf", "eos") == END + 1


def test_text_that_llama_cpp_would_not_normalise_gets_a_warning(german, tmp_path):
    source = save_model(tmp_path / "model")
    settings = json.loads((source / "tokenizer.json").read_bytes())
    (source / "tokenizer.json").write_text(json.dumps(settings | {"normalizer": {"type": "NFC"}}), encoding="utf-8")
    options = {"add": 5, "fit_steps": 0, "gguf": convert(source)}
    assert not any("NFC" in text for text in sigbpe.adapt_model(source, german, tmp_path / "out", **options).warnings)
    with pytest.warns(UserWarning, match="turns text into NFC and llama.cpp does not"):
        sigbpe.adapt_model(source, unicodedata.normalize("NFD", german), tmp_path / "out", **options)


def truncated(source, size):
    path = convert(source)
    path.write_bytes(path.read_bytes()[:size])
    return path


def fine_tuned(source):
    """The file of a model with the same vocabulary and rows, whose other weights have moved a little."""
    other = Path(shutil.copytree(source, source.with_name("other")))
    tensors = load_file(other / "model.safetensors")
    moved = {name: tensor * 1.03 if "layers" in name else tensor for name, tensor in tensors.items()}
    save_file(moved, other / "model.safetensors")
    return convert(other)


def with_another_tokenizer(source):
    other = Path(shutil.copytree(source, source.with_name("other")))
    sigbpe.train(sigbpe.sample_text()[:60_000], END + 1, special_tokens=["<|endoftext|>"]).export(other, force=True)
    return convert(other)


REFUSED = {
    "empty": (lambda source: truncated(source, 0), {}, "is not a GGUF file"),
    "cut in the header": (lambda source: truncated(source, 3000), {}, "is cut short"),
    "cut by one byte": (lambda source: truncated(source, -1), {}, "is cut short"),
    "safetensors": (lambda source: source / "model.safetensors", {}, "is not a GGUF file"),
    "missing": (lambda source: source / "model.gguf", {}, "No such file"),
    "other weights": (lambda source: convert(save_model(source.with_name("b"), seed=1)), {}, "not the same model"),
    "fine-tuned": (fine_tuned, {}, "not the same model"),
    "other tokens": (with_another_tokenizer, {}, "not the same model"),
    "unnamed split": (lambda source: convert(source, pre="default"), {}, "does not name its tokenizer's split"),
    "new split": (convert, {"split": "marks"}, "llama.cpp would tokenize the adapted model differently"),
    "a name that stops": (convert, {"special_tokens": ["<|call|>"]}, r"stops writing at a token called <\|call"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_wrong_file_is_refused_in_one_line_before_the_model_is_loaded(case, german, tmp_path, monkeypatch):
    source, (make_file, options, reason) = save_model(tmp_path / "model"), REFUSED[case]
    monkeypatch.setattr(job, "_ModelRun", lambda *_: pytest.fail("the model was loaded"))
    with pytest.raises(sigbpe.SigbpeError, match=reason) as refusal:
        sigbpe.adapt_model(source, german, tmp_path / "out", add=10, gguf=make_file(source), **options)
    assert "\n" not in str(refusal.value) and not (tmp_path / "out").exists()


def test_a_family_without_a_head_in_gguf_must_stay_tied(german, tmp_path):
    source = save_model(tmp_path / "model", tied=True)
    options = {"add": 5, "fit_steps": 1, "gguf": convert(source, architecture="gemma2")} | QUICK
    with pytest.raises(sigbpe.SigbpeError, match="--keep-tied"):
        sigbpe.adapt_model(source, german, tmp_path / "out", **options)
    assert "model.gguf" in sigbpe.adapt_model(source, german, tmp_path / "out", keep_tied=True, **options).files


def test_a_large_tensor_is_never_in_memory(tmp_path):
    writer, size = gguf.GGUFWriter(tmp_path / "large.gguf", "llama"), 200 << 20
    writer.add_tensor("token_embd.weight", np.zeros((2, 32), np.float32))
    writer.add_tensor("blk.0.ffn_down.weight", np.zeros((size // 4096, 1024), np.float32))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()

    tracemalloc.start()
    tokens, rows = {"tokenizer.ggml.tokens": ["a", "b", "ab"]}, {"input": torch.zeros(3, 32)}
    write_gguf(open_gguf(tmp_path / "large.gguf"), tokens, rows, tmp_path / "copy.gguf")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (tmp_path / "copy.gguf").stat().st_size > size > 4 * peak
