"""Exact and near copies: pairs far closer than neighbours usually are."""

import numpy as np
import torch
from torch import Tensor

from torch_rcs._curation.neighbours import (
    distance_blocks,
    distances,
    split_into_cells,
    squared_norms,
)
from torch_rcs._curation.rng import Rng

_ROUNDING = 2e-5  # of the mean squared norm: a separation that float32 cannot tell from zero
_OF_SPACING = 0.1  # a copy's separation over the usual spacing; higher merges true neighbours
_OF_ENERGY = 0.02  # and over the mean squared norm, since a small tight class has no spacing
_PAST_COPIES = 8  # spacing is measured to this neighbour, past a sample's own few copies
_PROBES = 256  # samples on which it is measured
_CELL = 2560  # samples compared with each other; a copy in another cell is missed
_LEADING = 48  # coordinates compared first, which rule out most samples at a part of the cost
_PAIRS = 2**26  # compared in all, at most, so a larger pool has smaller cells


def separation(squared: Tensor, log_sizes: Tensor, other_log_sizes: Tensor) -> Tensor:
    """A squared distance, plus the difference in size that directions leave out."""
    return (log_sizes - other_log_sizes).square_().add_(squared)


def copy_radius(points: Tensor, log_sizes: Tensor, rng: Rng) -> float:
    """The separation below which two samples are copies."""
    probes, others = (rng.subset(len(points), most) for most in (_PROBES, _PAIRS // _PROBES))
    squared = distances(points[probes], points[others], signless=False)
    apart = separation(squared, log_sizes[probes, None], log_sizes[others])
    energy = max(float(squared_norms(points).mean()), _ROUNDING**2)
    exact = _ROUNDING * energy
    apart.masked_fill_(apart < exact, torch.inf)
    rank = min(_PAST_COPIES, max(1, len(others) // _PAST_COPIES))
    spacing = apart.topk(rank, largest=False).values[:, -1].nan_to_num_(posinf=0).median()
    return max(exact, min(_OF_SPACING * float(spacing), _OF_ENERGY * energy))


def find_originals(
    points: Tensor, log_sizes: Tensor, classes: Tensor, flaws: Tensor, radius: float
) -> Tensor:
    """For each sample, its copy with the same label that has the least flaws; often itself."""
    everything = torch.arange(len(points), device=points.device)
    originals = everything.clone()
    most = min(_CELL, max(_PROBES, _PAIRS // len(points)))
    for cell in split_into_cells(points, everything, most, signless=False):
        cell = cell[flaws[cell].argsort(stable=True)]
        for width in sorted({min(_LEADING, points.shape[1]), points.shape[1]}):
            cell = cell[_has_partner(points[cell, :width], radius)]
        if not len(cell):
            continue
        sizes, squared = log_sizes[cell], distances(points[cell], points[cell], signless=False)
        copies = separation(squared, sizes[:, None], sizes) < radius
        later_copies = (copies & (classes[cell, None] == classes[cell])).triu_(1).cpu().numpy()
        first = np.arange(len(cell))
        stays = np.ones(len(cell), bool)
        # One at a time, so that a slow drift (a video) is thinned out and not merged into one.
        for row in np.flatnonzero(later_copies.any(1)):
            if stays[row]:
                first[later_copies[row] & stays] = row
                stays &= ~later_copies[row]
        originals[cell] = cell[torch.from_numpy(first).to(cell.device)]
    return originals


def _has_partner(points: Tensor, radius: float) -> Tensor:
    """(n,) whether another of the points lies within `radius`."""
    closest, start = [points[:0, 0]], 0
    for block in distance_blocks(points, points, signless=False) if len(points) else ():
        block.diagonal(start).fill_(torch.inf)
        closest.append(block.amin(1))
        start += len(block)
    return torch.cat(closest) < radius
