"""The map: t-SNE (van der Maaten and Hinton 2008) with equal affinities to the nearest neighbours.

On a thousand points it takes a fraction of the time of importing a library that has it.
"""

import torch
from torch import Tensor

from torch_rcs._curation.neighbours import nearest, squared_norms
from torch_rcs._curation.pool import Rng
from torch_rcs._curation.represent.lowrank import principal

_FEWEST = 100  # points; below this it invents structure, and principal components are shown
_COMPONENTS, _NEIGHBOURS = 30, 15  # more of either keep the large shapes, and blur small groups
_EXAGGERATIONS = (8,) * 25 + (1,) * 100  # of the attraction in each step, which gathers clusters
_MOMENTUM = 0.8  # higher settles sooner, and then oscillates


def tsne(rows: Tensor) -> Tensor:
    """(n, 2) positions at which similar `rows` lie close together."""
    n, rows = len(rows), rows.nan_to_num()
    rows = ((rows - rows.mean(0)) / (rows.abs().max() or 1)).float()
    start = Rng(0, rows.device).normal(rows.shape[1], min(_COMPONENTS, *rows.shape))
    components = rows @ principal(rows, start)[0].flip(1)
    points = torch.cat([components, rows.new_zeros(n, 1)], 1)[:, :2]
    if n < _FEWEST or components.shape[1] <= 2 or not points[:, 1].any():
        return points
    near = nearest(components, components, _NEIGHBOURS, False)[1]
    points, velocity = points / points[:, 0].std(), torch.zeros_like(points)
    ones, kernel = torch.ones_like(points[:, :1]), points.new_empty(n, n)
    for exaggeration in _EXAGGERATIONS:
        norms = squared_norms(points)[:, None]
        left = torch.cat([points, norms + 1, ones], 1)
        right = torch.cat([-2 * points, ones, norms], 1)
        torch.mm(left, right.T, out=kernel).reciprocal_()  # 1 / (1 + squared distance)
        pulls = (points[near] - points[:, None]) * kernel.gather(1, near)[..., None]
        attraction = pulls.sum(1).index_add_(0, near.flatten(), -pulls.flatten(0, 1)) / _NEIGHBOURS
        total, sums = kernel.sum() - n, kernel.square_() @ left
        repulsion = 2 * n * (points * sums[:, -1:] - sums[:, :2]) / total
        velocity = _MOMENTUM * velocity + (attraction + repulsion / exaggeration).clamp_(-1, 1)
        points = points + velocity
    return points
