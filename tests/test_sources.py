"""Each source gives the text that its user means, or a refusal that names the cause."""

import glob
import gzip
import io
import json
import ntpath
import tarfile
import tracemalloc
import zipfile
from pathlib import Path, PureWindowsPath

import pandas
import pyarrow
import pyarrow.parquet
import pytest
import zstandard

import sigbpe
from sigbpe import SigbpeError
from sigbpe.text import corpus, files
from sigbpe.text.corpus import ReadOptions, entries, read_texts, watch_reading

HELLO, BYE = "Good morning", "See you later"
FRENCH = "Le café et la crème brûlée sont déjà servis à côté."


def jsonl(*rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def texts(source, **options):
    return read_texts(source, ReadOptions(**options))


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "row",
    [
        {"id": "c1", "messages": [{"role": "user", "content": HELLO}, {"role": "assistant", "content": BYE}]},
        {"id": "c1", "conversations": [{"from": "human", "value": HELLO}, {"from": "gpt", "value": BYE}]},
        {"conversations": {"from": ["human", "gpt"], "value": [HELLO, BYE]}},
        {
            "prompt": "The first message again",
            "messages": [
                {"role": "user", "content": [{"type": "image", "url": "u"}, {"type": "text", "text": HELLO}]},
                {"role": "assistant", "content": None, "tool_calls": [{"id": "t1"}]},
                {"role": "assistant", "content": BYE},
            ],
        },
        [{"role": "user", "content": HELLO}, {"role": "assistant", "content": BYE}],
        {"comment": "Not this one", "Text": f"{HELLO}\n{BYE}"},
        {"review": 5, "comment": f"{HELLO}\n{BYE}"},
        {"docId": "a b", "seen": "2024-05-01 10:00", "page": "https://example.org/a", "review": f"{HELLO}\n{BYE}"},
    ],
)
def test_the_text_is_found(write, row):
    assert texts(write("a.jsonl", jsonl(row, row))) == [f"{HELLO}\n{BYE}"] * 2


@pytest.mark.parametrize("nulls", [500, 1500])
def test_no_other_field_takes_the_place_of_one_that_is_null_at_first(write, nulls):
    rows = [{"title": "A title", "text": None}] * nulls + [{"title": "A title", "text": HELLO}]
    assert texts(write("a.jsonl", jsonl(*rows))) == [""] * nulls + [HELLO]


@pytest.mark.parametrize(
    "rows",
    [
        [{"id": "c1", "tokens": [1, 2]}],
        [{"title": "The only prose", "stars": 1}],
        [{"document": "scan-17.pdf", "passage": HELLO}],
        [{"url": "u", "doc": {"text": HELLO}}],
        [{"instruction": "Say it", "output": HELLO * 50}],
        [{"context": HELLO * 9, "question": "Why is that?", "answers": {"text": [BYE]}}],
        [{"chosen": [{"content": HELLO}], "rejected": [{"content": BYE}]}],
    ],
)
def test_an_unclear_field_is_refused_with_a_list(write, rows):
    with pytest.raises(SigbpeError, match=f"no single column .*its fields are .*{next(iter(rows[0]))}.*--column"):
        texts(write("a.jsonl", jsonl(*rows)))


def test_named_fields(write):
    row = {"doc": {"text": HELLO}, "a.b": BYE, "turns": [{"q": "one"}, {"q": "two"}], "input": "", "output": "out"}
    path = write("a.jsonl", jsonl(row))
    assert texts(path, column="doc.text") == [HELLO]
    assert texts(path, column="a.b") == [BYE]
    assert texts(path, column=["output", "input", "turns.q"]) == ["out\none\ntwo"]
    assert texts(write("a.csv", "q,a\nWhy?,So.\n"), column=["a", "q"]) == ["So.\nWhy?"]
    with pytest.raises(SigbpeError, match="no column 'doc.txt': its fields are .*doc.text"):
        texts(path, column=["output", "doc.txt"])
    with pytest.raises(SigbpeError, match=r"line 1: .*fields \['q'\]"):
        texts(path, column="turns")


def test_json_files(write):
    array = '[{"text": "\\u65e5\\u672c"}, {"text": "two"}]'
    for name in ("a.json", "a.jsonl", "a.txt", "a"):
        assert texts(write(name, array)) == ["日本", "two"]
    wrapped = '{"version": 1, "data": ' + array + "}"
    assert texts(write("a.json", wrapped), column="data.text") == ["日本", "two"]
    assert texts(write("a.json", '{"id": 1, "text": "one"}')) == ["one"]
    assert texts(write("a.json", '["one", "two"]')) == ["one", "two"]
    assert texts(write("a.json", array), format="text") == [array]
    for content, message in (
        (array[:-1], "cut short"),
        (wrapped, "no single column.*data.text"),
        ('{"text": "one"} and more', "not valid JSON"),
        ('{"q": "one"},\n{"q": "two"}', "not valid JSON"),
        ("[1, 2]", "no single column"),
    ):
        with pytest.raises(SigbpeError, match=f"a.json.*{message}.*--format text"):
            texts(write("a.json", content))


@pytest.mark.parametrize(
    "text", ['{"a": 1} is an example.', '{"a": 1}', "[1] A note", '["a", "b"]', "PAR1 is a name", "{"]
)
def test_text_that_only_begins_like_data(write, text):
    assert texts(write("a.txt", text)) == texts(io.BytesIO(text.encode())) == [text]


def test_a_json_array_is_streamed(write):
    path = write("a.json.gz", gzip.compress(json.dumps([{"text": "word " * 200}] * 40_000).encode(), 1))
    sigbpe.count("load the kernels")
    tracemalloc.start()
    try:
        assert sigbpe.count(path, threads=1).to_dict()[b"word"] == 40_000
        assert tracemalloc.get_traced_memory()[1] < 20e6  # the array has 40 MB
    finally:
        tracemalloc.stop()


def test_json_lines_under_any_name(write):
    long = "word " * 160_000
    for rows in ([HELLO], [HELLO, BYE], [long, BYE]):
        content = jsonl(*({"q": "Why so?", "a": row} for row in rows)).encode()
        for source in (io.BytesIO(content), write("x.gz", gzip.compress(content)), write("a.json", content)):
            assert texts(source, column="a") == rows
    with pytest.raises(SigbpeError, match="no single column"):
        texts(io.BytesIO(content))


def test_an_option_that_does_not_apply_is_an_error(write):
    plain = write("plain/a.txt", HELLO)
    for source in (plain, plain.parent, io.BytesIO(b"Hello"), HELLO, iter([HELLO])):
        with pytest.raises(SigbpeError, match="--column.* does not apply"):
            sigbpe.count(source, column="body")
    for options in ({"include": "*.txt"}, {"format": "csv"}, {"format": "text", "column": "a"}):
        with pytest.raises(SigbpeError, match="does not apply"):
            sigbpe.count(HELLO, **options)
    assert texts([plain, write("a.jsonl", jsonl({"a": BYE}))], column="a") == [HELLO, BYE]


def test_tables_in_memory():
    from datasets import Dataset

    columns = {"id": ["a1", "a2", "a3"], "review": [HELLO, None, BYE]}
    frame, table, dataset = pandas.DataFrame(columns), pyarrow.table(columns), Dataset.from_dict(columns)
    sources = [frame, frame["review"], frame.astype("string"), frame.astype(object), table, table["review"]]
    sources += [table.to_batches()[0], table.to_pylist(), dataset["review"], dataset.to_iterable_dataset()]
    sources += [dataset.with_format(kind) for kind in (None, "arrow", "pandas", "numpy")]
    for source in sources:
        assert list(filter(None, texts(source))) == [HELLO, BYE]
    assert texts(frame) == texts(frame["review"]) == [HELLO, BYE]
    assert texts(pandas.DataFrame([[1, HELLO]]), column="1") == [HELLO]
    chats = pyarrow.table({"messages": [[{"role": "user", "content": HELLO}]]})
    assert texts(chats) == texts(chats.to_pandas()) == [HELLO]
    with pytest.raises(SigbpeError, match="row 2: .*holds int"):
        texts(pandas.Series([HELLO, 5]))


def test_saved_datasets(tmp_path, caplog):
    from datasets import Dataset, DatasetDict, load_from_disk

    train, test = Dataset.from_dict({"text": [HELLO, BYE]}), Dataset.from_dict({"text": ["held out"]})
    DatasetDict(train=train, test=test).save_to_disk(tmp_path, num_shards={"train": 2, "test": 1})
    load_from_disk(tmp_path / "train").map(lambda row: {"text": "cached"})
    assert list(tmp_path.glob("train/cache-*"))
    assert texts(tmp_path / "train") == texts(tmp_path, include="train") == [HELLO, BYE]
    assert texts(tmp_path) == ["held out", HELLO, BYE]
    assert "holds the splits test, train" in caplog.text


def test_skipping_most_of_a_folder_is_an_error(write, tmp_path):
    write("notes.txt", HELLO)
    for k in range(40):
        write(f"data/{k}.bin", bytes(500))
    with pytest.raises(SigbpeError, match=r"most of .* would be skipped.*binary"):
        entries(tmp_path)
    assert texts(tmp_path, include="*.txt") == texts(tmp_path, exclude="data") == [HELLO]
    write("book.txt", "word " * 4100)
    assert len(texts(tmp_path)) == 2


def test_file_names_are_not_text(write, tmp_path, monkeypatch):
    write("part-1.txt", HELLO), write("part-2.txt", BYE), write("deep/er/part-3.txt", "three")
    monkeypatch.chdir(tmp_path)
    for source in (glob.iglob("*.txt"), "part-*.txt", ["part-?.txt"], "deep/*", map(str, tmp_path.glob("*.txt"))):
        with pytest.raises(SigbpeError, match=r"pass Path\("):
            sigbpe.count(source)
    assert texts(["*", "What?"]) == ["*", "What?"] and texts(["other-*.txt"]) == ["other-*.txt"]
    assert texts(Path("part-*.txt")) == [HELLO, BYE]
    assert texts(Path("**")) == texts(Path("**/*.txt")) == ["three", HELLO, BYE]
    assert texts(write("odd[1].txt", HELLO)) == [HELLO]
    with pytest.raises(SigbpeError, match="no file matches"):
        texts(Path("other-*.txt"))


def test_unusual_zstd(write):
    parameters = zstandard.ZstdCompressionParameters(window_log=31, hash_log=10, chain_log=10)
    writer = zstandard.ZstdCompressor(compression_params=parameters).compressobj()
    wide = writer.compress(HELLO.encode()) + writer.flush()
    assert zstandard.get_frame_parameters(wide).window_size == 2**31
    skippable = b"\x50\x2a\x4d\x18\x04\0\0\0size"
    for content in (wide, skippable + zstandard.compress(HELLO.encode()), wide + skippable):
        assert texts(write("a.zst", content)) == [HELLO]


@pytest.mark.parametrize(
    ("name", "opening"), [("a.jsonl", '{"text": "'), ("a.json", '[{"text": "'), ("a.csv", "text\n"), ("a", '{"a": "')]
)
def test_an_endless_line_is_refused_by_name(write, monkeypatch, name, opening):
    monkeypatch.setattr(files, "MAX_LINE", 1 << 21)
    path = write(f"{name}.zst", zstandard.compress(opening.encode()) + zstandard.compress(b"a" * (1 << 20)) * 8192)
    with pytest.raises(SigbpeError, match=f"{name}.zst holds .* limit of 1 GiB"):
        sigbpe.count(path)


def test_endless_plain_text_is_refused_by_name(write, monkeypatch):
    from sigbpe.split import splitter

    monkeypatch.setattr(splitter, "MAX_CHUNK", 1 << 21)
    with pytest.raises(SigbpeError, match="a.zst holds over 1 GiB"):
        sigbpe.count(write("a.zst", zstandard.compress(b"a" * (1 << 20)) * 8192))


def zipped(member):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(member, HELLO)
    return content.getvalue()


def tarred():
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.txt"))
    return content.getvalue()


@pytest.mark.parametrize("encoding", [None, "latin-1"])
def test_other_formats_are_named(write, encoding):
    for content, message in (
        (tarred(), "tar archive.*unpack"),
        (zipped("a.txt"), "zip archive.*unpack"),
        (zipped("xl/workbook.xml"), "spreadsheet.*CSV"),
        (b"%PDF-1.4\n1 0 obj", "PDF.*pdftotext"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:00\n", "Git LFS.*git lfs pull"),
    ):
        with pytest.raises(SigbpeError, match=message):
            texts(write("download", content), encoding=encoding)


def test_a_named_encoding_reads_no_binary_file_in_a_folder(write, tmp_path):
    (
        write("logo.png", b"\x89PNG\0"),
        write("new.txt", FRENCH.encode("utf-8-sig")),
        write("old.txt", FRENCH.encode("cp1252")),
    )
    assert texts(tmp_path, encoding="cp1252") == [FRENCH, FRENCH]


def test_include_exclude_and_the_summary(write, tmp_path):
    write("README.md", "About"), write("logo.png", b"\x89PNG\0")
    write("data/train.jsonl", jsonl({"review": HELLO}, {"review": None})), write("data/test.jsonl", jsonl({"a": BYE}))
    for options in ({"include": "data/train*"}, {"include": "*.jsonl", "exclude": "test*"}):
        assert texts(tmp_path, **options) == [HELLO, ""]
    with watch_reading() as seen:
        sigbpe.count(tmp_path, exclude=["test.jsonl"])
        sigbpe.count("Text in memory is not a part of the summary.")
    assert seen.summary() == (
        "read 2 files (1 plain text, 1 JSON Lines), 2 documents, 17 bytes of text, field 'review'; "
        "skipped 1 unreadable file, 1 excluded file, 1 empty row"
    )
    with pytest.raises(SigbpeError, match="leave no file"):
        texts(tmp_path, include="*.csv")


def test_a_windows_pattern_may_have_backslashes(monkeypatch):
    monkeypatch.setattr(corpus, "PurePath", PureWindowsPath)
    monkeypatch.setattr(corpus, "os", ntpath)  # for its `sep`
    for pattern in (r"corpus\a.txt", r".\corpus\*.txt", "corpus\\", "corpus/a.txt", r"**\a.txt"):
        patterns = corpus._plain_patterns([pattern])
        assert corpus._matches(r"corpus\a.txt", patterns) and not corpus._matches(r"other\b.txt", patterns)


@pytest.mark.parametrize("neighbour", ["get.py", "README.md", "app.js", "big.jsonl"])
def test_a_file_is_read_alike_whatever_lies_beside_it(write, tmp_path, neighbour):
    package = '{"name": "app", "main": "app.js"}'
    expected = {"d.json": [HELLO, BYE], "lines": [BYE], "package.json": [package], "z.md": [jsonl({"text": BYE})]}
    write("d.json", json.dumps([{"text": HELLO}, {"text": BYE}])), write("package.json", package)
    write("lines", jsonl({"text": BYE})), write("z.md", jsonl({"text": BYE}))
    write(neighbour, jsonl({"text": "word " * 20_000}))
    for name, documents in expected.items():
        assert texts(tmp_path / name) == texts(tmp_path, include=name) == documents


def test_a_programs_own_json_is_skipped_and_does_not_stop_a_folder(write, tmp_path, caplog):
    other = {"a.json": '[["a", 1]]', "b.json": '[{"id": 1}, {"comment": "Why"}]', "tsconfig.json": "{// notes\n}"}
    for name, content in {"app.js": "run()", **other}.items():
        write(name, content)
    assert texts(tmp_path) == ["run()"] and caplog.text.count("--format text") == 3
    assert len(texts(tmp_path, format="text")) == 4


def test_a_list_of_word_counts_is_no_rank_file(write, tmp_path):
    counts = "".join(f"{word} {k}\n" for k, word in enumerate(["word", "the", "a", "Zm9v"] * 100))
    write("freq.txt", counts)
    assert texts(tmp_path) == [counts]


def test_a_rank_file_is_known_by_its_settings_or_by_its_name(write, tok, tmp_path):
    write("a.txt", HELLO), write("a.txt.json", '{"text": "A note."}')
    tok.export(tmp_path / "ranks", "tiktoken")
    write("downloaded.tiktoken", (tmp_path / "ranks").read_bytes())
    assert texts(tmp_path) == [HELLO, "A note."]


def test_files_with_the_names_of_our_side_files_are_read_when_they_stand_alone(write, tmp_path):
    write("merges.txt", HELLO), write("report.html", BYE), write("comparison.json", '{"text": "Mine."}')
    assert texts(tmp_path) == ["Mine.", HELLO, BYE]


def test_the_files_that_an_adaptation_lists_are_not_corpus(write, tmp_path):
    write("adaptation.json", json.dumps({"format": "sigbpe-adaptation", "version": 1, "files": ["README.md"]}))
    write("README.md", "The model card."), write("notes.txt", HELLO)
    assert texts(tmp_path) == [HELLO]


def test_our_own_files_are_not_corpus(write, tok, tmp_path):
    write("a.txt", HELLO), write("report/index.html", "<p>")
    tok.save(tmp_path / "tok.json")
    assert texts(list(entries(tmp_path, without=[tmp_path / "report"]))) == [HELLO]
