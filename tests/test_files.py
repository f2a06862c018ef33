"""Files as people save them."""

import bz2
import csv
import gzip
import io
import json
import lzma
import os

import pyarrow
import pyarrow.parquet
import pytest
import zstandard

import sigbpe
from sigbpe import SigbpeError
from sigbpe.text import files
from sigbpe.text.corpus import ReadOptions, read_texts

ROWS = ['Crème "brûlée", twice', "two\nlines; one\u2028row", "中文"]
FRENCH = "Le café et la crème brûlée sont déjà servis à côté. " * 5
PACKERS = {"": bytes, ".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress, ".zst": zstandard.compress}


def table(delimiter):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([["id", "text"], *enumerate(ROWS)])
    return text.getvalue().encode()


def parquet():
    content = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table({"id": [0, 1, 2], "review": ROWS}), content)
    return content.getvalue()


JSON_LINES = "\n".join(json.dumps({"url": "u", "text": row}, ensure_ascii=False) for row in ROWS).encode()
TABLES = {"a.jsonl": JSON_LINES, "a.json": JSON_LINES, "a.csv": table(","), "b.CSV": table(";"), "a.tsv": table("\t")}


@pytest.fixture
def read(tmp_path):
    def read(name, content, **options):
        (tmp_path / name).write_bytes(content)
        return read_texts(tmp_path / name, ReadOptions(**options))

    return read


@pytest.mark.parametrize("suffix", PACKERS)
def test_every_format_in_every_compression(read, suffix):
    assert read(f"a.txt{suffix}", PACKERS[suffix](FRENCH.encode())) == [FRENCH]
    for name, content in (TABLES | {"a.parquet": parquet()}).items():
        assert read(name + suffix, PACKERS[suffix](content)) == ROWS


@pytest.mark.parametrize("suffix", list(PACKERS)[1:])
def test_archives_joined_or_cut_short(read, suffix):
    packed = PACKERS[suffix](FRENCH.encode())
    assert read("a", packed + packed) == [FRENCH * 2]
    with pytest.raises(SigbpeError, match="cut short"):
        read("a", packed[:-8])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("block", [3, 1000])
def test_byte_order_marks(read, encoding, block, monkeypatch):
    monkeypatch.setattr(files, "BLOCK", block)
    assert read("a.txt", ("\ufeff" + FRENCH).encode(encoding)) == [FRENCH]
    assert read("a.csv", ("\ufeff" + table(",").decode()).encode(encoding)) == ROWS


@pytest.mark.parametrize("block", [1, 2, 1000])
def test_line_ends(read, block, monkeypatch, caplog):
    monkeypatch.setattr(files, "BLOCK", block)
    assert read("a.txt", b"one\r\ntwo\rthree\r\r\n\n") == ["one\ntwo\nthree\n\n\n"]
    assert caplog.text.count("--keep-line-ends") == 1
    assert read("a.txt", b"one\r\ntwo\r", keep_line_ends=True) == ["one\r\ntwo\r"]


def test_other_encodings(read, monkeypatch):
    with pytest.raises(SigbpeError, match=r"old.txt .* offset 6.*--encoding.*--errors"):
        read("old.txt", FRENCH.encode("cp1252"))
    with pytest.raises(SigbpeError, match="--encoding, such as utf-16-le"):
        read("wide.txt", FRENCH.encode("utf-16-le"))
    assert read("old.txt", FRENCH.encode("cp1252"), encoding="cp1252") == [FRENCH]
    assert read("wide.txt", FRENCH.encode("utf-16-le"), encoding="utf-16-le") == [FRENCH]
    with pytest.raises(SigbpeError, match="unknown encoding .* give one name"):
        ReadOptions(encoding="utf-8,cp1252")
    assert read("old.txt", b"a\xffb", errors="replace") == ["a\ufffdb"]
    monkeypatch.setattr(files, "BLOCK", 7)
    with pytest.raises(SigbpeError, match="offset 103"):
        read("late.txt", b"\xef\xbb\xbf" + "é".encode() * 50 + b"\xe2\x82")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", b'{"text": "a"}\n\n{"text": ', "a.jsonl, line 3: not valid JSON"),
        ("a.jsonl", b'{"text": "a"}\n{"other": "b"}', "line 2: the field 'text' is missing"),
        ("a.jsonl", b'{"text": 5}', "holds int"),
        ("a.jsonl", b'{"text": "\\ud800"}', "line 1: .*lone surrogate"),
        ("a.jsonl", b'{"q": "a", "a": "b"}', "--column"),
        ("a.csv", b'id,text\n1,"never closed\n', "broken quoting"),
        ("a.csv", b"id,text\n2,b,c\n", "line 2: 3 cells, but the first row has 2"),
        ("a.parquet", b"PAR1 and then nothing", "not a readable Parquet"),
        ("photo.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "photo.png is a binary file"),
    ],
)
def test_broken_files(read, name, content, message):
    with pytest.raises(SigbpeError, match=message):
        read(name, content)


def test_options_settle_what_is_ambiguous(read):
    assert read("a.jsonl", b'{"q": "a", "a": "b"}', column="a") == ["b"]
    assert read("a.tsv", table(";")) == ROWS
    assert read("a.csv", b"id,kind\n1,image\n2,text\n", column="kind") == ["image", "text"]
    assert read("a.csv", b"1,2\n", format="text") == ["1,2\n"]
    assert read("a.tsv", b'id\ttext\n1\t"Yes," she said\n') == ['"Yes," she said']


def test_a_folder_skips_and_lists_what_is_not_text(tmp_path, caplog):
    content = {
        "a.txt": b"kept",
        "b.bin": b"\0\1\xff",
        "c.txt": b"caf\xe9",
        "d.csv": b"# note\na,b\n",
        ".git": b"x",
    }
    for name, data in content.items():
        (tmp_path / name).write_bytes(data)
    assert sigbpe.count(tmp_path).to_dict() == {b"kept": 1}
    assert [f"skipped: {tmp_path / name}" in caplog.text for name in content] == [False, True, True, True, False]
    with pytest.raises(SigbpeError, match="missing.txt: No such file"):
        sigbpe.count(tmp_path / "missing.txt")


def test_a_dataset_is_a_source():
    from datasets import Dataset

    rows = Dataset.from_dict({"label": [0, 1, 2], "text": ROWS})
    for source in (rows, rows.to_iterable_dataset(), rows["text"]):
        assert sigbpe.count(source).to_dict() == sigbpe.count(ROWS).to_dict()


@pytest.mark.skipif(os.name != "posix", reason="needs the POSIX limit on paths")
def test_a_listed_file_that_cannot_be_reached_is_an_error_and_not_skipped(tmp_path, monkeypatch):
    """A path past the system's limit fails as a forbidden one does, even for root."""
    folder = tmp_path
    while len(str(folder)) < os.pathconf(tmp_path, "PC_PATH_MAX") - 200:
        folder /= "d" * 100
    folder.mkdir(parents=True)
    monkeypatch.chdir(folder)
    with open("f" * 250, "w", encoding="utf-8") as file:
        file.write("some text")
    with pytest.raises(sigbpe.SigbpeError, match="cannot read .*too long"):
        sigbpe.count(tmp_path)
