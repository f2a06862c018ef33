"""What passes through an import and an export, and what transformers makes of the result."""

import json
import shutil
import warnings

import pytest
import tokenizers
from tokenizers_1 import under_tokenizers_1  # noqa: F401
from transformers import AutoTokenizer, PreTrainedTokenizerFast

import sigbpe
from sigbpe import SigbpeError
from sigbpe.formats import hf_import
from sigbpe.formats.hf_check import HfRunner
from sigbpe.split import splitter
from sigbpe.split.patterns import SUPERWORD_PATTERN
from sigbpe.split.splitter import Segmenter
from sigbpe.tokenizer import vocabulary_of

TEXT = "Zyzzy values 12345 <s>of naïve\n\nassignment<tool> statements"
TEMPLATE = "{% for message in messages %}<s>{{ message.content }}{% endfor %}"


def read(path):
    return json.loads(path.read_text("utf-8"))


def update(path, **settings):
    path.write_text(json.dumps((read(path) if path.exists() else {}) | settings), "utf-8")


@pytest.fixture
def folder(hf_trained, sample, tmp_path):
    """A folder with a tokenizer.json of 500 ids."""
    (tmp_path / "model").mkdir()
    shutil.move(hf_trained(sample[:30_000], 500, ["<s>", "<mask>", "<p>"]), tmp_path / "model")
    update(tmp_path / "model" / "tokenizer_config.json", tokenizer_class="PreTrainedTokenizerFast")
    return tmp_path / "model"


def extended(folder):
    """The tokenizer extended, saved, loaded and exported, and what AutoTokenizer makes of that."""
    sigbpe.load(folder).extend("Zyzzy naïve " * 9, 5).save(folder.parent / "tok.json")
    tok = sigbpe.load(folder.parent / "tok.json")
    tok.export(folder.parent / "out")
    auto = AutoTokenizer.from_pretrained(folder.parent / "out")
    assert auto.encode(TEXT, add_special_tokens=False) == tok.encode(TEXT, allow_special=True)
    assert len(auto) == tok.vocab_size
    return tok, auto


def test_every_setting_and_side_file_is_carried_over(folder):
    settings = {
        "chat_template": {"default": TEMPLATE, "tools": "tools"},
        "padding_side": "left",
        "truncation_side": "left",
        "mask_token": "<mask>",
        "model_input_names": ["input_ids"],
        "model_max_length": 77,
    }
    theirs = AutoTokenizer.from_pretrained(folder, **settings)
    theirs.backend_tokenizer.enable_truncation(64)
    theirs.save_pretrained(folder)
    update(folder / "special_tokens_map.json", pad_token="<p>", bos_token={"content": "<s>"})
    update(folder / "tokenizer_config.json", a_setting_of_the_future=[1, 2])
    theirs.backend_tokenizer.model.save(str(folder))
    tok, auto = extended(folder)
    out = folder.parent / "out"
    assert {name: getattr(auto, name) for name in settings} == settings
    assert (auto.pad_token, auto.bos_token) == ("<p>", "<s>") and tok.roles["pad"] == "<p>"
    assert read(out / "tokenizer_config.json")["bos_token"] == {"__type": "AddedToken", "content": "<s>"}  # for 4.x
    assert read(out / "tokenizer_config.json")["a_setting_of_the_future"] == [1, 2]
    for name in ("chat_template.jinja", "additional_chat_templates/tools.jinja", "special_tokens_map.json"):
        assert (out / name).read_bytes() == (folder / name).read_bytes()
    for key in ("decoder", "post_processor", "truncation", "pre_tokenizer"):
        assert read(out / "tokenizer.json")[key] == read(folder / "tokenizer.json")[key]
    assert read(out / "vocab.json") == auto.get_vocab()
    assert len((out / "merges.txt").read_text("utf-8").splitlines()) == 1 + len(tok.merges)


@pytest.mark.parametrize(
    ("file", "content"),
    [
        ("tokenizer_config.json", {"added_tokens_decoder": {"500": {"content": "<tool>", "special": True}}}),
        ("tokenizer_config.json", {"sep_token": "<tool>"}),
        ("added_tokens.json", {"<tool>": 500}),
    ],
)
def test_a_token_that_only_the_folder_lists_keeps_its_id(folder, file, content):
    update(folder / file, **content)
    assert AutoTokenizer.from_pretrained(folder).encode("<tool>") == [500]
    tok, auto = extended(folder)
    assert tok.encode("<tool>", allow_special=True) == auto.encode("<tool>") == [500] and min(tok.old_ids) == 501


@pytest.mark.parametrize("name", ["GPT2Tokenizer", "PreTrainedTokenizerFast"])
def test_add_prefix_space_in_the_configuration(folder, name, transformers_4):
    if transformers_4 and name == "PreTrainedTokenizerFast":
        pytest.skip("the generic class of transformers 4 obeys this setting, and sigbpe follows that of version 5")
    roles = dict.fromkeys(["bos_token", "eos_token", "unk_token"], "<s>")
    update(folder / "tokenizer_config.json", add_prefix_space=True, tokenizer_class=name, **roles)
    tok = sigbpe.load(folder)
    assert tok.encode(TEXT, allow_special=True) == AutoTokenizer.from_pretrained(folder).encode(TEXT)
    assert bool(tok.text_changes) == (name == "GPT2Tokenizer")
    extended(folder)


def test_a_wider_split_is_exported_with_the_other_steps(folder):
    steps = [{"type": "Digits", "individual_digits": True}, read(folder / "tokenizer.json")["pre_tokenizer"]]
    text = "हिन्दी 123 cafe\u0301"
    for pre_tokenizer in ({"type": "Sequence", "pretokenizers": steps}, steps[1] | {"add_prefix_space": True}):
        update(folder / "tokenizer.json", normalizer={"type": "NFC"}, pre_tokenizer=pre_tokenizer)
        wider = sigbpe.load(folder).extend([text] * 9, 8, split="marks")
        assert wider.pattern != sigbpe.load(folder).pattern
        assert wider.to_hf().encode(text).ids == wider.encode(text)


def test_ids_in_settings_follow_their_tokens(folder):
    theirs = tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json"))
    theirs.add_special_tokens(["<end>"])
    theirs.post_processor = tokenizers.processors.TemplateProcessing("$A <end>", special_tokens=[("<end>", 500)])
    theirs.enable_padding(pad_id=500, pad_token="<end>", length=3)
    theirs.save(str(folder / "tokenizer.json"))
    smaller = sigbpe.load(folder).prune(TEXT * 4, 400)
    assert smaller.to_hf().encode("a").ids[1:] == [smaller.special_tokens["<end>"]] * 2 == [399, 399]


def test_an_export_keeps_the_other_settings_of_its_folder(tok, saved, folder, cli):
    config = folder / "tokenizer_config.json"
    update(config, chat_template=TEMPLATE, padding_side="left", eos_token="<s>", pad_token="<p>")
    update(config, tokenizer_class="GPT2Tokenizer", added_tokens_decoder={"1": {"content": "<mask>"}})
    update(folder / "special_tokens_map.json", mask_token="<mask>")
    assert "<p>" in cli("export", saved, "-o", folder, "--force").stderr
    auto = AutoTokenizer.from_pretrained(folder)
    assert (auto.chat_template, auto.padding_side, auto.eos_token) == (TEMPLATE, "left", "<s>")
    assert len(auto) == tok.vocab_size and auto.encode(TEXT) == tok.encode(TEXT, allow_special=True)


def test_a_saved_tokenizer_cannot_write_outside_the_export(saved, tmp_path):
    update(saved, notes={"side_files": {"../escaped.txt": "x", "model.safetensors": "x", "chat_template.jinja": "x"}})
    sigbpe.load(saved).export(tmp_path / "out")
    written = {path.name for path in tmp_path.rglob("*") if path.is_file()}
    assert written == {"tok.json", "tokenizer.json", "tokenizer_config.json", "chat_template.jinja"}


def test_an_export_beside_a_qwen2_model_says_how_to_load_it(tok, tmp_path):
    update(tmp_path / "config.json", model_type="qwen2")
    with pytest.raises(SigbpeError, match="would give other ids"):
        tok.export(tmp_path)
    with pytest.warns(UserWarning, match="PreTrainedTokenizerFast.from_pretrained"):
        tok.export(tmp_path, force=True)
    assert PreTrainedTokenizerFast.from_pretrained(tmp_path).encode(TEXT) == tok.encode(TEXT, allow_special=True)
    update(tmp_path / "config.json", model_type="llama")
    with warnings.catch_warnings(action="error"):
        tok.export(tmp_path)
    assert AutoTokenizer.from_pretrained(tmp_path).encode(TEXT) == tok.encode(TEXT, allow_special=True)


def test_a_fresh_export_trains_pads_and_generates(sample, tmp_path):
    import torch
    from transformers import DataCollatorForLanguageModeling, LlamaConfig, LlamaForCausalLM, Trainer, TrainingArguments

    tok = sigbpe.train(sample, 400, special_tokens=["[PAD]", "<bos>", "<eos>"])
    tok.export(tmp_path)
    assert read(tmp_path / "tokenizer_config.json")["model_input_names"] == ["input_ids", "attention_mask"]
    auto = AutoTokenizer.from_pretrained(tmp_path, padding_side="left")
    ids = {"pad_token_id": auto.pad_token_id, "bos_token_id": auto.bos_token_id, "eos_token_id": auto.eos_token_id}
    assert list(ids.values()) == [397, 398, 399]

    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=len(auto), **sizes, **ids))
    lines = ["<bos>one two three<eos>", "<bos>a longer line of text, to be padded<eos>"]
    options = TrainingArguments(
        tmp_path / "run", max_steps=50, learning_rate=0.02, use_cpu=True, report_to=[], save_strategy="no"
    )
    collator = DataCollatorForLanguageModeling(auto, mlm=False)
    Trainer(model, options, collator, [auto(line) for line in lines], processing_class=auto).train()
    prompts = auto(["<bos>one", "<bos>a longer line"], padding=True, return_tensors="pt")
    generated = model.generate(**prompts, max_new_tokens=30, do_sample=False)
    assert [tok.decode(row).replace("[PAD]", "") for row in generated] == lines


def test_a_pattern_with_gaps_agrees_in_tiktoken(sample, languages, tmp_path):
    tok = sigbpe.train(sample[:100_000], 800, split=SUPERWORD_PATTERN)
    texts = [sample[-30_000:], languages["ja"][:5000], "a  1234 ...\n/ b   "]
    assert any(b" " in left.strip() for left, _ in tok.merges)
    assert tok.to_tiktoken().encode_batch(texts) == tok.encode_batch(texts)
    tok.export(tmp_path / "ranks", "tiktoken")
    assert sigbpe.load(tmp_path / "ranks").pattern == SUPERWORD_PATTERN
    blocks = [sample[at : at + 1000] for at in range(0, 100_000, 1000)]
    assert len(list(Segmenter(vocabulary_of(tok).splitter, {}).chunks(blocks))) > 50


@pytest.mark.parametrize("where", [(hf_import, "try_in_hf"), (splitter, "matcher_for")])
def test_a_bug_of_ours_is_not_blamed_on_the_file(folder, monkeypatch, where):
    monkeypatch.setattr(*where, lambda *_: None.missing)
    with pytest.raises(AttributeError, match="missing"):
        sigbpe.load(folder)


def test_a_backtracking_pattern_is_refused(saved):
    update(saved, pattern="(a|aa)+$|.")
    text = "a" * 1_000_000 + "b"
    with pytest.raises(SigbpeError, match="backtracks"):
        sigbpe.load(saved).encode(text)


def test_everything_under_tokenizers_1(sample, under_tokenizers_1, tmp_path):  # noqa: F811
    (tmp_path / "sample.txt").write_bytes(sample[:50_000].encode())
    got = under_tokenizers_1(
        rf"""
        import pathlib, sigbpe
        from sigbpe.formats.hf_check import HfRunner, hf_text
        results = []
        for split in ["words", "gpt2", None, r"\w+|\W", "o200k"]:
            base = "chars" if split == "o200k" else "bytes"
            tok = sigbpe.train(pathlib.Path("sample.txt"), 500, split=split, base=base, special_tokens=["<s>"])
            theirs, name = tok.to_hf(), f"saved{{len(results)}}.json"
            theirs.save(name)
            runner = HfRunner(hf_text(theirs))
            ids = tok.encode({TEXT!r}, allow_special=True)
            assert runner.encode_batch([{TEXT!r}]) == [ids] == [sigbpe.load(name).encode({TEXT!r}, allow_special=True)]
            assert runner.encode_batch([{TEXT!r}], match_special=False) == [tok.encode({TEXT!r})]
            assert runner.decode(ids) == {TEXT!r} and runner.vocab_size == 500
            results.append(ids)
        print(json.dumps(results))
        """
    )
    for k, ids in enumerate(got):
        path = tmp_path / f"saved{k}.json"
        assert read(path)["version"] == "2.0"
        assert HfRunner(path.read_text("utf-8")).encode_batch([TEXT]) == [ids]
        assert sigbpe.load(path).to_hf().encode(TEXT).ids == ids
