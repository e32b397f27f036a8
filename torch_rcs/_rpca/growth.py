"""Correct the rank of a fit: add the directions that it missed, and drop those of one vector.

The search is adaptive, as the paper's sampling is: it looks at the vectors that the fit leaves
unexplained. A fit to the transpose thus finds a direction that lives in a few rows of thousands.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._devices import portable
from torch_rcs._devices.quantiles import lower_median, quantiles
from torch_rcs._rpca.factors import UNEXPLAINED, Factors
from torch_rcs._rpca.pursuit import (
    STRONG,
    Spectrum,
    above_noise,
    directions,
    last_gap,
    widest_gap,
    without_sparse,
)
from torch_rcs._rpca.regression import Huber
from torch_rcs._rpca.short import mend_short

_ROUNDS = 4
_SUSPECT = 0.01  # the residual over the spread of a column that may hold a missed direction
_STUCK = 0.92  # share of a residual left after a step, from which it is not converging
_LEAST_FREEDOM = 16  # dimensions of a residual; in fewer, a few columns line up by chance
_MOST_SEARCHED = 400  # columns searched for a missed direction at a time
_MEDIAN_STEPS = 8  # each takes about a third off the bias
_LOWEST_THIRD = 0.55  # of the magnitudes of Gaussian noise end here, in levels
_NOISE_EDGE = 1.7  # in levels: a fifth above the standard deviation that a level stands for
_LEFT = 2.0  # usual levels, below which a residual is explained in full
_ALIKE = 3  # rows that may be one measurement, as a pixel's colours are
_ALONE = 0.55  # leverage at which a direction belongs to a single row or column
_LOCAL = 0.4  # breadth below which a weak direction is taken for part of the corruption
_FAINT = 0.5  # share of the median magnitude from which rows and columns count alike


class _Search(NamedTuple):
    indices: Tensor  # of the columns searched
    residual: Tensor  # theirs, less what is sparse
    share: float  # of all columns, that they stand for
    rule: Callable[[Spectrum], int]


def complete(fit: Factors, most: int, choosy: bool, transposed: bool = False) -> None:
    """Bring `fit` to at most `most` directions that several rows and columns share.

    A `choosy` search passes over a direction that is both weak and confined to few rows of the
    data, which are the columns of a `transposed` fit, unless it explains those rows in full. So a
    narrow spectral peak is a direction, and a patch of rustling leaves is not.
    """
    _drop_private(fit)
    for _ in range(_ROUNDS):
        before = fit.rank
        if before >= most:
            break
        for search in _searches(fit):
            missed = _missed(fit, search, choosy, transposed)
            if missed.shape[1]:
                fit.extend(missed[:, : most - before])
                _drop_private(fit.settle())
                break
        if fit.rank <= before:
            break


def drop_noise(fit: Factors) -> None:
    """Drop directions that are no stronger than noise, such as a fit to rows that held nothing."""
    if not fit.rank:
        return
    rows, columns = (side.levels.maximum(side.floor) for side in (fit.rows, fit.columns))
    left, right = portable.triangle(fit.U / rows), portable.triangle(fit.V / columns)
    W, values, _ = portable.svd(left @ right.T * columns.median())
    real = values > _NOISE_EDGE * sum(side**0.5 for side in fit.D.shape)
    if not real.all():
        fit.restrict(portable.qr(portable.solve(left, W[:, real]))[0])


def _searches(fit: Factors) -> Iterator[_Search]:
    """Among the outliers, else among poor fits, else in all columns."""
    # A residual that is still falling is the fit's own error, which is low-rank too.
    stuck = fit.columns.levels > _STUCK * fit.columns.before
    if len(fit.U) - fit.rank >= _LEAST_FREEDOM:
        gross = fit.cuts().maximum(UNEXPLAINED * fit.columns.sizes)
        yield _Search(*_beyond(fit, gross), above_noise)
        yield _Search(*_beyond(fit, fit.cuts(_SUSPECT).masked_fill(~stuck, torch.inf)), last_gap)
    if fit.usual()[1] > fit.tol and stuck.float().mean() > 0.5:
        inliers = ~fit.outlying()
        indices, residual = _residual(fit, inliers)
        # Corruption of one sign pulls Huber's fits its way, which looks like a direction.
        known, residual = portable.qr(fit.V[indices])[0], without_sparse(residual)
        residual -= residual.nan_to_num() @ known @ known.T
        residual -= fit.U @ (fit.U.T @ residual.nan_to_num())
        yield _Search(indices, residual, float(inliers.float().mean()), widest_gap)


def _residual(fit: Factors, marked: Tensor) -> tuple[Tensor, Tensor]:
    """Some of the `marked` columns, and what the fit leaves of them."""
    indices = marked[:, 0].nonzero()[:, 0]
    indices = indices[:: max(1, -(-len(indices) // _MOST_SEARCHED))]
    return indices, fit.D[:, indices] - fit.U @ fit.V[indices].T


def _beyond(fit: Factors, cuts: Tensor) -> tuple[Tensor, Tensor, float]:
    """The columns that are unexplained in two thirds of their entries, and not just in many."""
    marked = fit.columns.levels > cuts
    indices, residual = _residual(fit, marked)
    # Huber's fit gives way to a third of corrupted entries of one sign, and this one to a half.
    for _ in range(_MEDIAN_STEPS if len(indices) else 0):
        median = lower_median(residual.abs().T).T
        residual -= fit.U @ (fit.U.T @ residual.clamp(-median, median).nan_to_num_())
    deviations = (residual - lower_median(residual.T).T).abs_()
    dense = quantiles(deviations, 1 / 3)[0] > _LOWEST_THIRD * cuts[indices, 0]
    share = float(marked.float().mean()) * int(dense.sum()) / max(1, len(dense))
    residual = residual[:, dense]
    return indices[dense], without_sparse(residual) if dense.any() else residual, share


def _missed(fit: Factors, search: _Search, choosy: bool, transposed: bool) -> Tensor:
    """New directions that stand out in the residual."""
    searched, residual, share, rule = search
    if len(searched) < 3:
        return fit.U[:, :0]
    found = directions(residual, rule)
    if not 0 < 2 * found.shape[1] <= min(fit.D.shape) - fit.rank:
        return found[:, :0]  # the residual has no more dimensions; that gap means nothing
    found = portable.qr(found)[0]
    # Columns that have not settled yet leave a residual inside the span already known.
    fresh, sines, _ = portable.svd(found - fit.U @ (fit.U.T @ found))
    fresh, residual = fresh[:, sines > 0.5], residual.nan_to_num()
    loadings, strengths, Wh = portable.svd(residual.T @ fresh)
    missed: Tensor = fresh @ Wh.T
    if not (choosy and fit.rank and missed.shape[1]):
        return missed
    if transposed:
        span = torch.cat([fit.U, missed[:, : (len(searched) - 1) // _ALIKE]], 1)
        trial = Factors(fit.D[:, searched], span, fit.tol, fixed=True).settle()
        if float(trial.columns.levels.median()) < max(
            _LEFT * fit.usual()[0], float(trial.columns.floor.median())
        ):
            return span[:, fit.rank :]
        breadth = share * _breadth(loadings / _levels(fit.columns)[searched])
    else:
        breadth = _breadth(missed / _levels(fit.rows))
    strengths *= (share * len(fit.V) / len(searched)) ** 0.5
    return missed[:, (strengths > STRONG * portable.svdvals(fit.V)[0]) | (breadth > _LOCAL)]


def _breadth(vectors: Tensor) -> Tensor:
    """For each column: 1 if it is flat, 0.64 if Gaussian, and near 0 if a few entries hold it."""
    return vectors.abs().mean(0).square() / vectors.square().mean(0)


def _drop_private(fit: Factors) -> None:
    """Such a direction fits the corruption of its row or column, or an outlier."""
    while fit.rank:
        mend_short(fit, fit.usual()[0])
        kept = _shared(fit.V / _levels(fit.columns))
        if kept.shape[1]:
            kept = kept @ _shared(fit.U @ kept / _levels(fit.rows))
        if kept.shape[1] == fit.rank:
            break
        fit.restrict(kept)


def _levels(side: Huber) -> Tensor:
    """What scales strong vectors down, so that strength does not pass for isolation."""
    return side.sizes.clamp(min=_FAINT * float(side.sizes.median()))


def _shared(factor: Tensor) -> Tensor:
    """An orthonormal (r, k) basis of the directions that several rows of `factor` (n, r) use."""
    Q, values, _ = portable.svd(factor)
    real = values > 100 * torch.finfo(values.dtype).eps * values[0]
    # Among few rows, high leverage is no sign of anything.
    alone = Q[:, real].square().sum(1) > _ALONE + (1.5 * len(values) + 2) / len(factor)
    count = max(0, int(real.sum()) - int(alone.sum()))
    return portable.svd(portable.triangle(factor[~alone]))[2][:count].T
