"""What it means for one sample to explain another: the kernel of the greedy search.

A wide Gaussian is close to the linear kernel, under which picks span the data, but keeps
curvature, under which they also spread over it. Samples on subspaces through the origin get the
linear kernel itself. Without labels, diffusion on the neighbour graph is added, so that a group
which stands apart needs a pick of its own even if others resemble it.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

_WIDTH = 3.0  # times the mean distance: narrower favours dense regions, wider favours extremes
_SPLIT_WIDTH = 0.5  # the same where picks are many, and each looks after its surroundings
_RIDGE = 0.2  # times the spacing of the picks: higher makes them more typical and less diverse
_DIFFUSION = 1.5  # times that spacing: higher covers more small groups, and large ones less well
_LINKS = 5  # neighbours of a sample in the graph
_WALK = 12  # steps: how far along a group one pick reaches


class Scales(NamedTuple):
    """Distances are one minus the cosine."""

    width: float
    spacing: float  # how far a sample will be from its pick, over the width


def measure_scales(
    features: Tensor, members: Tensor, quota: int, signless: bool, whole: bool
) -> Scales:
    """Measure a class, `whole` in one cell or split, on a few of its `members`."""
    others = features[members[:: -(-len(members) // 2048)]]
    cosines = others[:: -(-len(others) // 128)] @ others.T
    distances = 1 - (cosines.abs_() if signless else cosines)
    width = (
        1.0
        if signless
        else max((_WIDTH if whole else _SPLIT_WIDTH) * float(distances.mean()), 1e-4)
    )
    reach = min(len(others), max(3, len(others) // quota))
    return Scales(width, float(distances.topk(reach, largest=False).values[:, -1].mean()) / width)


def build_kernels(
    points: Tensor, scales: list[Scales], signless: bool, diffuse: bool
) -> tuple[Tensor, Tensor]:
    """Kernels (b, c, c) and ridges (b, 1) for a batch of cells; `diffuse` needs a batch of one."""
    width, spacing = points.new_tensor(scales).T[:, :, None]
    kernel = points @ points.mT
    if not signless:
        graph = _diffusion(kernel[0]) if diffuse and len(kernel[0]) > _LINKS else None
        kernel.sub_(1).div_(width[:, :, None]).clamp_(-30, 0).exp_()
        if graph is not None:
            kernel.add_(graph, alpha=_DIFFUSION * scales[0].spacing)
    return kernel, (_RIDGE * spacing).clamp_(min=1e-3)


def _diffusion(cosines: Tensor) -> Tensor:
    """Where a lazy random walk ends, scaled to a unit diagonal; positive semidefinite."""
    similar, near = cosines.topk(_LINKS + 1)
    distances = (1 - similar).clamp_(min=1e-6)
    # An edge is judged by its denser end, so that a sparse group is not tied to a dense one.
    local = distances[:, 3]
    strength = (-distances / torch.minimum(local[:, None], local[near])).clamp_(min=-15).exp_()
    walk = torch.zeros_like(cosines).scatter_(1, near, strength).fill_diagonal_(0)
    walk = walk + walk.T
    scale = (walk.sum(1) + 1e-3).rsqrt_()
    walk.mul_(scale).mul_(scale[:, None] / 2).fill_diagonal_(0.5)
    rows, columns = walk.nonzero().T.contiguous()
    starts = torch.searchsorted(rows, torch.arange(len(walk), device=walk.device))
    weights = walk[rows, columns]
    for part in walk.split(128, 1):  # a strip at a time stays in the cache through all the steps
        strip = part + 1e-12  # keeps far entries from becoming denormal, which is slow
        for _ in range(_WALK - 1):
            strip = F.embedding_bag(columns, strip, starts, mode="sum", per_sample_weights=weights)
        part.copy_(strip)
    scale = walk.diagonal().rsqrt()
    return walk.mul_(scale).mul_(scale[:, None])
