"""Probabilistic PCA: the model that predicts an entry of a sample from its other entries."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rcs._curation.pool import WIDTH, Rng
from torch_rcs._devices import portable

MOST_RANK = 80  # directions of the fit: more keep finer detail, and cost in proportion
ROUNDS = 4  # of fitting and repairing in turn
FILL_STEPS = 20  # of conjugate gradients, which settles large gaps
_POWER_STEPS = 2  # in each round; the rounds continue from each other
_LEAST_NOISE = 1e-4  # of the mean energy of a feature; float32 resolves nothing weaker


@dataclass(frozen=True)
class LowRank:
    """The fit to a row z is `z @ basis * shrinkage @ basis.T`."""

    basis: Tensor  # (d, r) orthonormal
    shrinkage: Tensor  # (r,) from 1 for a strong direction to 0 for one at the noise level

    def residual(self, x: Tensor, z: Tensor) -> Tensor:
        """x minus the fit to its current estimate z."""
        return torch.addmm(x, (z @ self.basis).mul_(self.shrinkage), self.basis.T, alpha=-1)

    def fill(self, z: Tensor, unknown: Tensor) -> Tensor:
        """Move the entries where `unknown` is 1 to their mean, given the others of their row.

        That minimises the inner product of a row with its residual.
        """
        rows = unknown.sum(1).nonzero()[:, 0]
        if not len(rows):
            return z
        filled, unknown = z[rows], unknown[rows]
        way = pull = self.residual(filled, filled).mul_(unknown).neg_()
        energy = pull.square().sum(1, keepdim=True)
        info = torch.finfo(z.dtype)
        settled = energy * info.eps + info.tiny  # beyond it, steps would follow rounding errors
        for _ in range(FILL_STEPS):
            effect = self.residual(way, way).mul_(unknown)
            length = energy / (way * effect).sum(1, keepdim=True).maximum(settled)
            filled.addcmul_(way, length)
            pull = pull.addcmul(effect, length, value=-1)
            before, energy = energy, pull.square().sum(1, keepdim=True)
            way = pull.addcmul(way, energy / before.maximum(settled))
        return z.index_put((rows,), filled)


def fit_low_rank(rows: Tensor, start: Tensor, least_noise: float = 0.0) -> LowRank:
    """Improve the basis `start` on `rows`. The energy of its weakest direction is taken for noise.

    `least_noise` is a share of the mean energy of a feature.
    """
    basis, energy = principal(rows, start)
    mean = rows.square().sum() / rows.shape[1]
    least = (max(least_noise, _LEAST_NOISE) * mean).clamp_(min=torch.finfo(rows.dtype).tiny)
    noise = energy[0].maximum(least) if len(energy) > 1 else least
    return LowRank(basis, 1 - noise / energy.maximum(noise))


def principal(rows: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """Block power steps towards the rows' main directions; returns them with rising energy."""
    basis = start
    for _ in range(_POWER_STEPS):
        basis = portable.qr(rows.T @ (rows @ basis))[0]
    coordinates = rows @ basis
    energy, rotation = portable.eigh(coordinates.T @ coordinates)
    return basis @ rotation, energy.clamp_(min=0)


def projection_onto(main: Tensor, rng: Rng) -> Tensor:
    """(d, p) that keeps the directions `main`, in order, and a random sketch of all the others."""
    d, kept = main.shape
    others = min(WIDTH, d) - kept
    frame = portable.qr(torch.cat([main, rng.normal(d, others)], 1))[0]
    if others:  # so that the sketch keeps the energy of what it stands for
        frame[:, kept:] *= ((d - kept) / others) ** 0.5
    return frame.contiguous()
