"""Learn the column and row spaces of a matrix from sketches of it."""

from functools import partial
from typing import NamedTuple

from torch import Tensor

from torch_rcs._devices import portable
from torch_rcs._rpca.factors import Factors
from torch_rcs._rpca.growth import complete, drop_noise
from torch_rcs._rpca.pursuit import at_most, directions, prominent, without_sparse
from torch_rcs._sampling.candidates import spread
from torch_rcs._sampling.drivers import shuffled, top_up
from torch_rcs._sampling.matrix import LazyMatrix
from torch_rcs._sampling.rounds import Options, Sampler

_PER_DIRECTION = 5  # columns or rows; with fewer, corruption outvotes the truth too often
_TO_REFINE = 10  # columns, if all the data follows: a closer basis spares passes over it
_LOST_FOR_FREE = 0.04  # share of corrupted and missing entries which that many withstand
_PER_LOST = 12  # beyond it, 10% more of them add 120% to the sketch
_LEAST_COLUMNS = 50
_LEAST_ROWS = 150  # also the least columns that the rank is read from
_FIRST_GUESS = 32  # of an unknown rank; doubled while the sketch is too small for what it shows
_LAST_GUESS = 128  # beyond which doubling needs a better reason than a poor fit
_CROWDED = 0.25  # share of the sketch at which a rank may have been cut short
_POOR = 0.1  # typical residual over typical entry at which a larger sketch is tried
_SOLVER_ITERATIONS = 20  # Algorithm 2 only seeds the search, so a rough solve will do
_FEW = 4  # directions of a background, at most: each one tried costs a fit
_NO_BACKGROUND = 0.5  # share of the typical entry left by a fit, in which nothing stands out
_CYCLES = 3
_ROW_TOL = 3e-3  # the row sketch only has to rank the columns
_COLUMN_TOL = 3e-4


class Sketches(NamedTuple):
    """Sampled indices, and the fit to the transpose of the sampled columns."""

    columns: Tensor
    rows: Tensor
    fit: Factors


def learn(matrix: LazyMatrix, rank: int | None, seed: int, to_refine: bool) -> Sketches:
    """Decompose sampled rows, then the columns that they single out, until no direction is new."""
    spare_rows, spare_columns = shuffled(matrix, seed)
    rank = rank if rank and rank <= min(matrix.shape) else None  # a larger bound says nothing
    most, per_direction = rank or min(matrix.shape), _TO_REFINE if to_refine else _PER_DIRECTION
    fit = _first_fit(matrix, rank, spare_rows, spare_columns)
    for _ in range(_CYCLES):
        columns = _balanced(fit, spare_columns, _LEAST_COLUMNS, per_direction)
        known = fit.rank
        fit = Factors(matrix.read(1, columns), fit.V[columns], _COLUMN_TOL).settle()
        complete(fit, min(most, len(columns) // 2) if known else 0, not rank, transposed=True)
        if rank is None and fit.rank > known:
            drop_noise(fit)
        rows = _balanced(fit, spare_rows, _LEAST_ROWS, _PER_DIRECTION)
        if fit.rank <= known:
            break
        sketches = Sketches(columns, rows, fit)
        fit = Factors(matrix.read(0, rows), fit.V[rows], _ROW_TOL).settle()
        complete(fit, most, not rank)
    else:
        return sketches
    return Sketches(columns, rows, fit)


def _first_fit(
    matrix: LazyMatrix, rank: int | None, spare_rows: Tensor, spare_columns: Tensor
) -> Factors:
    """The fit to a sketch of rows, at the rank that it shows."""
    side = min(matrix.shape)
    most = rank or side
    guess, before = min(rank or _FIRST_GUESS, side), 0
    while True:
        size = max(_PER_DIRECTION * guess, _LEAST_ROWS)
        columns, rows = _informative(matrix, guess, spare_rows, spare_columns, size)
        sketch = matrix.read(0, rows)
        basis = (
            directions(sketch[:, columns], partial(at_most, rank))
            if rank
            else _fewest(sketch[:, columns])
        )
        fit = Factors(sketch, basis, _ROW_TOL).settle()
        if rank is None and fit.rank > 1:
            drop_noise(fit)
        complete(fit, min(most, len(rows) // 2), not rank)
        poor = fit.usual()[1] > _POOR and fit.rank >= 1.25 * before + 1 and guess < _LAST_GUESS
        if rank or size >= side or not (poor or fit.rank > _CROWDED * size):
            return fit
        guess, before = 2 * guess, fit.rank


def _fewest(M: Tensor) -> Tensor:
    """The prominent directions of `M`, or the first few if the others hold only what is sparse."""
    basis = directions(M, prominent)
    for rank in range(1, min(basis.shape[1], _FEW + 1)):
        fit = Factors(M, basis[:, :rank], _ROW_TOL).settle()
        if (fit.columns.levels / fit.columns.sizes).median() > _NO_BACKGROUND:
            break
        low_rank = fit.U @ fit.V.T
        if directions(low_rank + without_sparse(M - low_rank), prominent).shape[1] <= rank:
            return fit.U
    return basis


def _informative(
    matrix: LazyMatrix, rank: int, spare_rows: Tensor, spare_columns: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """`size` columns and rows: one cycle of Algorithm 2, and random ones to fill up."""
    options = Options(rank, c1=2, c2=1, max_iterations=_SOLVER_ITERATIONS)
    sketch = matrix.read(0, spare_rows[: options.first_rows])
    columns = Sampler(options, spare_columns[:rank]).advance(sketch)
    columns = top_up(columns, spare_columns, size)
    rows = Sampler(options, spare_rows[:rank]).advance(matrix.read(1, columns))
    return columns, top_up(rows, spare_rows, size)


def _balanced(fit: Factors, spare: Tensor, least: int, per_direction: int) -> Tensor:
    """Columns of the fitted matrix that give each direction several, and leave out outliers."""
    inliers = ~fit.outlying()
    lost = 1 - float(fit.trusted().mean())
    count = max(per_direction * fit.rank, least)
    count = round(count * (1 + _PER_LOST * max(0.0, lost - _LOST_FOR_FREE)))
    spare = spare.to(inliers.device)
    weights = portable.qr(fit.V * inliers)[0] * inliers
    picks = spread(weights, per_direction * fit.rank, fit.rank) if fit.rank else spare[:0]
    return top_up(picks, spare[inliers[spare, 0]], count)
