"""Every way through the encoder and the decoder gives what the plain definition gives."""

import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import sigbpe
from sigbpe import SigbpeError, Tokenizer
from sigbpe.encode import kernels, piece_cache
from sigbpe.encode.encoder import Encoder, Reader
from sigbpe.formats.sigbpe_file import merge_table
from sigbpe.split.patterns import PATTERNS, SUPERWORD_PATTERN
from sigbpe.split.pieces import pack
from sigbpe.split.splitter import END, NameFinder, Splitter
from sigbpe.tokenizer import vocabulary_of
from sigbpe.vocab import Vocabulary

BYTES = [bytes([byte]) for byte in range(256)]


def plain_ids(vocab, text):
    """Merge the lowest-ranked, leftmost pair of each piece until none is left."""
    ranks, found = {(left, right): (rank, new) for rank, (left, right, new) in enumerate(vocab.merges.tolist())}, []
    for piece in vocab.splitter.split([text]).tolist():
        ids = [vocab.ids[piece]] if vocab.whole_pieces and piece in vocab.ids else list(piece)
        while fitting := [(ranks[pair], at) for at, pair in enumerate(pairwise(ids)) if pair in ranks]:
            (_, new), at = min(fitting)
            ids[at : at + 2] = [new]
        found += ids
    return found


def random_vocabulary(rng, pattern):
    """Merges inside words, then merges across them. Some are out of order, and some make the same token."""
    tokens, pairs = list(BYTES), []
    usable = [*b"ab \n\0\xc2\xa0"]
    while len(pairs) < 90:
        left, right = rng.choice(usable[: rng.choice([3, 20, 100])]), rng.choice(usable[: rng.choice([3, 20])])
        crosses = tokens[right].startswith(b" ") and not tokens[left].endswith((b" ", b"\n"))
        if [left, right] in pairs or (crosses and len(pairs) < 50):
            continue
        if tokens[left] + tokens[right] not in tokens:
            usable.append(len(tokens))
            tokens.append(tokens[left] + tokens[right])
        pairs.insert(len(pairs) - (rng.random() < 0.2), [left, right])
    return Vocabulary("bytes", pattern, tokens, merge_table(tokens, pairs))


@pytest.mark.parametrize("whole_pieces", [False, True])
@pytest.mark.parametrize("pattern", [None, PATTERNS["gpt2"], SUPERWORD_PATTERN, "[ab\0]+", r"(?<= )\S+"])
def test_random_vocabularies(pattern, whole_pieces):
    rng = random.Random(0)
    for _ in range(3):
        vocab = replace(random_vocabulary(rng, pattern), whole_pieces=whole_pieces)
        alphabets = ["aaabb  \n\0\xa0", "ab", "a\0"]
        texts = [
            "".join(rng.choices(rng.choice(alphabets), k=rng.choice([0, 3, 8, 15, 16, 17, 70]))) for _ in range(150)
        ]
        tok, expected = Tokenizer(vocab), [plain_ids(vocab, text) for text in texts]
        assert tok.encode_batch(texts * 2) == expected * 2
        assert [tok.encode(text) for text in texts] == expected
        has_two_stages = Encoder(vocab)._merger.first_stage is not None
        assert has_two_stages == (pattern in (None, SUPERWORD_PATTERN) and not whole_pieces)


def test_merging_gives_the_same_wherever_it_pauses():
    tokens, rng = [*BYTES, b"aa", b"ab", b"aab", b"aaaa", b"bab"], random.Random(0)
    merges = merge_table(tokens, [[97, 97], [97, 98], [256, 98], [256, 256], [98, 257]])
    vocab = Vocabulary("bytes", None, tokens, merges)
    base, ranks = kernels.base_of(vocab), kernels.ranks_of(merges)
    for length in range(1, 200):
        text = "".join(rng.choices("aaab", k=length))
        expected = plain_ids(vocab, text) * 3
        for budget in (1, 7, 1000):
            ids, _ = kernels.merge_ids(ranks, *kernels.base_ids(base, pack([text.encode()] * 3)), budget)
            assert ids.tolist() == expected


def test_a_cache_that_keeps_filling_up(tok, sample, monkeypatch):
    rng = random.Random(1)
    long_words = ["".join(rng.choices("etaoin", k=length)) for length in [2047, 2048, 2049, *[1500] * 60]]
    text = " ".join([sample[:60_000], *long_words * 2, sample[:9000]])
    vocab = vocabulary_of(tok)
    expected, _ = kernels.merge_pieces(
        kernels.base_of(vocab), kernels.ranks_of(vocab.merges), vocab.splitter.split([text])
    )
    assert tok.encode(text) == expected.tolist()
    monkeypatch.setattr(piece_cache, "_FEW_CELLS", 128)
    monkeypatch.setattr(piece_cache, "_MANY_CELLS", 256)
    assert Tokenizer(vocab).encode(text) == expected.tolist()


def test_a_very_long_piece_that_is_a_token():
    tokens = [*BYTES, b"a" * 3000]
    tok = Tokenizer(Vocabulary("bytes", None, tokens, merge_table(tokens, []), whole_pieces=True))
    assert tok.encode("a" * 3000) == [256] and tok.encode("a" * 3001) == [97] * 3001
    assert tok.decode([256] * 3) == "a" * 9000


def test_compiled_search_finds_the_same_names():
    rng = random.Random(2)
    for _ in range(200):
        ids = {"".join(rng.choices("ab\né中", k=rng.randint(1, 4))): k for k in range(rng.randint(1, 12))}
        texts = ["".join(rng.choices("abx\né中", k=rng.randrange(12))) for _ in range(20)]
        expected = []
        for text in texts:
            at = 0
            for start, end, number in NameFinder(ids, {}).find(text):
                expected.append((text[at:start].encode(), number))
                at = end
            expected.append((text[at:].encode(), END))
        parts, then = Reader(Splitter(None), ids).segments([(text, False, True) for text in texts])
        assert list(zip(parts.tolist(), then.tolist())) == expected


@pytest.mark.parametrize("kind", [list, tuple, iter])
@pytest.mark.parametrize("threads", [1, 2])
def test_encode_batch_to_numpy(tok, sample, kind, threads, monkeypatch):
    monkeypatch.setattr("sigbpe.text.files.BLOCK", 500)
    texts = ["", "<s>", sample[:5000], "", "🙂" * 400 + "<s>x", *sample[:2000].split("\n"), ""]
    ids, bounds = tok.encode_batch_to_numpy(kind(texts), allow_special=True, threads=threads)
    assert (ids.dtype, bounds.dtype, bounds[0], bounds[-1]) == (np.uint32, np.int64, 0, len(ids))
    assert [ids[a:b].tolist() for a, b in pairwise(bounds)] == [tok.encode(t, allow_special=True) for t in texts]


def test_encode_batch_to_numpy_with_nothing_and_with_mistakes(tok):
    assert [array.tolist() for array in tok.encode_batch_to_numpy([])] == [[], [0]]
    for texts, message in [("text", "use encode_to_numpy"), (["a", None], "NoneType"), (["\ud800"], "lone surrogate")]:
        with pytest.raises(SigbpeError, match=message):
            tok.encode_batch_to_numpy(texts)


@pytest.mark.parametrize("before", [[5], [5] * 300])
@pytest.mark.parametrize("bad", [-1, 1000, 2**32 + 5, 2**70, 1.0, "5", None, [5], np.array([5, 6])])
def test_a_bad_id_after_good_ones(tok, before, bad):
    with pytest.raises(SigbpeError, match="id"):
        tok.decode([*before, bad])


def test_an_id_without_a_token_is_refused():
    tokens = [*BYTES, b"", b"ab"]
    with pytest.raises(SigbpeError, match="id 256 is a gap"):
        Tokenizer(Vocabulary("bytes", None, tokens, merge_table(tokens, [[97, 98]]))).decode([33, 256])


def test_decoding_any_layout_of_ids(tok, sample):
    ids = tok.encode_to_numpy(sample[:3000])
    for same in (ids.tolist(), ids.astype(">u2"), np.repeat(ids, 2)[::2], tuple(ids), iter(ids.tolist())):
        assert tok.decode(same) == sample[:3000]
    assert tok.decode([]) == "" and type(tok.decode_bytes(ids)) is bytes


def test_short_calls_from_many_threads(tok, sample):
    lines, shared = sample[:100_000].splitlines(), Tokenizer(vocabulary_of(tok))
    with ThreadPoolExecutor(4) as pool:
        encoded = list(pool.map(shared.encode, lines))
        assert encoded == tok.encode_batch(lines) and list(pool.map(shared.decode, encoded)) == lines


def test_multi_word_tokens_are_encoded_in_two_stages(sample):
    tok = sigbpe.train(sample[:100_000], 900, superwords=150, progress=False)
    assert Encoder(vocabulary_of(tok))._merger.first_stage >= len(tok.merges) - 150
    assert tok.encode(sample[-50_000:]) == tok.to_hf().encode(sample[-50_000:]).ids
