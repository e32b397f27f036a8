"""Columns whose roles are settled, as samples."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_rcs._readers.columns import Column, labels_of
from torch_rcs._readers.pictured import pictures_in, pictures_named
from torch_rcs._readers.source import Source
from torch_rcs._readers.vectors import vectors_in
from torch_rcs._roles import joined, levels_in, one_hot, role_of_texts, warn_of_new_levels

_BLOB = 200  # characters without a space, from which a cell is encoded data and no code


class Roles(NamedTuple):
    """Places among a table's columns."""

    used: list[int]
    levels: list[Any]  # of each used column, if it is a category
    label: int | None
    naming: int | None

    def read(
        self,
        path: Path,
        file: Path,
        columns: list[Column],
        rows: int,
        like: Source,
        place_of: Callable[[int], str],
    ) -> tuple[Any, list[str], list[str]]:
        """The samples, labels and names in one `file` of `path`, as they are in `like`."""
        used = [columns[at] for at in self.used]
        for column in used:
            if column.numbers is None:
                look_inside(file, column, place_of)
        labels = [] if self.label is None else labels_of(columns[self.label])
        names = [] if self.naming is None else columns[self.naming].texts()
        if like.holds == "texts":
            return joined(column.texts() for column in used), labels, names
        if like.holds == "files":
            return used[0].pictures or pictures_named(path, used[0].texts()) or [], labels, names
        if len(used) == 1 and used[0].numbers is None and not (used[0].texts() or used[0].unread):
            used[0].numbers = np.full((rows, np.prod(like.samples.shape[1:])), np.nan)  # all null
        for column, levels in zip(used, self.levels, strict=True):
            if levels is not None:
                warn_of_new_levels(column.name, column.texts(), levels, "the sampled rows")
        parts = [part for pair in zip(used, self.levels, strict=True) for part in expanded(*pair)]
        values, shape = stacked(file, parts, place_of), like.samples.shape[1:]
        if values.shape[1] != np.prod(shape):
            raise ValueError(
                f"{file}, {place_of(0)}: {values.shape[1]} numbers where other rows have "
                f"{np.prod(shape)}; pad them"
            )
        values = values if like.scale is None else (values - like.centre) / like.scale
        return np.ascontiguousarray(values, like.samples.dtype).reshape(-1, *shape), labels, names


def look_inside(path: Path, column: Column, place_of: Callable[[int], str]) -> None:
    """Find the pictures or embeddings that a column of text spells out."""
    texts = column.texts()
    if pictures := pictures_in(texts):
        column.pictures, column.texts = pictures, list
    elif found := vectors_in(texts, place_of):
        column.numbers, column.texts = found[0], list
        column.problem = found[1] and f"{path}, column {column.name}, {found[1]}"
    elif len(first := next(filter(None, texts), "")) > _BLOB and first.isascii():
        column.unread = " " not in first and "://" not in first


def levels_of(column: Column) -> Any:
    """Those of a category, and None for any other column."""
    is_category = column.numbers is None and role_of_texts(column.texts()) == "category"
    return levels_in(column.texts()) if is_category else None


def expanded(column: Column, levels: Any) -> list[Column]:
    """A category as one column of 0 and 1 for each level; any other column as it is."""
    if levels is None:
        return [column]
    flags = one_hot(column.texts(), levels).T.astype(np.float64)
    return [Column(f"{column.name}={x}", list, flag) for x, flag in zip(levels, flags, strict=True)]


def stacked(path: Path, features: list[Column], place_of: Callable[[int], str]) -> np.ndarray:
    blocks = []
    for column in features:
        if column.problem is not None:
            raise ValueError(column.problem)
        if column.numbers is None:
            raise ValueError(f"--columns {column.name}: the column does not hold numbers")
        blocks.append(column.numbers.reshape(len(column.numbers), -1))
        infinite = np.flatnonzero(np.isinf(blocks[-1]).any(1))
        if infinite.size:
            raise ValueError(
                f"{path}, {place_of(infinite[0])}, column {column.name.removeprefix('column ')}: "
                "an infinite value; "
                "correct or empty it, or --ignore the column"
            )
    return np.concatenate(blocks, 1)
