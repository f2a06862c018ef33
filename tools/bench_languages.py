"""The benchmark of balancing: two mixes of languages, our trainer and ParityBpeTrainer, and what each language costs.

A mix is a folder with `train/`, `balance/` and `test/`, which each hold a file NAME.txt for every language.
"""

import html
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path

import sigbpe
from sigbpe.lm.ngram import ngram_nll
from sigbpe.tokenizer import vocabulary_of
from tools.bench_data import DATA, folder_in, needed
from tools.bench_rounds import Figures

LOCALES = (
    "en-US",
    "de",
    "el",
    "es",
    "fi",
    "fr",
    "hu",
    "it",
    "ja",
    "km",
    "ko",
    "pl",
    "pt-BR",
    "ru",
    "tr",
    "vi",
    "zh-CN",
)
_PARAGRAPH = re.compile(r'<(p|h\d) id="((?:par|hd)_id[^"]*)"[^>]*>(.*?)</\1>', re.DOTALL)


def _written(name: str, parts: Mapping[str, Mapping[str, list[str]]]) -> Path:
    for part, languages in parts.items():
        (DATA / name / part).mkdir(parents=True, exist_ok=True)
        for language, lines in languages.items():
            (DATA / name / part / f"{language}.txt").write_bytes("".join(f"{line}\n" for line in lines).encode())
    return DATA / name


def lines_of(path: Path) -> list[str]:
    return [line for raw in path.read_bytes().decode().split("\n") if (line := raw.strip())]


def news() -> Path:
    """NTREX: 1,500 sentences to train, 250 to balance and 247 to test. English also gets all of WikiText."""
    lines = {path.stem: lines_of(path) for path in sorted(folder_in("SIGBPE_PARALLEL").glob("*.txt"))}
    spans = {"train": slice(1500), "balance": slice(1500, 1750), "test": slice(1750, None)}
    parts = {part: {language: own[span] for language, own in lines.items()} for part, span in spans.items()}
    for path in sorted(folder_in("SIGBPE_WIKITEXT").glob("*.raw")):
        parts["train"]["en"] += lines_of(path)
    return _written("mix-news", parts)


def _paragraphs(locale: str) -> dict[tuple[str, str], str]:
    """The text of each paragraph of LibreOffice's help, by its page and its id."""
    root = Path(os.environ.get("SIGBPE_DEBIAN", "/"), "usr/share/libreoffice/help", locale, "text")
    found = {}
    for page in sorted(needed(root, f"apt-get install libreoffice-help-{locale.lower()}").rglob("*.html")):
        for _, name, markup in _PARAGRAPH.findall(page.read_text("utf-8")):
            if words := html.unescape(re.sub("<[^>]*>", "", markup)).split():
                found[page.relative_to(root).as_posix(), name] = " ".join(words)
    return found


def help_pages() -> Path:
    """LibreOffice's help. Of every twenty pages, one is for balancing and one for testing.

    Those two parts have the paragraphs that every language has translated, and that no training page repeats.
    """
    if (DATA / "mix-help" / "test" / f"{LOCALES[-1]}.txt").exists():
        return DATA / "mix-help"
    texts = {locale: _paragraphs(locale) for locale in LOCALES}
    english = texts["en-US"]
    for locale in LOCALES[1:]:
        texts[locale] = {key: text for key, text in texts[locale].items() if text != english.get(key)}
    pages = sorted({page for page, _ in english})
    part_of = {page: {0: "balance", 10: "test"}.get(k % 20, "train") for k, page in enumerate(pages)}
    train = {name: [text for key, text in own.items() if part_of.get(key[0]) == "train"] for name, own in texts.items()}
    seen, parts = set(train["en-US"]), {"train": train}
    shared = {
        english[key]: key for key in english if english[key] not in seen and all(key in own for own in texts.values())
    }
    for part in ("balance", "test"):
        keys = [key for key in shared.values() if part_of[key[0]] == part]
        parts[part] = {name: [own[key] for key in keys] for name, own in texts.items()}
    return _written("mix-help", parts)


def costs(mix: Path, tokenizer: Path) -> Figures:
    """For each language, the tokens of its test lines, and their bits under a trigram model of its training text."""
    tok, figures = sigbpe.load(tokenizer), {}
    for path in sorted((mix / "test").iterdir()):
        test, _ = tok.encode_batch_to_numpy(lines_of(path))
        train, _ = tok.encode_batch_to_numpy(lines_of(mix / "train" / path.name))
        bits = ngram_nll(train, test, vocabulary_of(tok).decoded, 3).sum() / math.log(2)
        figures[path.stem] = {"tokens": len(test), "bits": round(float(bits))}
    return {"ids": tok.vocab_size, "weights": tok.weights, "languages": figures}
