"""Exact and near copies: pairs far closer than neighbours usually are."""

import numpy as np
import torch
from torch import Tensor

from torch_rcs._curation.neighbours import (
    distances,
    lowest,
    split_into_cells,
    squared_norms,
)
from torch_rcs._curation.rng import SMALL_SAMPLE, Rng
from torch_rcs._devices.portable import at_once

_ROUNDING = 2e-5  # of the mean squared norm: a separation that float32 cannot tell from zero
_OF_SPACING = 0.1  # a copy's separation over the usual spacing; higher merges true neighbours
_OF_ENERGY = 0.02  # and over the mean squared norm, since a small tight class has no spacing
_PAST_COPIES = 8  # spacing is measured to this neighbour, past a sample's own few copies
_CELL = 2560  # samples compared with each other; a copy in another cell is missed
_LEADING = 48  # coordinates compared first, which rule out most samples at a part of the cost
_STRIP = 2**19  # pairs at a time
_PAIRS = 2**26  # compared in all, at most, so a larger pool has smaller cells


def separation(squared: Tensor, log_sizes: Tensor, other_log_sizes: Tensor) -> Tensor:
    """A squared distance, plus the difference in size that directions leave out."""
    return (log_sizes - other_log_sizes).square_().add_(squared)


def copy_radius(points: Tensor, log_sizes: Tensor, rng: Rng) -> float:
    """The separation below which two samples are copies."""
    probes, others = (
        rng.subset(len(points), most) for most in (SMALL_SAMPLE, _PAIRS // SMALL_SAMPLE)
    )
    energy = max(float(squared_norms(points).mean()), _ROUNDING**2)
    exact, rank = _ROUNDING * energy, min(_PAST_COPIES, max(1, len(others) // _PAST_COPIES))
    probed, closest = points.index_select(0, probes), []
    for part in others.split(at_once(_STRIP, points.device) // SMALL_SAMPLE):
        squared = distances(probed, points.index_select(0, part), signless=False)
        apart = separation(squared, log_sizes[probes, None], log_sizes[part])
        closest.append(
            lowest(apart.masked_fill_(apart < exact, torch.inf), min(rank, len(part)))[0]
        )
    spacing = lowest(torch.cat(closest, 1), rank)[0][:, -1].nan_to_num_(posinf=0).median()
    return max(exact, min(_OF_SPACING * float(spacing), _OF_ENERGY * energy))


def find_originals(
    points: Tensor, log_sizes: Tensor, classes: Tensor, flaws: Tensor, radius: float
) -> Tensor:
    """For each sample, its copy with the same label that has the least flaws; often itself."""
    everything = torch.arange(len(points), device=points.device)
    originals = everything.clone()
    most = min(_CELL, max(SMALL_SAMPLE, _PAIRS // len(points)))
    for cell in split_into_cells(points, everything, most, signless=False):
        cell = cell[flaws[cell].argsort(stable=True)]
        for width in sorted({min(_LEADING, points.shape[1]), points.shape[1]}):
            cell = cell[_has_partner(points[:, :width].index_select(0, cell), radius)]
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
    halves = squared_norms(points).div_(-2)
    closest = torch.full_like(halves, -torch.inf)  # of x y - |x|^2 / 2 - |y|^2 / 2
    height = max(1, at_once(_STRIP, points.device) // max(1, len(points)))
    for start in range(0, len(points), height):  # each pair once
        here, later = slice(start, start + height), slice(start, None)
        closeness = torch.addmm(halves[later], points[here], points[later].T)
        closeness.add_(halves[here, None]).diagonal().fill_(-torch.inf)
        closest[here].clamp_(min=closeness.amax(1))
        closest[later].clamp_(min=closeness.amax(0))
    return closest > -radius / 2
