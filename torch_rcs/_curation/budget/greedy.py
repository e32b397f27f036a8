"""Greedy selection in a kernel space: each pick explains the most of the remaining energy.

A pick c removes the direction K[:, c] / sqrt(K[c, c] + ridge) from the residual kernel K, as one
step of a Cholesky factorisation does. The ridge keeps that defined beyond the rank. As in kernel
herding, a pick also gains by moving the picks' mean towards the data's. Many cells (classes, or
parts of a large class) advance together as a batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_OWN_SHARE = 0.5  # of what a pick explains of itself: 0 passes over lone samples, 1 chases them
_HERDING = 0.05  # the weight of the mean, which decides where samples explain little of each other
_REWEIGHTINGS = 6  # how often, at least, weight moves to the samples that are least explained
_LONGEST_PERIOD = 32  # picks between two of those; the cost of a step grows with it
_STRIP = 256  # kernel columns squared at a time
_FIRST = 1e12  # far above any gain


class Cells(NamedTuple):
    """A batch of cells, padded to one size with samples of weight and trust 0."""

    kernel: Tensor  # (b, c, c)
    weights: Tensor  # (b, c) how much each sample needs explaining
    trust: Tensor  # (b, c) what a candidate's gain is multiplied by
    ridge: Tensor  # (b, c)
    forced: Tensor  # (b, c) above 0 for samples that must be picked, highest first


class Picks(NamedTuple):
    """Each cell's picks in order, (b, steps). Once a cell runs out, the gain is -inf."""

    places: Tensor
    gains: Tensor  # what the choice was made on; never rising
    energies: Tensor  # the weighted energy that each pick explained


def pick_greedily(cells: Cells, steps: int) -> Picks:
    """Make `steps` picks in every cell.

    A sample's weight is multiplied by what is left of it, which brings rare groups their turn.
    """
    kernel, base, trust, ridge, forced = cells
    K, (b, c) = kernel.clone(), base.shape
    batch = torch.arange(b, device=K.device)
    # Forced samples come first, in order, and padding never comes.
    bonus = torch.where(forced > 0, forced * _FIRST, (trust > 0).to(K.dtype).log_())
    shares = base / base.sum(1, keepdim=True).clamp(min=torch.finfo(K.dtype).tiny)
    to_mean = (shares[:, None] @ K)[:, 0]
    # What each candidate would add to the squared norm of (the picks' sum - as many means).
    drift = K.diagonal(dim1=1, dim2=2) - 2 * to_mean
    period = max(1, min(_LONGEST_PERIOD, -(-steps // _REWEIGHTINGS)))
    factor = K.new_empty(b, period, c)
    places, gains, energies = [], [], []
    for step in range(steps):
        done = step % period
        if not done:
            # Folding the recent picks into K bounds the cost of a step, and rounding with it.
            if step:
                K.baddbmm_(factor.mT, factor, alpha=-1)
            variance = K.diagonal(dim1=1, dim2=2).clamp(min=0)
            weights = base * variance
            strips = [weights[:, None] @ strip.square() for strip in K.split(_STRIP, 2)]
            energy, herding = torch.cat(strips, 2)[:, 0], _HERDING * weights.sum(1, keepdim=True)
        noisy = variance + ridge
        explains = torch.addcmul(energy, weights, variance.square(), value=_OWN_SHARE - 1)
        centres = ((shares * drift).sum(1, keepdim=True) - drift).clamp_(min=0)
        merit = explains.clamp_(min=0).div_(noisy).addcmul_(centres, herding, value=1 / (step + 1))
        gain, place = torch.addcmul(bonus, merit, trust).max(1)
        bonus[batch, place] = -torch.inf
        drift.add_(kernel[batch, place].sub_(to_mean), alpha=2)

        recent = factor[:, :done]
        column = torch.baddbmm(
            K[batch, place, None], recent[batch, :, place][:, None], recent, alpha=-1
        )
        column *= noisy[batch, place].rsqrt_()[:, None, None]
        weighted = column * weights[:, None]
        reach = torch.baddbmm(weighted @ K, weighted @ recent.mT, recent, alpha=-1)[:, 0]
        column = column[:, 0]
        norm = (weighted[:, 0] * column).sum(1, keepdim=True)
        energy.addcmul_(column, reach.mul_(-2).addcmul_(column, norm))
        variance.addcmul_(column, column, value=-1).clamp_(min=0)
        factor[:, done] = column
        places.append(place)
        gains.append(gain)
        energies.append((column.square() * base).sum(1))
    return Picks(
        torch.stack(places, 1), torch.stack(gains, 1).cummin(1).values, torch.stack(energies, 1)
    )
