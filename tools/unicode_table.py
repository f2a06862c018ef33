"""Print the table of general categories that nbs/library/split/character_classes.ipynb holds.

The data is the Unicode Character Database, read through the package unicodedata2. Install the release that has the
number of the Unicode version wanted, which is the one that `tokenizers` matches patterns with:

    pip install unicodedata2==16.0.0 && python tools/unicode_table.py
"""

import textwrap
from itertools import groupby

import unicodedata2


def main() -> None:
    categories = (unicodedata2.category(chr(code)) for code in range(0x110000))
    runs = " ".join(f"{category}{len(list(run))}" for category, run in groupby(categories))
    print(f'_UNICODE_VERSION = "{unicodedata2.unidata_version}"')
    print(f'_CATEGORY_RUNS = """\n{textwrap.fill(runs, 120)}\n"""')


if __name__ == "__main__":
    main()
