"""The pool: the samples held in memory, as references and as candidates."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._curation.represent.encoded import Encoded

COPY = 2  # how far a copy repeats the rest of the pool, which puts it last in line for a pick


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
