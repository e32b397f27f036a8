"""Split one matrix, with a basis that is learned or given, and join the splits of a batch."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._devices import portable
from torch_rcs._devices.precision import full_precision, widest
from torch_rcs._devices.quantiles import lower_median
from torch_rcs._messages.checks import check_memory
from torch_rcs._messages.progress import progress_bar
from torch_rcs._rpca.factors import CENTRE_SAMPLE, Factors
from torch_rcs._rpca.recovery import recover
from torch_rcs._rpca.short import mend_short
from torch_rcs._rpca.sketching import learn
from torch_rcs._sampling.candidates import magnitudes, typical
from torch_rcs._sampling.matrix import LazyMatrix, indexable

_TOL = 3e-4  # of the robust fit to all the data; least squares takes it from there
_SAFE_SCALE = 2.0**20  # data further than this from 1 is rescaled, lest its squares overflow
_COPIES = 4  # of the matrix that a refinement may hold: data, filled data and two masks


class Split(NamedTuple):
    """The fields of a `Decomposition`."""

    basis: Tensor
    coefficients: Tensor
    columns: Tensor
    rows: Tensor
    outliers: Tensor
    scores: Tensor
    usual: Tensor
    centre: Tensor


def learn_each(D: Any, rank: int | None, refine: bool, seed: int) -> tuple[Split, Any]:
    """Decompose every matrix of `D`. Also returns `D` in a form that can be indexed."""
    D = _checked(D)
    return _each(tuple(D.shape[:-2]), lambda at: _learned(_matrix(D, at), rank, refine, seed)), D


def split_each(
    D: Any, basis: Tensor, usual: Tensor | None = None, centre: Tensor | None = None
) -> tuple[Split, Any]:
    """As `learn_each`, with one given basis for all matrices, or one for each."""
    D = _checked(D)
    *batch, rows, _ = D.shape
    fits = basis.ndim >= 2 and basis.shape[-2] == rows >= basis.shape[-1]
    if not fits or list(basis.shape[:-2]) not in ([], batch):
        raise ValueError(
            f"D has {rows} rows and shape {tuple(D.shape)}, which does not match a basis of shape "
            f"{tuple(basis.shape)}; pass one data point per column"
        )

    def split(at: tuple[int, ...]) -> Split:
        own = at if basis.ndim > 2 else ()
        judged = None if usual is None or centre is None else (usual[own], centre[own])
        return _given(_matrix(D, at), basis[own], judged)

    return _each(tuple(batch), split), D


def _checked(D: Any) -> Any:
    D = indexable(D)
    if len(D.shape) < 2 or 0 in D.shape:
        raise ValueError(
            "D must be a non-empty matrix with one data point per column, or a batch of them, "
            f"got shape {tuple(D.shape)}"
        )
    return D


def _matrix(D: Any, at: tuple[int, ...]) -> LazyMatrix:
    return LazyMatrix(D[at] if at else D)


def _each(batch: tuple[int, ...], split: Callable[[tuple[int, ...]], Split]) -> Split:
    """One matrix after another, since each takes its own decisions."""
    if not batch:
        return split(())
    places = list(np.ndindex(*batch))
    splits = [split(at) for at in places]
    rank = max(each.basis.shape[1] for each in splits)

    def widened(at: tuple[int, ...], each: Split) -> Split:
        spare, place = rank - each.basis.shape[1], each.rows.new_tensor(at)
        columns, rows, outliers = (
            torch.cat([place.expand(len(indices), -1), indices[:, None]], 1)
            for indices in (each.columns, each.rows, each.outliers)
        )
        factors = F.pad(each.basis, (0, spare)), F.pad(each.coefficients, (0, 0, 0, spare))
        return Split(*factors, columns, rows, outliers, each.scores, each.usual, each.centre)

    return Split._make(
        torch.stack(parts).unflatten(0, batch) if parts[0].is_floating_point() else torch.cat(parts)
        for parts in zip(*map(widened, places, splits), strict=True)
    )


def _learned(original: LazyMatrix, rank: int | None, refine: bool, seed: int) -> Split:
    matrix, device = _rescaled(original)
    if refine:
        size = _COPIES * 4 * math.prod(matrix.shape)
        check_memory("Refining on all of D", size, device, "Pass refine=False.")
    with full_precision(device), progress_bar("decompose") as advance:
        with torch.no_grad():
            columns, rows, fit = learn(matrix, rank, seed, refine)
            centre = _centre(matrix)
        advance(0.3)
        if refine:
            data = matrix.whole()
            with torch.no_grad():
                fit = Factors(data.detach(), fit.V, _TOL, close=True, centre=centre)
                fit.settle(lambda share: advance(0.3 + 0.6 * share))
                mend_short(fit, fit.usual()[0])
            U, V = recover(data, fit)
        else:
            U = portable.qr(recover(matrix.read(1, columns), fit)[1])[0]
            data = matrix.read(0, rows)
            with torch.no_grad():
                fit = Factors(data.detach(), U[rows], _TOL, fixed=True, centre=centre[rows])
                mend_short(fit.settle(), fit.usual()[0])
            V = recover(data, fit, U[rows])[1]
        outliers, *verdict = _judged(fit, fit.usual(), centre, matrix.unit)
        U, V = _principal_axes(U, V, outliers)
    return Split(U, V.T * matrix.unit, columns, rows, outliers, *verdict)


def _given(original: LazyMatrix, basis: Tensor, judged: tuple[Tensor, Tensor] | None) -> Split:
    matrix, device = _rescaled(original)
    data, unit = matrix.whole(), matrix.unit
    basis = basis.to(data.dtype).to(device)
    basis = basis[:, basis.any(0)]  # in a batch, zeros make up the rank
    with full_precision(device):
        identity = torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device)
        if not torch.allclose(basis.T @ basis, identity, atol=1e-2):
            raise ValueError("basis must have orthonormal columns; try torch.linalg.qr(basis).Q")
        with torch.no_grad():
            centre = (
                _centre(matrix) if judged is None else judged[1].to(data.dtype).to(device) / unit
            )
            fit = Factors(data.detach(), basis, _TOL, fixed=True, centre=centre).settle()
            usual = (
                fit.usual() if judged is None else (float(judged[0][0]) / unit, float(judged[0][1]))
            )
            mend_short(fit, usual[0])
        V = recover(data, fit, basis)[1]
    outliers, *verdict = _judged(fit, usual, centre, unit)
    return Split(basis, V.T * unit, outliers[:0], outliers[:0], outliers, *verdict)


def _rescaled(matrix: LazyMatrix) -> tuple[LazyMatrix, torch.device]:
    """The matrix in units near its typical entry, if that is far from 1, and its device."""
    rows = torch.arange(0, matrix.shape[0], max(1, matrix.shape[0] // 16), device="cpu")
    sample = matrix.read(0, rows).detach()
    size = typical(magnitudes(sample))
    safe = 1 / _SAFE_SCALE < size < _SAFE_SCALE
    return LazyMatrix(matrix.values, 1.0 if safe else 2.0 ** round(math.log2(size))), sample.device


def _centre(matrix: LazyMatrix) -> Tensor:
    count = matrix.shape[1]
    columns = torch.arange(0, count, max(1, count // CENTRE_SAMPLE), device="cpu")
    return lower_median(matrix.read(1, columns).T)[:, 0].nan_to_num_()


def _judged(
    fit: Factors, usual: tuple[float, float], centre: Tensor, unit: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The outliers, worst first, all scores, and their yardsticks in the caller's units."""
    scores = (fit.columns.levels / fit.cuts(usual=usual))[:, 0]
    flagged = (scores > 1).nonzero()[:, 0]
    worst_first = flagged[scores[flagged].argsort(descending=True, stable=True)]
    kept = scores.new_tensor([usual[0] * unit, usual[1]], dtype=widest(scores.device))
    return worst_first, scores, kept, centre * unit


def _principal_axes(U: Tensor, V: Tensor, outliers: Tensor) -> tuple[Tensor, Tensor]:
    """The same product with U orthonormal, and ordered by the energy of the inliers."""
    U, R = portable.qr(U)
    V = V @ R.T
    # The rotation is a constant: its gradient is unstable and changes neither U V' nor the span.
    W = portable.svd(V.detach().index_fill(0, outliers, 0))[2].T
    W = W * (1 - 2 * ((U.detach() @ W).sum(0) < 0))  # a background comes out positive
    return U @ W, V @ W
