"""A budget for the program: between layers, the best atoms are settled and the worst dropped.

    merit = log(gain) + weight * log(row norm) - log(the atom's gamma, with its price)

The *row norm* is the program's word on how much an atom is needed in the end, so it weighs most
in what is dropped. The *gain* is the energy that the atom would explain, in a ridge regression,
beyond the atoms already settled. It keeps look-alikes apart, so it weighs most in what is settled.
An atom earns nothing for its own column. In the drop, its merit is also multiplied by the share of
it that no better atom duplicates, or a small group would go whole. All shapes are fixed
beforehand: a padded matrix holds fewer atoms than the others, and dead ones fill its places.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rcs._admm.prox import masked, masked_mean, or_one, safe_norm, take
from torch_rcs._devices.portable import solve_definite, widest

RIDGE = 0.2  # of the energy of a well-supported atom: higher makes picks typical, lower diverse
_DAMAGE = 0.25  # of the energy clipped off an atom joins its ridge; more prefers clean to typical
_FOCUS = 2  # a column weighs its distance from the picks to this power, for small groups' sake
_LEAST_DISTANCE = 0.01  # so that the gain still orders the atoms when all are alike
_SETTLE, _DROP = 0.15, 0.5  # the weights of the row norm in the two decisions
_IDLE = 0.1  # of the mean row norm; added to each, so that the gain orders the idle atoms
_THINNING = 0.5  # rivals per open pick fall to (m / k) ** (1 - this): higher is faster and worse
TEMPERATURE = 0.5  # of the choice that gradients see; lower keeps them to the closest rivals
_NEVER = 1e4  # far beyond any merit
# The power of both the merits and the gains. Lower lets hopeless atoms pull the weights off.
_SHARPNESS = 10.0


class PickProblem(NamedTuple):
    """What stays fixed while k picks are made."""

    k: int
    atoms: Tensor  # (..., m) the columns that the call began with
    targets: Tensor  # (..., N1, N2) the data with spikes clipped, in columns no longer than 1
    damage: Tensor  # (..., N2) the energy that was clipped
    sizes: Tensor  # (..., 1, N2) up to an offset, a column of D over its standardised one
    cosines: Tensor  # (..., m, N2) between the atoms and the targets
    weights: Tensor | None  # (..., 1, N2) with a mean of 1
    live: Tensor | None  # (..., m, 1) False for an atom that may not be picked


class ActiveAtoms(NamedTuple):
    """The atoms still held: the settled ones in order, then the others by merit."""

    places: Tensor  # (..., m) among the atoms that the call began with
    columns: Tensor  # (..., m) of D
    handicap: Tensor  # (..., m) the log of the atom's price, plus _NEVER if it repeats another
    cross: Tensor  # (..., m, N2) what the settled atoms leave of each atom, times the targets
    distances: Tensor  # (..., 1, N2) 1 - each column's highest cosine with a settled atom
    odds: Tensor  # (..., settled, first m) the softmax over the atoms at each choice
    live: Tensor | None  # (..., m, 1) False for an atom that only fills its place


def all_atoms(budget: PickProblem, prices: Tensor | None, distinct: bool) -> ActiveAtoms:
    """Start from all the atoms, which are known to be `distinct` or may repeat."""
    columns, targets = budget.atoms, budget.targets
    lengths = safe_norm(targets, -2)
    cross = budget.cosines * take(lengths, columns, -1).mT * lengths
    handicap = torch.zeros_like(cross[..., 0]) if prices is None else prices[..., 0].log()
    if not distinct:
        repeats = (columns[..., None] == columns[..., None, :]).tril(-1).any(-1)
        handicap = handicap + _NEVER * repeats
    places = torch.arange(cross.shape[-2], device=cross.device).expand_as(columns)
    distances = torch.ones_like(budget.sizes)
    odds = cross.mT[..., :0, :]
    return ActiveAtoms(places, columns, handicap, cross, distances, odds, budget.live)


def prune(
    active: ActiveAtoms, budget: PickProblem, B: Tensor, markups: Tensor, done: int, rounds: int
) -> tuple[ActiveAtoms, Tensor]:
    """Settle and drop the atoms that are due after `done` of the `rounds`.

    Also returns the rows of B that stay. `markups` (..., m or 1) is the layer's gamma over that of
    the stated program.
    """
    places, columns, handicap, cross, distances, odds, live = active
    m, before, settled = B.shape[-2], odds.shape[-2], -(-budget.k * done // rounds)
    held = settled + int(_rivals(budget.atoms.shape[-1], budget.k, settled, done / rounds))
    alive = None if live is None else live[..., 0]
    use = safe_norm(B.scatter(-1, columns[..., None], 0.0), -1)[..., 0]
    use = (use / or_one(masked_mean(use, alive, -1)) + _IDLE).log()
    prior = _SETTLE * use - markups.log() - handicap
    ridge = RIDGE * masked_mean(markups, alive, -1) + _DAMAGE * budget.damage.gather(-1, columns)

    position = torch.arange(m, device=B.device)
    turn = torch.where(position < before, position, m).expand_as(places)
    chances = []
    for count in range(before, settled + 1):
        own = cross.gather(-1, columns[..., None])[..., 0]
        noisy = own.clamp(min=0) + ridge
        weights = masked(distances.clamp(min=_LEAST_DISTANCE) ** _FOCUS, budget.weights)
        energy = weights @ (cross * cross).mT - take(weights, columns, -1) * own[..., None, :] ** 2
        gain = energy[..., 0, :].clamp(min=0) / noisy
        merit = (gain + torch.finfo(B.dtype).eps ** 2).log() + prior
        merit = merit if alive is None else merit.masked_fill(~alive, -2 * _NEVER)
        merit = merit.masked_fill(turn < m, -3 * _NEVER)
        if count == settled:
            break
        best = merit.argmax(-1, keepdim=True)
        turn = turn.scatter(-1, best, count)
        chances.append((merit / TEMPERATURE).softmax(-1)[..., None, :])
        # One step of a Cholesky factorisation, with the chosen atom as its pivot.
        row = take(cross, best, -2) * noisy.gather(-1, best)[..., None].rsqrt()
        cross = torch.addcmul(cross, take(row, columns, -1).mT, row, value=-1)
        distances = distances.minimum(1 - take(budget.cosines, places.gather(-1, best), -2))

    if chances:
        new = torch.cat(chances, -2)
        blank = new.new_zeros(*new.shape[:-1], odds.shape[-1])
        odds = torch.cat([odds, blank.scatter(-1, places[..., None, :].expand_as(new), new)], -2)
    if held > settled:  # ranks alone are taken from here on
        likeness = _likeness(take(cross.detach(), columns, -1), merit.detach())
        merit = merit + (_DROP - _SETTLE) * use + (1 - likeness).clamp(min=_LEAST_DISTANCE).log()
    order = merit.argsort(dim=-1, descending=True, stable=True)
    kept = order.gather(-1, turn.gather(-1, order).argsort(dim=-1, stable=True))[..., :held]
    if live is not None and budget.live is not None:
        offered = budget.live.sum(-2, keepdim=True).to(widest(B.device))
        due = settled + _rivals(offered, budget.k, settled, done / rounds)
        live = take(live, kept, -2) & (position[:held, None] + 1 <= due)
    fields = (field.gather(-1, kept) for field in (places, columns, handicap))
    return ActiveAtoms._make([*fields, take(cross, kept, -2), distances, odds, live]), kept


def _rivals(m: Any, k: int, settled: int, progress: float) -> Any:
    """How many of m atoms still compete for the open picks."""
    return (k - settled) * (m / k) ** (1 - _THINNING * progress)


def _likeness(gram: Tensor, merit: Tensor) -> Tensor:
    """Each atom's highest squared cosine with an atom of more merit."""
    inverse = 1 / gram.diagonal(dim1=-2, dim2=-1).clamp(min=torch.finfo(gram.dtype).eps)
    # +-1 in place of booleans, which a CPU converts slowly.
    better = (merit[..., None, :] - merit[..., None]).sign_()
    return (better * gram).mul_(gram).mul_(inverse[..., None, :]).amax(-1) * inverse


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
