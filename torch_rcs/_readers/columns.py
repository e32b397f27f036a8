"""One column of a table, and what its name and cells say of its role."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torch_rcs._readers.source import LABEL_NAMES, listed
from torch_rcs._roles import ID_NAME, role_of_texts

_ROWS_TO_TRUST = 20  # with fewer, whole numbers may rise or be a permutation by chance


@dataclass(eq=False)
class Column:
    name: str
    texts: Callable[[], list[str]]  # gives no texts at all for lists and bytes
    numbers: np.ndarray | None = None  # (n,), or (n, d) for an embedding; None for text
    problem: str | None = None  # raised if the column is to be a feature
    shape: tuple[int, ...] = ()  # of a cell, if it holds nested lists
    pictures: list[Any] | None = None  # each row's image file, as bytes
    unread: bool = False  # it holds bytes or objects of an unknown kind
    is_list: bool = False  # its texts were joined from lists


def find_column(path: Path, columns: list[Column], flag: str, name: str) -> Column:
    """The column of that name, in any case if need be, or at that position from 1."""
    wanted = unicodedata.normalize("NFC", name.strip())
    found = [column for column in columns if column.name == wanted]
    found = found or [column for column in columns if column.name.casefold() == wanted.casefold()]
    if len(found) > 1:
        raise ValueError(f"{flag} {name}: {path} has several such columns; give a position from 1")
    if found:
        return found[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(columns):
        return columns[int(wanted) - 1]
    names = listed([column.name for column in columns], 16)
    raise ValueError(f"{flag} {name}: {path} has no such column, only {names}")


def label_column(columns: list[Column]) -> Column | None:
    """The first column that is named like labels and holds classes, not measurements."""
    for column in columns:
        if column.name.lower() in LABEL_NAMES and not column.is_list:
            texts = column.texts()
            if 0 < len(set(texts) - {""}) <= len(texts) / 2:
                return column
    return None


def labels_of(column: Column) -> list[str]:
    texts = texts_of("--labels", column)
    if column.numbers is not None and column.problem is None:  # so all the gaps are spelled ones
        texts = ["" if gap else x for x, gap in zip(texts, np.isnan(column.numbers), strict=True)]
    return [re.sub(r"^(-?[0-9]+)[.,]0+$", r"\1", text) for text in texts]


def texts_of(flag: str, column: Column) -> list[str]:
    texts = column.texts()
    if flag == "--labels" and (column.is_list or not texts):
        raise ValueError(
            f"--labels {column.name}: the column holds lists or bytes, not names; select takes one "
            "label a sample"
        )
    if not texts:
        raise ValueError(f"{flag} {column.name}: the column holds lists or bytes, not names")
    return texts


def why_no_feature(column: Column, is_first: bool) -> str | None:
    numbers = column.numbers
    if numbers is not None and numbers.ndim == 2:
        return None
    is_whole = numbers is not None and not np.any(np.floor(numbers) < numbers)
    if ID_NAME.fullmatch(column.name) and (numbers is None or is_whole):
        return "id"
    if numbers is None or np.isnan(numbers).all():
        if numbers is not None or set(texts := column.texts()) == {""}:
            return "empty"
        if column.pictures or column.unread:
            return "pictures" if column.pictures else "unreadable"
        return "category" if role_of_texts(texts) == "category" else "not numbers"
    if is_whole and column.name.lower() in LABEL_NAMES:
        return "too many values to be classes"
    rows = np.flatnonzero(np.isfinite(numbers))
    if is_whole and len(rows) > max(2, len(numbers) / 2):
        numbers = numbers[rows]
        steps, many = np.diff(numbers), len(numbers) >= _ROWS_TO_TRUST
        shuffled = numbers.min() in (0, 1) and (np.diff(np.sort(numbers)) == 1).all()
        running = ((steps == 1) | (steps == np.diff(rows))).all()
        if running or (many and (shuffled or (is_first and (steps > 0).all()))):
            return "row number"
    return None


def naming_column(unused: dict[Column, str]) -> Column | None:
    """The first id that tells the rows apart; failing that such a text, then a row number."""
    for wanted in ("id", "not numbers", "row number"):
        for column in (column for column, reason in unused.items() if reason == wanted):
            texts = column.texts()
            if len(set(texts)) > 0.9 * len(texts):
                return column
    return None
