"""One column of a table, whatever file or container it came from."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal
from unicodedata import normalize

NO_LABEL = "(none)"
Kind = Literal["numbers", "flags", "arrays", "pictures", "text", "words", "unread"]


@dataclass(eq=False)
class Column:
    """What the cells are, and not yet what they are for. "words" are lists of text."""

    name: str
    kind: Kind
    values: Any = None  # (n,) numbers or flags, (n, ...) arrays, or a sequence of pictures
    texts: Callable[[], list[str]] = list  # each cell as it is spelled; none for arrays and bytes
    cells: Callable[[], Any] = list  # those of arrays and bytes as they came, to tell them apart
    shape: tuple[int, ...] = ()  # of the first array
    is_whole: bool = False  # whether the arrays hold integers
    problem: tuple[int, str] | None = None  # the row at fault, and why, should it be the data
    declared: Literal["name", "class", "text", None] = None  # by the input's own types
    classes: Sequence[str] = ()  # that it declares, in the order of their numbers
    unquote: Callable[[], Any] = lambda: None  # the numbers that a column of text spells, if any


class CellError(ValueError):
    """A cell that cannot be used. A file's reader knows a better name for its row."""

    def __init__(self, row: int, column: str, cause: str) -> None:
        self.row, self.rest = row, f"column {column.removeprefix('column ')}: {cause}"
        super().__init__(f"row {row}, {self.rest}")


def ragged(row: int, found: Any, usual: Any) -> tuple[int, str]:
    """The problem of arrays that differ in their size."""
    cause = f"{found} numbers where earlier rows have {usual}"
    return row, f"{cause}; pad lists of different shapes, or leave the column out"


def label_text(value: Any) -> str:
    """A label or id as text, the same whether a file stored 3, 3.0 or b"3"."""
    if isinstance(value, frozenset):  # several labels
        return f"[{', '.join(sorted(map(label_text, value)))}]"
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None or value != value else str(value).strip()


def label_order(label: Any) -> tuple[float, str]:
    """Numbers by size, then the others by their text."""
    try:
        return float(str(label)), ""
    except ValueError:
        return math.inf, str(label)


def tidy_label(label: str) -> str:
    """Labels that look the same are the same, however they were typed."""
    return " ".join(normalize("NFC", label).split()) or NO_LABEL
