"""The code beside the study."""

import sys
from pathlib import Path

import pytest

import sigbpe
from sigbpe.lm.runs import RunStore
from sigbpe.text.sampling import hold_out

RESULTS = Path(__file__).parent.parent / "nbs" / "results"
sys.path.insert(0, str(RESULTS))
from study import boundaries, cause, forms, large_texts, recipe_check, scores, texts  # noqa: E402
from study.cells import Cell  # noqa: E402

CELLS = RESULTS / "records" / "study" / "cells"


def test_a_cell_measures_what_compare_measures(sample):
    text = hold_out([sample])
    found = Cell({"tokenizer": "freq"}, sigbpe.train(text.train, 600, "freq"), text).description().compute()
    [freq, _] = scores._figures(sample, vocab_size=600, model="trigram", progress=False)["candidates"]
    for model, bits in found["bits"].items():
        assert sum(bits) / sum(found["characters"]) == pytest.approx(freq["models"][model]["bpc"], abs=1e-5)


def test_only_the_translated_paragraphs_of_the_handbook_are_kept():
    page = (
        '<h1>目次</h1><div class="para">\n <code>apt</code> を使います。</div><div class="para">Still in English.</div>'
    )
    assert texts._translated_paragraphs(page) == ["apt を使います。\n"]


def test_the_stored_runs_of_the_study_are_still_found(languages):
    """A run's key holds a hash of its ids, so this covers reading, the hold-out, training and encoding."""
    cell = recipe_check.cell_of("ja")
    runs = [cell.description(), cell.network(cell.chosen_recipe(), seed=1)]
    assert RunStore(CELLS).missing(runs) == []


def test_only_the_translated_paragraphs_of_the_help_are_kept_and_each_only_once(tmp_path, monkeypatch):
    pages = {
        "en-US": ["Open", "Café menu"],
        "ru": ["<b>Открыть</b>\n файл &amp; папку", "Café menu", "Left in English", "Открыть файл &amp; папку"],
    }
    for locale, paragraphs in pages.items():
        folder = tmp_path / "usr/share/libreoffice/help" / locale / "text"
        folder.mkdir(parents=True)
        body = "".join(f'<p id="par_id{number}">{paragraph}</p>' for number, paragraph in enumerate(paragraphs))
        (folder / "page.html").write_text(f"<p>Меню сайта</p>{body}", encoding="utf-8")
    monkeypatch.setenv("SIGBPE_DEBIAN", str(tmp_path))
    assert texts.help_text("ru") == ["Открыть файл & папку\n"]
    with pytest.raises(sigbpe.SigbpeError, match="libreoffice-help-km"):
        texts.help_text("km")


def test_the_japanese_manuals_keep_each_translated_paragraph_once(tmp_path, monkeypatch):
    pages = {
        "debian-reference/index.ja.html": "<p>目次</p><pre>コマンド</pre><p>Still in English.</p>",
        "debian-reference/index.de.html": "<p>別の言語の頁</p>",
        "gimp/2.0/help/ja/tools.html": '<p>目次</p><p class="note"><b>画像</b>を開く</p>',
    }
    for name, page in pages.items():
        path = tmp_path / "usr/share" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(page, encoding="utf-8")
    monkeypatch.setenv("SIGBPE_DEBIAN", str(tmp_path))
    assert texts.manuals_text("ja") == ["目次\n画像を開く\n"]


def test_a_text_has_the_same_characters_with_its_boundaries_given_and_without(sample):
    text = hold_out([sample[:60_000]])
    tokenizer = sigbpe.train(forms.parts_of(text.train, forms.without_spaces), 600)
    joined, cut = (Cell({}, tokenizer, text, form) for form in (forms.without_spaces, forms.cut_at_spaces))
    assert len(cut.held_out) > len(joined.held_out)
    for block in range(len(text.characters)):
        written = "".join(part for part, own in zip(text.held_out, text.block_of) if own == block)
        for cell in (joined, cut):
            ids = cell.held_out[cell.block_starts[block] : cell.block_starts[block + 1]]
            assert tokenizer.decode(ids) == written.replace(" ", "")


def test_the_words_of_a_line_keep_the_white_space_that_mecab_drops():
    assert forms._words_of_line(" apt を使う \n", "apt を 使う ") == [" apt", " を", "使う \n"]
    assert forms._words_of_line("\n", "") == ["\n"]


def test_each_control_is_the_smallest_freq_that_matches_sigz(sample):
    parts = [sample[:100_000].replace(" ", "")]
    freq, sigz = (sigbpe.train(parts, 1500, score, special_tokens=[]) for score in ("freq", "sigz"))
    same_ids, same_tokens = cause.controls(freq, sigz, parts).values()

    def encoded(tokenizer, fewer_ids=0):
        return tokenizer.truncate(tokenizer.vocab_size - fewer_ids).encode(parts[0])

    assert len(set(encoded(same_ids, 1))) < len(set(encoded(sigz))) == len(set(encoded(same_ids)))
    assert len(encoded(same_tokens)) <= len(encoded(sigz)) < len(encoded(same_tokens, 1))


def test_a_boundary_is_crossed_when_it_falls_inside_a_token():
    tokenizer = sigbpe.train("éb éb", 258, "freq", special_tokens=[])
    assert str(tokenizer.show("ébéé")) == "éb|é|é"
    found = boundaries.crossed_by_block(tokenizer, [["é", "b", "é", "é"], ["éb"]])
    assert (sum(found["boundaries"]), sum(found["crossed"]), found["tokens"]) == (3, 1, 4)


def test_a_large_text_has_no_line_twice():
    assert large_texts._distinct_lines(["a  b\n\nc"], ["c \n a b", "d"]) == ["a b\nc\nd\n"]
