"""Flags, embeddings and pictures that were written into cells of text."""

import ast
import base64
import re
from contextlib import suppress
from typing import Any

import numpy as np

from torch_rcs._input.columns.column import Column, ragged
from torch_rcs._input.content.items import is_picture_file

_FLAGS = {"true": 1.0, "false": 0.0, "": np.nan}
_LEAST = 4  # numbers in a cell; fewer are a version, a range or a place
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?"
_START = re.compile(
    rf"(array\(|tensor\(|[\[({{\s])*({_NUMBER}[\],;|\s\[]+){{{_LEAST - 1}}}[-+.\d]", re.I
)
_PACKAGING = re.compile(r"np\.\w+|array|tensor|dtype=[\w.]+|[\[\](){},;|]")
_BYTES = re.compile(r"""(\{'bytes': )?b['"]""")  # as pandas writes bytes into a CSV file
_ENCODED = re.compile(r"(data:[\w/+.-]*;base64,)?([\w+/\s-]{32})")
_BLOB = 200  # characters without a space, from which a cell is encoded data and no code


def look_inside(column: Column) -> None:
    """If a column of text spells out something else, make it that."""
    texts = column.texts() if column.kind == "text" else []
    if not (first := next(filter(None, texts), "")):
        return
    if first.lower() in _FLAGS and all(text.lower() in _FLAGS for text in set(texts)):
        column.kind, column.values = "flags", np.array([_FLAGS[text.lower()] for text in texts])
    elif is_picture_file(_file_in(first)):
        column.kind, column.values, column.texts = "pictures", list(map(_file_in, texts)), list
    elif _START.match(re.sub(r"np\.\w+\(|\)", "", first[:400])):
        _read_vectors(column, texts)
    elif len(first) > _BLOB and first.isascii() and " " not in first and "://" not in first:
        column.kind = "unread"


def _read_vectors(column: Column, texts: list[str]) -> None:
    filled, rows = [row for row, text in enumerate(texts) if text], list[np.ndarray]()
    for row in filled:
        try:
            rows.append(np.array(_PACKAGING.sub(" ", texts[row]).split(), np.float32))
        except ValueError:
            column.problem = row, "not a list of numbers"
            if "..." in texts[row]:
                cause = "the list was cut short with '...' when it was saved; save it as Parquet"
                column.problem = row, cause
            elif not rows:
                column.problem = None
                return
            break
        if len(rows[-1]) != len(rows[0]):
            column.problem = ragged(row, len(rows[-1]), len(rows[0]))
            break
    first = texts[filled[0]]
    column.kind, column.is_whole = "arrays", "." not in first
    column.cells, column.texts = column.texts, list
    column.shape = rows[0].shape if rows else (len(first),)
    if column.problem is None:
        column.values = np.full((len(texts), len(rows[0])), np.nan, np.float32)
        column.values[filled] = rows


def _file_in(text: str) -> Any:
    with suppress(ValueError, SyntaxError, RecursionError, TypeError):
        if _BYTES.match(text):
            value = ast.literal_eval(text)
            return value["bytes"] if isinstance(value, dict) else value
        if start := _ENCODED.match(text):
            plain = text[start.start(2) :].replace("-", "+").replace("_", "/")
            return base64.b64decode(plain + "==")
    return None
