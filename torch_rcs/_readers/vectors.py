"""Embeddings that were written into cells of text."""

import re
from collections.abc import Callable

import numpy as np

_LEAST = 4  # numbers in a cell; fewer are a version, a range or a place
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?"
_START = re.compile(
    rf"(array\(|tensor\(|[\[({{\s])*({_NUMBER}[,;|\s]+){{{_LEAST - 1}}}[-+.\d]", re.I
)
_PACKAGING = re.compile(r"np\.\w+|array|tensor|dtype=[\w.]+|[\[\](){},;|]")


def vectors_in(
    texts: list[str], place_of: Callable[[int], str]
) -> tuple[np.ndarray, str | None] | None:
    """The cells as (n, d) and what is wrong with them, or None if they are no lists of numbers."""
    filled = [row for row, text in enumerate(texts) if text]
    if not filled or not _START.match(re.sub(r"np\.\w+\(|\)", "", texts[filled[0]][:400])):
        return None
    rows: list[np.ndarray] = []
    for row in filled:
        try:
            rows.append(np.array(_PACKAGING.sub(" ", texts[row]).split(), np.float32))
            cause = f"{len(rows[-1])} numbers where earlier rows have {len(rows[0])}"
            if len(rows[-1]) == len(rows[0]):
                continue
        except ValueError:
            cause = "not a list of numbers"
            if "..." in texts[row]:
                cause = "the list was cut short with '...' when it was saved; save it as Parquet"
            elif not rows:
                return None
        return np.empty((len(texts), 0)), f"{place_of(row)}: {cause}"
    numbers = np.full((len(texts), len(rows[0])), np.nan, np.float32)
    numbers[filled] = rows
    return numbers, None
