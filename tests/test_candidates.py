"""What can take part in a comparison: trainings, and the tokenizers of other libraries."""

import json
import os
import subprocess
import sys
from unittest import mock

import pytest
import sentencepiece

import sigbpe
from sigbpe import SigbpeError
from sigbpe.comparison.candidates import given_candidate
from sigbpe.text.sampling import hold_out

QUICK = {"equal_tpc": False, "progress": False, "retrainings": 0}


def rows(*args, **options):
    return {row.pop("name"): row for row in sigbpe.compare(*args, **QUICK | options).to_dict()["candidates"]}


def test_a_training_equals_training_by_hand_on_the_same_split(sample):
    text = sample[:100_000]
    trainings = {"short": {"score": "freq", "max_token_length": 3}, "phrases": {"superwords": 100, "split": "gpt2"}}
    found = rows(text, vocab_size=[600, 800], trainings=trainings, min_count=3, retrainings=2)
    assert list(found) == ["short@600", "phrases@600", "short@800", "phrases@800"]
    by_hand = {
        f"{name}@{size}": sigbpe.train(hold_out([text]).train, size, min_count=3, **options)
        for name, options in trainings.items()
        for size in (600, 800)
    }
    for name, row in rows(text, tokenizers=by_hand).items():
        assert row | {"score": found[name]["score"]} == found[name]


def test_a_training_may_have_its_own_size(sample):
    result = sigbpe.compare(sample[:60_000], ["freq"], 500, trainings={"large": {"vocab_size": 700}}, **QUICK)
    assert [row["vocab_size"] for row in result.to_dict()["candidates"]] == [500, 700]
    assert "sizes differ" in result.warnings[-1]


def test_the_text_is_counted_once_for_the_default_size_and_all_scores(sample):
    with mock.patch("sigbpe.comparison.trainings.count", wraps=sigbpe.count) as count:
        sigbpe.compare(sample[:40_000], ["freq", "sigz", "llr"], **QUICK)
    assert count.call_count == 1


def test_straddling_and_never_used_tokens_are_counted(languages):
    text = languages["ja"][:60_000]
    trainings = {"plain": {"score": "freq", "whole_characters": False}, "whole": {"score": "freq"}}
    result = sigbpe.compare(text, vocab_size=2000, trainings=trainings, retrainings=2)
    plain, whole = result.to_dict()["candidates"]
    assert plain["straddling"] > 20 and plain["straddling_share"] > 0.01
    assert whole["straddling"] == whole["straddling_share"] == 0
    train = hold_out([text]).train
    used = {number for ids in sigbpe.train(train, 2000, "freq").encode_batch(train) for number in ids}
    assert whole["never_used"] == len(set(range(256, 1999)) - used) > 0  # the last id is the special token


def test_the_former_defaults_give_the_figures_of_their_release(cli, languages, tmp_path):
    """The expected difference and its interval came from 3dcdd4b, with no option."""
    (tmp_path / "ja.txt").write_bytes(languages["ja"][:40_000].encode())
    flags = "--model bigram --vocab-size 1000 --split words --no-whole-characters --no-special-tokens --json"
    row = json.loads(cli("compare", tmp_path / "ja.txt", *flags.split()).stdout)["differences"][-1]
    expected = [-0.0413701991828396, -0.19315001472568916, 0.11040961636000995]
    assert [row["delta"], row["low"], row["high"]] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trainings": [{"score": "freq"}]}, "must map names"),
        ({"trainings": {"a": {"scor": "freq"}}}, "'a' cannot set 'scor'"),
        ({"trainings": {"a": {"vocab_size": 10}}}, "cannot train a: .*too small"),
        ({"retrainings": 1}, "no spread"),
        ({"sample": 0.1}, "sample must be a whole number"),
        ({"device": "cpu"}, "only to the gpt model"),
        ({"source": sigbpe.count("a b")}, "needs the text itself"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(SigbpeError, match=message):
        sigbpe.compare(**options)


def test_one_tokenizer_gets_one_result_through_every_library(tok, sample, tmp_path):
    tok.export(tmp_path / "hf")
    tok.export(tmp_path / "ranks", "tiktoken")
    forms = [tok, tok.to_hf(), tok.to_tiktoken(), tmp_path / "hf", tmp_path / "ranks"]
    first, *others = rows(sample[:60_000].replace("class", "<s>"), tokenizers=forms).values()
    assert others == [first] * 4
    (tmp_path / "ranks.json").unlink()
    with pytest.raises(SigbpeError, match="give --pattern, or in Python pass sigbpe.load"):
        sigbpe.compare(tokenizers=[tmp_path / "ranks"])
    assert given_candidate(tmp_path / "ranks", pattern=tok.pattern).tokens[:999] == given_candidate(tok).tokens[:999]


def test_sentencepiece_as_object_file_and_folder(sample, tmp_path):
    lossless = {"normalization_rule_name": "identity", "remove_extra_whitespaces": False, "byte_fallback": True}
    lines, path = iter(sample[100_000:150_000].splitlines()), tmp_path / "tokenizer.model"
    with path.open("wb") as model:
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=lines, model_writer=model, vocab_size=600, minloglevel=2, num_threads=1, **lossless
        )
    processor = sentencepiece.SentencePieceProcessor(model_file=str(path))
    first, *others = rows(sample[:60_000], tokenizers=[processor, path, tmp_path], retrainings=2).values()
    held_out = hold_out([sample[:60_000]]).held_out
    assert first["tpc"] == sum(map(len, processor.encode(held_out))) / sum(map(len, held_out))
    assert others == [first] * 2 and first["lossy_share"] == 0
    path.write_bytes(path.read_bytes()[:1001])
    with pytest.raises(SigbpeError, match="not a usable SentencePiece model"):
        sigbpe.compare(tokenizers=[path])


def test_tokenizers_1_gives_the_same_comparison(tok, sample, tmp_path):
    import tokenizers

    if not (folder := os.environ.get("SIGBPE_TOKENIZERS_1")):
        pytest.skip("set SIGBPE_TOKENIZERS_1 to a folder that holds tokenizers 1.0")
    unigram = tokenizers.SentencePieceUnigramTokenizer()
    unigram.train_from_iterator([sample[:30_000]], 300, False, ["<unk>"], unk_token="<unk>")
    unigram.save(str(tmp_path / "unigram.json"))
    tok.export(tmp_path / "bpe.json")
    script = """
import json, sigbpe, tokenizers
given = {"file": "bpe.json", "object": tokenizers.Tokenizer.from_file("bpe.json"), "unigram": "unigram.json"}
result = sigbpe.compare(sigbpe.sample_text()[:60_000], tokenizers=given, retrainings=0)
print(json.dumps([tokenizers.__version__, result.to_dict()]))
"""
    usual = os.environ.get("PYTHONPATH", "")
    (old_version, old), (new_version, new) = (
        json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=os.environ | path))
        for path in ({}, {"PYTHONPATH": os.pathsep.join(filter(None, [folder, usual]))})
    )
    assert new_version.startswith("1.") and new_version != old_version and new == old


def test_trainings_and_a_sample_on_the_command_line(cli, folder_of_texts):
    trainings = ["--training", "plain: score=freq", "--training", r"mine: split=' ?\S+|\s' special_tokens="]
    words = [*trainings, "--sample", "100KB", "--retrainings", 0, "--vocab-size", "300,400", "--json"]
    printed = json.loads(cli("compare", folder_of_texts, *words).stdout)
    options = {"plain": {"score": "freq"}, "mine": {"split": r" ?\S+|\s", "special_tokens": []}}
    expected = sigbpe.compare(folder_of_texts, None, [300, 400], trainings=options, sample=100_000, retrainings=0)
    assert printed == expected.to_dict()


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["compare", "--vocab-size", "32,000"], 2, "write 32000"),
        (["compare", "--vocab-size", "50,257"], 2, "write 50257"),
        (["compare", "--training", "score=freq"], 2, "needs a name and a colon"),
        (["compare", "--training", "a:", "--training", "a: score=freq"], 1, "the same name"),
        (["reproduce", "--device", "tpu"], 1, "'tpu' is not available"),
    ],
)
def test_bad_flags_are_named(cli, words, status, message, tmp_path):
    assert message in cli(*words, "-o", tmp_path / "out", status=status).stderr
