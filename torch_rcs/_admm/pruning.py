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

from torch_rcs._admm.batch import Batch, scaled_batch
from torch_rcs._admm.given import Terms, columns_of
from torch_rcs._admm.prox import masked, masked_mean, or_one, safe_norm, take
from torch_rcs._devices import portable
from torch_rcs._devices.portable import quantiles, solve_definite, widest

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
_CLIP = 3.0  # mean magnitudes: lower resists more spikes, and takes more detail for them
_STEPS = 4  # of clipping; each takes a spike's pull down by a factor of about its share
# With no more features than these primes, a column is a position, and must not be rescaled.
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47)
_FREQUENCIES = 128  # that describe a position: more are truer, and cost in proportion
_FARTHEST = 1e6  # median deviations; squares stay in range with nothing further out
_PROBES = 64  # columns on which the radius of one pick's share is measured
_WIDTH = 1.0  # the Gaussian's variance, in those squared: less favours dense regions
_COMMON = 1.0  # the longest that the mean column stays, in spreads; more would hide the rest
_WITNESSES = 3  # neighbours that give a column its support
_FULL_SUPPORT = 10  # one in so many columns keeps its whole length
_CHANCE = 0.9  # of sqrt(2 log m / N1), the highest cosine that noise has with one of m atoms
_LEAST_SUPPORT = 0.01  # so that a column with no neighbour can still be told from an empty one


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


def budgeted_batch(D: Tensor, terms: Terms, k: int, *program: Any) -> tuple[Batch, PickProblem]:
    """As `scaled_batch`, on columns that are free of the data's scale and offset.

    In the program a long column is a cheap atom and a costly residual. So each column is brought to
    one length, and then shortened if few others resemble it.
    """
    every = torch.arange(D.shape[-1], device=D.device) if terms.atoms is None else terms.atoms
    every = every.expand(*D.shape[:-2], -1)
    Z, targets, sizes, cosines = _standardised(D, every, terms, k)
    every = every.clamp(0, D.shape[-1] - 1)  # `columns_of` has refused any other, or made NaN
    root = Z.shape[-2] ** 0.5  # so that the entries, which `gamma` and `mu` refer to, are near 1
    batch = scaled_batch(Z * root, terms, *program)
    damage = (Z.nan_to_num() - targets).square().sum(-2)
    return batch, PickProblem(
        k, every, targets, damage, sizes, cosines, batch.problem.weights, terms.live
    )


def _standardised(D: Tensor, atoms: Tensor, terms: Terms, k: int) -> tuple[Tensor, ...]:
    """The columns with NaN kept; with spikes clipped and NaN as 0; their sizes; their cosines."""
    narrow, real = D.shape[-2] <= len(_PRIMES), terms.real
    if real is None:
        real = torch.ones_like(D[..., :1, :], dtype=torch.bool)
    else:
        D = D.where(real, torch.nan)
    D = _waves(D, real, k).where(real, torch.nan) if narrow else D
    missing = D.isnan()
    D, seen = D.masked_fill(missing, 0), (~missing).to(D.dtype)
    peaks = D.detach().abs().amax(-2, keepdim=True)  # divided out, so that no sum overflows
    highest = or_one(peaks.amax(-1, keepdim=True))
    peaks = peaks.where(peaks > 0, highest)
    Z, sizes = _scaled(D / peaks, seen)

    tame = Z.clamp(-_CLIP, _CLIP)
    common = tame.sum(-1, keepdim=True) / seen.sum(-1, keepdim=True).clamp(min=1) * seen
    length, spread = (
        safe_norm(part.flatten(-2), -1)[..., None] for part in (common, tame - common)
    )
    excess = (1 - _COMMON * spread / or_one(length)).clamp(min=0) * (spread > 0)
    Z, second = _scaled(Z - excess * common, seen)

    tame = Z.clamp(-_CLIP, _CLIP)
    lengths = or_one(safe_norm(tame, -2))
    unit, live = tame / lengths, terms.live
    cosines = masked(columns_of(unit, atoms).mT, live) @ unit
    factors = _support(cosines, unit.shape[-2], atoms, live, real) / lengths
    sizes = torch.ones_like(sizes) if narrow else peaks / highest * sizes * second
    return (Z * factors).masked_fill(missing, torch.nan), tame * factors, sizes / factors, cosines


def _scaled(D: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Centre and scale each column by its clipped mean and magnitude; also return the latter."""
    counts = seen.sum(-2, keepdim=True).clamp(min=1)
    centre = D.sum(-2, keepdim=True) / counts
    kept = (D - centre) * seen
    # Deviations within rounding of the centre are no signal.
    least = torch.finfo(D.dtype).eps * centre.detach().abs()
    for _ in range(_STEPS):
        bound = _CLIP * kept.abs().sum(-2, keepdim=True) / counts
        kept = ((D - centre) * seen).clamp(-bound, bound)
        centre = centre + kept.sum(-2, keepdim=True) / counts
    size = kept.abs().sum(-2, keepdim=True) / counts
    live = size > least + torch.finfo(D.dtype).tiny ** 0.5
    size = torch.where(live, size, 1)
    return (D - centre) * (seen * (live / size)), size


def _waves(D: Tensor, real: Tensor, k: int) -> Tensor:
    """Positions as Fourier features, whose inner products are a Gaussian of the distance."""
    Z = D - quantiles(D.detach().movedim(-1, 0), 0.5)[0][..., None]
    Z = torch.where(Z.isnan(), 0, Z)
    deviations = Z.detach().abs().flatten(-2).movedim(-1, 0)
    unit = quantiles(deviations.where(deviations > 0, torch.nan), 0.5)[0][..., None, None]
    Z = (Z / or_one(unit)).clamp(-_FARTHEST, _FARTHEST)
    width = _WIDTH * or_one(_radius(Z, real, k))
    # Weyl's sequence stands in for random frequencies, so that no generator is needed.
    steps = torch.stack([D.new_full((), prime**0.5) for prime in _PRIMES[: D.shape[-2]]])
    uniform = (torch.arange(1, _FREQUENCIES + 1, device=D.device)[:, None] * steps).frac()
    phases = portable.normal_quantile(uniform) @ Z * width.rsqrt()
    return torch.cat([phases.cos(), phases.sin()], -2)


def _radius(Z: Tensor, real: Tensor, k: int) -> Tensor:
    """(..., 1, 1) the median squared distance within which a column has one pick's share."""
    n, count = Z.shape[-1], real.sum(-1, keepdim=True)
    steps = torch.arange(min(n, 2 * _PROBES), device=Z.device) * (count // _PROBES).clamp(min=1)
    order = (~real).to(torch.uint8).argsort(dim=-1, stable=True)
    probes = take(Z, order.gather(-1, steps.clamp(max=n - 1))[..., 0, :], -1).detach()
    squared = (probes.mT[..., None] - Z[..., None, :, :]).square().sum(-2).where(real, torch.inf)
    nearest = squared.topk(min(n, n // k + _WITNESSES), largest=False).values
    rank = (count // k + _WITNESSES).minimum(count).clamp(min=1) - 1
    radii = take(nearest, rank[..., 0, :], -1).where((steps < count).mT, torch.nan)
    return quantiles(radii.movedim(-2, 0), 0.5)[0][..., None]


def _support(
    cosines: Tensor, features: int, atoms: Tensor, live: Tensor | None, real: Tensor
) -> Tensor:
    """(..., 1, N2) the cosine with the nearest atoms beyond chance, over the best columns'."""
    m, n = cosines.shape[-2:]
    offered = (
        cosines.new_full((), m) if live is None else live.sum(-2, True).clamp(min=1).to(cosines)
    )
    others = cosines.abs().scatter(-1, atoms.clamp(0, n - 1)[..., None], 0.0)
    near = others.mT.contiguous().topk(min(m, _WITNESSES)).values.sum(-1)[..., None, :]
    chance = _CHANCE * (2 * offered.log() / features).sqrt()
    near = near / offered.clamp(max=_WITNESSES) - chance
    best = near.topk(1 + n // _FULL_SUPPORT).values
    full = best.gather(-1, real.sum(-1, keepdim=True) // _FULL_SUPPORT)
    return (near / or_one(full)).clamp(_LEAST_SUPPORT, 1)
