"""What a column of a table is for, as far as its name and its texts show."""

import re
from collections.abc import Sequence
from unicodedata import normalize

import numpy as np

ID_NAME = re.compile(
    r"(?i:id|idx|index|uuid|row|row[ _]?(number|num|no)|no\.|nr\.?|#|name|file|filename|path"
    r"|.*[ _.-]id|unnamed: 0.*|__index_level_\d+__)|.*[a-z]I[dD]"
)
_DATE = re.compile(
    r"\d{4}[-/.]\d\d?([-/.]\d\d?.*)?|\d\d?[-/.]\d\d?[-/.]\d\d.*|\d\d?:\d\d.*"
    r"|(\d\d?[ -])?[A-Za-z]{3,9}\.?[ -](\d\d?,? )?\d{4}"
)
_PROSE = 3  # spaces in a cell, on average, from which distinct texts are sentences
_MOST_LEVELS = 50  # of a category; with more, one-hot columns would outweigh all the others
_PER_LEVEL = 4  # rows for each level, on average: with fewer, the texts are codes


def role_of_texts(texts: Sequence[str]) -> str:
    """One of "empty", "dates", "category", "prose" and "codes". A missing cell is ""."""
    distinct = set(texts) - {""}
    if not distinct:
        return "empty"
    if all(map(_DATE.fullmatch, distinct)):
        return "dates"
    if len(distinct) <= min(_MOST_LEVELS, len(texts) / _PER_LEVEL):
        return "category"
    spaces = sum(text.count(" ") for text in distinct)
    return "prose" if spaces >= _PROSE * len(distinct) else "codes"


def level_of(text: str) -> str:
    """A category's value, the same however it was typed."""
    return " ".join(normalize("NFKC", text).casefold().split()).rstrip(".")


def levels_in(texts: Sequence[str]) -> tuple[str, ...]:
    """The distinct levels, sorted."""
    return tuple(sorted(set(map(level_of, set(texts))) - {""}))


def one_hot(texts: Sequence[str], levels: Sequence[str]) -> np.ndarray:
    """(n, levels) float32. A missing cell is NaN throughout, and an unknown level 0."""
    places = {level: place for place, level in enumerate(levels)} | {"": -2}
    known = {text: places.get(level_of(text), -1) for text in set(texts)}
    codes = np.array([known[text] for text in texts], int)[:, None]
    return np.where(codes == -2, np.float32("nan"), codes == np.arange(len(levels)))
