"""Separators, divided files, and what happens to a folder that already holds shards."""

import hashlib
import json
import os
from pathlib import Path

import numpy as np
import pytest

import sigbpe
from sigbpe import SigbpeError
from sigbpe.cli import main
from sigbpe.sharding.manifest import tokenizer_hash
from sigbpe.sharding.shard_folder import locked
from sigbpe.text import corpus, files


@pytest.fixture(autouse=True)
def small_parts(monkeypatch, tmp_path):
    monkeypatch.setattr(corpus, "PART_SIZE", 10_000)
    monkeypatch.chdir(tmp_path)


def shard_files(folder="ids"):
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in sorted(Path(folder).glob("shard-*"))}


def with_separators(tok, texts, separator, **options):
    return [number for ids in tok.encode_batch(texts, **options) for number in (*ids, separator)]


def write_large(form, sample):
    """One large file, and its documents."""
    path, rows = Path(f"large.{form}"), [row for row in sample.split("\n\n") if row]
    if form == "txt":
        rows = [sample.replace("\n\n", "\r\n<s>é")]
        path.write_bytes(rows[0].encode())
    elif form == "jsonl":
        path.write_text("".join(json.dumps({"text": row}) + "\n" for row in rows))
    else:
        import pyarrow
        import pyarrow.parquet

        pyarrow.parquet.write_table(pyarrow.table({"text": rows}), path, row_group_size=100, compression="none")
    return path, rows


@pytest.mark.parametrize("form", ["txt", "jsonl", "parquet"])
def test_a_large_file_is_divided_and_resumes_in_the_middle(tok, sample, form):
    path, rows = write_large(form, sample)
    expected = with_separators(tok, ["first", *rows, "last"], 999, allow_special=True)
    assert sigbpe.encode_corpus(tok, ["first", path, "last"], "ids", allow_special=True)[:].tolist() == expected
    kept = shard_files()
    assert len(kept) > 6 and list(kept) == [shard["file"] for shard in manifest()["shards"]]
    for name in list(kept)[3:]:
        Path("ids", name).unlink()
        del kept[name]
    Path("ids/manifest.json").unlink()
    assert sigbpe.encode_corpus(tok, ["first", path, "last"], "ids", allow_special=True)[:].tolist() == expected
    assert kept.items() < shard_files().items()


def test_workers_share_one_file(tok, sample):
    from distributed import Client

    path, _ = write_large("txt", sample)
    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        shared = sigbpe.encode_corpus(tok, path, "shared", client=client)
    assert len(shared.shards) > 2 and shared[:].tolist() == sigbpe.encode_corpus(tok, path, "ids")[:].tolist()
    assert list(shard_files("shared")) == list(shard_files())


def manifest():
    return json.loads(Path("ids/manifest.json").read_text())


@pytest.mark.parametrize(
    ("model", "end"), [("llama3_1", "<|end_of_text|>"), ("llama2", "</s>"), ("qwen3", "<|endoftext|>")]
)
def test_real_tokenizers_use_their_end_token_and_divide_alike(models, sample, model, end):
    tok = sigbpe.load(models / model)
    path, rows = write_large("txt", sample)
    encoded = sigbpe.encode_corpus(tok, path, "ids")
    assert encoded[:].tolist() == with_separators(tok, rows, tok.special_tokens[end])
    assert len(encoded.shards) > 1 or model == "llama2"  # it would put a space before each half


@pytest.mark.parametrize(
    ("specials", "separator"),
    [([], None), (["<pad>"], None), (["[PAD]", "<doc>"], "<doc>"), (["<a>", "<eos>"], "<eos>")],
)
def test_the_separator(specials, separator, caplog):
    tok = sigbpe.train("a b a b", 256 + len(specials), special_tokens=specials)
    encoded = sigbpe.encode_corpus(tok, "a", "ids")
    assert encoded.separator == tok.special_tokens.get(separator, tok.vocab_size)
    assert (f"a model needs {tok.vocab_size + 1} ids" in caplog.text) == (separator is None)


def test_an_unclear_separator_is_refused():
    tok = sigbpe.train("a b a b", 258, special_tokens=["<a>", "<b>"])
    with pytest.raises(SigbpeError, match="--separator"):
        sigbpe.encode_corpus(tok, "a", "ids")
    assert sigbpe.encode_corpus(tok, "a", "ids", separator="<b>").separator == 257


@pytest.mark.parametrize("before", [0, files.BLOCK - 2, files.BLOCK - 1])
def test_a_special_token_in_the_text_is_warned_about_once(tok, before, caplog):
    texts = ["a " * (before // 2) + "a" * (before % 2) + "<s>"] * 2
    sigbpe.encode_corpus(tok, texts, "allowed", allow_special=True)
    sigbpe.encode_corpus(tok, "<s <t>", "none")
    assert not caplog.text
    sigbpe.encode_corpus(tok, texts, "ids")
    assert caplog.text.count("--allow-special") == 1


def test_another_corpus_needs_force(saved, folder_of_texts, capsys):
    def encode(*words):
        return main(["encode", "tok.json", *words, "--shards", "ids"]), capsys.readouterr().err

    Path("other.txt").write_text("Other text.")
    encode("corpus")
    for _ in ("finished", "unfinished"):
        before = shard_files()
        status, said = encode("other.txt")
        assert status == 1 and "another corpus" in said and "--force" in said and shard_files() == before
        Path("ids/manifest.json").unlink(missing_ok=True)
    assert encode("corpus")[0] == 0 and shard_files() == before
    status, said = encode("other.txt", "corpus/07.txt")
    assert status == 0 and f"deleted {len(before)} shards" in said
    status, said = encode("corpus/08.txt", "--force")
    assert status == 0 and "another corpus" in said.splitlines()[0]
    Path("corpus/08.txt").write_text("Edited.")
    assert encode("corpus/08.txt")[0] == 0 and len(shard_files()) == 1


def test_python_warns_when_it_is_forced_to_replace_another_corpus(tok, folder_of_texts, caplog):
    sigbpe.encode_corpus(tok, folder_of_texts, "ids")
    assert tok.decode(sigbpe.encode_corpus(tok, iter(["New."]), "ids", force=True)[:]) == "New.<s>"
    assert "another corpus" in caplog.records[0].message


def test_two_runs_cannot_share_a_folder(tok):
    with locked(Path("ids")), pytest.raises(SigbpeError, match="another run is encoding"):
        sigbpe.encode_corpus(tok, "a", "ids")
    assert len(sigbpe.encode_corpus(tok, "a", "ids")) == 2


def test_more_ids_than_fit_in_32_bits():
    Path("ids").mkdir()
    size = 2**30 + 1
    for k in range(3):
        with open(f"ids/{k}.bin", "wb") as sparse:
            sparse.seek(2 * size - 2)
            sparse.write(np.uint16(k + 1).tobytes())
    listed = [{"file": f"{k}.bin", "tokens": size} for k in range(3)]
    fields = {"dtype": "uint16", "vocab_size": 9, "separator": 0, "tokenizer": "", "shards": listed}
    Path("ids/manifest.json").write_text(json.dumps({"format": "sigbpe-shards", "version": 1, **fields}))
    encoded = sigbpe.EncodedCorpus("ids")
    assert len(encoded) == 3 * size and encoded[2 * size - 1 : 2 * size + 1].tolist() == [2, 0]
    assert encoded[-2:].tolist() == [0, 3]


def shard_of_first_release(saved, path, texts):
    """Writes the one shard that release 0.1.0 made of the file `path`, in which it found `texts`."""
    stored, tok = json.loads(saved.read_text("utf-8")), sigbpe.load(saved)
    meaning = json.dumps([stored[key] for key in ("tokens", "specials", "added", "pattern")])
    reading = {"encoding": None, "errors": "strict", "format": None, "column": None, "keep_line_ends": True}
    settings = json.dumps([hashlib.sha256(meaning.encode()).hexdigest()[:20], 999, {}, reading])
    file = json.dumps([os.path.abspath(path), path.stat().st_size, path.stat().st_mtime_ns])
    digest = hashlib.sha256(settings.encode() + tok._vocab.merges.tobytes() + f"{len(file)}:{file}".encode())
    Path("ids").mkdir()
    np.array(with_separators(tok, texts, 999), "<u2").tofile(f"ids/shard-00000-{digest.hexdigest()[:12]}.bin")


@pytest.mark.parametrize("form", ["txt", "jsonl"])
def test_shards_of_the_first_release_resume(saved, sample, form):
    path, rows = write_large(form, sample)
    shard_of_first_release(saved, path, rows)
    before = shard_files()
    assert main(["encode", "tok.json", path.name, "--shards", "ids"]) == 0 and shard_files() == before


def test_a_shard_that_the_first_release_made_of_the_wrong_field_is_made_again(tok, saved):
    path = Path("chat.jsonl")
    path.write_text('{"id": "c1", "messages": [{"role": "user", "content": "Good morning"}]}\n')
    shard_of_first_release(saved, path, ["c1"])
    names = list(shard_files())
    assert tok.decode(sigbpe.encode_corpus(tok, path, "ids")[:]) == "Good morning<s>" and list(shard_files()) == names


def test_the_hash_tells_normalisers_apart(tok):
    tok.export("hf.json")
    hashes = set()
    for normalizer in (None, {"type": "NFC"}, {"type": "NFKC"}):
        Path("changed.json").write_text(
            json.dumps(json.loads(Path("hf.json").read_bytes()) | {"normalizer": normalizer})
        )
        hashes.add(tokenizer_hash(sigbpe.load("changed.json")))
    assert len(hashes) == 3 and tokenizer_hash(tok) in hashes
