"""A budget for the program: between layers, the best atoms are settled and the worst dropped.

    merit = log(gain) + weight * log(row norm) - log(the atom's gamma)

The *row norm* is the program's word on how much an atom is needed in the end, so it weighs most
in what is dropped. The *gain* is the energy that the atom would explain, in a ridge regression,
beyond the atoms already settled. It keeps look-alikes apart, so it weighs most in what is settled.
An atom earns nothing for its own column. In the drop, its merit is also multiplied by the share of
it that no better atom duplicates, or a small group would go whole. All counts depend on shapes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._admm.prox import or_one, safe_norm, take

RIDGE = 0.2  # of the energy of a well-supported atom: higher makes picks typical, lower diverse
_DAMAGE = 0.25  # of the energy clipped off an atom joins its ridge; more prefers clean to typical
_FOCUS = 2  # a column weighs its distance from the picks to this power, for small groups' sake
_LEAST_DISTANCE = 0.01  # so that the gain still orders the atoms when all are alike
_SETTLE, _DROP = 0.15, 0.5  # the weights of the row norm in the two decisions
_IDLE = 0.1  # of the mean row norm; added to each, so that the gain orders the idle atoms
_THINNING = 0.5  # rivals per open pick fall to (m / k) ** (1 - this): higher is faster and worse
TEMPERATURE = 0.5  # of the choice that gradients see; lower keeps them to the closest rivals
_NEVER = 1e4  # far beyond any merit


class Budget(NamedTuple):
    """What stays fixed while k picks are made."""

    k: int
    atoms: Tensor  # (..., m) the columns that the call began with
    targets: Tensor  # (..., N1, N2) the data with spikes clipped, in columns no longer than 1
    damage: Tensor  # (..., N2) the energy that was clipped
    sizes: Tensor  # (..., 1, N2) up to an offset, a column of D over its standardised one


class Contest(NamedTuple):
    """The atoms still held: the settled ones in order, then the others by merit."""

    places: Tensor  # (..., m) among the atoms that the call began with
    columns: Tensor  # (..., m) of D
    handicap: Tensor  # (..., m) _NEVER for an atom that repeats another, else 0
    cross: Tensor  # (..., m, N2) what the settled atoms leave of each atom, times the targets
    distances: Tensor  # (..., 1, N2) 1 - each column's highest cosine with a settled atom
    odds: Tensor  # (..., settled, first m) the softmax over the atoms at each choice


def open_contest(budget: Budget, distinct: bool) -> Contest:
    """Start from all the atoms, which are known to be `distinct` or may repeat."""
    columns, targets = budget.atoms, budget.targets
    X = take(targets, columns, -1)
    handicap = torch.zeros_like(X[..., 0, :])
    if not distinct:
        repeats = (columns[..., None] == columns[..., None, :]).tril(-1).any(-1)
        handicap = handicap + _NEVER * repeats
    places = torch.arange(X.shape[-1], device=X.device).expand_as(columns)
    distances = torch.ones_like(budget.sizes)
    return Contest(places, columns, handicap, X.mT @ targets, distances, X[..., :0, :])


def quota(done: int, rounds: int, m: int, k: int) -> tuple[int, int]:
    """How many of m atoms are settled, and how many held, after `done` of the `rounds`."""
    settled = -(-k * done // rounds)
    return settled, settled + int((k - settled) * (m / k) ** (1 - _THINNING * done / rounds))


def prune(
    contest: Contest, budget: Budget, B: Tensor, prices: Tensor, settled: int, held: int
) -> tuple[Contest, Tensor]:
    """Settle and drop atoms until the counts are met. Also returns the rows of B that stay.

    `prices` (..., m or 1) is the layer's gamma over that of the stated program.
    """
    places, columns, handicap, cross, distances, odds = contest
    m, before = B.shape[-2], odds.shape[-2]
    use = safe_norm(B.scatter(-1, columns[..., None], 0.0), -1)[..., 0]
    use = (use / or_one(use.mean(-1, True)) + _IDLE).log()
    prior = _SETTLE * use - prices.log() - handicap
    ridge = RIDGE * prices.mean(-1, True) + _DAMAGE * budget.damage.gather(-1, columns)
    lengths = or_one(safe_norm(budget.targets, -2))

    position = torch.arange(m, device=B.device)
    turn = torch.where(position < before, position, m).expand_as(places)
    chances = []
    for count in range(before, settled + 1):
        own = cross.gather(-1, columns[..., None])[..., 0]
        noisy = own.clamp(min=0) + ridge
        weights = distances.clamp(min=_LEAST_DISTANCE) ** _FOCUS
        energy = weights @ cross.square().mT - take(weights, columns, -1) * own[..., None, :] ** 2
        gain = energy[..., 0, :].clamp(min=0) / noisy
        merit = (gain + torch.finfo(B.dtype).eps ** 2).log() + prior
        merit = merit.masked_fill(turn < m, -2 * _NEVER)
        if count == settled:
            break
        best = merit.argmax(-1, keepdim=True)
        turn = turn.scatter(-1, best, count)
        chances.append((merit / TEMPERATURE).softmax(-1)[..., None, :])
        # One step of a Cholesky factorisation, with the chosen atom as its pivot.
        row = take(cross, best, -2) * noisy.gather(-1, best)[..., None].rsqrt()
        cross = torch.addcmul(cross, take(row, columns, -1).mT, row, value=-1)
        column = columns.gather(-1, best)
        pick = take(budget.targets, column, -1) / take(lengths, column, -1)
        distances = distances.minimum(1 - pick.mT @ budget.targets / lengths)

    if chances:
        new = torch.cat(chances, -2)
        blank = new.new_zeros(*new.shape[:-1], odds.shape[-1])
        odds = torch.cat([odds, blank.scatter(-1, places[..., None, :].expand_as(new), new)], -2)
    if held > settled:  # ranks alone are taken from here on
        likeness = _likeness(take(cross.detach(), columns, -1), merit)
        merit = merit + (_DROP - _SETTLE) * use + (1 - likeness).clamp(min=_LEAST_DISTANCE).log()
    order = merit.argsort(dim=-1, descending=True, stable=True)
    kept = order.gather(-1, turn.gather(-1, order).argsort(dim=-1, stable=True))[..., :held]
    fields = (field.gather(-1, kept) for field in (places, columns, handicap))
    return Contest._make([*fields, take(cross, kept, -2), distances, odds]), kept


def _likeness(gram: Tensor, merit: Tensor) -> Tensor:
    """Each atom's highest squared cosine with an atom of more merit."""
    inverse = 1 / gram.diagonal(dim1=-2, dim2=-1).clamp(min=torch.finfo(gram.dtype).eps)
    better = merit[..., None] > merit[..., None, :]
    return (gram.square() * inverse[..., None] * better).amax(-2) * inverse
