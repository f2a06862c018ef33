"""Pruning trained and imported tokenizers."""

import json
import pickle

import pytest

import sigbpe
from sigbpe.encode.kernels import base_of, merge_pieces, ranks_of
from sigbpe.learn.pruning import without_ids
from sigbpe.split.pieces import pack
from sigbpe.tokenizer import vocabulary_of

AWKWARD = "naïve 🙂 हिन्दी 日本語\r\n\ttabs  and 1234567 I'LL"


def reachable(vocab):
    """The tokens that the merges make from their own bytes."""
    ids, bounds = merge_pieces(base_of(vocab), ranks_of(vocab.merges), pack(list(vocab.ids)))
    return {token for (token, id), a, b in zip(vocab.ids.items(), bounds, bounds[1:]) if b - a == 1 and ids[a] == id}


def check_pruned(old, new, size, text):
    before, after, mapping = vocabulary_of(old), vocabulary_of(new), new.new_ids
    assert new.vocab_size == size and list(mapping.values()) == list(range(size))
    assert all(before.decoded[id] == after.decoded[moved] for id, moved in mapping.items())
    assert new.special_tokens == {name: mapping[id] for name, id in old.special_tokens.items()}
    assert {token for token in before.ids if len(token) == 1} <= set(after.ids)
    assert reachable(before) & set(after.ids) <= reachable(after)
    assert new.decode(new.encode(text + AWKWARD)) == old.decode(old.encode(text + AWKWARD))
    lines = old.encode_batch(text.splitlines())
    only_kept = [(line, ids) for line, ids in zip(text.splitlines(), lines) if ids and set(ids) <= mapping.keys()]
    assert only_kept
    assert all(new.encode(line) == [mapping[id] for id in ids] for line, ids in only_kept)


@pytest.mark.parametrize("options", [{}, {"base": "chars"}, {"split": None}, {"preset": "paper"}], ids=str)
def test_a_trained_tokenizer_is_pruned(sample, options, tmp_path):
    old = sigbpe.train(sample[:100_000], 900, special_tokens=["<s>"], **options)
    new = old.prune(sample[:3000], 700)
    check_pruned(old, new, 700, sample[:3000])
    new.save(tmp_path / "tok.json")
    for copy in (sigbpe.load(tmp_path / "tok.json"), pickle.loads(pickle.dumps(new))):
        assert copy.new_ids == new.new_ids and copy.encode(sample[:5000]) == new.encode(sample[:5000])


@pytest.mark.parametrize(
    ("name", "size"), [pytest.param("llama3_1", 4000, marks=pytest.mark.slow), ("llama2", 3000), ("smollm2", 3000)]
)
def test_an_open_model_is_pruned_and_exported(models, sample, name, size, tmp_path):
    from transformers import AutoTokenizer

    old, text = sigbpe.load(models / name), sample[:20_000]
    new = old.prune(text, size)
    check_pruned(old, new, size, text)
    assert len(new.encode(text)) == len(old.encode(text))
    new.export(tmp_path)
    theirs = AutoTokenizer.from_pretrained(tmp_path)
    assert len(theirs) == size and theirs.eos_token_id == new.special_tokens[old.roles["eos"]]
    unseen = sample[-5000:] + AWKWARD
    assert theirs.encode(unseen, add_special_tokens=False) == new.encode(unseen)
    assert max(theirs.encode("with its start token")) < size


def test_a_part_outlives_the_token_built_from_it_and_inherits_its_uses():
    old = sigbpe.train({"abc": 9, "xy": 5}, 259, "freq", special_tokens=[])
    text = {"abc": 3, "xy": 4}
    assert [old.prune(text, size).merges for size in (258, 257)] == [
        [(b"a", b"b"), (b"x", b"y")],
        [(b"x", b"y")],
    ]
    assert old.prune({"abc": 3, "ab": 2, "xy": 4}, 257).merges == [(b"a", b"b")]


def test_pruning_needs_fewer_tokens_than_dropping_the_last_ids(models, wikitext):
    old = sigbpe.load(models / "smollm2")
    pruned, cut = old.prune(wikitext.train, 16_000), without_ids(vocabulary_of(old), range(16_000, old.vocab_size))
    assert len(pruned.encode(wikitext.test)) < len(sigbpe.Tokenizer(cut).encode(wikitext.test))


def test_pruning_and_extending_combine(tok, sample, tmp_path):
    german = "Die Katze sitzt nicht auf der Matte, und der Hund schläft nicht. " * 3
    pruned = tok.prune(german + sample[:2000], 500)
    first, second = pruned.extend(german, 10), tok.extend(german, 10).prune(german + sample[:2000], 510)
    assert first.new_ids == pruned.new_ids
    for both in (first, second):
        both.save(tmp_path / "tok.json")
        both = sigbpe.load(tmp_path / "tok.json")
        assert both.vocab_size == 510 and len(both.old_ids) == 10 and both.decode(both.encode(german)) == german
        assert all(both.decode_bytes(parts) == both.decode_bytes([id]) for id, parts in both.old_ids.items())
        assert both.explain(-1).id == 509


def test_the_mapping_is_empty_unless_it_holds(tok, sample):
    assert tok.new_ids == {} and tok.prune(sample[:2000], 500).truncate(400).new_ids == {}
    assert tok.prune("text", 1000).merges == tok.merges


@pytest.mark.parametrize(
    ("source", "size", "message"),
    [("text", 256, "257 ids must stay"), ("text", 1001, "vocab_size"), ("text", 0.5, "vocab_size"), ("", 500, "empty")],
)
def test_bad_requests_are_refused(tok, source, size, message):
    with pytest.raises(sigbpe.SigbpeError, match=message):
        tok.prune(source, size)


def test_the_command_saves_the_tokenizer_and_the_mapping(cli, tok, saved, sample, tmp_path):
    (tmp_path / "a.txt").write_bytes(sample[:5000].encode())
    out, ids = tmp_path / "small.json", tmp_path / "ids.json"
    cli("prune", saved, tmp_path / "a.txt", "--vocab-size", 400, "-o", out, "--new-ids", ids)
    expected = tok.prune(sample[:5000], 400)
    assert sigbpe.load(out).merges == expected.merges
    mapping = {str(old): new for old, new in expected.new_ids.items()}
    assert json.loads(ids.read_text("utf-8")) == {"format": "sigbpe-new-ids", "version": 1, "new_ids": mapping}
