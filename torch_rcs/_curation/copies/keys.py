"""The digests of every rank's cells, as the keys that must be equal in two copies."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_rcs._curation.request import Request
from torch_rcs._curation.rng import LARGEST_SAMPLE
from torch_rcs._curation.scale.vectors import as_keys, row_digests
from torch_rcs._input.columns.digests import Digests, combined, of_numbers
from torch_rcs._input.containers.source import Source
from torch_rcs._input.roles.compared import NUMBERS, TARGET, USED


class NearMisses(NamedTuple):
    """Rows with equal features that only unused columns tell from another, or from a test row."""

    rows: int
    columns: list[str]


class Keys:
    """`columns` has the digests of all samples by column, and `whole` their keys."""

    def __init__(self, request: Request, is_table: bool, has_other: bool) -> None:
        source, self._peers, self.is_table = request.source, request.peers, is_table
        self._device, self.n = source.device, int(request.budget.sizes.sum())
        with self._peers.together():
            own = source.content.digests()
            own = own if request.targets is None else own | {TARGET: of_numbers(request.targets)}
            exact = row_digests(source, range(source.n * is_table), True)
        names = sorted({name for theirs in self._peers.each([*own]) for name in theirs})
        blank = np.zeros(source.n, np.uint64)
        self.columns: Digests = {name: self.joined(own.get(name, blank)) for name in names}
        self._exact = [self.joined(exact)] if is_table else []
        self.whole = as_keys([*self._exact, *self.columns.values()], self.n, self._device)
        if is_table and has_other:
            self.columns[NUMBERS] = self.joined(row_digests(source, range(source.n), False))

    def joined(self, digests: np.ndarray) -> np.ndarray:
        """Those of all ranks."""
        own = torch.from_numpy(digests.view(np.int64))
        return self._peers.concatenate(own).numpy().view(np.uint64)

    def shared_with(self, other: Source) -> tuple[Tensor, Tensor]:
        """The keys of both sets, by the columns that both have."""
        mine, theirs = self._both(other)
        keys = as_keys([*mine.values()], self.n, self._device)
        return keys, as_keys([*theirs.values()], other.n, self._device)

    def near_misses(
        self, vectors: Tensor, other: Source | None, theirs: Tensor | None
    ) -> NearMisses | None:
        """Given the `vectors` of these samples, and those of the `other` set."""
        if not self.columns.keys() - {USED, NUMBERS, TARGET}:
            return None
        used = self._exact or [_of_vectors(vectors)]
        found = _near_misses(used, self.columns)
        if other is not None and theirs is not None:
            mine, others = self._both(other)
            both = {name: np.concatenate([mine[name], others[name]]) for name in mine}
            used = [] if self.is_table else [np.concatenate([used[0], _of_vectors(theirs)])]
            found = max(found, _near_misses(used, both)) if both else found
        return found if found.rows else None

    def _both(self, other: Source) -> tuple[Digests, Digests]:
        theirs = other.content.digests()
        # Cells as they came are the better witness: standardising rounds them.
        if self.is_table and not (USED in theirs and USED in self.columns):
            theirs = theirs | {NUMBERS: row_digests(other, range(other.n), False)}
        names = [name for name in self.columns if name in theirs]
        return {name: self.columns[name] for name in names}, {name: theirs[name] for name in names}


def _of_vectors(vectors: Tensor) -> np.ndarray:
    parts = vectors.split(LARGEST_SAMPLE)
    return np.concatenate([of_numbers(part.cpu().numpy(), True) for part in parts])


def _near_misses(used: list[np.ndarray], columns: Digests) -> NearMisses:
    n, data = len(next(iter(columns.values()))), (USED, NUMBERS, TARGET)
    key = combined(
        [*used, *(x for name, x in columns.items() if name in data)], np.zeros(n, np.uint64)
    )
    _, firsts, groups = np.unique(key, return_index=True, return_inverse=True)
    names = [name for name, x in columns.items() if (x != x[firsts[groups]]).any()]
    distinct = len(np.unique(combined((columns[name] for name in names), key)))
    return NearMisses(distinct - len(firsts), names)
