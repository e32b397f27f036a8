"""What is kept of each sample, and the pool of those that are held in memory."""

from typing import NamedTuple

import torch
from torch import Tensor

WIDTH = 256  # coordinates kept of a longer sample: more blur less, and cost in proportion
COPY = 2  # how far a copy repeats the rest of the pool, which puts it last in line for a pick


class Encoded(NamedTuple):
    """One row per sample."""

    features: Tensor  # (n, p) coordinates of the repaired sample
    log_size: Tensor  # (n,) of the norm that a direction leaves out; 0 for a position
    corruption: Tensor  # (n,) the share of entries replaced
    damage: Tensor  # (n,) the energy that repair removed, over the energy that it left

    def take(self, rows: Tensor | slice) -> "Encoded":
        """Some of the samples."""
        if isinstance(rows, Tensor) and rows.dtype != torch.bool:  # four times as fast as indexing
            return Encoded(*(field.index_select(0, rows) for field in self))
        return Encoded(*(field[rows] for field in self))


class Pool(NamedTuple):
    """One row per sample."""

    indices: Tensor  # global
    strata: Tensor
    excluded: Tensor
    forced: Tensor
    weights: Tensor  # 1, or less for a sample that the search found and so over-represents
    encoded: Encoded

    def take(self, rows: Tensor) -> "Pool":
        """Some of the pool."""
        return Pool._make([*(field[rows] for field in self[:-1]), self.encoded.take(rows)])

    def join(self, other: "Pool") -> "Pool":
        """Both pools as one."""
        encoded = Encoded(*map(torch.cat, zip(self.encoded, other.encoded, strict=True)))
        return Pool._make([*map(torch.cat, zip(self[:-1], other[:-1], strict=True)), encoded])
