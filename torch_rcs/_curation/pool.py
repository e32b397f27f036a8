"""What is kept of each sample, the pool of those in memory, and the seeded draws from them."""

from typing import NamedTuple

import torch
from torch import Tensor

WIDTH = 256  # coordinates kept of a longer sample: more blur less, and cost in proportion
COPY = 2  # how far a copy repeats the rest of the pool, which puts it last in line for a pick
SMALL_SAMPLE = 256  # rows that give a mean or a median
LARGE_SAMPLE = 2048  # rows that give a tail, or a fit of many parameters
LARGEST_SAMPLE = 8192  # rows that give a cut in a tail, so that it hardly depends on the draw


class Encoded(NamedTuple):
    """One row per sample."""

    features: Tensor  # (n, p) coordinates of the repaired sample
    log_size: Tensor  # (n,) of the norm that a direction leaves out; 0 for a position
    corruption: Tensor  # (n,) the share of entries replaced
    damage: Tensor  # (n,) the energy that repair removed, over the energy that it left


class Pool(NamedTuple):
    """One row per sample."""

    indices: Tensor  # global
    strata: Tensor
    excluded: Tensor
    forced: Tensor
    weights: Tensor  # 1, or less for a sample that the search found and so over-represents
    encoded: Encoded

    def join(self, other: "Pool") -> "Pool":
        """Both pools as one."""
        encoded = Encoded(*map(torch.cat, zip(self.encoded, other.encoded, strict=True)))
        return Pool._make([*map(torch.cat, zip(self[:-1], other[:-1], strict=True)), encoded])


def large_sample(width: int) -> int:
    """Rows for a fit to so many columns. Short rows are cheap, so more of them are taken."""
    return min(max(LARGE_SAMPLE, LARGE_SAMPLE * SMALL_SAMPLE // width), LARGEST_SAMPLE)


class Rng:
    """Draws on the CPU and hands the result to `device`."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self.generator = torch.Generator().manual_seed(seed % 2**63)
        self.device = device

    def order(self, n: int) -> Tensor:
        """A permutation of 0..n-1."""
        return torch.randperm(n, generator=self.generator, device="cpu").to(self.device)

    def subset(self, n: int, most: int) -> Tensor:
        """At most `most` distinct indices below `n`, in rising order."""
        if n <= most:
            return torch.arange(n, device=self.device)
        return self.order(n)[:most].sort().values

    def normal(self, *shape: int) -> Tensor:
        """Standard normal float32 values."""
        values = torch.randn(shape, generator=self.generator, dtype=torch.float32, device="cpu")
        return values.to(self.device)
