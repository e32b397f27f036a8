"""What samples hold beyond their features. It confirms or refutes that one copies another."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torch_rcs._input.columns.digests import Digests
from torch_rcs._input.content.text_copies import signatures_of
from torch_rcs._input.roles.compared import USED
from torch_rcs._storage.cells import CellFile


class Content(NamedTuple):
    """The columns that must be equal in two copies, and the text or picture of each sample."""

    digests: Callable[[], Digests] = dict  # of a table's columns, made when they are needed
    item_at: Callable[[int], Any] | None = None
    is_text: bool = False

    def read(self, rows: list[int]) -> Any:
        """What is compared of these samples: the signatures of texts, or pictures as they are."""
        assert self.item_at is not None
        items = list(map(self.item_at, rows))
        if self.is_text:
            return signatures_of(["" if item is None else str(item) for item in items])
        return np.fromiter(items, object, len(items))


class Collected:
    """The content of a stream's batches. Texts and picture files go to a temporary file."""

    def __init__(self) -> None:
        self._digests: list[tuple[Digests, int]] = []
        self._items, self._is_text = CellFile(), False

    def add(self, content: Content, n: int) -> None:
        self._digests.append((content.digests(), n))
        self._is_text = content.is_text
        if content.item_at is not None and (
            content.is_text or isinstance(content.item_at(0), str | bytes | os.PathLike)
        ):
            self._items.extend(list(map(content.item_at, range(n))))

    def content(self) -> Content:
        """That of all. A column counts if the first batch has it."""
        is_whole = len(self._items) == sum(n for _, n in self._digests)
        item_at = self._items.__getitem__ if is_whole else None
        return Content(joined(self._digests).copy, item_at, is_whole and self._is_text)


def joined(parts: list[tuple[Digests, int]]) -> Digests:
    """Those of successive parts of so many rows, for the columns of the first part."""
    return {
        name: np.concatenate([x.get(name, np.zeros(n, np.uint64)) for x, n in parts])
        for name in (parts[0][0] if parts else ())
        if name != USED or all(USED in x for x, _ in parts)  # a frame of numbers may have none
    }
