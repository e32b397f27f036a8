"""Cells small enough for a kernel matrix, the kernel, and a user's solver on each cell.

A wide Gaussian is close to the linear kernel, under which picks span the data, but keeps
curvature, under which they also spread over it. Samples on subspaces through the origin get the
linear kernel itself.
"""

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_rcs._curation.budget.trust import Candidates, Vectors
from torch_rcs._curation.neighbours import members_of, nearest, split_into_cells, squared_norms
from torch_rcs._curation.pool import LARGE_SAMPLE, SMALL_SAMPLE, Rng
from torch_rcs._curation.represent import Encoder
from torch_rcs._curation.screen.outliers import WITNESSES
from torch_rcs._devices import portable
from torch_rcs._messages.checks import index_tensor
from torch_rcs._storage.blocks import Sizes

_WIDTH = 5.0  # times the spacing: narrower favours dense regions, wider favours extremes
_RIDGE = 0.2  # times the spacing, in the kernel's units: higher makes picks typical, not diverse
_LEAST_RIDGE = 1e-3  # float32 resolves no smaller residual over many picks
_FARTHEST = 43  # halvings; beyond them, the square of the kernel would be denormal, which is slow
_WORK = 2e9  # picks times squared cell size: larger cells choose a little better, and cost more
_PER_PICK = (12, 36)  # candidates for each pick: the fewest in one cell, the most in several
_OVERRUN = 1.8  # a part makes so many times its even share of picks
_TRUSTED = 0.5  # of a cell's mean trust: a solver without prices sees no sample below this
_COORDINATES = 256  # that stand for the kernel: more are truer, and cost in proportion
_RESOLVED = 1e-6  # of the largest eigenvalue: float32 knows nothing of a smaller one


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


class Cell(NamedTuple):
    """Rows of the pool, from one stratum, that compete for picks."""

    rows: Tensor
    steps: int  # picks to make; the gains of all its cells decide which a stratum keeps
    spacing: Tensor
    is_whole: bool  # its stratum has no other cell


def make_cells(
    pool: Candidates, quotas: Tensor, kernel: Kernel, overrun: bool, rng: Rng
) -> list[Cell]:
    """The cells, largest first. Where a stratum is thinned, `pool.weights` grows to make up.

    With `overrun`, the cells of a stratum make more picks than it keeps.
    """
    most = int(min(max((_WORK / int(quotas.sum())) ** 0.5, Sizes.KERNEL[0]), Sizes.KERNEL[1]))
    active = ((pool.weights > 0) | (pool.forced > 0)).nonzero()[:, 0]
    cells, signless = [], kernel.signless
    strata = members_of(pool.strata[active], len(quotas))
    for members, quota in zip(strata, quotas.tolist(), strict=True):
        if not quota or not len(members):
            continue
        # A small quota is spent in one cell, where every pick knows of all the others.
        whole = len(members) <= most or _PER_PICK[0] * quota <= most
        kept = _thin(pool, active[members], most if whole else _PER_PICK[1] * quota, signless, rng)
        spacing = kernel.spacing(pool.features, kept, quota)
        parts = [kept] if whole else split_into_cells(pool.features, kept, most // 2, signless)
        for rows in parts:
            steps = quota
            if len(parts) > 1:
                share = quota * len(rows) / len(kept)
                steps = math.ceil(share * (_OVERRUN if overrun else 1))
                steps += int((pool.forced[rows] > 0).sum())
            cells.append(Cell(rows, min(steps, len(rows)), spacing, len(parts) == 1))
    return sorted(cells, key=lambda cell: -len(cell.rows))


def _thin(pool: Candidates, members: Tensor, most: int, signless: bool, rng: Rng) -> Tensor:
    """Keep `most` of a stratum by priority sampling, which favours its unusual samples."""
    if len(members) <= most:
        return members
    features, protected = pool.features.index_select(0, members), pool.protected[members]
    probes = features[rng.subset(len(members), SMALL_SAMPLE)]
    novelty = nearest(features, probes, WITNESSES, signless)[0][:, -1]
    appeal = 1 + novelty / novelty.mean().clamp(min=torch.finfo(novelty.dtype).tiny)
    # A member stays if its appeal, over a uniform draw, is among the highest.
    priority = appeal * len(members) / (1 + rng.order(len(members)))
    threshold = priority.topk(most + 1).values[-1]
    pool.weights[members] *= (threshold / appeal).clamp_(min=1).masked_fill_(protected, 1)
    return members[(priority > threshold) | protected]


def restrict_trust(
    solver: Callable[..., Any],
    vectors: Vectors,
    kernel: Kernel,
    pool: Candidates,
    cells: list[Cell],
    rng: Rng,
) -> Candidates:
    """Trust the solver's picks alone, so that the greedy search has only to put them in order.

    A solver that takes prices gets the problem of that search: the samples in its kernel's space,
    their trust and their weights. Any other gets the trusted samples as they are.
    """
    names, function = set[str](), solver.forward if isinstance(solver, nn.Module) else solver
    with suppress(ValueError):  # compiled code states no parameters
        names = set(inspect.signature(function).parameters)
    # Principal coordinates put most of a sample in a few entries, which would pass for spikes.
    width = vectors(pool.strata.new_zeros(1)).shape[1]
    rotation = portable.qr(rng.normal(width, width))[0]
    picked = torch.zeros_like(pool.trust)
    for cell in cells:
        trust, order = pool.trust[cell.rows].sort(descending=True, stable=True)
        k = min(cell.steps, int((trust > 0).sum()))
        least = 0 if "prices" in names else _TRUSTED * trust.mean()
        rows = cell.rows[order[: max(k, int((trust > least).sum()))]].sort().values
        if k < len(rows) and "prices" in names:
            D, terms = _priced(kernel, pool, cell._replace(rows=rows), rng)
            rows = rows[_ask(solver, D, k, {name: terms[name] for name in terms.keys() & names})]
        elif k < len(rows):
            rows = rows[_ask(solver, (vectors(rows) @ rotation).T, k, {})]
        picked.index_fill_(0, rows, 1)
    return pool._replace(trust=picked)


def _priced(
    kernel: Kernel, pool: Candidates, cell: Cell, rng: Rng
) -> tuple[Tensor, dict[str, Tensor]]:
    """Columns whose inner products are the cell's kernel, by Nystrom's method, and their terms."""
    rows = cell.rows
    (K,), (ridge,) = kernel.matrices(pool.features[rows][None], cell.spacing[None])
    probes = rng.normal(_COORDINATES, len(rows))
    sketch = probes @ K
    values, axes = portable.eigh(sketch @ probes.T)
    roots = values.clamp(min=_RESOLVED * values[-1]).rsqrt() * (values > _RESOLVED * values[-1])
    # In the search, damage adds to the ridge, and so divides the gain of all but the first picks.
    prices = (1 + pool.damage[rows] / ridge) / pool.trust[rows]
    weights = pool.weights[rows].clamp(min=torch.finfo(K.dtype).eps)  # 0 would be padding
    return (axes * roots) @ axes.T @ sketch, {"prices": prices / prices.min(), "weights": weights}


def _ask(solver: Callable[..., Any], D: Tensor, k: int, terms: dict[str, Tensor]) -> Tensor:
    answer = solver(D, k=k, **terms)
    places = index_tensor("the solver's columns", getattr(answer, "columns", answer), D.shape[1])
    if len(places) != k:
        raise ValueError(
            f"solver(D, k={k}) must return {k} distinct column indices, or an object that has "
            f"them as .columns; got {len(places)}"
        )
    return places.to(D.device)
