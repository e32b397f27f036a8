"""Greedy selection in a kernel space: each pick explains the most of the remaining energy.

A pick c removes the direction K[:, c] / sqrt(K[c, c] + ridge) from the residual kernel K, as one
step of a Cholesky factorisation does. The ridge keeps that defined beyond the rank. As in kernel
herding, a pick also gains by moving the picks' mean towards the data's. Many cells (classes, or
parts of a large class) advance together as a batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_OWN_SHARE = 0.5  # of what a pick explains of itself: 0 passes over outliers, 1 chases them
_HERDING = 0.05  # the weight of the mean, which decides where samples explain little of each other
_FIRST = 1e12  # far above any gain


class CellBatch(NamedTuple):
    """A batch of cells, padded to one size with samples of weight and trust 0."""

    kernel: Tensor  # (b, c, c)
    weights: Tensor  # (b, c) how much each sample needs explaining
    trust: Tensor  # (b, c) what a candidate's gain is multiplied by
    ridge: Tensor  # (b, c)
    forced: Tensor  # (b, c) above 0 for samples that must be picked, highest first


@torch.inference_mode()  # which trims each of the many small operations
def pick_greedily(cells: CellBatch, steps: int, period: int) -> tuple[Tensor, Tensor, Tensor]:
    """Make `steps` picks in every cell, using up its kernel.

    Every `period` picks, a sample's weight is multiplied by what is left of it, which brings rare
    groups their turn. Returns (b, steps) the picks, their gains, which never rise and are -inf once
    a cell runs out, and the weighted energy that each explained.
    """
    K, base, trust, ridge, forced = cells
    b, c = base.shape
    batch = torch.arange(b, device=K.device)[:, None]
    # Forced samples come first, in order, and padding never comes.
    bonus = torch.where(forced > 0, forced * _FIRST, (trust > 0).to(K.dtype).log_())[:, None]
    base, trust, ridge = base[:, None], trust[:, None], ridge[:, None]  # all vectors are (b, 1, c)
    shares = base / base.sum(2, keepdim=True).clamp(min=torch.finfo(K.dtype).tiny)
    to_mean = shares @ K
    centred = (K - to_mean).sub_((to_mean - shares @ to_mean.mT).mT)
    # How much less than the usual candidate each would add to |the picks' sum - as many means|^2.
    centring = centred.diagonal(dim1=1, dim2=2)[:, None]
    centring = shares @ centring.mT - centring
    places, gains, energies = [], [], []
    for first in range(0, steps, period):
        variance = K.diagonal(dim1=1, dim2=2).clamp(min=0)[:, None]
        variance, noisy = both = torch.stack([variance, variance + ridge])  # updated as one
        weights = base * variance
        energy = weights @ K.square()
        herding, unearned = _HERDING * weights.sum(2, keepdim=True), (_OWN_SHARE - 1) * weights
        factor = K.new_empty(b, min(period, steps - first), c)
        for done in range(factor.shape[1]):
            merit = torch.addcmul(energy, unearned * variance, variance).div_(noisy)
            merit.addcmul_(centring.clamp(min=0), herding, value=1 / (first + done + 1))
            gain, place = torch.addcmul(bonus, merit, trust).max(2)
            bonus.scatter_(2, place[:, None], -torch.inf)
            centring.sub_(centred[batch, place], alpha=2)

            recent, known = factor[:, :done], factor[:, : done + 1]
            column = K[batch, place].baddbmm_(recent.mT[batch, place], recent, alpha=-1)
            scale = noisy.gather(2, place[:, None]).sqrt_()
            column = torch.div(column, scale, out=factor[:, done : done + 1])
            weighted = column * weights
            overlaps = weighted @ known.mT
            overlaps[..., done].mul_(0.5)  # the pick's own term is squared, and not doubled
            energy.addcmul_(column, (weighted @ K).baddbmm_(overlaps, known, alpha=-1), value=-2)
            both.addcmul_(column, column, value=-1)
            places.append(place)
            gains.append(gain)
        energies.append((base @ factor.square().mT)[:, 0])
        if first + period < steps:
            # Folding the recent picks into K bounds the cost of a step, and rounding with it.
            K.baddbmm_(factor.mT, factor, alpha=-1)
    return torch.cat(places, 1), torch.cat(gains, 1).cummin(1).values, torch.cat(energies, 1)


def typical_first(cells: CellBatch, counts: list[int]) -> CellBatch:
    """Force so many first picks in each cell, counting those that are forced already.

    They solve facility location greedily. The search that follows wants what is least explained,
    which is wasted on a model that has not yet seen the usual case.
    """
    kernel, weights, trust, _, forced = cells
    batch, is_forced = torch.arange(len(kernel), device=kernel.device)[:, None], forced > 0
    covered, trust = (kernel * is_forced[..., None]).amax(1, keepdim=True), trust * ~is_forced
    others, nearer, found = kernel.clone(), torch.empty_like(kernel), []
    others.diagonal(dim1=1, dim2=2).zero_()  # or an outlier would gain by covering itself
    for _ in range(max(counts)):
        torch.sub(others, covered, out=nearer).clamp_(min=0)
        found.append(torch.bmm(nearer, weights[..., None])[..., 0].mul_(trust).max(1, keepdim=True))
        covered = covered.maximum(kernel[batch, found[-1].indices])
    # All that a pick is near is covered, so it gains nothing if it is found again.
    gains, places = (torch.cat(field, 1) for field in zip(*found, strict=True))
    turns = torch.arange(len(found), device=kernel.device).to(forced)
    wanted = turns < forced.new_tensor(counts)[:, None] - is_forced.sum(1, keepdim=True)
    # Below 1, so that they follow those that were forced before.
    return cells._replace(
        forced=forced.scatter_add(1, places, (wanted & (gains > 0)) / (turns + 2))
    )
