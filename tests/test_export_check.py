"""An export keeps what its source's class implied, and says so when a reader would be surprised."""

import json
import random
import shutil
import warnings

import pytest
import tokenizers
from huggingface_hub import snapshot_download
from transformers import AutoTokenizer

import sigbpe
from sigbpe import SigbpeError
from sigbpe.cli.main import main
from sigbpe.formats import hf_export
from sigbpe.formats.hf_settings import source_settings
from sigbpe.tokenizer import vocabulary_of

END = "<|endoftext|>"
TEXT = "Привет, мир: 1234567 ½² (x.y) … «Grüße», 中文。don't\n\n $5+3!? ،"


def download(name, folder):
    snapshot_download(name, allow_patterns=["config.json", "tokenizer*.json"], local_dir=folder)
    return folder


@pytest.mark.parametrize(
    "name", ["openai-community/gpt2", pytest.param("FacebookAI/roberta-base", marks=pytest.mark.slow)]
)
def test_roles_that_only_the_class_knows_are_loaded_and_exported(name, tmp_path):
    source = download(name, tmp_path / "source")
    theirs, ours = AutoTokenizer.from_pretrained(source), sigbpe.load(source)
    assert {f"{role}_token": token for role, token in ours.roles.items()} == theirs.special_tokens_map
    ours.save(tmp_path / "saved.json")
    sigbpe.load(tmp_path / "saved.json").export(tmp_path / "out")
    exported = AutoTokenizer.from_pretrained(tmp_path / "out")
    assert exported.special_tokens_map == theirs.special_tokens_map and exported.encode(TEXT) == theirs.encode(TEXT)


@pytest.fixture
def neox(sample, tmp_path):
    """A folder whose roles come from a class that sigbpe has no list for."""
    sigbpe.train(sample, 400, split="gpt2", special_tokens=[END, "<|padding|>"]).export(tmp_path / "source")
    (tmp_path / "source/tokenizer_config.json").write_text('{"tokenizer_class": "GPTNeoXTokenizer"}', "utf-8")
    return sigbpe.load(tmp_path / "source")


def test_transformers_is_asked_for_the_roles_of_any_other_class(neox, tmp_path):
    neox.export(tmp_path / "out")
    assert not neox.roles and AutoTokenizer.from_pretrained(tmp_path / "out").eos_token == END


def test_an_export_that_would_lose_a_role_writes_nothing(neox, tmp_path, monkeypatch):
    monkeypatch.setattr(hf_export, "_with_implied_settings", lambda vocab, source: vocab)
    with pytest.raises(SigbpeError, match="failed its check in AutoTokenizer: its bos token is None"):
        neox.export(tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["llama2", pytest.param("deepseek_v3", marks=pytest.mark.slow)])
def test_prompts_are_cut_as_before_or_check_shows_the_difference(name, models, tmp_path):
    source = shutil.copytree(models / name, tmp_path / "source", copy_function=shutil.copyfile)
    config = source / "tokenizer_config.json"
    config.write_text(json.dumps(json.loads(config.read_bytes()) | {"legacy": False}), "utf-8")
    sigbpe.load(source).export(tmp_path / "out")
    before, after = AutoTokenizer.from_pretrained(source), AutoTokenizer.from_pretrained(tmp_path / "out")
    are_same = all(before.encode(text) == after.encode(text) for text in ("Hi", f"{before.bos_token}[INST]"))
    assert are_same or any("transformers gives other ids" in problem for problem in sigbpe.check(source).problems)
    assert after.padding_side == before.padding_side


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def refusal(tok, folder, name=""):
    before = contents(folder)
    with warnings.catch_warnings(action="error"), pytest.raises(SigbpeError, match="--force") as caught:
        tok.export(folder / name)
    assert contents(folder) == before
    return str(caught.value)


def test_an_export_into_a_model_that_it_does_not_fit_is_refused(sample, tmp_path):
    tok = sigbpe.train(sample, 400, special_tokens=[END])
    (tmp_path / "config.json").write_text('{"model_type": "llama", "vocab_size": 400}', "utf-8")
    (tmp_path / "generation_config.json").write_text('{"eos_token_id": 399}', "utf-8")
    larger, misfit = tok.extend(sample, 10, special_tokens=["<end>"], roles={"eos": "<end>"}), "400 rows for these 411"
    assert misfit in (message := refusal(larger, tmp_path)) and "stops at the id 399" in message
    with warnings.catch_warnings(action="error"):
        tok.export(tmp_path)
        tok.export(tmp_path)
    assert "would be replaced" in refusal(sigbpe.train(sample, 400, "freq"), tmp_path)  # it fits, with other tokens
    with pytest.warns(UserWarning, match=misfit):
        larger.export(tmp_path, force=True)
    assert sigbpe.load(tmp_path).vocab_size == 411


@pytest.mark.filterwarnings("ignore:the folder's settings")
def test_llama_2s_tokenizer_is_replaced_only_by_force(tok, saved, models, tmp_path, capsys):
    folder = shutil.copytree(models / "llama2", tmp_path / "llama2")
    for name in ("", "tokenizer.json"):
        message = refusal(tok, folder, name)
        assert "normalizer would be lost" in message and "start token) would be lost" in message and "</s>" in message
    command = ["export", str(saved), "-o", str(folder)]
    assert main(command) == 1 and "normalizer would be lost" in capsys.readouterr().err
    assert main([*command, "--force"]) == 0
    assert AutoTokenizer.from_pretrained(folder).encode(TEXT, add_special_tokens=False) == tok.encode(TEXT)


@pytest.mark.parametrize("name", ["vocab.json", "merges.txt", "tokenizer.model"])
def test_a_tokenizer_in_an_older_format_is_kept_too(tok, tmp_path, name):
    (tmp_path / name).write_text("{}", "utf-8")
    assert name in refusal(tok, tmp_path)


@pytest.mark.filterwarnings("ignore:the folder's settings")
def test_an_earlier_export_is_replaced_until_another_program_has_saved_it(tok, sample, tmp_path):
    other = sigbpe.train(sample, 300, split="gpt2")
    for each in (tok, other):
        each.export(tmp_path)
        assert sigbpe.load(tmp_path).merges == each.merges
    AutoTokenizer.from_pretrained(tmp_path).save_pretrained(tmp_path)
    assert "its split would change" in refusal(tok, tmp_path)


def test_a_name_that_reads_as_spelled_bytes_is_decoded_rightly(hf_trained, sample, tmp_path):
    names = ["Barré", "<ü+>", "<é 中>"]
    hf_trained(sample, 300)
    (tmp_path / "tokenizer_config.json").write_text('{"tokenizer_class": "GPT2Tokenizer"}', "utf-8")
    for tok in (sigbpe.load(tmp_path).extend(special_tokens=names), sigbpe.train(sample, 300, added_tokens=names)):
        tok.export(tmp_path / "out")
        sigbpe.load(tmp_path / "out").export(tmp_path / "again")
        text = "é".join(names)
        for folder in ("out", "again"):
            assert AutoTokenizer.from_pretrained(tmp_path / folder).decode(tok.encode(text, allow_special=True)) == text


def test_whispers_empty_token_keeps_its_id(tmp_path):
    source = download("openai/whisper-tiny", tmp_path / "source")
    ours, theirs = sigbpe.load(source), tokenizers.Tokenizer.from_file(str(source / "tokenizer.json"))
    expected = theirs.encode(f"{TEXT}<|de|>", add_special_tokens=False).ids
    assert ours.encode(f"{TEXT}<|de|>", allow_special=True) == expected and ours.vocab_size == theirs.get_vocab_size()
    assert ours.to_hf().encode(f"{TEXT}<|de|>", add_special_tokens=False).ids == expected


def splits():
    steps = tokenizers.pre_tokenizers
    bloom = [
        steps.Split(tokenizers.Regex(r" ?[^(\s|[.,!?…。，、।۔،])]+"), "isolated"),
        steps.ByteLevel(add_prefix_space=False, use_regex=False),
    ]
    falcon = [
        steps.Punctuation("contiguous"),
        steps.ByteLevel(add_prefix_space=False),
        steps.Digits(),
        steps.Split(tokenizers.Regex("[0-9][0-9][0-9]"), "isolated"),
    ]
    return {"bloom": steps.Sequence(bloom), "falcon": steps.Sequence(falcon)}


@pytest.mark.parametrize("name", ["bloom", "falcon"])
def test_the_splits_of_bloom_and_falcon_give_the_same_ids(name, tmp_path):
    rng = random.Random(0)
    texts = ["".join(rng.choices(TEXT, k=40)) for _ in range(400)]
    stored = json.loads(sigbpe.train(texts, 900, split=None).to_hf().to_str())  # its merges cross every boundary
    theirs = tokenizers.Tokenizer.from_str(json.dumps(stored))
    theirs.pre_tokenizer = splits()[name]
    theirs.save(str(tmp_path / "tokenizer.json"))
    sigbpe.load(tmp_path).save(tmp_path / "saved.json")
    ours = sigbpe.load(tmp_path / "saved.json")
    assert ours.encode_batch(texts) == [theirs.encode(text).ids for text in texts] and not ours.text_changes
    larger = ours.extend(texts, 50)
    assert larger.encode_batch(texts) == [encoding.ids for encoding in larger.to_hf().encode_batch(texts)]


def test_punctuation_is_the_same_set_of_characters_as_in_tokenizers():
    from sigbpe.formats.hf_steps import _PUNCTUATION
    from sigbpe.split.splitter import Splitter

    text = "a".join(chr(code) for code in range(0x20000) if not 0xD800 <= code < 0xE000)
    theirs = [piece.encode() for piece, _ in tokenizers.pre_tokenizers.Punctuation().pre_tokenize_str(text)]
    assert Splitter(_PUNCTUATION).split([text]).tolist() == theirs


def test_the_rebuilt_source_states_the_type_of_a_role_with_flags(neox, tmp_path):
    """Without it, transformers 4 cannot load the source, and the export would go unchecked."""
    (tmp_path / "source/special_tokens_map.json").write_text(json.dumps({"bos_token": {"content": END}}), "utf-8")
    tok = sigbpe.load(tmp_path / "source")
    files = source_settings(vocabulary_of(tok), json.loads(tok.to_hf().to_str()))
    assert json.loads(files["tokenizer_config.json"])["bos_token"] == {"__type": "AddedToken", "content": END}
