"""What it means for one sample to explain another: the kernel of the greedy search.

A wide Gaussian is close to the linear kernel, under which picks span the data, but keeps
curvature, under which they also spread over it. Samples on subspaces through the origin get the
linear kernel itself.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.neighbours import nearest, squared_norms
from torch_rcs._curation.represent import Encoder
from torch_rcs._curation.rng import LARGE_SAMPLE, SMALL_SAMPLE
from torch_rcs._devices import portable

_WIDTH = 5.0  # times the spacing: narrower favours dense regions, wider favours extremes
_RIDGE = 0.2  # times the spacing, in the kernel's units: higher makes picks typical, not diverse
_LEAST_RIDGE = 1e-3  # float32 resolves no smaller residual over many picks
_FARTHEST = 43  # halvings; beyond them, the square of the kernel would be denormal, which is slow


class Kernel(NamedTuple):
    """Directions are compared as seen from their mean, with their faint components turned down.

    Otherwise a bland sample near the mean would seem typical of every class at once.
    """

    signless: bool
    denoising: Tensor | None  # (p, p), or None to take the features as they are

    def spacing(self, features: Tensor, members: Tensor, quota: int) -> Tensor:
        """How far a sample will be from its pick: the squared radius that holds a pick's share."""
        others = self._view(features[members[:: -(-len(members) // LARGE_SAMPLE)]])
        queries, rank = others[:: -(-len(others) // SMALL_SAMPLE)], max(2, len(others) // quota) + 1
        spacing = nearest(queries, others, rank, self.signless)[0][:, -1].mean()
        return spacing.clamp_(min=torch.finfo(spacing.dtype).eps ** 2)

    def matrices(self, points: Tensor, spacings: Tensor) -> tuple[Tensor, Tensor]:
        """Kernels (b, c, c) and ridges (b, 1) for a batch of cells (b, c, p)."""
        points = self._view(points)
        if self.signless:
            return points @ points.mT, (_RIDGE / 2 * spacings[:, None]).clamp_(min=_LEAST_RIDGE)
        # Powers of two take a third of the time of `exp`.
        rates = 1 / (_WIDTH * math.log(2) * spacings[:, None, None])
        own = squared_norms(points)[..., None] * rates
        kernel = ((2 * rates * points) @ points.mT).sub_(own).sub_(own.mT)
        kernel.clamp_(-_FARTHEST, 0).exp2_()
        return kernel, torch.full_like(spacings[:, None], _RIDGE / _WIDTH)

    def _view(self, points: Tensor) -> Tensor:
        if self.denoising is None:
            return points.float()
        return F.normalize(points.float() @ self.denoising, dim=-1)


def fit_kernel(features: Tensor, weights: Tensor, encoder: Encoder) -> Kernel:
    """Fit to the candidates, of which those with a weight count."""
    if encoder.compare == "position" or encoder.signless:
        return Kernel(encoder.signless, None)
    stride = -(-len(features) // LARGE_SAMPLE)
    sample = F.normalize(features[::stride].float()) * (weights[::stride, None] > 0)
    energy, axes = portable.eigh(sample.T @ sample)
    energy = energy.clamp_(min=torch.finfo(energy.dtype).eps)
    return Kernel(False, axes * (energy / (energy + energy.mean())).sqrt_())
