"""Encoding, decoding and loading with the tokenizers of open models, beside the fastest other libraries.

`open_models` is the whole section, for bench.py. Each job runs in a process of its own:
bench_open_models.py LIBRARY MODEL_FOLDER WORK=FILE...

Every library gets the same texts and must give the same ids. A library with several ways to do the work is timed in
each, and its best counts. Bulk encoding is a first pass: the process has encoded nothing but one short line before.
"""

import hashlib
import json
import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

Figures = dict[str, Any]
MODELS = ("llama3_1", "qwen3", "gptoss", "deepseek_v3", "gemma3")
LANGUAGES = ("de", "fi", "hi", "ja", "ru", "zh")
DOCUMENT_LENGTH = 10_000  # characters; a document runs on to the end of its line


@dataclass
class Library:
    """A loaded tokenizer. Each kind of work maps the names of the library's ways to functions."""

    bulk: dict[str, Callable[[list[str]], Any]]  # texts to arrays of ids
    flat: Callable[[Any], Any]  # the result of `bulk` as one array; not timed
    sentence: Callable[[str], list[int]]
    decode: Callable[[Any], str]


def open_sigbpe(folder: Path) -> Library:
    from sigbpe import load

    tok = load(folder / "tokenizer.json")
    return Library({"batch": tok.encode_batch_to_numpy}, lambda result: result[0], tok.encode, tok.decode)


def open_gigatoken(folder: Path) -> Library:
    import awkward
    import gigatoken

    tok = gigatoken.Tokenizer(str(folder / "tokenizer.json"))
    encode, decode = tok.backend.encode, tok.backend.decode
    return Library(
        {"batch": tok.encode_batch},
        lambda result: awkward.to_numpy(awkward.flatten(result)),
        lambda text: encode(text).tolist(),
        lambda ids: decode(ids).decode("utf-8", "replace"),
    )


def open_snaptokens(folder: Path) -> Library:
    import snaptokens

    tok = snaptokens.Tokenizer.from_file(str(folder / "tokenizer.json"))
    return Library(
        {"batch": tok.encode_batch_flat},
        lambda result: np.frombuffer(result[0], np.uint32),
        lambda text: tok.encode(text).ids,
        tok.decode,
    )


def open_tokenizers(folder: Path) -> Library:
    """Version 1.0 or 0.23, whichever is first on the path. Version 1.0 keeps each text's ids in an array."""
    from tokenizers import Tokenizer

    tok = Tokenizer.from_file(str(folder / "tokenizer.json"))
    tok = tok.compile() if hasattr(tok, "compile") else tok
    return Library(
        {"batch": lambda texts: tok.encode_batch(texts, add_special_tokens=False)},
        lambda result: np.fromiter(chain.from_iterable(encoding.ids for encoding in result), np.uint32),
        lambda text: tok.encode(text, add_special_tokens=False).ids,
        lambda ids: tok.decode(ids, skip_special_tokens=False),
    )
