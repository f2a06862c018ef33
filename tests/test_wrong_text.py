"""Sources that could be read without an error, but as another text than the user means."""

import gzip
import json
import tracemalloc
from pathlib import Path

import pandas
import pytest
from test_forms import articles, warc_record, wet_bytes

import sigbpe
from sigbpe import SigbpeError
from sigbpe.text import corpus, files
from sigbpe.text.corpus import Reading, read_texts

GREETINGS = ["Guten Morgen", "Gute Nacht, bis bald, mein Freund"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def tok(sample):
    return sigbpe.train(sample, 600, special_tokens=["<|endoftext|>"])


def read(name, content, **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_texts(Path(name), Reading(**options))


def remarks(caplog):
    return [message for message in caplog.messages if not message.startswith("compiling")]


def test_a_wet_file_with_a_gzip_member_for_each_record():
    members = [warc_record("warcinfo", "format: WARC"), *(warc_record("conversion", text) for text in GREETINGS)]
    assert read("CC-00.warc.wet.gz", b"".join(map(gzip.compress, members))) == GREETINGS
    assert read("a.wet", wet_bytes(GREETINGS), format="text")[0].startswith("WARC/1.0")
    assert read("wiki_00", articles(GREETINGS), format="text")[0].startswith("<doc")


@pytest.mark.parametrize("kind", ["request", "response", "metadata"])
def test_a_crawl_of_raw_pages_is_refused(kind):
    with pytest.raises(SigbpeError, match=f"'{kind}' record.*use the crawl's WET files"):
        read("a.warc", warc_record("warcinfo", "") + warc_record(kind, "<html>"))


MARKED_UP = {
    "SRT": "1\r\n00:00:01,000 --> 00:00:02,000\r\nHello.\r\n\r\n",
    "WebVTT": "\ufeffWEBVTT\n\n00:01.000 --> 00:02.000\nHello.\n",
    "CoNLL-U": "# sent_id = 1\n# text = Hi\n1\tHi\thi\tINTJ\t_\t_\t0\troot\t_\t_\n\n",
    "FASTA": ">sp|P1|A protein\nMKTAYIAKQRQISFVKSHFSRQLEERLGLIEVQ\n",
    "RTF": "{\\rtf1\\ansi Hello.}",
    "--format tsv --column 2": "1\tGuten Morgen\n2\tGute Nacht\n",
}


@pytest.mark.parametrize("named", MARKED_UP)
@pytest.mark.parametrize("copies", [1, 3000])
def test_other_markup_gets_one_warning_that_names_it(named, copies, caplog, monkeypatch):
    monkeypatch.setattr(corpus, "PART_SIZE", 20_000)  # the long files are read in spans
    Path("k").mkdir()
    for name in "ab":
        Path("k", f"{name}.txt").write_bytes(MARKED_UP[named].encode() * copies)
    sigbpe.count(Path("k"), format="text", keep_line_ends=True)
    assert not remarks(caplog)
    sigbpe.count(Path("k"), keep_line_ends=True)
    assert len(remarks(caplog)) == 1 and named in caplog.text and "--format text" in caplog.text


@pytest.mark.parametrize(
    "prose",
    [">Quoted\nreply to it\n", "1\nChapter one\n", "1\tOne item\n2\tAnother\nand then prose\n", "# Title\n\n1. One\n"],
)
def test_prose_gets_no_warning_of_markup(prose, caplog):
    assert read("a.txt", prose) == [prose] and not remarks(caplog)


@pytest.mark.parametrize("labels", [("1", "2"), ("ham", "ham"), ("ham", "spam"), ("0", "1")])
@pytest.mark.parametrize("options", [{}, {"column": "2"}])
def test_a_table_without_a_header_keeps_its_first_row(labels, options):
    for texts in (GREETINGS, GREETINGS[::-1]):
        assert read("a.tsv", "".join(f"{label}\t{text}\n" for label, text in zip(labels, texts)), **options) == texts


def test_columns_are_counted_from_1_unless_the_header_has_that_name():
    numbered = "1\tGuten Morgen\n2\tGute Nacht\n"
    assert read("a.tsv", numbered, column="1") == ["1", "2"]
    assert read("a.txt", numbered, column="2") == ["Guten Morgen", "Gute Nacht"]
    assert read("a.tsv", "kind\tmessage\n" + numbered, column="2") == ["Guten Morgen", "Gute Nacht"]
    assert read("a.csv", pandas.DataFrame(enumerate(GREETINGS)).to_csv(index=False), column="1") == GREETINGS
    assert read("a.csv", "land,2024\nde,Guten Morgen\n", column="2024") == ["Guten Morgen"]
    for column in ("0", "3"):
        with pytest.raises(SigbpeError, match=f"no column '{column}'"):
            read("a.tsv", numbered, column=column)


def test_a_first_row_that_may_be_a_header_is_read_and_named(caplog):
    assert read("a.csv", "Final words\nGuten Morgen\n") == ["Final words", "Guten Morgen"]
    assert "first row of a.csv was read as data" in caplog.text
    assert read("a.csv", "Final words\nGuten Morgen\n", column="final words") == ["Guten Morgen"]


def test_a_list_of_words_is_joined_by_spaces_and_a_list_of_sentences_by_newlines():
    assert read("a.jsonl", json.dumps({"tokens": ["The", "cat"], "tags": [0, 0]})) == ["The cat"]
    for sentences in (GREETINGS, ["早上好。", "晚安。"]):
        assert read("a.jsonl", json.dumps({"text": sentences})) == ["\n".join(sentences)]


@pytest.mark.parametrize("form", ["file", "spans", "memory"])
def test_a_text_field_that_appears_late_gets_a_warning(form, caplog, monkeypatch):
    rows = [{"title": f"The title of page {k}"} for k in range(1500)] + [{"title": "Last", "text": "Guten Morgen"}]
    Path("a.jsonl").write_text("\n".join(map(json.dumps, rows)))
    monkeypatch.setattr(corpus, "PART_SIZE", 10_000 if form == "spans" else 1 << 24)
    source = rows if form == "memory" else Path("a.jsonl")
    sigbpe.count(source, column="title")
    assert not remarks(caplog)
    sigbpe.count(source)
    assert "has text in the field 'text', which is not read" in caplog.text


def test_nothing_that_sigbpe_writes_becomes_training_text(tok, sample, cli, tmp_path):
    Path("k").mkdir()
    Path("k/text.txt").write_text(sample[:30_000], "utf-8")
    expected = sigbpe.count(Path("k")).to_dict()
    sigbpe.compare(Path("k"), vocab_size=300, progress=False).save("k/report")
    tok.save("k/tok.json")
    tok.export("k/ranks", "tiktoken")
    tok.export("k/one-file.json")
    tok.export("k/folder")
    Path("k/folder/chat_template.jinja").write_text("{{ messages }}")
    sigbpe.load("k/folder").export("k")
    sigbpe.count(sample).save("k/sample.counts")
    sigbpe.encode_corpus(tok, sample, "k/shards")
    Path("other.txt").write_text(sample, "utf-8")
    cli("encode", tmp_path / "k/tok.json", tmp_path / "other.txt", "-o", tmp_path / "k/ids.bin")
    assert sigbpe.count(Path("k")).to_dict() == expected


def test_names_of_files_are_never_the_text(tok):
    Path("g/a/b").mkdir(parents=True)
    Path("g/a/b/c.txt").write_text("Guten Morgen")
    for source in ("g/**/*.txt", "g/**/c*", pandas.Series(["g/a/b/c.txt"]), "corpus/trian.txt", "none/*.jsonl.gz"):
        with pytest.raises(SigbpeError, match="a str is read as text"):
            sigbpe.count(source)
    with pytest.raises(SigbpeError, match="far too small"):
        tok.prune("corpus/trian", 500)
    assert b"trian" in sigbpe.count(["trian.txt"]).to_dict()


@pytest.mark.parametrize("form", [Path, lambda name: iter([Path(name).read_text()])])
def test_encoding_into_the_folder_of_another_corpus_needs_force(tok, form):
    for name, text in zip("ab", GREETINGS):
        Path(name).write_text(text)
    first = sigbpe.encode_corpus(tok, form("a"), "out")[:].tolist()
    with pytest.raises(SigbpeError, match="another corpus.*force=True"):
        sigbpe.encode_corpus(tok, form("b"), "out")
    assert sigbpe.EncodedCorpus("out")[:].tolist() == first == sigbpe.encode_corpus(tok, form("a"), "out")[:].tolist()
    assert tok.decode(sigbpe.encode_corpus(tok, form("b"), "out", force=True)[:-1]) == GREETINGS[1]


def test_a_shard_that_holds_a_files_markup_is_not_kept(tok):
    Path("a.wet").write_bytes(wet_bytes(GREETINGS))
    right = sigbpe.encode_corpus(tok, Path("a.wet"), "out")[:].tolist()
    [shard] = Path("out").glob("shard-*")
    shard.write_bytes(sigbpe.encode_corpus(tok, Path("a.wet"), "raw", format="text")[:].tobytes())
    assert sigbpe.encode_corpus(tok, Path("a.wet"), "out")[:].tolist() == right


@pytest.mark.parametrize("line_length", [100, 100_000])
def test_an_endless_quoted_cell_is_refused_at_the_limit(line_length, monkeypatch):
    limit, line = 40 << 20, b"a" * line_length + b"\n"
    monkeypatch.setattr(files, "MAX_LINE", limit)
    with gzip.open("a.csv.gz", "wb", compresslevel=1) as packed:
        packed.write(b'text\n"')
        packed.write(line * (2 * limit // len(line)))
    tracemalloc.start()
    try:
        with pytest.raises(SigbpeError, match="row longer than the limit of 1 GiB"):
            read_texts(Path("a.csv.gz"), Reading())
        assert tracemalloc.get_traced_memory()[1] < 3 * limit  # the csv module alone would take four times the limit
    finally:
        tracemalloc.stop()


def test_a_slice_of_a_data_set_is_read_as_rows():
    assert read_texts({"id": [1, 2], "text": GREETINGS}, Reading()) == GREETINGS


@pytest.mark.parametrize("name", ["a.json", "a.jsonl"])
def test_deeply_nested_json_is_not_called_invalid(name):
    with pytest.raises(SigbpeError, match="nested too deeply"):
        read(name, '{"text": "Hello", "more": ' + "[" * 100_000 + "]" * 100_000 + "}")


def test_every_command_can_be_quiet():
    from sigbpe.cli import build_parsers

    assert all("--quiet" in parser.format_help() for parser in build_parsers()[1].values())
