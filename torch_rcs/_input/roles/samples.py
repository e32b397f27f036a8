"""What a column of text holds; and columns with settled roles, as samples and as digests."""

import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, repeat
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from torch_rcs._input.columns.column import CellError, Column
from torch_rcs._input.columns.digests import Digests, combined, of_column, of_text
from torch_rcs._input.columns.spelled import look_inside
from torch_rcs._input.content.items import names_pictures
from torch_rcs._input.content.texts import UNSPACED, parted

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
# How a column is used: None as it is, a category's levels, or one of the words below.
Use = tuple[str, ...] | str | None
PROSE, FILES = "text", "files"

_LOOKED_UP = 20  # names of files, to tell where they lie
_FOLDERS = ("", "images", "img", "imgs", "photos")  # beside the table, besides one of its name
# Digests of the used columns as they came, of the numbers that they became, and of a continuous
# target. No column has such a name.
USED, NUMBERS, TARGET = "\tused", "\tnumbers", "\ttarget"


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


def samples_of(used: list[tuple[Column, Use]], folder: Path | None = None) -> Any:
    """Texts, pictures, one column's arrays, or else (n, d) numbers."""
    first, use = used[0]
    if use == PROSE:
        cells = (zip(repeat(column.name), column.texts()) for column, _ in used)
        return [parted(x, "\n") for x in zip(*cells, strict=True)] if used[1:] else first.texts()
    if use == FILES:
        texts = first.texts()
        return (folder and pictures_named(folder, texts)) or [text or None for text in texts]
    blocks = [_block(column, use) for column, use in used]
    if len(used) == 1 and first.kind in ("arrays", "pictures"):
        return blocks[0]
    return np.concatenate([np.reshape(block, (len(block), -1)) for block in blocks], 1)


def _block(column: Column, use: Use) -> Any:
    if use is not None:
        return one_hot(column.texts(), use)
    look_inside(column)
    if column.problem is not None:
        raise CellError(column.problem[0], column.name, column.problem[1])
    if column.values is None and (column.kind != "text" or any(column.texts())):
        raise ValueError(
            f"the column {column.name} must hold numbers, and does not hold numbers throughout; "
            "give it one type, or leave it out"
        )
    return np.full(len(column.texts()), np.nan) if column.values is None else column.values


def warn_of_new_levels(used: list[tuple[Column, Use]], seen: str) -> bool:
    """Say so if a category has values beyond the levels that were `seen`; return whether."""
    for column, use in used:
        if isinstance(use, tuple) and not set(levels_in(column.texts())) <= set(use):
            message = f"the column {column.name} has values that are not in {seen}"
            warnings.warn(f"{message}, and they count as one category", stacklevel=2)
            return True
    return False


def pictures_named(table: Path | None, texts: list[str]) -> list[Path | None] | None:
    """The files that the cells name, or None if they lie neither here nor near the `table`."""
    if not names_pictures(texts):
        return None
    names = [text.removeprefix("file://").replace("\\", "/") for text in texts]
    probes = [name for name in names[:: -(-len(names) // _LOOKED_UP)] if name]
    folders = [Path()]
    if table is not None:
        beside = table if table.is_dir() else table.parent
        folders[:0] = (beside / x for x in (*_FOLDERS, table.name.partition(".")[0]))
    for folder in folders:
        if 2 * sum(os.path.isfile(folder / name) for name in probes) > len(probes):
            return [folder / name if name else None for name in names]
    return None


def digests_of(used: list[tuple[Column, Use]], unused: Iterable[Column]) -> Digests:
    """Those of each `unused` column, and one of all the `used` numbers, categories and chats."""
    digests: Digests = {}
    for column in unused:
        if len(cells := of_column(column)):
            namesake = [digests[column.name]] if column.name in digests else []
            digests[column.name] = combined(namesake, cells)
    plain = [x for x, use in used if isinstance(use, tuple) or x.kind in ("numbers", "flags")]
    parts = chain(map(of_column, plain), (_of_chats(x) for x, _ in used if x.kind == "words"))
    if (first := next(parts, None)) is not None:
        digests[USED] = combined(parts, first)
    return digests


def _of_chats(column: Column) -> np.ndarray:
    """Of all messages but the longest, in which alone a copy may have a word changed."""
    rests = (sorted(messages, key=len)[:-1] for messages in column.cells())
    return np.fromiter((of_text(ascii(rest)) for rest in rests), np.uint64)
