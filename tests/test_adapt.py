"""Adapting checkpoints, on tiny random models of several families. test_keeping.py talks to the results."""

import gc
import json
import math
import os
import shutil
from dataclasses import asdict

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

import sigbpe
from sigbpe.adaptation import job, measuring, training_text
from sigbpe.adaptation.adapt import adapt_model
from sigbpe.adaptation.checkpoint_writing import whole_folder
from sigbpe.adaptation.checkpoints import Checkpoint
from sigbpe.adaptation.frozen_model import after_head, hidden_states
from sigbpe.adaptation.report import Adaptation
from sigbpe.text.sampling import hold_out

pytestmark = pytest.mark.filterwarnings("ignore:the new rows are not fitted", "ignore:the model ", "ignore:removing")

SIZE, END = 600, 599
LAYERS = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
GROUPED = LAYERS | {"num_key_value_heads": 1, "head_dim": 8}
FAMILIES = {  # the model's type and settings, the weights' type, and the size of a shard
    "llama": ("llama", GROUPED | {"tie_word_embeddings": False}, torch.bfloat16, "20KB"),
    "qwen": ("qwen3", GROUPED | {"tie_word_embeddings": True, "vocab_size": 640}, torch.float32, "1GB"),
    "gpt2": ("gpt2", {"n_embd": 16, "n_layer": 2, "n_head": 2, "n_positions": 64}, torch.float32, "1GB"),
    "gemma2": ("gemma2", GROUPED | {"final_logit_softcapping": 0.5}, torch.bfloat16, "1GB"),
    "gemma3": ("gemma3_text", GROUPED, torch.float32, "1GB"),
    "phi": ("phi", LAYERS | {"vocab_size": 640}, torch.float16, "20KB"),  # its head has a bias
    "neox": ("gpt_neox", LAYERS, torch.float32, "1GB"),
    "cohere": ("cohere", GROUPED, torch.float32, "1GB"),  # it scales its logits
}
QUICK = {"measure_bytes": 1000, "progress": False}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.fixture(scope="module", autouse=True)
def quick_runs():
    """A random model writes noise, so a few tokens of it will do. And gc need not search what is imported."""
    gc.freeze()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(job, "SAMPLE_TOKENS", 12)
        patch.setattr(training_text, "SAMPLE_TOKENS", 12)
        patch.setattr(measuring, "ANSWER_TOKENS", 8)
        yield
    gc.unfreeze()


@pytest.fixture(scope="module")
def text(sample):
    return sample[:40_000]


@pytest.fixture(scope="module")
def old(sample):
    return sigbpe.train(sample[-60_000:], SIZE, split="qwen2", special_tokens=["<|endoftext|>"])


@pytest.fixture
def make(old, tmp_path):
    def save(family="llama", **changes):
        kind, settings, dtype, shard = FAMILIES[family]
        ids = {"vocab_size": SIZE, "bos_token_id": END, "eos_token_id": END, "pad_token_id": END}
        torch.manual_seed(0)
        model = AutoModelForCausalLM.from_config(AutoConfig.for_model(kind, **ids | settings | changes), dtype=dtype)
        if (bias := model.get_output_embeddings().bias) is not None:
            torch.nn.init.normal_(bias, std=0.1)
        model.save_pretrained(tmp_path / "model", max_shard_size=shard)
        old.export(tmp_path / "model", force=True)
        return tmp_path / "model"

    return save


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def weights(folder):
    return {name: tensor for path in folder.glob("*.safetensors") for name, tensor in load_file(path).items()}


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text("utf-8")) | changes), encoding="utf-8")


def load_model(folder):
    model, loading = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, output_loading_info=True)
    assert not any(loading.values())
    return model.requires_grad_(False)


def check_only_rows_changed(source, out, report):
    before, after, kept = weights(source), weights(out), list(report.new_ids)
    if report.settings["untied"]:  # the head was the embedding, and is now stored too
        [head], [embedding] = after.keys() - before.keys(), [t for t in before.values() if len(t) >= SIZE - 1]
        before[head] = embedding
    assert before.keys() == after.keys()
    for name, tensor in before.items():
        assert after[name].dtype == tensor.dtype
        if len(tensor) >= report.vocab_size_before:
            assert torch.equal(after[name][: len(kept)], tensor[kept]), name
        else:
            assert torch.equal(after[name], tensor), name
    saved = load_model(source).num_parameters() - load_model(out).num_parameters()
    assert report.parameters_saved == saved


@pytest.mark.parametrize("family", ["llama", "qwen", "gpt2", "gemma2", "phi", *map(slow, ["gemma3", "neox", "cohere"])])
def test_each_family_is_adapted(make, family, old, text, tmp_path):
    source, out = make(family), tmp_path / "out"
    untouched = contents(source)
    report = adapt_model(source, text, out, add=30, remove=130, fit_steps=2, **QUICK)
    assert contents(source) == untouched and sorted(os.listdir(tmp_path)) == ["model", "out"]
    assert (len(report.added), len(report.removed), report.vocab_size_after) == (30, 130, 500)
    assert report.files == sorted(untouched.keys() | {"adaptation.json"})
    assert asdict(Adaptation.load(out)) == asdict(report)
    check_only_rows_changed(source, out, report)

    model, theirs, new = load_model(out), AutoTokenizer.from_pretrained(out), sigbpe.load(out)
    assert model.config.vocab_size == (512 if "vocab_size" in FAMILIES[family][1] else 500)
    assert model.config.eos_token_id == model.generation_config.eos_token_id == theirs.eos_token_id == 469
    assert theirs.encode(text[:3000], add_special_tokens=False) == new.encode(text[:3000])
    assert [new.decode_bytes([id]) for id in range(470, 500)] == report.added
    assert model.generate(**theirs("The value", return_tensors="pt"), max_new_tokens=2).shape[1] > 2

    kept, ids = list(report.new_ids), torch.arange(440, 470)[None]
    expected = load_model(source)(torch.tensor(kept)[ids]).logits[..., kept]
    torch.testing.assert_close(model(ids).logits[..., :470], expected)

    head = model.get_output_embeddings()  # the shortcuts of fitting give the model's own logits
    [states] = hidden_states(model, model.get_input_embeddings().weight[ids])
    measured = after_head(model)
    torch.testing.assert_close(measured.cap(measured.scale * head(states)), model(ids).logits)


@pytest.mark.parametrize("family", ["qwen", "phi"])
def test_without_fitting_rows_are_means_and_the_model_is_not_loaded(make, family, old, text, tmp_path, monkeypatch):
    source = make(family)
    monkeypatch.delattr(Checkpoint, "load_model")
    with pytest.warns(UserWarning, match="not fitted"):
        report = adapt_model(source, text, tmp_path / "out", add=20, fit_steps=0)
    assert report.held_out.bpb_after is None and "not measured" in str(report)
    held_out, new = hold_out([text]).held_out, sigbpe.load(tmp_path / "out")
    counted = [sum(map(len, tok.encode_batch(held_out))) for tok in (old, new)]
    assert counted == [report.held_out.tokens_before, report.held_out.tokens_after] and counted[1] < counted[0]
    parts, after = old.extend(hold_out([text]).train, 20).old_ids, weights(tmp_path / "out")
    tables = {name: table for name, table in weights(source).items() if len(table) == 640}
    assert len(tables) == (3 if family == "phi" else 1)
    for name, table in tables.items():
        means = torch.stack([table[ids].float().mean(0) for ids in parts.values()]).to(table.dtype)
        assert torch.equal(after[name][600:620], means) and torch.equal(after[name][620:], table[600:620])


def test_the_reported_bits_are_those_of_the_saved_model(make, text, tmp_path):
    source, prompt, reply = make("gemma3"), "A short text on another", " subject, in one fragment."
    report = adapt_model(source, text, tmp_path / "out", remove=50, fit_steps=2, other=prompt + reply, **QUICK)
    for folder, reported in [(source, report.other.bpb_before), (tmp_path / "out", report.other.bpb_after)]:
        start, end = (
            sigbpe.load(folder).encode(part, allow_special=True) for part in ("<|endoftext|>" + prompt, reply)
        )
        loss = load_model(folder)(torch.tensor([start + end]), labels=torch.tensor([[-100] * len(start) + end])).loss
        assert reported == pytest.approx(loss.item() * len(end) / math.log(2) / len(reply), rel=1e-5)


def test_fitting_depends_on_the_seed_alone(make, text, tmp_path):
    source, saved = make("qwen"), []
    for k, seed in enumerate([0, 0, 1]):
        state = torch.manual_seed(k).get_state()
        with torch.no_grad():
            adapt_model(source, text, tmp_path / str(k), add=10, fit_steps=2, seed=seed, **QUICK)
        assert torch.equal(torch.get_rng_state(), state)
        saved.append((tmp_path / str(k) / "model.safetensors").read_bytes())
    assert saved[0] == saved[1] != saved[2]


def test_every_id_in_the_settings_follows_its_token(make, old, text, tmp_path):
    source, out = make(), tmp_path / "out"
    unused = sorted(set(range(400, END)) - set(old.prune(text, 300).new_ids))[-3:]
    a, b, c = unused
    generation = {"eos_token_id": [END, a], "bad_words_ids": [[a, b]], "suppress_tokens": [c], "do_sample": True}
    edit(source / "generation_config.json", **generation, top_k=c, sequence_bias=[[[b], -1.0]], pad_token_id=-1)
    edit(source / "tokenizer_config.json", padding_side="left", chat_template="{{ messages[0].content }}!")
    for name in ("LICENSE", "tokenizer.model", "pytorch_model.bin", "modeling.py"):
        (source / name).write_text("{}", encoding="utf-8")
    moved = adapt_model(source, text, out, remove=300, fit_steps=0).new_ids
    a, b, c = (moved[id] for id in unused)
    expected = {"eos_token_id": [299, a], "bad_words_ids": [[a, b]], "suppress_tokens": [c], "top_k": unused[2]}
    expected |= {"sequence_bias": [[[b], -1.0]], "pad_token_id": -1, "bos_token_id": 299}
    assert expected.items() <= json.loads((out / "generation_config.json").read_text("utf-8")).items()
    theirs = AutoTokenizer.from_pretrained(out)
    assert theirs.padding_side == "left" and theirs.apply_chat_template([{"content": "Hi"}], tokenize=False) == "Hi!"
    assert {"LICENSE", "tokenizer.model", "pytorch_model.bin", "modeling.py"} & set(os.listdir(out)) == {"LICENSE"}


@pytest.mark.parametrize("head_is_stored", [False, slow(True)])
def test_older_files_with_short_names_stay_tied_or_are_untied(make, text, head_is_stored, tmp_path, transformers_4):
    if transformers_4 and head_is_stored:
        pytest.skip("transformers 4 cannot load such a source")
    source = make("gpt2")
    stored = {name.removeprefix("transformer."): tensor for name, tensor in weights(source).items()}
    head = {"lm_head.weight": stored["wte.weight"].clone()} if head_is_stored else {}
    save_file(stored | head, source / "model.safetensors", {"format": "pt"})

    report = adapt_model(source, text, tmp_path / "tied", add=5, fit_steps=1, keep_tied=True, **QUICK)
    after, model = weights(tmp_path / "tied"), load_model(tmp_path / "tied")
    assert after.keys() == (stored | head).keys() and report.parameters_saved == -5 * 16
    assert model.lm_head.weight is model.transformer.wte.weight and len(model.lm_head.weight) == 605
    assert not head_is_stored or torch.equal(after["wte.weight"], after["lm_head.weight"])

    report = adapt_model(source, text, tmp_path / "untied", add=5, fit_steps=1, **QUICK)
    model, ids = load_model(tmp_path / "untied"), torch.arange(30)[None]
    assert report.parameters_saved == -610 * 16 and "no longer tied" in str(report)
    assert not torch.equal(model.lm_head.weight[600:], model.transformer.wte.weight[600:])
    torch.testing.assert_close(model(ids).logits[..., :600], load_model(source)(ids).logits)


def test_a_model_with_images_keeps_its_vision_weights_and_image_token(old, text, tmp_path):
    vision = LAYERS | {"image_size": 28, "patch_size": 14}
    ids = {"image_token_index": 598, "boi_token_index": 597, "eoi_token_index": 596}
    config = transformers.Gemma3Config(
        text_config=GROUPED | {"vocab_size": SIZE, "eos_token_id": END},
        vision_config=vision,
        mm_tokens_per_image=1,
        **ids,
    )
    AutoModelForCausalLM.from_config(config).save_pretrained(tmp_path / "model")
    old.export(tmp_path / "model")
    report = adapt_model(tmp_path / "model", text, tmp_path / "out", add=5, remove=100, fit_steps=1, **QUICK)
    check_only_rows_changed(tmp_path / "model", tmp_path / "out", report)
    config = AutoConfig.from_pretrained(tmp_path / "out")
    assert (config.image_token_index, config.text_config.eos_token_id, config.text_config.vocab_size) == (498, 499, 505)


def test_a_sentencepiece_tokenizer_is_adapted(make, models, languages, tmp_path):
    source, german = make("gemma3", vocab_size=32_000, bos_token_id=1, eos_token_id=2, pad_token_id=0), languages["de"]
    shutil.copytree(models / "llama2", source, dirs_exist_ok=True)
    report = adapt_model(source, german[:40_000], tmp_path / "out", add=100, remove=28_000, fit_steps=1, **QUICK)
    theirs, unseen = AutoTokenizer.from_pretrained(tmp_path / "out"), "Ein 🙂 für 日本 " + german[-2000:]
    assert report.held_out.token_change < 0 and len(theirs) == 4100
    assert theirs.encode(unseen) == [1, *sigbpe.load(tmp_path / "out").encode(unseen)]
    assert theirs.decode(theirs.encode(unseen), skip_special_tokens=True) == unseen


@pytest.mark.filterwarnings("ignore:in .* the model stops at")  # `make` saves a tokenizer that is replaced here
def test_prompts_without_a_new_token_are_cut_as_before(make, models, languages, tmp_path):
    source = make("llama", vocab_size=32_000, bos_token_id=1, eos_token_id=2, pad_token_id=0)
    for path in (models / "llama2").glob("tokenizer*.json"):
        shutil.copy(path, source)
    report = adapt_model(source, languages["ru"][:40_000], tmp_path / "out", add=20, fit_steps=0)
    before, after = AutoTokenizer.from_pretrained(source), AutoTokenizer.from_pretrained(tmp_path / "out")
    for prompt in (" It was", "It was", "  2024  12", "\nIt", f"It{before.eos_token} was{before.eos_token}so"):
        assert after.encode(prompt) == before.encode(prompt), prompt
    assert max(after.encode(languages["ru"][:500])) >= 32_000 and len(report.warnings) == 1  # the rows are not fitted


@pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="only Linux lists the mapped files")
def test_the_draft_is_not_mapped_when_it_is_moved(make, text, tmp_path, monkeypatch):
    mapped, save = [], job.save_report

    def save_and_look(report, draft):
        save(report, draft)
        with open("/proc/self/maps", encoding="utf-8") as maps:
            mapped.append(str(draft) in maps.read())

    monkeypatch.setattr(job, "save_report", save_and_look)
    adapt_model(make("neox"), text, tmp_path / "out", add=10, fit_steps=1, **QUICK)
    assert mapped == [False]


@pytest.mark.filterwarnings("ignore:the text does not use the end token")
def test_a_special_token_without_a_row_gets_one(make, text, tmp_path):
    source = make("gemma3", vocab_size=END, bos_token_id=1, eos_token_id=1, pad_token_id=0)
    adapt_model(source, text, tmp_path / "out", add=5, fit_steps=1, **QUICK)
    assert load_model(tmp_path / "out").config.vocab_size == 605


def test_another_split_is_used_and_a_loader_that_ignores_it_is_named(make, languages, tmp_path):
    hindi = languages["hi"][:30_000]
    source = make("qwen")
    plain = adapt_model(source, hindi, tmp_path / "plain", add=300, fit_steps=0)
    marks = adapt_model(source, hindi, tmp_path / "marks", add=300, fit_steps=0, split="marks")
    assert marks.held_out.tokens_after < plain.held_out.tokens_after
    ours = sigbpe.load(tmp_path / "marks").encode(hindi)
    agrees = AutoTokenizer.from_pretrained(tmp_path / "marks").encode(hindi) == ours
    assert agrees != any("PreTrainedTokenizerFast" in warning for warning in marks.warnings)
    assert transformers.PreTrainedTokenizerFast.from_pretrained(tmp_path / "marks").encode(hindi) == ours


def with_weights(change):
    def damage(folder):
        save_file(change(weights(folder)), folder / "model.safetensors", {"format": "pt"})

    return damage


def config_with(**changes):
    return lambda folder: edit(folder / "config.json", **changes)


def index_with(name):
    def damage(folder):
        (folder / "model.safetensors").unlink()
        (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": {"x": name}}), encoding="utf-8")

    return damage


EMBEDDING = "model.embed_tokens.weight"
REFUSED = {
    "is quantised: adapt": config_with(quantization_config={"quant_method": "gptq"}),
    "never runs a checkpoint's own code": config_with(model_type="mine", auto_map={"AutoConfig": "code.Mine"}),
    "not a causal language model": config_with(model_type="t5"),
    "config.json implies": config_with(vocab_size=610),
    "no config.json": lambda folder: (folder / "config.json").unlink(),
    "no tokenizer.json": lambda folder: (folder / "tokenizer.json").unlink(),
    "only as a pickle": lambda folder: (folder / "model.safetensors").rename(folder / "pytorch_model.bin"),
    "cut short": lambda folder: os.truncate(folder / "model.safetensors", 20_000),
    "cannot read": index_with("missing.safetensors"),
    "in the same folder": index_with("../other.safetensors"),
    r"is quantised \(I8\)": with_weights(lambda stored: stored | {EMBEDDING: stored[EMBEDDING].to(torch.int8)}),
    "unknown layout": with_weights(lambda stored: {k: v for k, v in stored.items() if k != EMBEDDING}),
    "are incomplete": with_weights(lambda stored: {k: v for k, v in stored.items() if "up_proj" not in k}),
    "an entry for each token": with_weights(lambda stored: stored | {"scales": torch.ones(2, SIZE)}),
    "merge it into its model first": lambda folder: (folder / "adapter_config.json").write_text("{}", encoding="utf-8"),
    "Encoders are not supported": config_with(model_type="bert", architectures=["BertModel"]),
    "it has 300 ids": lambda folder: sigbpe.train(sigbpe.sample_text(), 300).export(
        folder / "tokenizer.json", force=True
    ),
    "it has 700 ids": lambda folder: sigbpe.train(sigbpe.sample_text(), 700).export(
        folder / "tokenizer.json", force=True
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_checkpoint_that_cannot_be_adapted_is_refused_with_the_reason(make, message, text, tmp_path):
    source = make("gemma3")
    (source / "tokenizer_config.json").unlink()
    REFUSED[message](source)
    with pytest.raises(sigbpe.SigbpeError, match=message):
        adapt_model(source, text, tmp_path / "out", add=5, fit_steps=1, **QUICK)
    assert os.listdir(tmp_path) == ["model"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to do"),
        ({"add": -1}, "add must be"),
        ({"remove": 500}, "cannot remove 500 tokens"),
        ({"remove": 5000}, "cannot remove 5,000 tokens"),
        ({"add": 5, "device": "cuda:99"}, "not available"),
        ({"add": 5, "other": ""}, "other text is empty"),
        ({"add": 5, "keep": ""}, "kept text is empty"),
        ({"add": 5, "keep_tied": "no"}, "keep_tied must be"),
        ({"add": 5, "source": "Too short."}, "too small"),
    ],
)
def test_bad_arguments_are_refused(make, text, options, message, tmp_path):
    with pytest.raises(sigbpe.SigbpeError, match=message):
        adapt_model(make(), **{"source": text, "out": tmp_path / "out"} | options)
    assert os.listdir(tmp_path) == ["model"]


def test_nothing_is_replaced_by_accident(make, text, tmp_path, monkeypatch):
    source, out = make(), tmp_path / "out"

    def refused(target, message, **options):
        with pytest.raises(sigbpe.SigbpeError, match=message):
            adapt_model(source, text, target, remove=20, fit_steps=0, **options)

    for target in (source, source / "inside", tmp_path):
        refused(target, "never changed", force=True)
    (tmp_path / ".out.partial" / "new").mkdir(parents=True)  # as a killed run leaves it
    (tmp_path / ".out.partial" / "new" / "config.json").write_text("half", encoding="utf-8")
    (tmp_path / ".out.partial" / "lock").touch()
    adapt_model(source, text, out, remove=10, fit_steps=0)
    (out / ".DS_Store").write_bytes(b"\0")  # a file browser has looked into the folder
    adapt_model(source, text, out, remove=15, fit_steps=0)
    first, later = contents(out), (out / "adaptation.json").stat().st_mtime + 60
    os.utime(out / "config.json", (later, later))
    refused(out, "--force")
    with whole_folder(tmp_path / "busy", source, force=False):
        refused(tmp_path / "busy", "another run")

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(job, "save_report", full_disk)
        refused(out, "No space left", force=True)
    assert contents(out) == first and sorted(os.listdir(tmp_path)) == ["busy", "model", "out"]
    assert adapt_model(source, text, out, remove=20, fit_steps=0, force=True).vocab_size_after == 580
    (out / "notes.txt").write_text("mine", encoding="utf-8")
    refused(out, "notes.txt", force=True)


def test_the_command_prints_the_report(cli, make, text, tmp_path):
    rows = (json.dumps({"text": text[at : at + 500]}) + "\n" for at in range(0, len(text), 500))
    (tmp_path / "rows.jsonl").write_text("".join(rows), encoding="utf-8")
    (tmp_path / "other.txt").write_text("Some other text. " * 50, encoding="utf-8")
    options = ["--add", 20, "--remove", 300, "--score", "freq", "--fit-steps", 1, "--measure-bytes", 1000, "--seed", 3]
    (tmp_path / "keep.txt").write_text("Some text to keep. " * 50, encoding="utf-8")
    options += ["--other", tmp_path / "other.txt", "--keep", tmp_path / "keep.txt", "--keep-tied"]
    edit((source := make("qwen")) / "config.json", torch_dtype="float32")  # as most published models spell it
    done = cli("adapt", source, tmp_path / "rows.jsonl", *options, "-o", tmp_path / "o", status=1)
    assert "deprecated" not in done.stderr
    report = Adaptation.load(tmp_path / "o")
    assert done.stdout == f"{report}\n" and "does not teach the model a language" in done.stdout
    assert report.kept.bpb_after > 0 and report.answers.prompts == 3 and not report.settings["untied"]
    assert "is damaged" in done.stderr and "Warning: the model is damaged" in done.stdout  # by the removal
    assert report.other.bytes == 850 and {"score": "freq", "seed": 3, "add": 20}.items() <= report.settings.items()
