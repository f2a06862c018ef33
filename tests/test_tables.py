"""CSV and TSV files give exactly their rows, or a refusal that names the cause."""

import csv
import io
import random
from collections import Counter

import pytest

from sigbpe import SigbpeError
from sigbpe.learn.extending import listed_words
from sigbpe.text import tables
from sigbpe.text.corpus import ReadOptions, read_texts
from sigbpe.text.records import is_customary

TWO = ["Works well", "Broke at once"]


def read(content, format="csv", **options):
    return read_texts(io.BytesIO(content.encode()), ReadOptions(format=format, keep_line_ends=True, **options))


def written(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize(
    ("content", "column", "expected"),
    [
        # another delimiter, and customary names, inside the cells
        (
            'id,review\n1,"Weak plot; content; style"\n2,"A fine film to see"\n3,"Too long by half"\n',
            None,
            ["Weak plot; content; style", "A fine film to see", "Too long by half"],
        ),
        ("id,review\n1,a|text|b\n2,c|d|e\n", None, ["a|text|b", "c|d|e"]),
        ("id;review\n1;Good, really\n2;Bad, sadly\n", None, ["Good, really", "Bad, sadly"]),
        ("Review,\nid,review\n1,Tea\n", None, ["Tea"]),  # a title that is a customary name
        # one column
        ("review\nfirst words here\nbody\nlast words here\n", None, ["first words here", "body", "last words here"]),
        ("text\nTea | Shop\nCups | Shop\n", None, ["Tea | Shop", "Cups | Shop"]),
        ("text\nTea; hot\nCups; big\n", "1", ["Tea; hot", "Cups; big"]),
        ('text\nHello, world\n"Two\nlines"\nBye\n', None, ["Hello, world", "Two\nlines", "Bye"]),
        ("Tea | Shop\nCups | Big | Shop\n", "1", ["Tea | Shop", "Cups | Big | Shop"]),
        ("Your words; in short\nTea; hot\n", "your words; in short", ["Tea; hot"]),
        # the first row
        ("Excellent\nWorks well\nBroke at once\n", "1", ["Excellent", *TWO]),
        ("Excellent\nWorks well\nBroke at once\n", "excellent", TWO),
        ("content\tI am happy now\nangry\tGo away from me\n", "2", ["I am happy now", "Go away from me"]),
        ("kind,message\nham,Works well\n", "2", ["message", "Works well"]),
        ("kind,Text\nham,Works well\n", "2", ["Works well"]),
        ("q,a\nWhy?,So.\n", ["2", "q"], ["So.\nWhy?"]),
        # titles
        ("Customer reviews\nid,review\n1,Works well for me\n", None, ["Works well for me"]),
        ("Source: our shop\nMade in March, by a script\n\nid;stars;review\n1;5;Works well\n", None, ["Works well"]),
        ("Reviews of March,,\n,,\nid,stars,review\n1,5,Works well\n", None, ["Works well"]),
        ("Reviews of March,,\n,,\nid,stars,review\n1,5,Works well\n", "3", ["Works well"]),
        ("sep=;\nid;notes\n1;Works well\n", "notes", ["Works well"]),
        ("Customer reviews\n1,Works well\n2,Broke at once\n", "2", TWO),
        # as spreadsheets and people write them
        (",text\n0,Works well\n,\n\n1,Broke at once\n", None, TWO),
        ("id,text\n1,Works well,\n2,Broke at once,,\n", None, TWO),
        ('id, text\n1, "Good, really"\n', None, ["Good, really"]),
        ("id,text\n", None, []),
        ("\n,,\n", None, []),
    ],
)
def test_a_table_gives_its_rows(content, column, expected):
    assert read(content, column=column) == expected


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("Excellent\nWorks well\nBroke at once\n", None, r"\['Excellent'\].*NAME.*NUMBER.*--format text"),
        ("id;notes\n1;Works well\n", None, r"first row is \['id', 'notes'\]"),
        ("id,notes\n1,x; content; y\n2,a; b; c\n", None, r"first row is \['id', 'notes'\]"),
        ("review,comment\n5,Works well\n", None, "no single column"),
        ("Tea | Shop\nCups | Shop\n", None, "no single column"),
        ("Tea | Shop\nCups | Shop\n", "1", "several ways"),
        ("Tea; hot\nCups; big\n", "1", "several ways"),
        ("Good\nTea; hot\nCups; big\n", "1", "several ways"),
        ("1,5;Tea\n2,5;Cups\n", "2", "several ways"),
        ("Review\nid;review\n1;Tea\n", None, "several ways"),
        ("1,Tea\n2,Cups\n", "3", "no column '3'"),
        ("1,Tea\n2,Cups\n", "0", "no column '0'"),
        ("id,text\n1,An unquoted\nline end\n", None, "line 3: 1 cell, but the first row has 2"),
        ("1,Tea\n2,Cups,big\n3,Pots,small\n", "2", "line 2: 3 cells"),
        ("id,text\n" + "1,Tea\n" * 1500 + "2,Cups, big\n", None, "line 1502: 3 cells"),
        ('"never closed\n', "1", "quoting from its first row"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_table_is_refused_with_the_cause(content, column, message):
    with pytest.raises(SigbpeError, match=message):
        read(content, column=column)


@pytest.mark.parametrize("before", [0, 1500])
@pytest.mark.parametrize("row", ["{}\t{}\n", "{1}\t{0}\n", "{1}\n"])
def test_quotes_in_tsv_without_quoting(row, before):
    def table(texts):
        return row.format("id", "text") + "".join(row.format(k, text) for k, text in enumerate(texts))

    for texts in (['"Hello', "there"], ['"Yes," she said', '"No"'], ['"Hello', 'a 2" nail', 'there"']):
        assert read(table(["Hi"] * before + texts), "tsv") == ["Hi"] * before + texts
    with pytest.raises(SigbpeError, match=f"line {before + 2}: .*may open a cell of several lines"):
        read(table(["Hi"] * before + ['"Hello', "there", '2"']), "tsv")  # a writer that quotes could write this too


@pytest.mark.parametrize("width", [1, 2])
def test_a_quoted_tsv_cell_may_cross_the_end_of_the_sample(width):
    texts = ['A "word"', *["Tea"] * 998, "Two\nlines"]
    assert read(written([[text, "id"][:width] for text in ["text", *texts]], delimiter="\t"), "tsv") == texts


def test_a_long_cell_leaves_the_limit_of_the_csv_module_alone():
    before = csv.field_size_limit(1000)
    try:
        assert read("text\n" + "a" * 200_000) == ["a" * 200_000] and csv.field_size_limit() == 1000
    finally:
        csv.field_size_limit(before)


def test_an_endless_quoted_cell_is_refused_at_the_limit():
    before = tables._csv.field_size_limit(10_000)
    try:
        with pytest.raises(SigbpeError, match="line 2: .*too long a cell .*limit"):
            read('text\n"' + "a line\n" * 5000 + '"\n')
    finally:
        tables._csv.field_size_limit(before)


def test_a_word_list_that_was_saved_from_a_spreadsheet(tmp_path):
    (tmp_path / "words.csv").write_text("Warfarin\nHeparin\n", "utf-8")
    assert listed_words(tmp_path / "words.csv") == ("Warfarin", "Heparin")


def test_a_very_wide_table():
    """Work that is quadratic in the width would not end."""
    rows = [[*map(str, range(300_000)), "text"], [*"x" * 300_000, "Works well"]]
    assert read(written(rows)) == ["Works well"]


WORDS = ["good", "film", "中文", "12", " ", " ", ", ", *",;|\t\"'\n\r", "\r\n", '""', "text", "review", "content", "id"]


def random_rows(rng, width, at):
    def cell():
        return "".join(rng.choices(WORDS, k=rng.randrange(1, 5)))

    rows = [[rng.choice([cell(), cell(), k, ""]) for _ in range(width)] for k in range(rng.choice([1, 2, 3, 8]))]
    return [row for row in rows if str(row[at]).strip()] or random_rows(rng, width, at)  # empty rows are passed over


def random_table(rng):
    """A file that the csv module wrote, the options for one of its columns, and the texts in that column."""
    delimiter, width = rng.choice(",;\t|"), rng.choice([1, 2, 2, 3, 5])
    dialect = {"dialect": rng.choice(["excel", "unix"]), "delimiter": delimiter}  # rows end in CRLF, or in LF
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
    rows = random_rows(rng, width, at := rng.randrange(width))
    texts, header = [str(row[at]) for row in rows], ["id", "label", "stars", "date", "who"][:width]
    number = str(at + 1)
    header[at], column = rng.choice(
        [("text", None), ("Review", None), ("notes", "notes"), ("text", number), ("", number)]
    )
    if header[at]:
        rows = [["Our reviews"]] * (width > 1 and rng.random() < 0.2) + [header, *rows]
    content = written(rows, quoting=quoting, **dialect)
    if list(csv.reader(io.StringIO(content, newline=""), **dialect)) != [list(map(str, row)) for row in rows]:
        return random_table(rng)  # before Python 3.13, a writer of LF leaves a CR unquoted and cannot read it back
    if not header[at] and (is_customary(texts[0]) or len(rows) == 1 or (width == 1 and delimiter in ";|")):
        return random_table(rng)  # the module writes the same bytes for a header, or for a table with commas
    return content, {"format": "tsv" if delimiter == "\t" else "csv", "column": column}, texts, bool(header[at])


def test_random_rows_come_back_exactly_or_are_refused():
    rng, tried, refused = random.Random(0), Counter(), Counter()
    for _ in range(5000):
        content, options, texts, has_header = random_table(rng)
        tried[has_header] += 1
        try:
            assert read(content, **options) == texts, (content, options)
        except SigbpeError:
            refused[has_header] += 1
    assert refused[True] < 0.05 * tried[True] and refused[False] < 0.1 * tried[False]
