"""Split a batch of matrices, with a basis that is given, or learned from sketches of them."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._devices import portable
from torch_rcs._devices.portable import full_precision, moved_to, widest
from torch_rcs._messages.checks import check_matrix, check_memory
from torch_rcs._messages.words import progress_bar
from torch_rcs._rpca.factors import SMALL, Factors, recover
from torch_rcs._rpca.rank import completed, searched, unexplained
from torch_rcs._rpca.regression import WIDE, whitening
from torch_rcs._rpca.side import SAMPLE, usual_row
from torch_rcs._sampling.drivers import LazyMatrix, indexable, shuffled, top_up
from torch_rcs._sampling.rounds import RoundSettings, Sampler, magnitudes, spread, typical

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
_SAFE_SCALE = 2.0**20  # data further than this from 1 is rescaled, lest its squares overflow
_COPIES = 4  # of the matrix that a refinement may hold: data, filled data and two masks


@torch.no_grad()
def learn(matrix: LazyMatrix, rank: int | None, spare: Spare, refine: bool) -> tuple[Any, ...]:
    """Decompose sampled rows, then the columns that they single out, until no direction is new.

    Returns those columns and rows, the fit to the columns, and all columns' coefficients for it.
    """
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
    return columns, rows, down, whitened @ (whitened[:, columns].mT @ down.columns.factor)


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


class Split(NamedTuple):
    """The fields of a `Decomposition`, at first with one dimension for the batch."""

    basis: Tensor
    coefficients: Tensor
    columns: Any
    rows: Any
    outliers: Any
    scores: Tensor
    usual: Tensor
    centre: Tensor
    converged: Tensor


def learn_each(D: Any, rank: int | None, refine: bool, seed: int) -> tuple[Split, Any]:
    """Decompose every matrix of `D`. Also returns `D` in a form that can be indexed."""
    D = _checked(D)
    rank = rank if rank and rank <= min(D.shape[-2:]) else None  # a larger bound says nothing
    matrices = _matrices(D)
    device = D.device if isinstance(D, Tensor) else torch.device("cpu")
    if refine:
        size = _COPIES * torch.float32.itemsize * math.prod(D.shape[-2:])
        check_memory("Refining on all of D", size, device, "Pass refine=False.")
    spare = shuffled(matrices[0], seed)
    with full_precision(device):
        if math.prod(D.shape[-2:]) <= SMALL:
            splits = [_small(matrices, rank, refine, spare)]
        else:
            splits = [_large(matrix, rank, refine, spare) for matrix in matrices]
    return _joined(splits, matrices, tuple(D.shape[:-2])), D


def split_each(D: Any, basis: Tensor, *earlier: Tensor) -> tuple[Split, Any]:
    """As `learn_each`, with one given basis for all matrices, or one for each.

    `earlier` are the last three fields of the split that the basis is from.
    """
    D = _checked(D)
    *batch, rows, _ = D.shape
    fits = basis.ndim >= 2 and basis.shape[-2] == rows >= basis.shape[-1]
    if not fits or list(basis.shape[:-2]) not in ([], batch):
        raise ValueError(
            f"D has {rows} rows and shape {tuple(D.shape)}, which does not match a basis of shape "
            f"{tuple(basis.shape)}; pass one data point per column"
        )
    matrices, leading = _matrices(D), basis.ndim - 2
    data = _stacked(matrices)

    def for_each(values: Tensor) -> Tensor:
        shape, values = values.shape[leading:], moved_to(values, data.device)
        return values.expand((*batch, *shape)).reshape(len(data), *shape)

    basis, usual = for_each(basis).to(data), tuple[Tensor, ...]()
    centre, converged = _centres(matrices), data.new_ones(len(data), dtype=torch.bool)
    if earlier:
        levels, centre, converged = map(for_each, earlier)
        units = levels.new_tensor([[matrix.unit] for matrix in matrices])
        centre = (centre / units).to(data)
        usual = (levels[:, :1] / units).to(data)[..., None], levels[:, 1:, None].to(data)
    with full_precision(data.device):
        used = basis.any(1).to(basis).diag_embed()  # in a batch, zeros make up the rank
        if not torch.allclose(basis.mT @ basis, used, atol=1e-2):
            raise ValueError("basis must have orthonormal columns; try torch.linalg.qr(basis).Q")
        # Between the two widths, since the basis may be from either.
        fit = Factors.of(data, 2, centre).regressed(basis)
        V = recover(data, fit, fit.trusted(fixed=True), basis)[1]
    none = [data.new_zeros(0, dtype=torch.int64)] * len(data)
    split = Split(basis, V.mT, none, none, *_judged(fit, usual), centre, converged)
    return _joined([split], matrices, tuple(batch)), D


def _checked(D: Any) -> Any:
    D = indexable(D)
    check_matrix(D.shape, batched=True)
    if 0 in D.shape:
        raise ValueError(f"D must hold at least one matrix, got shape {tuple(D.shape)}")
    return D


def _matrices(D: Any) -> list[LazyMatrix]:
    """Each in units near its typical entry, if that is far from 1."""
    matrices = [LazyMatrix(D[at] if at else D) for at in np.ndindex(*D.shape[:-2])]
    for matrix in matrices:
        size = typical(magnitudes(_probed(matrix, 0)))
        matrix.unit = 1.0 if 1 / _SAFE_SCALE < size < _SAFE_SCALE else 2.0 ** round(math.log2(size))
    return matrices


def _probed(matrix: LazyMatrix, axis: int) -> Tensor:
    count = matrix.shape[axis]
    some = torch.arange(0, count, math.ceil(2 * count / SAMPLE), device="cpu")
    return matrix.read(axis, some).detach()


def _stacked(matrices: list[LazyMatrix]) -> Tensor:
    wholes = [matrix.whole() for matrix in matrices]
    return torch.stack(wholes) if len(wholes) > 1 else wholes[0][None]


def _centres(matrices: list[LazyMatrix]) -> Tensor:
    return usual_row(torch.stack([_probed(matrix, 1) for matrix in matrices]))


def _small(matrices: list[LazyMatrix], rank: int | None, refine: bool, spare: Spare) -> Split:
    """Matrices that a sketch would save nothing of, all at once."""
    data, centre = _stacked(matrices), _centres(matrices)
    fit = searched(data, rank, centre).caught_up()
    each = [Factors(*(side.at(slice(at, at + 1)) for side in fit)) for at in range(len(data))]
    columns = [picked_columns(one, spare, refine) for one in each]
    rows, trusted = [picked_rows(one, spare) for one in each], fit.trusted()
    U, V = _principal_axes(*recover(data, fit, trusted, None), fit)
    return Split(U, V.mT, columns, rows, *_judged(fit), centre, fit.converged(trusted)[:, 0, 0])


def _large(matrix: LazyMatrix, rank: int | None, refine: bool, spare: Spare) -> Split:
    centre = _centres([matrix])
    with progress_bar("decompose") as advance:
        columns, rows, fit, V = learn(matrix, rank, spare, refine)
        advance(0.5)
        data = matrix.whole()[None] if refine else matrix.read(1, columns).mT[None]
        if refine:
            fit = Factors.of(data, fit.rows.width, centre).holding(fit.rows.factor, V)
            fit = fit.remeasured().settled(1, lambda share: advance((1 + share) / 2))
        fit = fit.caught_up()
        trusted = fit.trusted()
        (U, V), converged = recover(data, fit, trusted, None), fit.converged(trusted)[:, 0, 0]
        if not refine:
            rows = picked_rows(fit, spare)
            data = matrix.read(0, rows)[None]
            fit = Factors.of(data, fit.rows.width, centre[:, rows]).regressed(U[:, rows])
            V = recover(data, fit, fit.trusted(fixed=True), U[:, rows])[1]
    U, V = _principal_axes(U, V, fit)
    return Split(U, V.mT, [columns], [rows], *_judged(fit), centre, converged)


def _judged(fit: Factors, usual: tuple[Tensor, ...] = ()) -> tuple[list[Tensor], Tensor, Tensor]:
    """The outliers, worst first, all scores, and the levels that they were judged against."""
    usual = usual or fit.columns.usual()
    scores = (fit.columns.levels / fit.columns.cuts(usual=usual))[..., 0]
    orders = scores.argsort(dim=1, descending=True, stable=True)
    outliers = [order[:n] for order, n in zip(orders, (scores > 1).sum(1).tolist(), strict=True)]
    return outliers, scores, torch.cat(usual, 1)[..., 0].to(widest(scores.device))


def _principal_axes(U: Tensor, V: Tensor, fit: Factors) -> tuple[Tensor, Tensor]:
    """The same product with U orthonormal, and ordered by the energy of the inliers."""
    used = U.detach().any(1, keepdim=True)
    # Anything independent stands in for the zeros that make up the rank, so that QR has a gradient.
    spare = torch.rand(U.shape[1:], generator=torch.Generator().manual_seed(0), device="cpu")
    U, R = portable.qr(U.where(used, spare.to(U)))
    V = V * used @ R.mT
    # The rotation is a constant: its gradient is unstable and changes neither U V' nor the span.
    W = portable.svd(V.detach() * ~fit.columns.outlying())[2].mT
    W = W * (1 - 2 * ((U.detach() @ W).sum(1, keepdim=True) < 0)) * used  # a background is positive
    return U @ W, V @ W


def _in_units(split: Split, units: Tensor) -> Split:
    """For data that is `units` (b, 1) times as large."""
    usual = split.usual * torch.cat([units, torch.ones_like(units)], 1)
    units = units.to(split.centre)
    coefficients = split.coefficients * units[..., None]
    return split._replace(coefficients=coefficients, usual=usual, centre=split.centre * units)


def _joined(splits: list[Split], matrices: list[LazyMatrix], batch: tuple[int, ...]) -> Split:
    """In the caller's units and batch shape, with the place of its matrix before each index."""
    rank = max(each.basis.shape[2] for each in splits)
    for at, each in enumerate(splits):
        spare = rank - each.basis.shape[2]
        factors = F.pad(each.basis, (0, spare)), F.pad(each.coefficients, (0, 0, 0, spare))
        splits[at] = Split(*factors, *each[2:])

    def joined(parts: tuple[Any, ...]) -> Tensor:
        if isinstance(parts[0], Tensor):
            return torch.cat(parts)
        lists = zip(np.ndindex(*batch), (x for part in parts for x in part), strict=True)
        rows = [torch.cat([x.new_tensor(at).expand(len(x), -1), x[:, None]], 1) for at, x in lists]
        return torch.cat(rows) if batch else rows[0][:, 0]

    split = Split._make(map(joined, zip(*splits, strict=True)))
    split = _in_units(split, split.usual.new_tensor([[matrix.unit] for matrix in matrices]))
    return Split._make(
        x if x.dtype == torch.int64 else x.reshape((*batch, *x.shape[1:])) for x in split
    )
