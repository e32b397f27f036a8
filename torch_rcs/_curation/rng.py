"""Seeded randomness that leaves the global state alone and is the same on every device."""

import torch
from torch import Tensor

SMALL_SAMPLE = 256  # rows that give a mean or a median
LARGE_SAMPLE = 2048  # rows that give a tail, or a fit of many parameters
LARGEST_SAMPLE = 8192  # rows that give a cut in a tail, so that it hardly depends on the draw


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
