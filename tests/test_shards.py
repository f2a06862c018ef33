"""Separators, divided files, and what happens to a folder that already holds shards."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import sigbpe
from sigbpe import SigbpeError
from sigbpe.cli.main import main
from sigbpe.shards import locked, tokenizer_hash
from sigbpe.text import corpus, files
from sigbpe.tokenizer import vocabulary_of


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
        path.write_bytes("".join(json.dumps({"text": row}) + "\n" for row in rows).encode())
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
    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client:
        shared = sigbpe.encode_corpus(tok, path, "shared", client=client)
    assert len(shared.shards) > 2 and shared[:].tolist() == sigbpe.encode_corpus(tok, path, "ids")[:].tolist()
    assert list(shard_files("shared")) == list(shard_files())


def manifest():
    return json.loads(Path("ids/manifest.json").read_bytes())


@pytest.mark.parametrize(
    ("model", "start", "end"),
    [
        pytest.param("llama3_1", [128000], "<|end_of_text|>", marks=pytest.mark.slow),
        ("llama2", [1], "</s>"),
        pytest.param("gemma3", [2], "<eos>", marks=pytest.mark.slow),
        pytest.param("qwen3", [], "<|endoftext|>", marks=pytest.mark.slow),
        ("smollm2", [], "<|endoftext|>"),  # it has a `bos` role, and puts it before nothing
    ],
)
def test_real_tokenizers_frame_documents_as_autotokenizer_does(models, sample, model, start, end, capsys):
    from transformers import AutoTokenizer

    tok, theirs = sigbpe.load(models / model), AutoTokenizer.from_pretrained(models / model)
    path, [large] = write_large("txt", sample[:150_000])
    texts = ["one", "", large, "two"]
    encoded = sigbpe.encode_corpus(tok, ["one", "", path, "two"], "ids")
    assert theirs("one").input_ids == [*start, *tok.encode("one")]
    assert encoded[:].tolist() == [
        n for ids in tok.encode_batch(texts) for n in (*start, *ids, tok.special_tokens[end])
    ]
    assert sigbpe.EncodedCorpus("ids").start_ids == start
    assert len(encoded.shards) > 3 or model == "llama2"  # it would put a space before each half
    assert main(["decode", str(models / model), "ids"]) == 0
    assert capsys.readouterr().out == "".join(tok.decode(start) + text + end for text in texts)


def test_the_start_token_can_be_left_out_or_named(models):
    def encoded(*flags):
        assert main(["encode", str(models / "llama2"), "a.csv", "--shards", "ids", *flags]) == 0
        return sigbpe.EncodedCorpus("ids")[:].tolist()

    Path("a.csv").write_text("text\none\ntwo\n", "utf-8")
    [one], [two] = sigbpe.load(models / "llama2").encode_batch(["one", "two"])
    assert encoded() == [1, one, 2, 1, two, 2]
    assert encoded("--no-start-token") == [one, 2, two, 2]
    assert encoded("--start-token", "<unk>") == [0, one, 2, 0, two, 2]


def test_the_start_token_follows_its_id_through_pruning(tok, sample):
    tok.export("hf.json")
    processor = {"type": "BertProcessing", "cls": ["<s>", 999], "sep": ["<s>", 999]}
    stored = json.loads(Path("hf.json").read_bytes()) | {"post_processor": processor}
    Path("hf.json").write_text(json.dumps(stored), "utf-8")
    pruned = sigbpe.load("hf.json").prune(sample, 500)
    assert sigbpe.encode_corpus(pruned, "a", "ids", separator="<s>").start_ids == [499]


@pytest.mark.slow
def test_a_pruned_tokenizer_starts_with_the_new_id_of_its_start_token(models, sample):
    tok = sigbpe.load(models / "llama3_1").prune(sample, 3000)
    assert sigbpe.encode_corpus(tok, "a", "ids")[:1].tolist() == [tok.special_tokens["<|begin_of_text|>"]] != [128000]


def test_the_shards_of_a_default_tokenizer_fit_a_model_of_its_size(sample):
    encoded = sigbpe.encode_corpus(sigbpe.train(sample, 1024), ["one", "two"], "ids")
    assert encoded.vocab_size == 1024 and encoded[:].max() == encoded.separator == 1023


@pytest.mark.parametrize("specials", [[], ["<pad>"], ["<s>"], ["<a>", "<b>"]])
def test_a_tokenizer_without_an_end_token_needs_a_separator(specials):
    tok = sigbpe.train("a b a b", 256 + len(specials), special_tokens=specials)
    for unusable in (None, "<other>", tok.vocab_size + 1, -1, True):
        with pytest.raises(SigbpeError, match="separator"):
            sigbpe.encode_corpus(tok, "a", "ids", separator=unusable)
    assert not Path("ids").exists()
    for name, number in tok.special_tokens.items():
        assert sigbpe.encode_corpus(tok, "a", f"with-{number}", separator=name)[:].tolist() == [64, number]
    tok.save("tok.json")
    Path("a.txt").write_text("a", "utf-8")
    assert main(["encode", "tok.json", "a.txt", "--shards", "ids", "--separator", str(tok.vocab_size)]) == 0
    extra = sigbpe.EncodedCorpus("ids")
    assert extra[:].tolist() == [64, tok.vocab_size] and extra.vocab_size == tok.vocab_size + 1


@pytest.mark.parametrize("form", ["txt", "jsonl"])
def test_changed_text_is_encoded_again_whatever_the_size_and_time_of_its_file(tok, sample, form):
    path, rows = write_large(form, sample)
    sigbpe.encode_corpus(tok, path, "ids")
    before, stat = shard_files(), path.stat()
    path.write_bytes(path.read_bytes().replace(b"assert", b"insist", 1))
    os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    rows[0] = rows[0].replace("assert", "insist", 1)
    assert sigbpe.encode_corpus(tok, path, "ids")[:].tolist() == with_separators(tok, rows, 999)
    assert len(before.items() - shard_files().items()) == 1
    path.touch()
    before = shard_files()
    sigbpe.encode_corpus(tok, path, "ids")
    assert shard_files() == before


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

    Path("other.txt").write_text("Other text.", "utf-8")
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
    Path("corpus/08.txt").write_text("Edited.", "utf-8")
    assert encode("corpus/08.txt")[0] == 0 and len(shard_files()) == 1


def test_python_warns_when_it_is_forced_to_replace_another_corpus(tok, folder_of_texts, caplog):
    sigbpe.encode_corpus(tok, folder_of_texts, "ids")
    assert tok.decode(sigbpe.encode_corpus(tok, iter(["New."]), "ids", force=True)[:]) == "New.<s>"
    assert "another corpus" in caplog.records[0].message


def test_ids_are_not_decoded_with_another_tokenizer(tok, capsys):
    sigbpe.encode_corpus(tok, "one", "ids")
    tok.extend(special_tokens=["<more>"]).save("other.json")
    assert main(["decode", "other.json", "ids"]) == 1
    said = capsys.readouterr()
    assert "another tokenizer" in said.err and not said.out
    assert main(["decode", "other.json", "ids", "--force"]) == 0 and capsys.readouterr().out == "one<s>"


def test_a_run_leaves_no_lock_and_clears_what_a_killed_run_left(tok):
    Path("ids").mkdir()
    for name in (".sigbpe-lock", ".shard-00000-0123456789ab.bin.0123456789ab.partial.lock"):
        Path("ids", name).touch()
    sigbpe.encode_corpus(tok, "a", "ids")
    assert not list(Path("ids").glob(".*"))


def test_two_runs_cannot_share_a_folder(tok):
    with locked(Path("ids")), pytest.raises(SigbpeError, match="another run is encoding"):
        sigbpe.encode_corpus(tok, "a", "ids")
    assert len(sigbpe.encode_corpus(tok, "a", "ids")) == 2


@pytest.mark.skipif(os.name != "posix", reason="the files must be sparse, or they take 6 GB")
def test_more_ids_than_fit_in_32_bits():
    Path("ids").mkdir()
    size = 2**30 + 1
    for k in range(3):
        with open(f"ids/{k}.bin", "wb") as sparse:
            sparse.seek(2 * size - 2)
            sparse.write(np.uint16(k + 1).tobytes())
    listed = [{"file": f"{k}.bin", "tokens": size} for k in range(3)]
    fields = {"dtype": "uint16", "vocab_size": 9, "separator": 0, "tokenizer": "", "shards": listed}
    Path("ids/manifest.json").write_text(json.dumps({"format": "sigbpe-shards", "version": 1, **fields}), "utf-8")
    encoded = sigbpe.EncodedCorpus("ids")
    assert len(encoded) == 3 * size and encoded[2 * size - 1 : 2 * size + 1].tolist() == [2, 0]
    assert encoded[-2:].tolist() == [0, 3]


def test_the_hash_tells_normalisers_apart(tok):
    tok.export("hf.json")
    hashes = set()
    for normalizer in (None, {"type": "NFC"}, {"type": "NFKC"}):
        Path("changed.json").write_text(
            json.dumps(json.loads(Path("hf.json").read_bytes()) | {"normalizer": normalizer}), "utf-8"
        )
        hashes.add(tokenizer_hash(vocabulary_of(sigbpe.load("changed.json"))))
    assert len(hashes) == 3 and tokenizer_hash(vocabulary_of(tok)) in hashes
