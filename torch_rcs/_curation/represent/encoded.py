"""What is kept of each sample."""

from typing import NamedTuple

import torch
from torch import Tensor

WIDTH = 256  # coordinates kept of a longer sample: more blur less, and cost in proportion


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
