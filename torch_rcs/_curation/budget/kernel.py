"""What it means for one sample to explain another: the kernel of the greedy search.

A wide Gaussian is close to the linear kernel, under which picks span the data, but keeps
curvature, under which they also spread over it. Samples on subspaces through the origin get the
linear kernel itself.
"""

import math

import torch
from torch import Tensor

from torch_rcs._curation.neighbours import nearest, squared_norms

_WIDTH = 5.0  # times the spacing: narrower favours dense regions, wider favours extremes
_RIDGE = 0.2  # times the spacing, in the kernel's units: higher makes picks typical, not diverse
_LEAST_RIDGE = 1e-3  # float32 resolves no smaller residual over many picks
_SAMPLE = (128, 2048)  # queries and references on which the spacing is measured
_FARTHEST = 43  # halvings; beyond them, the square of the kernel would be denormal, which is slow


def measure_spacing(features: Tensor, members: Tensor, quota: int, signless: bool) -> Tensor:
    """How far a sample will be from its pick: the squared radius that holds one pick's share."""
    others = features[members[:: -(-len(members) // _SAMPLE[1])]]
    queries = others[:: -(-len(others) // _SAMPLE[0])]
    spacing = nearest(queries, others, max(2, len(others) // quota) + 1, signless)[0][:, -1].mean()
    return spacing.clamp_(min=torch.finfo(spacing.dtype).eps ** 2)


def build_kernels(points: Tensor, spacings: Tensor, signless: bool) -> tuple[Tensor, Tensor]:
    """Kernels (b, c, c) and ridges (b, 1) for a batch of cells (b, c, p)."""
    if signless:
        return points @ points.mT, (_RIDGE / 2 * spacings[:, None]).clamp_(min=_LEAST_RIDGE)
    # Powers of two take a third of the time of `exp`.
    rates = 1 / (_WIDTH * math.log(2) * spacings[:, None, None])
    own = squared_norms(points)[..., None] * rates
    kernel = ((2 * rates * points) @ points.mT).sub_(own).sub_(own.mT)
    kernel.clamp_(-_FARTHEST, 0).exp2_()
    return kernel, torch.full_like(spacings[:, None], _RIDGE / _WIDTH)
