"""A large file that is divided gives what reading it whole gives."""

import gzip
import json
import random

import pyarrow
import pyarrow.parquet
import pytest

import sigbpe
from sigbpe import SigbpeError
from sigbpe.split.counting import Counting, count_source
from sigbpe.split.file_chunks import parts
from sigbpe.split.splitter import resolve_split
from sigbpe.text import corpus, files
from sigbpe.text.corpus import ReadOptions, entries, watch_reading

SPECIALS = ["<s>", "end of\ntext", "aa"]


def part_count(path, split="words", **options):
    job = Counting(resolve_split(split), tuple(SPECIALS), ReadOptions(**options))
    return len(list(parts(entries(path, job.reading), 5000, job.reading, job.segmenter())))


def outcome(path, **options):
    with watch_reading() as seen:
        counts = sigbpe.count(path, special_tokens=SPECIALS, **options)
    return list(counts.to_dict().items()), seen.summary()


def check_divided(path, monkeypatch, **options):
    whole = outcome(path, **options)
    assert part_count(path, **options) > 5
    monkeypatch.setattr(corpus, "PART_SIZE", 5000)
    assert outcome(path, **options) == whole


@pytest.mark.parametrize("keep_line_ends", [False, True])
@pytest.mark.parametrize("split", ["words", "gpt2", "cl100k", "o200k", None])
def test_plain_text(tmp_path, monkeypatch, split, keep_line_ends):
    words = [*"ab1'.é中🙂\u0301\ufeff\0 \n\r", "\r\n", "  ", "'ll", "<s>", "end of\r\ntext"]
    text = "\ufeff" + "".join(random.Random(0).choices(words, k=60_000))
    (tmp_path / "a.txt").write_bytes(text.encode())
    check_divided(tmp_path / "a.txt", monkeypatch, split=split, keep_line_ends=keep_line_ends)


@pytest.mark.parametrize("errors", ["replace", "ignore"])
def test_bad_bytes(tmp_path, monkeypatch, sample, errors):
    content = sample.encode()
    (tmp_path / "a.txt").write_bytes(content[:60_000] + b"\xff\x80" + content[60_000:150_000])
    check_divided(tmp_path / "a.txt", monkeypatch, errors=errors)


def test_json_lines_use_the_field_chosen_at_the_start(tmp_path, monkeypatch, sample):
    rows = [{"review": line} for line in sample.split("\n")[:1500]]
    rows += [{"review": "late", "text": "Another field appears"}] * 500
    (tmp_path / "a.json").write_bytes("\r\n".join(map(json.dumps, rows)).encode())
    check_divided(tmp_path / "a.json", monkeypatch)


def test_parquet(tmp_path, monkeypatch, sample):
    table = pyarrow.table({"doc": [{"text": line} for line in sample.split("\n")[:1500]]})
    pyarrow.parquet.write_table(table, tmp_path / "a.parquet", row_group_size=70)
    check_divided(tmp_path / "a.parquet", monkeypatch, column="doc.text")


def test_what_cannot_be_cut_stays_whole(tmp_path, sample):
    forms = {"a.gz": gzip.compress(sample.encode()), "wide.txt": sample.encode("utf-16"), "run.txt": b"b" * 50_000}
    forms["a.json"] = json.dumps(sample.split("\n"), indent=1).encode()
    for name, content in forms.items():
        (tmp_path / name).write_bytes(content)
        assert part_count(tmp_path / name) == 1


def test_errors_give_their_place_in_the_whole_file(tmp_path, monkeypatch):
    monkeypatch.setattr(corpus, "PART_SIZE", 5000)
    monkeypatch.setattr(files, "BLOCK", 1000)
    good = b'{"text": "a row"}\n' * 3000
    for name, content, message in (
        ("a.jsonl", good + b"{oops\n" + good, "line 3001: not valid JSON"),
        ("a.jsonl", good + b'{"text": 5}\n', "line 3001: .*holds int"),
        ("a.txt", b"word " * 40_000 + b"\xff" + b"word " * 9000, "byte offset 200000"),
    ):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(SigbpeError, match=message):
            sigbpe.count(tmp_path / name)


def test_the_sample_depends_on_the_text_alone(sample, monkeypatch):
    def sampled(source, size):
        return count_source(source, Counting(resolve_split("words"), ("<s>",), sample_size=size))._sample

    texts = [sample[:100_000], *sample[100_000:].split("\n\n"), "x" * 70_000, "twice<s>twice"]
    expected, everything = sampled(texts, 60_000).excerpts(), sampled(texts, 10**6)
    assert 20_000 < sum(map(len, expected)) <= 60_000
    assert everything.complete and everything.excerpts()["twice"] == 2
    monkeypatch.setattr(corpus, "PART_SIZE", 5000)
    monkeypatch.setattr(files, "BLOCK", 777)
    assert sampled(reversed(texts), 60_000).excerpts() == expected
    assert sampled(reversed(texts), 10**6).excerpts() == everything.excerpts()
