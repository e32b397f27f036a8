"""What a column of text holds: dates, a category, prose or codes."""

import re
from collections.abc import Iterable, Mapping, Sequence
from unicodedata import normalize

import numpy as np

from torch_rcs._input.content.text_copies import UNSPACED

_DATE = re.compile(
    r"\d{4}[-/.]\d\d?([-/.]\d\d?.*)?|\d\d?[-/.]\d\d?[-/.]\d\d.*|\d\d?:\d\d.*"
    r"|(\d\d?[ -])?[A-Za-z]{3,9}\.?[ -](\d\d?,? )?\d{4}"
)
_TEXT_NAME = re.compile(r"(?i)text|sentence|utterance|query|question|prompt|message|txt")
_WORD = re.compile(rf"[{UNSPACED}]{{1,2}}|[^\s{UNSPACED}]+")
_PROBES, _LONGEST = 1000, 5000  # cells, and characters of each, in which words are counted
_PROSE = 4  # words in a cell, on average, from which distinct texts are sentences
_MOST_LEVELS = 50  # of a category; with more, one-hot columns would outweigh all the others
_LONGEST_LEVEL = 15  # words, on average; longer texts are prose, however often they recur
_PER_LEVEL = 4  # rows for each level, on average: with fewer, the texts are codes


def role_of_texts(texts: Sequence[str]) -> str:
    """One of "empty", "dates", "category", "prose" and "codes". A missing cell is ""."""
    distinct = set(texts) - {""}
    if not distinct:
        return "empty"
    if all(map(_DATE.fullmatch, distinct)):
        return "dates"
    words = words_in([text for text in texts if text])
    if len(distinct) <= min(_MOST_LEVELS, len(texts) / _PER_LEVEL) and words < _LONGEST_LEVEL:
        return "category"
    return "prose" if words >= _PROSE else "codes"


def words_in(texts: Sequence[str]) -> float:
    """The mean number of words in a cell. Scripts without spaces count one for two signs."""
    probes = texts[:: max(1, len(texts) // _PROBES)]
    return sum(len(_WORD.findall(text[:_LONGEST])) for text in probes) / max(1, len(probes))


def prose_to_embed(texts: Mapping[str, Sequence[str]], features: int) -> list[str]:
    """Of the columns of distinct `texts`, those that are the data, if any.

    They are if a row has more words than the table has other `features`.
    """
    prose = [
        name
        for name in texts
        if _TEXT_NAME.fullmatch(name) or role_of_texts(texts[name]) == "prose"
    ]
    if not prose and not features:  # short phrases are better than nothing
        prose = [name for name in texts if words_in(texts[name]) > 1]
    return prose if sum(words_in(texts[name]) for name in prose) > features else []


def joined(columns: Iterable[Sequence[str]]) -> list[str]:
    """Several columns of text, such as a title and a body, as one."""
    return ["\n".join(filter(None, cells)) for cells in zip(*columns, strict=True)]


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
