"""The texts or pictures of pairs, compared by the first rank, whichever rank holds them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_rcs._curation.request import Request
from torch_rcs._input.content.cache import remembered
from torch_rcs._input.content.items import DIFFERENT, Failure, attempt
from torch_rcs._input.content.picture_copies import VERDICTS, compare_pictures
from torch_rcs._input.content.text_copies import TextComparison
from torch_rcs._storage.blocks import batches

Reader = Callable[[list[int]], np.ndarray]  # as `Content.read`


class Comparison:
    """The likeness of samples on one side and on the other, each given by its reader."""

    def __init__(self, first: Reader, second: Reader, is_text: bool, is_embedded: bool) -> None:
        self._readers, self._is_embedded = (first, second), is_embedded
        self._texts = TextComparison() if is_text else None
        self.known: dict[tuple[int, int], int] = {}  # the likeness of the pairs of pictures so far

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        sides = first.tolist(), second.tolist()
        if self._texts is not None:
            return torch.from_numpy(self._texts(*self._read(sides))).to(first.device, torch.int64)
        pairs = list(zip(*sides, strict=True))
        if self._readers[0] is self._readers[1]:
            pairs = [(min(pair), max(pair)) for pair in pairs]
        new = [pair for pair in pairs if pair not in self.known]
        for some in batches(new):
            compare = partial(compare_pictures, is_embedded=self._is_embedded)
            name = VERDICTS if self._is_embedded else None  # pixels are compared without a cache
            verdicts = remembered(name, compare, *self._read(zip(*some, strict=True)))
            for pair, verdict in zip(some, verdicts, strict=True):
                self.known[pair] = DIFFERENT if verdict is None else int(verdict[0])
        found = [self.known[pair] for pair in pairs]
        return torch.tensor(found, dtype=torch.int64, device="cpu").to(first.device)

    def _read(self, sides: Any) -> Iterator[np.ndarray]:
        for read, rows in zip(self._readers, sides, strict=True):
            distinct, places = np.unique(rows, return_inverse=True)
            yield read(distinct.tolist())[places]


@contextmanager
def serving(request: Request) -> Iterator[Reader]:
    """A reader of any rank's samples for the first rank. The others answer it after their block."""
    peers, own = request.peers, request.own

    def answer(rows: list[int]) -> Any:
        mine = [row - own.start for row in rows if own.start <= row < own.stop]
        return attempt(request.source.content.read, mine) if mine else None

    def read(rows: list[int]) -> np.ndarray:
        parts = [part for part in peers.ask(answer, rows) if part is not None]
        if failure := next((part for part in parts if isinstance(part, Failure)), None):
            raise RuntimeError(f"a sample cannot be read again: {failure}")
        return np.concatenate(parts)

    with peers.serving(answer):
        yield read
