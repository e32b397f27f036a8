"""Principal component pursuit on a sketch, and the rank that its spectrum supports."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._devices import portable
from torch_rcs._devices.precision import widest
from torch_rcs._devices.quantiles import lower_median
from torch_rcs._sampling.candidates import magnitudes, typical

_SPIKE = 10.0  # entries are capped at this many mean magnitudes, so spikes do not set the scale
_FAINT = 0.05  # rows and columns are scaled up no further than from this share of the typical one
_STEPS = 10  # the result only starts the refinement, which converges much faster
_DECAY = 1.6  # of the thresholds per step; faster leaves more of the corruption in
_CLEAN = 4.0  # residuals beyond this many mean magnitudes are cut before the rank is read
_ODD = 2.0  # a column is unexplained if its residual is this many times the median one,
_DENSE = 0.05  # and this share of its own magnitude
_GAP = 2.0  # a ratio of singular values that noise does not produce
_NOISE_MARGIN = 1.2  # over the largest singular value expected of noise
_LEEWAY = 3.0  # what pursuit leaves of the corruption reaches this many times the noise
_CLIFF = 15.0  # a ratio after which anything is taken for such leftovers
_APART = 6.0  # median deviations, or four standard ones, from which an entry is sparse
STRONG = 0.04  # without a gap, directions count down to this share of the first


class Spectrum(NamedTuple):
    """The singular values of a sketch once its corruption is cut."""

    values: Tensor  # largest first
    resolved: int  # how many stand above rounding error
    edge: float  # the largest that noise would give

    @classmethod
    def of(cls, values: Tensor, length: int) -> "Spectrum":
        """`length` is the longer side of the sketch."""
        # A Gram matrix resolves nothing below this, and there its spectrum has false gaps.
        resolution = 3 * math.sqrt(torch.finfo(values.dtype).eps) * float(values[0])
        resolved, values = int((values > resolution).sum()), values.clamp(min=resolution)
        # The largest over the median singular value of noise, by the Marchenko-Pastur law.
        aspect = len(values) / length
        width = _NOISE_MARGIN * (1 + math.sqrt(aspect)) / math.sqrt(1 - aspect / 3)
        return cls(values, resolved, width * float(values[len(values) // 2]))


def last_gap(spectrum: Spectrum, most: int | None = None) -> int:
    """How many values precede the last sharp drop; 0 if there is none."""
    values = spectrum.values
    # The smallest values of a nearly square matrix drop sharply whatever it holds.
    most = len(values) * 2 // 3 if most is None else most
    gaps = (values[:-1] > _GAP * values[1:])[:most].nonzero()
    return int(gaps[-1]) + 1 if len(gaps) else 0


def widest_gap(spectrum: Spectrum) -> int:
    """How many values precede the sharpest drop; 0 if none is sharp."""
    return _widest_gap(spectrum, last_gap(spectrum))


def above_noise(spectrum: Spectrum) -> int:
    """How many values noise does not explain."""
    return last_gap(spectrum) or int((spectrum.values > spectrum.edge).sum())


def prominent(spectrum: Spectrum) -> int:
    """The rank when none is given: up to the widest gap, and every strong direction after it.

    Weaker directions are easier to judge in the residual of a fit, where `last_gap` finds them.
    """
    values, gap = spectrum.values, widest_gap(spectrum)
    strong = int((values > max(spectrum.edge, STRONG * float(values[0]))).sum())
    return min(spectrum.resolved, gap if _ends_at(spectrum, gap) else max(gap, strong, 1))


def at_most(rank: int, spectrum: Spectrum) -> int:
    """`rank`, unless the spectrum drops into noise before it."""
    last = last_gap(spectrum, rank)
    for gap in _widest_gap(spectrum, last), last:
        # The edge is read at the middle of the spectrum, which a high rank would make signal.
        if _ends_at(spectrum, gap) and (2 * rank <= len(spectrum.values) or gap > 1):
            return gap
    return min(spectrum.resolved, rank)


def _widest_gap(spectrum: Spectrum, most: int) -> int:
    values = spectrum.values
    return int((values[:most] / values[1 : most + 1]).argmax()) + 1 if most else 0


def _ends_at(spectrum: Spectrum, gap: int) -> bool:
    """Whether only noise follows `gap`. After a sharp drop, a little more than noise is allowed."""
    if not gap:
        return False
    before, after = spectrum.values[gap - 1 : gap + 1].tolist()
    leeway = min(_LEEWAY, math.sqrt(before / after / _GAP), 1 + len(spectrum.values) / 50)
    # One direction far above the rest is just an offset, which says nothing about the others.
    return after <= leeway * spectrum.edge or (gap > 1 and before > _CLIFF * after)


def pursue(M: Tensor) -> Tensor:
    """The L of  min |L|_* + |M - L|_1 / sqrt(max(M.shape)),  by the inexact augmented Lagrangian.

    NaN is left out of the loss.
    """
    if M.shape[0] < M.shape[1]:
        return pursue(M.T).T
    observed = (~M.isnan()).to(M.dtype) if M.isnan().any() else None
    M = M.nan_to_num()
    L, Y = torch.zeros_like(M), torch.zeros_like(M)  # Y is the multiplier over its penalty
    shrink = float(_spectrum(M)[0][0]) / 2
    for _ in range(_STEPS):
        level = shrink / math.sqrt(len(M))
        Y.add_(M).sub_(L).clamp_(-level, level)
        if observed is not None:
            Y *= observed
        # With Y = M - L - S + multiplier, this is M - S + multiplier.
        target = L.add_(Y)
        values, V = _spectrum(target)
        V, values = V[:, values > shrink], values[values > shrink]
        L = (target @ (V * (1 - shrink / values))) @ V.T
        torch.sub(target, L, out=Y).div_(_DECAY)
        shrink /= _DECAY
    return L


def directions(M: Tensor, rule: Callable[[Spectrum], int]) -> Tensor:
    """Columns (N1, r) that span the low-rank part of the sketch `M`, with r chosen by `rule`."""
    M = M[:, M.nan_to_num().any(0)]
    if not M.shape[1]:
        return M
    columns = _scales(M.T).T
    rows = _scales(M / columns)
    M = (M / columns).div_(rows).clamp_(-_SPIKE, _SPIKE)
    L = pursue(M)
    residual = M.sub_(L)
    levels = magnitudes(residual.T).T
    usual = float(levels.median())
    cut = _CLEAN * usual
    L *= levels <= max(_ODD * usual, _DENSE)  # pursuit takes in a part of every outlier
    L += residual.nan_to_num_().clamp_(-cut, cut)
    tall = len(L) >= L.shape[1]
    values, vectors = _spectrum(L if tall else L.T)
    vectors = vectors[:, : rule(Spectrum.of(values, max(L.shape)))]
    return rows * (L @ vectors if tall else vectors)


def without_sparse(residual: Tensor) -> Tensor:
    """`residual` less the entries that stand out both in their row and in their column.

    Pursuit takes whatever lingers for low-rank, as a car that crosses a scene. A direction of
    the data fills most of some rows, or most of some columns, and so it stays.
    """
    sparse, usual = torch.ones_like(residual, dtype=torch.bool), torch.zeros_like(residual)
    for view in (lambda x: x), torch.t:
        centre = lower_median(view(residual))
        distances = (view(residual) - centre).abs_()
        sparse &= view(distances > _APART * lower_median(distances))
        usual += view(centre)
    return torch.where(sparse, usual, residual)


def _scales(vectors: Tensor) -> Tensor:
    sizes = magnitudes(vectors)
    return sizes.clamp_(min=_FAINT * typical(sizes))


def _spectrum(M: Tensor) -> tuple[Tensor, Tensor]:
    """Singular values, largest first, and right singular vectors of a tall matrix."""
    squares, V = portable.eigh((M.T @ M).to(widest(M.device)))
    return squares.flip(0).clamp_(min=0).sqrt_().to(M.dtype), V.flip(1).to(M.dtype)
