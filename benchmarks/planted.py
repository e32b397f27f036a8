"""Synthetic data with a known answer, shared by the benchmarks and the tests."""

import torch


def corrupt(values, share, amplitude, generator):
    """Add noise, uniform in [-amplitude, amplitude], to a share of the entries."""
    hit = torch.rand(values.shape, generator=generator) < share
    return values + hit * amplitude * (2 * torch.rand(values.shape, generator=generator) - 1)


def subspaces(rows, ranks, sizes, corruption=0.02, amplitude=10.0, seed=0):
    """Columns from random subspaces. Returns the corrupted matrix, the clean one and the groups."""
    generator = torch.Generator().manual_seed(seed)
    sizes = [sizes] * len(ranks) if isinstance(sizes, int) else sizes
    blocks = [
        torch.randn(rows, rank, generator=generator) @ torch.randn(rank, size, generator=generator)
        for rank, size in zip(ranks, sizes, strict=True)
    ]
    clean = torch.cat(blocks, 1)
    groups = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    return corrupt(clean, corruption, amplitude, generator), clean, groups
