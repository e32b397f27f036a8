"""Learn the column and row spaces of a large matrix from sketches of it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._devices import portable
from torch_rcs._rpca.factors import Factors
from torch_rcs._rpca.rank import completed, searched, unexplained
from torch_rcs._rpca.regression import WIDE, whitening
from torch_rcs._sampling.drivers import LazyMatrix, top_up
from torch_rcs._sampling.rounds import RoundSettings, Sampler, spread

_PER_DIRECTION = 5  # columns or rows; with fewer, corruption outvotes the truth too often
_LOST_FOR_FREE = 0.04  # share of corrupted and missing entries which that many withstand
_PER_LOST = 12  # beyond it, 10% more of them add 120% to the sketch
_LEAST_COLUMNS = 50
_LEAST_ROWS = 150
_LAST_GUESS = 100  # of an unknown rank; beyond it, doubling needs a better reason than a poor fit
_POOR = 0.1  # typical residual over typical entry at which a larger sketch is tried
_SOLVER_ITERATIONS = 10  # Algorithm 2 only seeds the search, so a rough solve will do
_CYCLES = 3
Spare = tuple[Tensor, Tensor]  # all rows and all columns, in a random order


class Sketches(NamedTuple):
    """Sampled indices, the fit to the sampled columns, and all columns' coefficients for it."""

    columns: Tensor
    rows: Tensor
    fit: Factors
    V: Tensor


@torch.no_grad()
def learn(matrix: LazyMatrix, rank: int | None, spare: Spare, refine: bool) -> Sketches:
    """Decompose sampled rows, then the columns that they single out, until no direction is new."""
    rows, across = _first_fit(matrix, rank, spare)
    width = across.rows.width
    for _ in range(_CYCLES):
        columns = picked_columns(across, spare, refine)
        V = across.columns.factor
        down = Factors.of(matrix.read(1, columns)[None], width).regressed(V[:, columns])
        down = completed(down.remeasured().settled().T, rank, everywhere=False)
        if down.ranks <= across.ranks:
            break
        rows = picked_rows(down, spare)
        across = Factors.of(matrix.read(0, rows)[None], width).regressed(down.rows.factor[:, rows])
        across = completed(across.remeasured().settled(), rank, everywhere=False)
    whitened = V @ whitening(V[:, columns])
    return Sketches(columns, rows, down, whitened @ (whitened[:, columns].mT @ down.columns.factor))


def _first_fit(matrix: LazyMatrix, rank: int | None, spare: Spare) -> tuple[Tensor, Factors]:
    """Sampled rows and their fit. They double while too few for the rank that they show."""
    guess, before = rank or _LEAST_ROWS // _PER_DIRECTION, 0
    while True:
        size = max(_PER_DIRECTION * guess, _LEAST_ROWS)
        rows = _informative(matrix, guess, spare, size)
        fit = _fit_rows(matrix.read(0, rows)[None], spare[1][:size].to(rows.device), rank)
        found = int(fit.ranks)
        poor = fit.unexplained_share() > _POOR and before < found and guess < _LAST_GUESS
        if rank or size >= min(matrix.shape) or not (poor or found > size / _PER_DIRECTION):
            return rows, fit
        guess, before = 2 * guess, found


def _fit_rows(sketch: Tensor, columns: Tensor, rank: int | None) -> Factors:
    """Fit some `columns`, regress all on that fit, and add unexplained ones while it grows."""
    part, known = searched(sketch[..., columns], rank), -1
    fit = Factors.of(sketch, part.rows.width)
    while True:
        if part.ranks > known:
            fit, known = fit.regressed(part.rows.factor), int(part.ranks)
            new = unexplained(fit)[0].index_fill(0, columns, False).nonzero()[:, 0]
        if not len(new) or known == rank or part.rows.width == WIDE:
            return fit._replace(rows=fit.rows._replace(levels=part.rows.levels))
        columns, new = torch.cat([columns, new[:: -(-len(new) // len(columns))]]), new[:0]
        V = fit.columns.factor[:, columns]
        part = Factors.of(sketch[..., columns], fit.rows.width).holding(fit.rows.factor, V)
        part = completed(part.remeasured(), rank, everywhere=False)


def _informative(matrix: LazyMatrix, rank: int, spare: Spare, size: int) -> Tensor:
    """`size` rows: those of one cycle of Algorithm 2, and random ones to fill up."""
    spare_rows, spare_columns = spare
    options = RoundSettings(rank, c1=2, c2=1, max_iterations=_SOLVER_ITERATIONS)
    sketch = matrix.read(0, spare_rows[: options.first_rows])
    columns = Sampler(options, spare_columns[:rank]).advance(sketch)
    columns = top_up(columns, spare_columns, size)
    rows = Sampler(options, spare_rows[:rank]).advance(matrix.read(1, columns))
    return top_up(rows, spare_rows, size)


def picked_columns(fit: Factors, spare: Spare, refine: bool) -> Tensor:
    """Twice as many if all the data follows, since a closer basis spares passes over it."""
    return _balanced(fit, spare[1], _LEAST_COLUMNS, _PER_DIRECTION * (1 + refine))


def picked_rows(fit: Factors, spare: Spare) -> Tensor:
    return _balanced(fit.T, spare[0], _LEAST_ROWS, _PER_DIRECTION)


def _balanced(fit: Factors, spare: Tensor, least: int, per_direction: int) -> Tensor:
    """Columns of one fitted matrix that give each direction several, and leave out outliers."""
    inliers, rank = ~fit.columns.outlying()[0], int(fit.ranks)
    lost = 1 - float(fit.trusted().mean())
    count = max(per_direction * rank, least)
    count = round(count * (1 + _PER_LOST * max(0.0, lost - _LOST_FOR_FREE)))
    spare = spare.to(inliers.device)
    spare = spare[inliers[spare, 0]]
    if count >= len(spare) or not rank:
        return spare[:count]
    weights = portable.qr(fit.columns.factor[0, :, :rank] * inliers)[0] * inliers
    # Chance decides between columns of similar weight, as the heaviest resemble each other.
    weights[spare] *= torch.linspace(1, 0.5, len(spare), device=spare.device)[:, None]
    return top_up(spread(weights, per_direction * rank, rank), spare, count)
