"""A mix of sources: weights, smoothing, balancing, and the table of sources."""

import json
import random
import warnings
from collections import Counter
from itertools import pairwise
from pathlib import Path

import pytest
from conftest import data_folder

import sigbpe
from sigbpe import Mix, SigbpeError

pytestmark = pytest.mark.filterwarnings("ignore:the vocabulary has")
SENTENCEPIECE = Path(__file__).parent / "stored" / "v2" / "sentencepiece.json"


@pytest.fixture(scope="module")
def lines():
    folder = data_folder("SIGBPE_PARALLEL", "en.txt, ko.txt, my.txt and th.txt")
    return {code: (folder / f"{code}.txt").read_text("utf-8").splitlines() for code in ("en", "ko", "my", "th")}


@pytest.fixture(scope="module")
def sources(lines, wikitext):
    return {code: own[:800] + [wikitext.train] * (code == "en") for code, own in lines.items()}


@pytest.fixture(scope="module")
def parallel(lines):
    return {code: own[1500:1700] for code, own in lines.items()}


@pytest.fixture(scope="module")
def small(lines):
    return {code: own[:120] for code, own in lines.items()}


def saved(tok, tmp_path):
    tok.save(tmp_path / "saved.json")
    return (tmp_path / "saved.json").read_bytes()


def tokens(tok, texts):
    return {name: sum(map(len, tok.encode_batch(own))) for name, own in texts.items()}


def unfairness(tok, texts):
    return max(costs := tokens(tok, texts).values()) / min(costs)


OPTIONS = [{}, {"score": "freq", "base": "chars"}, {"superwords": 80}, {"like": SENTENCEPIECE}, {"normalize": "nfc"}]


@pytest.mark.parametrize("options", OPTIONS)
def test_without_weights_a_mix_is_its_sources_together(options, small, tmp_path):
    together = saved(sigbpe.train(list(small.values()), 1800, **options), tmp_path)
    for order in (small, dict(reversed(small.items()))):
        once = {name: iter(texts) for name, texts in order.items()}
        assert saved(sigbpe.train(Mix(once), 1800, **options), tmp_path) == together


@pytest.mark.parametrize(
    "options", [*OPTIONS, {"score": lambda c_xy, c_x, c_y, n: c_xy - c_x * c_y / n - c_xy**2 / 999}]
)
def test_a_whole_weight_is_like_repeating_the_source(options, small):
    weights = {"my": 6, "th": 2, "en": 2, "ko": 4}
    repeated = [small[name] * times for name, times in weights.items()]
    weighted, expected = (sigbpe.train(one, 1500, min_count=1, **options) for one in (Mix(small, weights), repeated))
    assert weighted.merges == expected.merges and weighted.explain(-1) == expected.explain(-1)


def plain_weighted_merges(texts, weights, least):
    """Frequency BPE on whole texts, where a pair must be seen `least` times without the weights."""
    rows, made = {name: [bytes([byte]) for byte in text.encode()] for name, text in texts.items()}, []
    while True:
        seen, weighted = Counter(), Counter()
        for name, row in rows.items():
            seen.update(pairwise(row))
            weighted.update({pair: number * weights[name] for pair, number in Counter(pairwise(row)).items()})
        rank = {token: k for k, token in enumerate([b"a", b"b", b"c", *map(b"".join, made)])}
        if not (pairs := [pair for pair in seen if seen[pair] >= least]):
            return made
        made.append(best := min(pairs, key=lambda pair: (-weighted[pair], rank[pair[0]], rank[pair[1]])))
        for name, row in rows.items():
            rows[name] = merged = []
            for token in row:
                merged[-1:] = [b"".join(best)] if (*merged[-1:], token) == best else [*merged[-1:], token]


def test_min_count_applies_before_weighting():
    rng = random.Random(0)
    for _ in range(60):
        texts = {name: "".join(rng.choices("abc", k=rng.randint(2, 60))) for name in "xyz"}
        weights, least = {name: rng.choice([0.25, 1, 3, 50]) for name in texts}, rng.randint(1, 4)
        tok = sigbpe.train(Mix(texts, weights), 400, "freq", split=None, min_count=least)
        assert tok.merges == plain_weighted_merges(texts, weights, least)


@pytest.mark.parametrize("options", [{}, {"like": SENTENCEPIECE}, {"superwords": 20}])
def test_a_heavy_word_that_was_seen_once_is_no_token(options, sample):
    mix = Mix({"en": sample[:50_000], "odd": "ᚠᚢ zqxjzvk"}, {"odd": 10_000})
    tok = sigbpe.train(mix, 900, **options)
    assert len(tok.encode("zqxjzvk")) >= 7 and len(tok.encode("ᚠᚢ")) >= 4
    with pytest.warns(UserWarning, match="no pair within a piece occurs min_count=2 times"):
        sigbpe.train(Mix({"a": "xy", "b": "zq"}, {"b": 9}), 300)


def test_smoothing_is_an_exponent_on_the_bytes():
    texts = {"large": "ab " * 1000, "small": "cd " * 10}
    found = [sigbpe.train(Mix(texts, {"small": 2}, smoothing), 260).weights for smoothing in (1, 0.5, 0)]
    assert found == [{"large": 1, "small": weight} for weight in (2, 20, 200)]


def test_stored_counts_tables_and_text_can_be_mixed(small, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("en.txt").write_text("\n".join(small["en"]), "utf-8")
    Path("ko.jsonl").write_text("\n".join(json.dumps({"words": line}) for line in small["ko"]), "utf-8")
    sigbpe.count(small["th"]).save("th.counts")
    flags = [
        "--source",
        "th=th.counts",
        "ko=ko.jsonl",
        "--source",
        "en=en.txt",
        "--weight",
        "th=2.5",
        "--column",
        "words",
    ]
    printed = cli("train", *flags, "--vocab-size", 900, "-o", "tok.json").stderr
    mix = Mix({"en": "\n".join(small["en"]), "ko": small["ko"], "th": small["th"]}, {"th": 2.5})
    assert Path("tok.json").read_bytes() == saved(tok := sigbpe.train(mix, 900), tmp_path)
    assert f"th      2.5     {tokens(tok, small)['th'] / sum(map(len, small['th'])):.3f}" in printed
    assert "would be lost" in cli("train", *flags, "--vocab-size", 900, "-o", "en.txt", "--force", status=1).stderr


@pytest.mark.parametrize("score", ["freq", "sigz"])
@pytest.mark.filterwarnings("error:too little text")
def test_balancing_evens_out_unseen_text_and_can_be_repeated(score, sources, parallel, lines, tmp_path):
    fair = sigbpe.train(Mix({name: iter(own) for name, own in sources.items()}, balance=parallel), 3000, score)
    plain, unseen = sigbpe.train(Mix(sources), 3000, score), {name: own[1700:] for name, own in lines.items()}
    assert unfairness(fair, parallel) < 1.03 and unfairness(fair, unseen) < 1.15 and unfairness(plain, unseen) > 1.4
    fair.save(tmp_path / "fair.json")
    again = sigbpe.train(Mix(sources, sigbpe.load(tmp_path / "fair.json").weights), 3000, score)
    assert saved(again, tmp_path) == (tmp_path / "fair.json").read_bytes() and plain.weights == {}


@pytest.mark.filterwarnings("ignore:no weights were found")  # the sample is English, which therefore stays cheap
def test_a_source_without_parallel_text_keeps_its_share(sources, parallel, sample):
    with_code = sources | {"code": [sample]}
    sizes = {name: sum(len(text.encode()) for text in texts) for name, texts in with_code.items()}
    weights = sigbpe.train(Mix(with_code, {"code": 2}, balance=parallel), 3000).weights
    share = weights["code"] * sizes["code"] / sum(weights[name] * sizes[name] for name in sizes)
    assert share == pytest.approx(2 * sizes["code"] / (sum(sizes.values()) + sizes["code"]), rel=0.02)
    assert weights["my"] > 2 * weights["en"]


@pytest.mark.filterwarnings("ignore:no weights were found")
def test_that_share_is_kept_when_the_largest_source_needs_no_weight(sources, parallel, sample, wikitext):
    served = sources | {"en": sources["en"] + [wikitext.test], "code": [sample]}
    sizes = {name: sum(len(text.encode()) for text in texts) for name, texts in served.items()}
    fair = sigbpe.train(Mix(served, {"code": 10}, balance=parallel), 3000)
    share = fair.weights["code"] * sizes["code"] / sum(fair.weights[name] * sizes[name] for name in sizes)
    assert max(sizes, key=sizes.get) == "en" and fair.weights["code"] > 1000 * fair.weights["en"]
    assert share == pytest.approx(10 * sizes["code"] / (sum(sizes.values()) + 9 * sizes["code"]), rel=0.02)


@pytest.mark.parametrize("score", ["freq", "sigz"])
def test_a_language_with_little_text_is_named_and_gets_no_rare_words(score, sources, parallel):
    short = sources | {"my": sources["my"][:25]}
    with pytest.warns(UserWarning, match=r"too little text to catch up: my needs \d\.\d\d times the tokens of"):
        fair = sigbpe.train(Mix(short, balance=parallel), 3000, score)
    text = "\n".join(short["my"])

    def seen_twice(tok):
        burmese = [
            word for pair in tok.merges if "\u1000" <= (word := b"".join(pair).decode(errors="ignore"))[-1:] < "\u10a0"
        ]
        return sum(text.count(word) < 3 for word in burmese)

    assert seen_twice(fair) < seen_twice(sigbpe.train(Mix(short, fair.weights | {"my": 10**4}), 3000, score)) / 3
    assert unfairness(fair, {name: own for name, own in parallel.items() if name != "my"}) < 1.04
    assert tokens(fair, parallel)["my"] < tokens(sigbpe.train(Mix(short), 3000, score), parallel)["my"]


def test_a_balance_that_cannot_be_reached_is_reported(small, parallel):
    with pytest.warns(UserWarning, match=r"no weights were found .*: my needs \d\.\d\d times the tokens of en"):
        sigbpe.train(Mix(small, balance=parallel), 270)


def test_extending_shares_the_new_tokens(sources, parallel, wikitext):
    old, new = sigbpe.train(wikitext.train, 1000), {name: sources[name] for name in ("ko", "my", "th")}
    same = {name: parallel[name] for name in new}
    fair = old.extend(Mix(new, balance=same), 1500)
    assert unfairness(fair, same) < 1.03 < 1.1 < unfairness(old.extend(Mix(new), 1500), same)
    assert old.extend(Mix(new, fair.weights), 1500).merges == fair.merges and fair.merges[:743] == old.merges
    assert old.extend(Mix(new), 50).merges == old.extend(list(new.values()), 50).merges
    assert fair.extend("Straße " * 9, 2).weights == {}


def test_check_has_a_row_for_each_source(small, parallel, tok, monkeypatch):
    monkeypatch.setattr("sigbpe.checks.check.runtime_verdicts", lambda *arguments: [])
    report = sigbpe.check(tok, Mix(small, balance={name: parallel[name] for name in ("en", "th")}))
    used = {name: {number for ids in tok.encode_batch(own) for number in ids} for name, own in small.items()}
    costs = tokens(tok, parallel)
    for row, (name, own) in zip(report.sources, small.items(), strict=True):
        assert row["tokens_per_character"] == tokens(tok, small)[name] / sum(map(len, own))
        assert row["own_ids"] == len(used[name].difference(*(ids for other, ids in used.items() if other != name)))
        assert row["against_cheapest"] == (costs[name] / costs["en"] if name in ("en", "th") else None)
    assert "÷ cheapest" in str(report)


def test_compare_trains_on_the_mix_and_reports_each_source(sources, parallel, tok, tmp_path):
    named = {"<b>\x1b" if name == "ko" else name: own for name, own in sources.items()}
    mix = Mix(named, balance={name: parallel[name] for name in ("en", "my", "th")})
    sigbpe.compare(mix, ["freq"], 1500, tokenizers={"ready": tok}, retrainings=2, sample=500_000).save(tmp_path)
    result = sigbpe.Comparison.load(tmp_path)
    rows = {(row["tokenizer"], row["source"]): row for row in result.to_dict()["sources"]}
    assert len(rows) == 8 and all(row["bpc"] > 1 for row in rows.values())
    assert rows["freq", "my"]["against_cheapest"] < 1.05 and rows["ready", "my"]["against_cheapest"] > 5
    page = result.to_html()
    assert (
        page.count("<rect ") == 6 and "<b>\x1b" not in page and "\x1b" not in str(result) and "own ids" in str(result)
    )


def test_a_sampled_source_keeps_its_weight_in_a_comparison(sources):
    def burmese_cost(sample):
        result = sigbpe.compare(Mix(sources), vocab_size=1500, retrainings=0, equal_tpc=False, sample=sample)
        return next(row["tokens_per_character"] for row in result.to_dict()["sources"] if row["source"] == "my")

    assert burmese_cost(400_000) == pytest.approx(burmese_cost(None), rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sources": ["a b"]}, "must map names to sources"),
        ({"sources": {}}, "must map names to sources"),
        ({"weights": {"c": 1}}, "weights names 'c', which is not one of the sources: a, b"),
        *(
            ({"weights": {"a": weight}}, "must be a positive number")
            for weight in (0, -1, "2", float("nan"), float("inf"))
        ),
        ({"weights": {"a": 1e-30, "b": 1e30}}, "too far apart"),
        ({"smoothing": 2}, "smoothing must be one finite number from 0 to 1"),
        ({"sources": {"a": "x x", "b": ""}}, "the source b: it is empty"),
        ({"sources": {"a": "x x", "b": Path("missing")}}, "the source b: cannot read missing"),
        ({"balance": {"a": "x", "c": "y"}}, "balance names 'c'"),
        ({"balance": {"a": "x"}}, "at least two languages"),
        ({"balance": {"a": "x\ny", "b": "x"}}, "same lines in each language, but a has 2, b has 1"),
        ({"balance": "missing"}, "cannot read the folder of parallel text missing"),
    ],
)
def test_a_wrong_mix_is_refused(arguments, message):
    with pytest.raises(SigbpeError, match=message):
        sigbpe.train(Mix(**{"sources": {"a": "x x", "b": "y y"}} | arguments), 300)


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("", 1, "no text to train on"),
        ("a.txt --source b=b.txt", 1, "a.txt has no name"),
        ("a.txt --weight a=2", 1, "--weight needs a --source"),
        ("--source a.txt", 2, "needs a name"),
        ("--source a=a.txt --weight a=2,5", 2, "such as 2.5"),
        ("--source a=a.txt --weight a=2 a=3", 1, "twice"),
        ("--source a=a.txt c=b.txt --balance .", 1, "lacks c.txt"),
        (
            "--source A=a.txt b=b.txt c=b.txt --balance .",
            0,
            "has no c.txt; a source without parallel text keeps its share",
        ),
    ],
)
def test_the_flags_say_what_is_wrong(flags, status, message, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.txt").write_bytes(b"one two\none two\n")
    Path("b.txt").write_bytes("\ufeffeins zwei\r\n\r\neins zwei".encode("utf-16-le"))
    with warnings.catch_warnings(action="ignore"):
        assert message in cli("train", *flags.split(), "--vocab-size", 260, "-o", "tok.json", status=status).stderr
