"""Other people's files: `vocab.json` with `merges.txt`, Megatron's shards, and llama.cpp's vocabularies."""

import json
from pathlib import Path
from shutil import which

import numpy as np
import pytest
import runtimes
import tokenizers
from conftest import data_folder
from huggingface_hub import snapshot_download
from transformers import AutoTokenizer

import sigbpe
from sigbpe import SigbpeError

TEXT = "It's 1234 Grüße, cafe\u0301 中文\n\n  a <mask> b</s><|endoftext|>"


@pytest.mark.parametrize(
    ("name", "config"),
    [
        ("openai-community/gpt2", {"tokenizer_class": "GPT2Tokenizer"}),
        pytest.param("openai-community/gpt2", {"tokenizer_class": "Qwen2Tokenizer"}, marks=pytest.mark.slow),
        pytest.param("FacebookAI/roberta-base", {"tokenizer_class": "RobertaTokenizer"}, marks=pytest.mark.slow),
        pytest.param(
            "FacebookAI/roberta-base",
            {"tokenizer_class": "GPT2Tokenizer", "add_bos_token": True, "add_prefix_space": True}
            | dict.fromkeys(["bos_token", "eos_token", "unk_token"], "</s>"),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_vocab_and_merges_give_the_ids_of_transformers(name, config, tmp_path):
    source = Path(snapshot_download(name, allow_patterns=["vocab.json", "merges.txt"], local_dir=tmp_path / "source"))
    (source / "tokenizer_config.json").write_text(json.dumps(config), "utf-8")
    tok, theirs = sigbpe.load(source), AutoTokenizer.from_pretrained(source)
    assert tok.encode(TEXT, allow_special=True) == theirs.encode(TEXT, add_special_tokens=False)
    assert tok.roles["eos"] == theirs.eos_token and tok.vocab_size == len(theirs)
    tok.export(tmp_path / "out")
    assert AutoTokenizer.from_pretrained(tmp_path / "out").encode(TEXT) == theirs.encode(TEXT)
    assert tok.start_ids == theirs.encode("")[:1]


def test_the_two_files_alone_open_however_they_were_saved(hf_trained, sample, tmp_path):
    theirs = tokenizers.Tokenizer.from_file(str(hf_trained(sample, 600, ["<s>", "</s>", "<mask>"])))
    (folder := tmp_path / "pair").mkdir()
    theirs.model.save(str(folder))
    merges = (folder / "merges.txt").read_text("utf-8")
    for content in (merges, merges.partition("\n")[2], "\ufeff" + merges.replace("\n", "\r\n") + "\r\n"):
        (folder / "merges.txt").write_bytes(content.encode())
        for path in (folder, folder / "vocab.json"):
            assert sigbpe.load(path).encode(TEXT, allow_special=True) == theirs.encode(TEXT).ids
    assert sigbpe.load(folder).roles == {"bos": "<s>", "eos": "</s>", "mask": "<mask>"}
    assert sigbpe.load(folder, pattern=r"\S+").pattern == r"\S+"

    for name, content, message in [
        ("tokenizer_config.json", '{"tokenizer_class": "BloomTokenizer"}', "does not know how bloom splits"),
        ("vocab.json", '{"a": 0, "a</w>": 1}', "not byte-level"),
    ]:
        (folder / name).write_text(content, "utf-8")
        with pytest.raises(SigbpeError, match=message):
            sigbpe.load(folder)


@pytest.fixture(scope="module")
def megatron():
    return pytest.importorskip("megatron.core.datasets.indexed_dataset")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["small", "llama3_1"])
def test_megatron_reads_our_documents_and_would_write_the_same_files(
    name, megatron, models, tok, sample, tmp_path, monkeypatch
):
    monkeypatch.setattr("sigbpe.text.corpus.PART_SIZE", 20_000)
    monkeypatch.setattr("sigbpe.text.files.BLOCK", 3000)
    tok = tok if name == "small" else sigbpe.load(models / name)
    texts = [*sample[:200_000].split("\n\n"), sample[:9000], ""]
    encoded = sigbpe.encode_corpus(tok, texts, tmp_path / "ids", layout="megatron")
    sets = [megatron.IndexedDataset(prefix) for prefix in encoded.prefixes]
    expected = [[*tok.start_ids, *ids, encoded.separator] for ids in tok.encode_batch(texts)]
    assert len(sets) > 2 and [each[k].tolist() for each in sets for k in range(len(each))] == expected

    builder = megatron.IndexedDatasetBuilder(str(tmp_path / "own.bin"), np.uint16 if name == "small" else np.int32)
    for ids in expected[: len(sets[0])]:
        builder.add_document(ids, [len(ids)])
    builder.finalize(str(tmp_path / "own.idx"))
    for ending in (".bin", ".idx"):
        assert Path(encoded.prefixes[0] + ending).read_bytes() == (tmp_path / f"own{ending}").read_bytes()

    (tmp_path / "book.txt").write_bytes(sample.encode())
    divided = sigbpe.encode_corpus(tok, tmp_path / "book.txt", tmp_path / "book", layout="megatron")
    parts = [megatron.IndexedDataset(prefix) for prefix in divided.prefixes]
    assert len(parts) > 2 and np.concatenate([part[0] for part in parts]).tolist() == divided[:].tolist()


def test_indexes_follow_their_shards(cli, saved, folder_of_texts, tmp_path, monkeypatch):
    monkeypatch.setattr("sigbpe.text.corpus.PART_SIZE", 20_000)
    command = ["encode", saved, folder_of_texts, "--shards", tmp_path / "ids"]

    def stems(ending):
        return sorted(path.stem for path in (tmp_path / "ids").glob(f"*{ending}"))

    cli(*command)
    raw = stems(".bin")
    assert not stems(".idx") and "kept" not in cli(*command, "--layout", "megatron").stderr
    assert stems(".idx") == stems(".bin") == raw
    (folder_of_texts / "00.txt").write_bytes((folder_of_texts / "00.txt").read_bytes().swapcase())
    assert "deleted 1 shard" in cli(*command, "--layout", "megatron").stderr and stems(".idx") == stems(".bin") != raw
    assert "go with --shards" in cli("encode", saved, "--layout", "megatron", status=1).stderr


@pytest.fixture(scope="module")
def all_languages(languages, wikitext):
    if not which("llama-tokenize"):
        pytest.skip("install llama.cpp, and put its llama-tokenize on the path")
    parallel = [path.read_text("utf-8") for path in sorted(data_folder("SIGBPE_PARALLEL", "th.txt").glob("*.txt"))]
    return [*languages.values(), *parallel, wikitext.test]


@pytest.mark.parametrize(
    "like",
    [
        None,
        "llama2",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("llama3_1", "gemma3", "smollm2", "qwen3")),
    ],
)
def test_llama_cpp_gives_our_ids_on_every_language(like, all_languages, models, sample, tmp_path):
    options = {"like": models / like, "normalize": "none"} if like else {"added_tokens": ["<think>"]}
    tok = sigbpe.train([sample, *(text[:30_000] for text in all_languages)], 12_000, **options)
    tok.export(tmp_path / "vocab.gguf")
    names = " a".join([name for name in [*tok.special_tokens, *tok.added_tokens][:300] if name.strip("▁")])
    text = "\n".join([*(text[-8000:] for text in [*all_languages, sample]), names])
    assert runtimes.in_llama_cpp(tmp_path / "vocab.gguf", text) == tok.start_ids + tok.encode(text, allow_special=True)


@pytest.mark.parametrize(
    ("options", "message", "can_be_forced"),
    [
        ({"normalize": "nfc"}, "does not normalize text to NFC", True),
        ({"split": "o200k"}, "cuts words at combining marks", True),
        ({"split": "cl100k"}, "no name for this split", False),
        ({"superwords": 9}, "no name for this split", False),
        ({"base": "chars"}, "only as SentencePiece does", False),
        ({"special_tokens": []}, "needs an end token", False),
    ],
)
def test_an_export_that_llama_cpp_would_misread_is_refused(options, message, can_be_forced, sample, tmp_path):
    tok, path = sigbpe.train(sample[:20_000], 300, **options), tmp_path / "vocab.gguf"
    for force in [False] if can_be_forced else [False, True]:
        with pytest.raises(SigbpeError, match=message):
            tok.export(path, force=force)
    assert not path.exists()
    if can_be_forced:
        tok.export(path, force=True)
        assert path.read_bytes().startswith(b"GGUF")


@pytest.mark.slow
def test_llama_cpp_differs_from_deepseeks_split_where_we_say(all_languages, models, tmp_path):
    text = "\n".join(text[:8000].replace("~", "") for text in all_languages)
    tok, path = sigbpe.train([text, "a ~~ b" * 99], 5000, like=models / "deepseek_v3"), tmp_path / "vocab.gguf"
    with pytest.raises(SigbpeError, match="does not take ~ for a symbol"):
        tok.export(path)
    tok.export(path, force=True)
    assert [runtimes.in_llama_cpp(path, each) == tok.encode(each) for each in (text, "a ~~ b")] == [True, False]


def test_a_vocabulary_replaces_a_vocabulary_and_never_a_model(cli, saved, tmp_path):
    for name, more in [("v.gguf", []), ("v.gguf", []), ("v.bin", ["--format", "gguf"])]:
        cli("export", saved, "-o", tmp_path / name, *more)
    content = (tmp_path / "v.gguf").read_bytes()
    assert content == (tmp_path / "v.bin").read_bytes()
    (tmp_path / "v.gguf").write_bytes(model := content[:8] + b"\x01" + content[9:])  # one tensor
    assert "weights would be lost" in cli("export", saved, "-o", tmp_path / "v.gguf", "--force", status=1).stderr
    assert (tmp_path / "v.gguf").read_bytes() == model
