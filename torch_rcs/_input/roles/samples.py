"""Columns whose roles are settled: as samples, and as the digests that two copies must share."""

import os
import warnings
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from torch_rcs._input.columns.column import CellError, Column
from torch_rcs._input.columns.digests import Digests, combined, of_column, of_text
from torch_rcs._input.columns.spelled import look_inside
from torch_rcs._input.content.items import names_pictures
from torch_rcs._input.roles.texts import joined, levels_in, one_hot

# How a column is used: None as it is, a category's levels, or one of the words below.
Use = tuple[str, ...] | str | None
PROSE, FILES = "text", "files"

_LOOKED_UP = 20  # names of files, to tell where they lie
_FOLDERS = ("", "images", "img", "imgs", "photos")  # beside the table, besides one of its name
# Digests of the used columns as they came, of the numbers that they became, and of a continuous
# target. No column has such a name.
USED, NUMBERS, TARGET = "\tused", "\tnumbers", "\ttarget"


def samples_of(used: list[tuple[Column, Use]], folder: Path | None = None) -> Any:
    """Texts, pictures, one column's arrays, or else (n, d) numbers."""
    first, use = used[0]
    if use == PROSE:
        return joined(column.texts() for column, _ in used)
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
