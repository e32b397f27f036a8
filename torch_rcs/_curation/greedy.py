"""Greedy selection in a kernel space: each pick explains the most of the remaining energy.

A pick c removes the direction K[:, c] / sqrt(K[c, c] + ridge) from the residual kernel K, as one
step of a Cholesky factorisation does. The ridge keeps that defined beyond the rank. Many cells
(classes, or parts of a large class) advance together as a batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_OWN_SHARE = 0.5  # of what a pick explains of itself: 0 passes over lone samples, 1 chases them
_RIDGE = 0.1  # of what is left to explain, so that early picks do not chase small differences
_REWEIGHTINGS = 6  # how often, at least, weight moves to the samples that are least explained


class Cells(NamedTuple):
    """A batch of cells, padded to one size with samples of weight and trust 0."""

    kernel: Tensor  # (b, c, c); it is overwritten
    weights: Tensor  # (b, c) how much each sample needs explaining
    trust: Tensor  # (b, c) what a candidate's gain is multiplied by
    ridge: Tensor  # (b, c) at least
    urgency: Tensor  # (b, c) above 0 for samples that must be picked, highest first


class Picks(NamedTuple):
    """Each cell's picks in order, (b, steps). Once a cell runs out, the gain is -inf."""

    places: Tensor
    gains: Tensor  # what the choice was made on; never rising
    energies: Tensor  # the weighted energy that each pick explained


def pick_greedily(cells: Cells, steps: int, curiosity: float) -> Picks:
    """Make `steps` picks in every cell.

    A sample's weight is multiplied by what is left of it, to the power `curiosity`.
    """
    K, base, trust, least_ridge, urgency = cells
    b, c = base.shape
    batch = torch.arange(b, device=K.device)
    # Gains are far below this, so urgent samples come first, in order, and padding never comes.
    bonus = torch.where(urgency > 0, urgency * 1e12, (trust > 0).to(K.dtype).log_())
    shares = base / base.sum(1, keepdim=True).clamp(min=1e-9)
    period = max(1, min(32, -(-steps // _REWEIGHTINGS)))
    factor = K.new_empty(b, period, c)
    places, gains, energies = [], [], []
    for step in range(steps):
        done = step % period
        if not done:
            # Folding the recent picks into K bounds the cost of a step, and rounding with it.
            if step:
                K.baddbmm_(factor.mT, factor, alpha=-1)
            variance = K.diagonal(dim1=1, dim2=2).clamp(min=0)
            weights = base * variance**curiosity
            energy = torch.cat([weights[:, None] @ part.square() for part in K.split(256, 2)], 2)[
                :, 0
            ]
        left = (variance * shares).sum(1, keepdim=True)
        ridge = torch.maximum(least_ridge, _RIDGE * left)
        others = torch.addcmul(energy, weights, variance.square(), value=_OWN_SHARE - 1).clamp_(
            min=0
        )
        gain, place = torch.addcdiv(bonus, others.mul_(trust), variance + ridge).max(1)
        bonus[batch, place] = -torch.inf

        recent = factor[:, :done]
        column = torch.baddbmm(
            K[batch, place, None], recent[batch, :, place][:, None], recent, alpha=-1
        )
        column *= (variance + ridge)[batch, place].rsqrt_()[:, None, None]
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
