"""How well picks explain the data, with a gradient that says which other picks would do better."""

import torch
from torch import Tensor

from torch_rcs._admm.prox import masked, or_one, take
from torch_rcs._admm.pruning import RIDGE, TEMPERATURE, ActiveAtoms, PickProblem
from torch_rcs._devices.portable import solve_definite

# The power of both the merits and the gains. Lower lets hopeless atoms pull the weights off.
_SHARPNESS = 10.0


def unexplained(budget: PickProblem, active: ActiveAtoms) -> Tensor:
    """(...,) the share of the other columns' energy that a ridge regression on the picks leaves.

    No small change of a weight alters a pick. So the gradient also holds that of a cross-entropy,
    which moves the odds of each choice towards the atoms that would do best in that pick's place.
    """
    k, atoms, targets = budget.k, budget.atoms, budget.targets
    live = None if active.live is None else active.live[..., :k, :].mT
    picks = masked(take(targets, active.columns[..., :k], -1), live)
    identity = torch.eye(k, dtype=picks.dtype, device=picks.device)
    gram = picks.mT @ picks + RIDGE * identity
    precision = solve_definite(gram, identity.expand_as(gram))
    fits = precision @ picks.mT
    left = targets - picks @ (fits @ targets)
    spared = torch.ones_like(picks[..., :1, :])
    others = torch.ones_like(targets[..., :1, :])
    others = others.scatter(-1, active.columns[..., None, :k], 1 - masked(spared, live))
    others = masked(others, budget.weights)[..., 0, :]
    total = or_one((targets.square().sum(-2) * others).sum(-1))
    share = ((left * targets).sum(-2) * others).sum(-1) / total
    if not active.odds.requires_grad:
        return share

    # The gain of every atom i, once pick t has left: (..., k, m).
    picks, fits, left, targets = (part.detach() for part in (picks, fits, left, targets))
    X = take(targets, atoms, -1)
    if budget.weights is not None:
        left, targets = (part * budget.weights.detach().sqrt() for part in (left, targets))
    pivots = precision.detach().diagonal(dim1=-2, dim2=-1)[..., None]
    slopes, cross, lost = fits @ X, X.mT @ left, fits @ targets / pivots
    variances = ((X - picks @ slopes) * X).sum(-2, True) + RIDGE + slopes.square() / pivots
    energies = cross.square().sum(-1)[..., None, :] + slopes * (
        2 * lost @ cross.mT + slopes * lost.square().sum(-1, True)
    )
    own = cross.gather(-1, atoms[..., None]).mT + slopes * take(lost, atoms, -1)
    gains = ((energies - own.square()) / variances)[..., : active.odds.shape[-2], :]
    wanted, given = (
        (power * values.clamp(min=torch.finfo(values.dtype).tiny).log())
        .masked_fill(active.odds == 0, torch.finfo(values.dtype).min / 2)
        .log_softmax(-1)
        for values, power in ((gains, _SHARPNESS), (active.odds, _SHARPNESS * TEMPERATURE))
    )
    made = None if live is None else live.mT[..., : given.shape[-2], :]
    mismatch = -masked(wanted.exp() * given, made).sum((-2, -1)) / total.detach()
    return share + (mismatch - mismatch.detach())
