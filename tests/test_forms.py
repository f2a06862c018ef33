"""Seeded random tests: the same documents in every form, and the parsers against the standard library's."""

import bz2
import csv
import gzip
import html
import io
import json
import lzma
import random

import pandas
import pyarrow
import pyarrow.ipc
import pyarrow.parquet
import pytest
import zstandard

import sigbpe
from sigbpe import SigbpeError
from sigbpe.text import files
from sigbpe.text.corpus import ReadOptions, read_texts
from sigbpe.text.file_formats import article_texts, wet_texts
from sigbpe.text.records import json_rows

WORDS = [
    "the",
    "Crème",
    "中文",
    "🙂",
    "12",
    '"',
    '""',
    "'s",
    ",",
    ";",
    "|",
    "\t",
    "\n",
    "\\",
    "]",
    "},{",
    "\u2028",
    "\x85",
    "&lt;",
    "\n</doc>\n",
    "\n\nWARC/1.0\n",
]
PACKERS = {"": bytes, ".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress, ".zst": zstandard.compress}


def random_documents(rng):
    return ["Some " + " ".join(rng.choices(WORDS, k=rng.randrange(1, 30))) for _ in range(rng.randrange(2, 25))]


def delimited(rows, delimiter, **options):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **options).writerows(rows)
    return text.getvalue()


def arrow_bytes(table, new_writer):
    content = io.BytesIO()
    with new_writer(content, table.schema) as writer:
        for batch in table.to_batches(5):
            writer.write_batch(batch)
    return content.getvalue()


def warc_record(kind, text, line_end="\r\n"):
    headers = ["WARC/1.0", f"WARC-Type: {kind}", f"Content-Length: {len(text.encode())}"]
    return line_end.join([*headers, "", text, "", ""]).encode()


def wet_bytes(texts, line_end="\r\n"):
    pages = [warc_record("conversion", text, line_end) for text in texts]
    return b"".join([warc_record("warcinfo", "isPartOf: a test", line_end), *pages])


def articles(texts):
    return "".join(
        f'<doc id="{k}" title="a > b">\n{html.escape(text, False)}\n\n</doc>\n' for k, text in enumerate(texts)
    )


def record_forms(texts):
    yield [{"id": k, "text": text} for k, text in enumerate(texts)]
    yield [{"url": f"https://example.org/{k}", "review": text} for k, text in enumerate(texts)]
    yield [{"messages": [{"role": "user", "content": line} for line in text.split("\n", 1)]} for text in texts]
    yield [{"id": "c", "conversations": [{"from": "human", "value": text}]} for text in texts]


def file_forms(texts, rng):
    """The name and content of each file that holds `texts`."""
    for records in record_forms(texts):
        escaped, table = rng.random() < 0.5, pyarrow.Table.from_pylist(records)
        lines = rng.choice(["\n", "\r\n", "\n\n"]).join(json.dumps(row, ensure_ascii=escaped) for row in records)
        yield rng.choice(["a.jsonl", "a.ndjson", "a.json", "a.txt", "a"]), lines
        yield rng.choice(["a.json", "a"]), json.dumps(records, ensure_ascii=escaped, indent=rng.choice([None, 2]))
        yield "a.json", "\n".join(json.dumps(row, indent=2) for row in records)
        yield rng.choice(["a.parquet", "a"]), arrow_bytes(table, pyarrow.parquet.ParquetWriter)
        yield rng.choice(["a.arrow", "a"]), arrow_bytes(table, pyarrow.ipc.new_stream)
        yield rng.choice(["a.feather", "a"]), arrow_bytes(table, pyarrow.ipc.new_file)
    for name, delimiter in (("a.csv", ","), ("a.csv", ";"), ("a.tsv", "\t")):
        yield name, delimited([("id", "text"), *enumerate(texts)], delimiter)
    yield rng.choice(["a.warc.wet", "a"]), wet_bytes(texts, rng.choice(["\r\n", "\n"]))
    yield rng.choice(["wiki_00", "a.txt", "a"]), articles(texts)
    yield "a.json", json.dumps(texts)
    yield "a.jsonl", "\n".join(map(json.dumps, texts))


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 8))])
def test_every_form_gives_the_same_counts(seed, tmp_path, monkeypatch):
    from datasets import Dataset

    rng = random.Random(seed)
    texts = [text + "." for text in random_documents(rng)]
    expected = sigbpe.count(texts).to_dict()
    monkeypatch.setattr(files, "BLOCK", rng.choice([7, 100, files.BLOCK]))
    for name, content in file_forms(texts, rng):
        if isinstance(content, str):
            content = content.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-32"]))
        suffix = rng.choice(list(PACKERS))
        path = tmp_path / (name + suffix)
        path.write_bytes(PACKERS[suffix](content))
        assert sigbpe.count(path).to_dict() == expected, path.name
        if name == "a":  # nothing but the content says what this file is
            assert sigbpe.count(io.BytesIO(path.read_bytes())).to_dict() == expected
    for number, records in enumerate(record_forms(texts)):
        dataset = Dataset.from_list(records)
        dataset.save_to_disk(saved := tmp_path / f"saved-{number}")
        for source in (records, pandas.DataFrame(records), pyarrow.Table.from_pylist(records), dataset, saved):
            assert sigbpe.count(source).to_dict() == expected
    (tmp_path / "plain").mkdir()
    for number, text in enumerate(texts):
        (tmp_path / "plain" / f"{number}.txt").write_bytes(text.replace("\n", rng.choice(["\n", "\r\n"])).encode())
    assert sigbpe.count(tmp_path / "plain").to_dict() == expected


def in_blocks(text, rng):
    cuts = sorted(rng.choices(range(len(text) + 1), k=rng.choice([0, 3, len(text)])))
    return [text[start:end] for start, end in zip([0, *cuts], [*cuts, len(text)])]


def random_value(rng, depth=3):
    kind = rng.randrange(3 if depth else 1)
    if kind == 0:
        return rng.choice([None, True, -1.5e-20, 10**25, 7, float("-inf"), "".join(rng.choices(WORDS, k=4))])
    items = [random_value(rng, depth - 1) for _ in range(rng.randrange(4))]
    return items if kind == 1 else {rng.choice(WORDS): item for item in items}


def damaged(content, rng, alphabet):
    for _ in range(rng.randrange(1, 4)):
        at = rng.randrange(len(content) + 1)
        content = content[:at] + rng.choice(alphabet) + content[at + rng.choice([0, 1, 1, 9, 10**6]) :]
    return content


def whole_json(text):
    """The records by the standard library alone: every value in a row, with outer arrays opened."""
    records = []
    while text := text.lstrip(" \t\r\n"):
        value, end = json.JSONDecoder().raw_decode(text)
        records, text = records + (value if isinstance(value, list) else [value]), text[end:]
    return records


def test_streamed_json_agrees_with_the_json_module():
    rng, refused = random.Random(0), 0
    for _ in range(6000):
        text = json.dumps([random_value(rng) for _ in range(rng.randrange(4))], indent=rng.choice([None, 1]))
        text = damaged(text, rng, ["", *'[]{},:"\\ 1e-\n']) if rng.random() < 0.6 else text
        try:
            expected = whole_json(text)
        except ValueError:
            refused += 1
            with pytest.raises(SigbpeError, match="not valid JSON"):
                list(json_rows(in_blocks(text, rng), "a"))
        else:
            assert [row for _, row in json_rows(in_blocks(text, rng), "a")] == expected, text
    assert 1000 < refused < 4000


@pytest.mark.parametrize("form", ["wet", "wikiextractor"])
def test_a_file_that_is_cut_anywhere_gives_whole_documents_or_is_refused(form):
    rng, refused = random.Random(0), 0
    for _ in range(1500):
        texts = [text + "." for text in random_documents(rng)[:4]]
        content = wet_bytes(texts) if form == "wet" else articles(texts)
        end = rng.choice([len(content), rng.randrange(len(content))])
        blocks = in_blocks(content[:end], rng)
        pages = wet_texts(blocks, "a", None, "strict") if form == "wet" else article_texts(blocks, "a")
        try:
            found = list(pages)
        except SigbpeError:
            refused += 1
            assert end < len(content)
        else:
            whole = wet_bytes(found) if form == "wet" else articles(found)
            assert found == texts[: len(found)] and (not end or content[:end].rstrip() == whole.rstrip())
    assert 600 < refused < 800


def test_lines_agree_with_the_io_module():
    rng = random.Random(0)
    for _ in range(5000):
        text = "".join(rng.choices("a\r\n\u2028", k=rng.randrange(12)))
        assert list(files.lines(in_blocks(text, rng))) == io.StringIO(text, newline="").readlines(), repr(text)


@pytest.mark.parametrize("seed", [0, 1, 2, 24, 25])
def test_damaged_files_are_read_or_refused(seed, tmp_path):
    """Whatever the damage, the only error is ours, and it names the file."""
    rng, refused = random.Random(seed), 0
    alphabet = [b"", b"\0", b"\xff", b"\r", b"\n", b"\t", b"\\ud800", *(bytes([c]) for c in b'[]{},:"1')]
    for name, content in list(file_forms(random_documents(rng), rng)) * 12:
        suffix = rng.choice(["", "", "", ".gz", ".zst"])
        content = PACKERS[suffix](content.encode() if isinstance(content, str) else content)
        path = tmp_path / (name + suffix)
        path.write_bytes(damaged(content, rng, alphabet))
        try:
            "".join(read_texts(path, ReadOptions())).encode()
        except SigbpeError as error:
            refused += 1
            assert str(path) in str(error)
    assert refused > 100
