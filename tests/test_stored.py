"""Stored formats: a file of each released version opens, and a damaged one gets a clear error.

The files in tests/stored/ were written by the release that introduced their version. Never regenerate them.
"""

import json
import random
from contextlib import suppress
from pathlib import Path

import pytest

import sigbpe
from sigbpe import SigbpeError
from sigbpe.base.storage import read_json
from sigbpe.lm.runs import Run, RunStore

V1 = Path(__file__).parent / "stored" / "v1"
V2 = V1.with_name("v2")
TEXT = "the cat and the hat<s>é"
pytestmark = pytest.mark.filterwarnings("ignore:the vocabulary has")


@pytest.mark.parametrize("name", ["bytes", "chars", "paper", "extended"])
def test_tokenizer_version_1(name):
    tok, expected = sigbpe.load(V1 / f"{name}.json"), json.loads((V1 / "expected.json").read_text("utf-8"))[name]
    assert tok.encode(TEXT, allow_special=True) == expected["ids"]
    assert [tok.vocab_size, tok.explain(-1).count] == expected["size_and_last_count"]


@pytest.mark.parametrize("name", ["sentencepiece", "chain"])
def test_tokenizer_version_2(name):
    """The expected ids came from tokenizers, for the files that these two were imported from."""
    tok, expected = sigbpe.load(V2 / f"{name}.json"), json.loads((V2 / "expected.json").read_text("utf-8"))
    assert tok.encode(expected["text"], allow_special=True) == expected["ids"][name]
    assert tok.to_hf().encode(expected["text"]).ids == expected["ids"][name]


def test_version_2_is_written_only_where_it_is_needed(tmp_path):
    with_roles = sigbpe.train(
        "a b " * 9, 300, split="o200k", special_tokens=["<e>"], roles={"eos": "<e>"}, specials_first=True
    )
    for tok, version in [(with_roles, 1), (sigbpe.load(V1 / "paper.json"), 1), (sigbpe.load(V2 / "chain.json"), 2)]:
        tok.save(tmp_path / "tok.json")
        assert json.loads((tmp_path / "tok.json").read_text("utf-8"))["version"] == version


def test_counts_version_2():
    counts = sigbpe.PieceCounts.load(V2 / "pieces.counts")
    assert (counts + sigbpe.count("ﬁn", normalize="nfkc")).to_dict() == {b"fin": 2, b" fin": 2}


def test_other_formats_version_1():
    assert sigbpe.PieceCounts.load(V1 / "pieces.counts").to_dict() == {b"to": 1, b" be": 2, b" or": 1, b" to": 1}
    tok = sigbpe.load(V1 / "bytes.json")
    assert tok.decode(sigbpe.EncodedCorpus(V1 / "shards")[:]) == "the cat<s>the hat<s>"
    assert tok.decode(sigbpe.EncodedCorpus(V1 / "ids.bin")[:]) == "the cat"
    old_ids = json.loads((V1 / "old_ids.json").read_text("utf-8"))["old_ids"]
    assert {int(number): parts for number, parts in old_ids.items()} == sigbpe.load(V1 / "extended.json").old_ids
    comparison = sigbpe.Comparison.load(V1 / "comparison")
    assert comparison.verdict.startswith("sigz against freq: ") and comparison.verdict in comparison.to_html()
    [record] = RunStore(V1 / "runs").run([Run({"kind": "example"}, 1, "data", lambda: 1 / 0)])
    assert record["result"] == {"answer": 42}


def test_formats_of_pruning_and_adapting_version_1():
    new_ids = read_json(V1 / "new_ids.json", "sigbpe-new-ids", 1)["new_ids"]
    assert {int(old): new for old, new in new_ids.items()} == sigbpe.load(V1 / "pruned.json").new_ids != {}
    report = sigbpe.Adaptation.load(V1 / "adaptation")
    assert (len(report.added), len(report.removed), report.vocab_size_after - report.vocab_size_before) == (5, 3, 2)
    assert report.held_out.tokens_after < report.held_out.tokens_before and report.held_out.bpb_after > 0
    assert report.other.bytes == 2000 and len(report.new_ids) == report.vocab_size_before - 3 and str(report)
    assert report.own is report.kept is report.answers is None  # fields that this file does not have
    result = read_json(V1 / "adaptation_result.json", "sigbpe-adaptation-result", 1)
    assert result["checkpoint_bytes"] == 4_063_408_128


def test_a_damaged_run_is_recomputed_and_a_newer_one_is_kept(tmp_path):
    run = Run({}, 1, "data", lambda: {"fresh": True})
    (tmp_path / f"{run.key}.json").write_text('{"format": "sigbpe-r', "utf-8")
    assert RunStore(tmp_path).run([run])[0]["result"] == {"fresh": True}
    (tmp_path / f"{run.key}.json").write_text('{"format": "sigbpe-run", "version": 2}', "utf-8")
    with pytest.raises(SigbpeError, match="newer"):
        RunStore(tmp_path).run([run])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "newer format version 3"),
        ({"format": "other"}, "not a sigbpe-tokenizer file"),
        ({"merges": [[0, 10**6]]}, "unknown id"),
        ({"merges": [[64, 64]] + [[256 + k, 256 + k] for k in range(60)]}, "merge"),
        ({"pattern": "((a{999}){999}){999}"}, "too large"),
        ({"specials": {"<s>": -1}}, "special token"),
        ({"tokens": None}, "damaged"),
    ],
)
def test_bad_tokenizer_files(saved, change, message):
    saved.write_text(json.dumps(json.loads(saved.read_text("utf-8")) | change), "utf-8")
    with pytest.raises(SigbpeError, match=message):
        sigbpe.load(saved)


def test_cut_short_or_too_large(saved):
    saved.write_bytes(saved.read_bytes()[:5000])
    with pytest.raises(SigbpeError, match="cut short"):
        sigbpe.load(saved)
    with saved.open("wb") as sparse:
        sparse.truncate(2**30 + 1)
    with pytest.raises(SigbpeError, match="limit of 1 GiB"):
        sigbpe.load(saved)


def mutate(value, rng):
    """Replace or remove one value somewhere inside a JSON structure."""
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if isinstance(value[key], dict | list) and value[key] and rng.random() < 0.75:
        mutate(value[key], rng)
    elif rng.random() < 0.2:
        del value[key]
    else:
        value[key] = rng.choice(
            [None, -1, 0, 3, 258, 2**31, 2**70, 0.5, True, "", "a", "chars", "\ud800", [], [[]], {}]
        )


@pytest.mark.parametrize("name", ["bytes", "chars", "paper", "extended", "sentencepiece", "chain"])
@pytest.mark.parametrize("as_hf", [False, True])
@pytest.mark.parametrize("cases", [60, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:the folder's settings")
def test_fuzzed_tokenizers_work_or_are_refused(name, as_hf, cases, tmp_path):
    path = (V2 if name in ("sentencepiece", "chain") else V1) / f"{name}.json"
    source = sigbpe.load(path).to_hf().to_str() if as_hf else path.read_text("utf-8")
    rng, refused = random.Random(7), 0
    for _ in range(cases):
        mutate(stored := json.loads(source), rng)
        (tmp_path / "tok.json").write_text(json.dumps(stored), "utf-8")
        try:
            tok = sigbpe.load(tmp_path / "tok.json")
        except SigbpeError:
            refused += 1
            continue
        decoded = tok.decode(tok.encode_with_offsets(TEXT, allow_special=True)[0])
        assert decoded == TEXT or tok.text_changes
        tok.save(tmp_path / "again.json")
        with suppress(SigbpeError):
            tok.export(tmp_path / "out")
        with suppress(SigbpeError):
            assert tok.old_ids is not None and tok.explain(-1) and tok.truncate(tok.vocab_size - 1).encode(TEXT)
    assert cases / 6 < refused < cases


@pytest.mark.parametrize("load", [sigbpe.load, sigbpe.PieceCounts.load])
def test_fuzzed_bytes_never_crash(load, tmp_path):
    content = (V1 / ("bytes.json" if load is sigbpe.load else "pieces.counts")).read_bytes()
    rng, refused = random.Random(8), 0
    for _ in range(600):
        at = rng.randrange(len(content))
        (tmp_path / "file").write_bytes(content[:at] + rng.randbytes(rng.randint(0, 2)) + content[at + 1 :])
        try:
            load(tmp_path / "file")
        except SigbpeError:
            refused += 1
    assert refused > 200
