"""Exact and near duplicates: pairs far closer than neighbours usually are."""

import numpy as np
import torch
from torch import Tensor

from torch_rcs._curation.chance import Chance
from torch_rcs._curation.neighbours import similarities, split_into_cells

_EXACT = 2e-5  # squared relative distance that float32 cannot tell from zero
_NEAR = 0.01  # the same for a difference of a tenth, which counts as a copy on most data
_OF_SPACING = (0.1, 0.25)  # the radius stays within these shares of the usual spacing
_SPACING_NEIGHBOUR = 8  # spacing is measured to this neighbour, past a sample's own few copies
_CELL = 2560  # samples compared with each other; a copy in another cell is missed


def separation(cosines: Tensor, log_sizes: Tensor, other_log_sizes: Tensor) -> Tensor:
    """The squared distance relative to the samples' size, to second order."""
    return (log_sizes - other_log_sizes).square_().add_(cosines, alpha=-2).add_(2)


def duplicate_radius(points: Tensor, log_sizes: Tensor, chance: Chance) -> float:
    """The separation below which two samples are copies."""
    others = chance.subset(len(points), 8192)
    probes = chance.subset(len(points), 256)
    apart = separation(
        points[probes] @ points[others].T, log_sizes[probes, None], log_sizes[others]
    )
    apart.masked_fill_(apart < _EXACT, torch.inf)
    rank = min(_SPACING_NEIGHBOUR, max(1, len(others) // 8))
    spacing = apart.topk(rank, largest=False).values[:, -1].clamp(max=2).median().item()
    low, high = (share * spacing for share in _OF_SPACING)
    return max(_EXACT, min(high, max(low, _NEAR)))


def find_originals(
    points: Tensor, log_sizes: Tensor, classes: Tensor, flaws: Tensor, radius: float
) -> Tensor:
    """Mark one sample of each set of copies with the same label: the one with the least flaws."""
    original = torch.ones(len(points), dtype=torch.bool, device=points.device)
    everything = torch.arange(len(points), device=points.device)
    most = _CELL if len(points) <= 8 * _CELL else _CELL // 4
    for cell in split_into_cells(points, everything, most, signless=False):
        cell = cell[flaws[cell].argsort(stable=True)]
        members, start, crowded = points[cell], 0, []
        for block in similarities(members, members, signless=False):
            block.diagonal(start).fill_(-1)
            crowded.append(block.amax(1) > 1 - radius / 2)
            start += len(block)
        cell = cell[torch.cat(crowded)]
        sizes = log_sizes[cell]
        copies = separation(points[cell] @ points[cell].T, sizes[:, None], sizes) < radius
        later_copies = (copies & (classes[cell, None] == classes[cell])).triu_(1).cpu().numpy()
        stays = original[cell].cpu().numpy()
        # One at a time, so that a slow drift (a video) is thinned out and not merged into one.
        for row in np.flatnonzero(later_copies.any(1)):
            if stays[row]:
                stays &= ~later_copies[row]
        original[cell] = torch.from_numpy(stays).to(original.device)
    return original
