"""Training for a model: `like`, a normal form, added tokens, a start token and a chat template."""

import json
import pickle
import unicodedata
from pathlib import Path

import pytest
from transformers import AutoTokenizer

import sigbpe
from sigbpe import SigbpeError

CHAT = [
    {"role": "user", "content": "Hello there"},
    {"role": "assistant", "content": "Grüße, 25 °C"},
    {"role": "user", "content": "Again"},
]
TEMPLATE = (
    "{{ bos_token }}{% for m in messages %}<|turn|>{{ m.role }}\n{{ m.content }}<|end|>{% endfor %}"
    "{% if add_generation_prompt %}<|turn|>assistant\n<think>{% endif %}"
)
OPTIONS = {
    "normalize": "nfc",
    "special_tokens": ["<s>", "<|turn|>", "<|end|>"],
    "added_tokens": ["<think>", "</think>"],
    "roles": {"eos": "<|end|>"},
    "add_bos": True,
    "chat_template": TEMPLATE,
}
TEXT = "def f(x):\n\n        return  x + 1234  # cafe\u0301 中文 🙂\t<think>so</think> "
REAL = ["qwen3", "llama3_1", "deepseek_v3", "gptoss", "gpt4o", "gemma3", "llama2", "smollm2"]
pytestmark = pytest.mark.filterwarnings("error::UserWarning:sigbpe")


@pytest.fixture(scope="module")
def corpus(sample):
    return [sample[:150_000], "Gru\u0308ße aus Ko\u0308ln, <think>nun</think> café 中文。<|end|>" * 20]


@pytest.fixture(scope="module")
def chatty(corpus):
    return sigbpe.train(corpus, 900, **OPTIONS)


def exported(tok, folder):
    tok.export(folder)
    return AutoTokenizer.from_pretrained(folder)


def stored(tok, tmp_path):
    tok.save(tmp_path / "stored.json")
    return (tmp_path / "stored.json").read_bytes()


@pytest.mark.parametrize(
    "name", [name if name == "llama2" else pytest.param(name, marks=pytest.mark.slow) for name in REAL]
)
def test_like_a_real_tokenizer_is_a_drop_in(name, models, sample, languages, cli, tmp_path):
    (tmp_path / "corpus.txt").write_bytes((sample + languages["zh"][:50_000] + languages["hi"][:50_000]).encode())
    cli("train", tmp_path / "corpus.txt", "--like", models / name, "--vocab-size", 9000, "-o", tmp_path / "tok.json")
    tok, original = sigbpe.load(tmp_path / "tok.json"), AutoTokenizer.from_pretrained(models / name)
    auto = exported(tok, tmp_path / "out")
    assert len(auto) == tok.vocab_size == 9000 and sorted(auto.get_vocab().values()) == list(range(9000))
    assert (auto.special_tokens_map, auto.padding_side) == (original.special_tokens_map, original.padding_side)
    assert auto.tokenize("", add_special_tokens=True) == original.tokenize("", add_special_tokens=True)
    ours, theirs = ({repr(token) for token in each.added_tokens_decoder.values()} for each in (auto, original))
    assert ours == theirs
    texts = [TEXT, sample[-5000:], languages["zh"][-2000:], languages["ru"][:2000], " a".join(auto.get_added_vocab())]
    if original.chat_template:
        texts.append(auto.apply_chat_template(CHAT, tokenize=False, add_generation_prompt=True))
        assert texts[-1] == original.apply_chat_template(CHAT, tokenize=False, add_generation_prompt=True)
    for text in texts:
        ids = tok.encode(text, allow_special=True)
        assert auto(text)["input_ids"] == tok.start_ids + ids
        assert auto.decode(ids, clean_up_tokenization_spaces=False) == tok.decode(ids)
    assert not [problem for problem in sigbpe.check(tok).problems if "▁" not in problem]


@pytest.mark.parametrize("name", ["llama2", pytest.param("gemma3", marks=pytest.mark.slow)])
def test_like_sentencepiece_learns_within_words(name, models, corpus, tmp_path):
    like = sigbpe.load(models / name)
    size = 900 + len(like.added_tokens)
    tok = sigbpe.train([*corpus, "in 2024, " * 50, "ᚠ"], size, like=like)
    words = [(left + right).decode().lstrip(" ") for left, right in tok.merges]
    assert not [word for word in words if " " in word or (len(word) > 1 and any(map(str.isdigit, word)))]
    assert [tok.special_tokens[token] for token in like.roles.values() if like.special_tokens[token] < 4] == [
        number for token in like.roles.values() if (number := like.special_tokens[token]) < 4
    ]
    assert len(tok.encode("a中")) == len(tok.encode("aᚠ")) - 2  # a rare character is left to its bytes
    assert len(tok.encode("a" + " " * 8)) <= 3
    sigbpe.count(corpus, like=like).save(tmp_path / "c.counts")
    from_counts = sigbpe.train(sigbpe.PieceCounts.load(tmp_path / "c.counts"), size, like=like)
    assert stored(from_counts, tmp_path) == stored(sigbpe.train(corpus, size, like=like), tmp_path)
    for changed in (tok.truncate(size - 50), tok.prune(corpus, size - 50), tok.extend("Straße " * 9, 3)):
        assert changed.to_hf().encode(TEXT).ids == changed.start_ids + changed.encode(TEXT, allow_special=True)


def test_a_size_too_small_for_the_named_tokens_is_refused_before_reading(models):
    with pytest.raises(SigbpeError, match=r"too small: .*6,3\d\d special and added tokens need 6\d\d\d ids"):
        sigbpe.train(Path("missing"), 4000, like=models / "gemma3")


@pytest.mark.parametrize(
    "change",
    [
        lambda tok, text: tok,
        lambda tok, text: pickle.loads(pickle.dumps(tok)),
        lambda tok, text: tok.truncate(600),
        lambda tok, text: tok.extend("Straße " * 9, 3, special_tokens=["<|tool|>"]),
        lambda tok, text: tok.prune(text, 500),
        lambda tok, text: sigbpe.train(text, 500, "freq", like=tok),
    ],
    ids=["trained", "pickled", "truncated", "extended", "pruned", "like"],
)
def test_the_options_survive(change, chatty, corpus, tmp_path):
    change(chatty, corpus).save(tmp_path / "tok.json")
    tok = sigbpe.load(tmp_path / "tok.json")
    tok.export(tmp_path / "first")
    for auto in (exported(tok, tmp_path / "first"), exported(sigbpe.load(tmp_path / "first"), tmp_path / "second")):
        ids = auto(TEXT + "<|end|>")["input_ids"]
        assert ids == [tok.special_tokens["<s>"], *tok.encode(TEXT), auto.eos_token_id] and len(auto) == tok.vocab_size
        assert auto.decode(ids, skip_special_tokens=True) == unicodedata.normalize("NFC", TEXT)
        assert tok.added_tokens["<think>"] in ids and auto.chat_template == tok.chat_template == TEMPLATE


def test_the_flags_give_the_same_tokenizer(chatty, corpus, cli, tmp_path):
    (tmp_path / "corpus.jsonl").write_text("\n".join(json.dumps({"text": text}) for text in corpus), "utf-8")
    flags = [word for name in OPTIONS["special_tokens"] for word in ("--special", name)]
    flags += ["--added-token", "<think>", "--added-token", "</think>", "--role", "eos=<|end|>", "--add-bos"]
    files = {
        "chat.jinja": TEMPLATE.encode(),
        "windows.txt": TEMPLATE.replace("\n", "\r\n").encode("utf-16"),
        "tokenizer_config.json": json.dumps({"chat_template": TEMPLATE}).encode(),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
        more = ["--normalize", "NFC", "--chat-template", tmp_path / name, "-o", tmp_path / "tok.json"]
        cli("train", tmp_path / "corpus.jsonl", "--vocab-size", 900, *flags, *more)
        assert (tmp_path / "tok.json").read_bytes() == stored(chatty, tmp_path)


def test_stored_counts_serve_other_names_and_a_normal_form(chatty, corpus, sample, tmp_path):
    names = OPTIONS["special_tokens"] + OPTIONS["added_tokens"]
    for options in ({}, {"normalize": "nfc"}):
        sigbpe.count(corpus, special_tokens=names, **options).save(tmp_path / "c.counts")
        counts = sigbpe.PieceCounts.load(tmp_path / "c.counts")
        assert stored(sigbpe.train(counts, 900, **OPTIONS), tmp_path) == stored(chatty, tmp_path)
    assert sigbpe.train(counts, 900).text_changes == ["normalizes text to NFC"]
    with pytest.raises(SigbpeError, match="count again"):
        sigbpe.train(counts, 900, normalize="nfkc")

    counts = sigbpe.count(sample)
    assert sigbpe.train(counts, 900, **OPTIONS).merges == sigbpe.train(sample, 900, **OPTIONS).merges
    assert not [
        pair for pair in sigbpe.train(counts, 900, added_tokens=["object"]).merges if b"object" in b"".join(pair)
    ]


def test_counting_normalizes_as_encoding_does(languages, monkeypatch):
    monkeypatch.setattr("sigbpe.text.files.BLOCK", 5000)
    texts = [languages["hi"][:40_000], *unicodedata.normalize("NFD", languages["de"][:40_000]).split("\n"), "\u0301a"]
    expected = sigbpe.count([unicodedata.normalize("NFC", text) for text in texts]).to_dict()
    assert sigbpe.count(texts, normalize="nfc").to_dict() == expected != sigbpe.count(texts).to_dict()


def test_options_override_like(chatty, corpus, tmp_path):
    chatty.export(tmp_path / "like")
    AutoTokenizer.from_pretrained(tmp_path / "like").save_pretrained(tmp_path / "saved")  # with chat_template.jinja
    template, names = "{{ messages[0].content }}<x>", {"added_tokens": ["<x>"], "special_tokens": ["<pad>"]}
    options = {"normalize": "none", "add_bos": False, "split": "gpt2", "chat_template": template}
    tok = sigbpe.train(corpus, 600, like=tmp_path / "saved", **names, **options)
    assert set(tok.added_tokens) == {"<think>", "</think>", "<x>"} and tok.roles["eos"] == "<|end|>"
    assert tok.text_changes == tok.start_ids == [] and "<pad>" in tok.special_tokens
    tok.export(tmp_path / "saved", force=True)
    auto = AutoTokenizer.from_pretrained(tmp_path / "saved")
    assert auto.chat_template == template and auto(TEXT)["input_ids"] == tok.encode(TEXT)


@pytest.mark.parametrize("options", [{"base": "bytes"}, {"split": "gpt2"}, {"normalize": "nfkc"}, {"add_bos": False}])
def test_options_override_a_sentencepiece_tokenizer(options, models, corpus, tmp_path):
    tok = sigbpe.train(corpus, 700, like=models / "llama2", **options)
    auto, text = exported(tok, tmp_path), TEXT + "ﬁ</s>"
    ids = tok.encode(text, allow_special=True)
    assert auto(text)["input_ids"] == [1] * options.get("add_bos", True) + ids and auto.decode(ids) == tok.decode(ids)


def test_add_bos_alone_brings_a_start_token_and_follows_its_role(sample, tmp_path):
    tok = sigbpe.train(sample, 400, add_bos=True)
    assert tok.special_tokens == {"<|startoftext|>": 398, "<|endoftext|>": 399} and tok.start_ids == [398]
    assert sigbpe.encode_corpus(tok, ["a"], tmp_path / "ids")[:].tolist() == [398, *tok.encode("a"), 399]
    other = tok.extend(special_tokens=["<go>"], roles={"bos": "<go>"})
    assert exported(other, tmp_path / "out")("")["input_ids"] == other.start_ids == [400]


@pytest.mark.parametrize("added", [["a"], ["\n", "\t\t"], ["COVID"]])
@pytest.mark.parametrize("more", [{}, {"base": "chars"}, {"superwords": 20}, {"specials_first": True}])
def test_an_added_token_that_text_also_spells_has_one_id(added, more, sample):
    tok = sigbpe.train([sample[:30_000], "ＣＯＶＩＤ\n" * 99], 500, added_tokens=added, normalize="nfkc", **more)
    text = "a ＣＯＶＩＤ COVID\n\t\t"
    assert tok.vocab_size == 500 == tok.to_hf().get_vocab_size() and tok.to_hf().encode(text).ids == tok.encode(text)
    assert [tok.encode(name) for name in added] == [[tok.added_tokens[name]] for name in added]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chat_template": "{{ messages[0].content }}<|end|>"}, r"not be one token: <\|end\|>\."),
        ({"chat_template": "{% for m in messages %}<|{{ m.role }}|>{% endfor %}"}, r"<\|user\|> <\|assistant\|>"),
        ({"chat_template": "{{ 1 }}[INST] <<SYS>> </think>"}, r"\[INST\] <<SYS>> </think>"),
        ({"chat_template": "{% if documents %}<|doc|>{% endif %}{# <|old|> #}"}, r"token: <\|doc\|>\."),
        ({"chat_template": "{% for m in messages %}"}, "not valid Jinja, in line 1"),
        ({"chat_template": "{{ bos_token + 'a' }}"}, "fails on a plain conversation: 'bos_token' is undefined"),
        ({"chat_template": "{{ ''.__class__.__mro__ }}"}, "unsafe"),
        ({"chat_template": "chat.jinja"}, "pass a file as a Path"),
        ({"chat_template": Path("missing.jinja")}, "cannot read missing.jinja"),
        ({"add_bos": True, "special_tokens": ["<end>"]}, "add_bos needs a start token"),
        ({"normalize": "lower"}, "normalize must be"),
        ({"added_tokens": "<think>"}, "added_tokens must be a list"),
        ({"added_tokens": ["<a>"], "special_tokens": ["<a>"]}, "both a special and an added"),
        ({"like": 5}, "like takes"),
        ({"like": "missing.json"}, "cannot read missing.json"),
        ({"like": Path(__file__).parent / "stored/v1/paper.json"}, "unknown token"),
        ({"like": Path(__file__).parent / "stored/v1/bytes.json", "special_tokens": []}, "cannot be left out"),
        ({"like": Path(__file__).parent / "stored/v2/sentencepiece.json", "superwords": 9}, "SentencePiece"),
    ],
)
def test_a_wrong_option_is_refused_before_the_corpus_is_read(options, message):
    with pytest.raises(SigbpeError, match=message):
        sigbpe.train(Path("no corpus"), 1000, **options)


def test_indexes_and_comparisons_in_a_template_are_no_tags(sample):
    template = (
        "{% if messages|length<N or a>b %}{% endif %}{% generation %}{{ messages[0]['content'] }}{% endgeneration %}"
    )
    assert sigbpe.train(sample[:9000], 300, chat_template="{% set N = 9 %}" + template).chat_template.endswith(template)


def test_nanochat_gets_an_encoding_that_it_can_pickle(sample):
    """The guide's lines, with the pattern and some special tokens of nanochat."""
    pattern = (
        r"'(?i:[sdmt]|ll|ve|re)|[^\r\n\p{L}\p{N}]?+\p{L}+|\p{N}{1,2}| ?[^\s\p{L}\p{N}]++[\r\n]*|\s*[\r\n]|\s+(?!\S)|\s+"
    )
    tok = sigbpe.train(iter(sample.split("\n\n")), 1000, split=pattern, special_tokens=["<|bos|>", "<|user_start|>"])
    encoding = pickle.loads(pickle.dumps(tok.to_tiktoken()))
    assert (encoding.n_vocab, encoding.encode_single_token("<|bos|>")) == (1000, 998)
    assert encoding.encode_ordinary(TEXT) == tok.encode(TEXT)
