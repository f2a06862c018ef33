"""Sources that could be read without an error, but as another text than the user means."""

import gzip
import json
from pathlib import Path

import pandas
import pytest
from test_forms import articles, warc_record, wet_bytes

import sigbpe
from sigbpe import SigbpeError
from sigbpe.text.corpus import ReadOptions, read_texts

GREETINGS = ["Guten Morgen", "Gute Nacht, bis bald, mein Freund"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def tok(sample):
    return sigbpe.train(sample, 600, special_tokens=["<|endoftext|>"])


def read(name, content, **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_texts(Path(name), ReadOptions(**options))


def test_a_wet_file_with_a_gzip_member_for_each_record():
    members = [warc_record("warcinfo", "format: WARC"), *(warc_record("conversion", text) for text in GREETINGS)]
    assert read("CC-00.warc.wet.gz", b"".join(map(gzip.compress, members))) == GREETINGS
    assert read("a.wet", wet_bytes(GREETINGS), format="text")[0].startswith("WARC/1.0")
    assert read("wiki_00", articles(GREETINGS), format="text")[0].startswith("<doc")


@pytest.mark.parametrize("kind", ["request", "response", "metadata"])
def test_a_crawl_of_raw_pages_is_refused(kind):
    with pytest.raises(SigbpeError, match=f"'{kind}' record.*use the crawl's WET files"):
        read(
            "a.warc.wat" if kind == "metadata" else "a.warc", warc_record("warcinfo", "") + warc_record(kind, "<html>")
        )


@pytest.mark.parametrize(
    ("items", "text"),
    [
        (["The", "cat"], "The cat"),
        (["좋은", "아침"], "좋은 아침"),
        (["你好", "世界很大"], "你好世界很大"),
        (["これ", "は", "Python", "3", "です", "。"], "これはPython 3です。"),
        (["สวัสดี", "ครับ"], "สวัสดีครับ"),
        (["សួស្តី", "អ្នក"], "សួស្តីអ្នក"),
        (GREETINGS, "\n".join(GREETINGS)),
        (["早上好。", "晚安。"], "早上好。\n晚安。"),
    ],
)
def test_a_list_is_joined_as_its_script_would_be(items, text):
    assert read("a.jsonl", json.dumps({"text": items})) == [text]


def test_nothing_that_sigbpe_writes_becomes_training_text(tok, sample, cli, tmp_path):
    Path("k").mkdir()
    Path("k/text.txt").write_text(sample[:30_000], "utf-8")
    expected = sigbpe.count(Path("k")).to_dict()
    sigbpe.compare(Path("k"), vocab_size=300, progress=False).save("k/report")
    tok.save("k/tok.json")
    tok.export("k/ranks", "tiktoken")
    tok.export("k/one-file.json")
    tok.export("k/folder")
    Path("k/folder/chat_template.jinja").write_text("{{ messages }}", "utf-8")
    sigbpe.load("k/folder").export("k")
    sigbpe.count(sample).save("k/sample.counts")
    sigbpe.encode_corpus(tok, sample, "k/shards")
    Path("other.txt").write_text(sample, "utf-8")
    cli("encode", tmp_path / "k/tok.json", tmp_path / "other.txt", "-o", tmp_path / "k/ids.bin")
    assert sigbpe.count(Path("k")).to_dict() == expected


def test_names_of_files_are_never_the_text(tok):
    Path("g/a/b").mkdir(parents=True)
    Path("g/a/b/c.txt").write_text("Guten Morgen", "utf-8")
    for source in ("g/**/*.txt", "g/**/c*", pandas.Series(["g/a/b/c.txt"]), "corpus/trian.txt", "none/*.jsonl.gz"):
        with pytest.raises(SigbpeError, match="a str is read as text"):
            sigbpe.count(source)
    with pytest.raises(SigbpeError, match="far too small"):
        tok.prune("corpus/trian", 500)
    assert b"trian" in sigbpe.count(["trian.txt"]).to_dict()


@pytest.mark.parametrize("form", [Path, lambda name: iter([Path(name).read_text("utf-8")])])
def test_encoding_into_the_folder_of_another_corpus_needs_force(tok, form):
    for name, text in zip("ab", GREETINGS):
        Path(name).write_text(text, "utf-8")
    first = sigbpe.encode_corpus(tok, form("a"), "out")[:].tolist()
    with pytest.raises(SigbpeError, match="another corpus.*force=True"):
        sigbpe.encode_corpus(tok, form("b"), "out")
    assert sigbpe.EncodedCorpus("out")[:].tolist() == first == sigbpe.encode_corpus(tok, form("a"), "out")[:].tolist()
    assert tok.decode(sigbpe.encode_corpus(tok, form("b"), "out", force=True)[:-1]) == GREETINGS[1]


def test_a_shard_that_holds_a_files_markup_is_not_kept(tok):
    Path("a.wet").write_bytes(wet_bytes(GREETINGS))
    right = sigbpe.encode_corpus(tok, Path("a.wet"), "out")[:].tolist()
    assert sigbpe.encode_corpus(tok, Path("a.wet"), "out", format="text", force=True)[:].tolist() != right
    assert sigbpe.encode_corpus(tok, Path("a.wet"), "out", force=True)[:].tolist() == right


def test_a_slice_of_a_data_set_is_read_as_rows():
    assert read_texts({"id": [1, 2], "text": GREETINGS}, ReadOptions()) == GREETINGS


@pytest.mark.parametrize("name", ["a.json", "a.jsonl"])
def test_deeply_nested_json_is_not_called_invalid(name):
    with pytest.raises(SigbpeError, match="nested too deeply"):
        read(name, '{"text": "Hello", "more": ' + "[" * 100_000 + "]" * 100_000 + "}")
