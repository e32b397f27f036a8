"""`SketchRPCA` and its result."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcs._devices import portable
from torch_rcs._devices.precision import full_precision
from torch_rcs._messages.checks import check_memory, real_tensor, whole
from torch_rcs._messages.progress import progress_bar
from torch_rcs._rpca.factors import Factors
from torch_rcs._rpca.recovery import recover
from torch_rcs._rpca.sketching import learn
from torch_rcs._sampling.candidates import magnitudes, typical
from torch_rcs._sampling.matrix import LazyMatrix

_TOL = 3e-4  # of the robust fit to all the data; least squares takes it from there
_SAFE_SCALE = 2.0**20  # data further than this from 1 is rescaled, lest its squares overflow
_COPIES = 4  # of the matrix that a refinement may hold: data, filled data and two masks


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition:
    """A matrix as a low-rank part, kept as `basis @ coefficients`, plus a sparse part.

    Attributes:
        basis: (N1, rank) orthonormal, strongest direction first.
        coefficients: (rank, N2) the coordinates of every column in that basis.
        columns: the sampled columns that the basis was first learned from.
        rows: the sampled rows.
        outliers: the columns that are not low-rank plus sparse, worst first. They do not shape
            the basis; their low-rank part is their best fit in it.
    """

    basis: Tensor
    coefficients: Tensor
    columns: Tensor
    rows: Tensor
    outliers: Tensor
    _matrix: LazyMatrix = field(kw_only=True)
    _usual: tuple[float, float] = field(kw_only=True)  # what `outliers` were judged against

    @property
    def rank(self) -> int:
        """The number of directions found."""
        return self.basis.shape[1]

    @cached_property
    def low_rank(self) -> Tensor:
        """(N1, N2) the low-rank part, formed on first use. It fills in missing entries."""
        with self._as_made():
            return self.basis @ self.coefficients

    @cached_property
    def sparse(self) -> Tensor:
        """(N1, N2) the data less its low-rank part, so with any noise, and 0 where missing."""
        with self._as_made():
            return (self._matrix.whole() - self.low_rank).nan_to_num_()

    def transform(self, D: Any) -> "Decomposition":
        """Split new columns (N1, n) with this basis, robustly. `columns` and `rows` are empty."""
        return _with_basis(LazyMatrix(D), self.basis, self._usual)

    def _as_made(self) -> ExitStack:
        """A cached part must not depend on the autocast or grad mode of whoever asks first."""
        stack = ExitStack()
        stack.enter_context(full_precision(self.basis.device))
        stack.enter_context(torch.set_grad_enabled(self.coefficients.requires_grad))
        return stack

    def __repr__(self) -> str:
        return (
            f"Decomposition({len(self.basis)} x {self.coefficients.shape[1]}, rank={self.rank}, "
            f"{len(self.outliers)} outliers)"
        )


class SketchRPCA(nn.Module):
    """Robust PCA, D = L + S, from a few informative columns and rows.

    Sketches are decomposed by principal component pursuit, which gives the column and row spaces
    of L. The module has no parameters and keeps nothing between calls. Gradients reach the data
    through the last least-squares fit, with every discrete choice held fixed.

    Args:
        rank: the rank of L, or an upper bound on it. By default it is found.
        refine: improve the fit on all the data. Otherwise only the sketches are read.
        seed: fixes the random rows and columns that the search starts from.

    >>> generator = torch.Generator().manual_seed(0)
    >>> L = torch.randn(60, 2, generator=generator) @ torch.randn(2, 90, generator=generator)
    >>> parts = SketchRPCA()(L + 20 * (torch.rand(60, 90, generator=generator) < 0.05))
    >>> parts.rank, torch.allclose(parts.low_rank, L, atol=1e-3)
    (2, True)
    """

    def __init__(self, rank: int | None = None, refine: bool = True, *, seed: int = 0) -> None:
        super().__init__()
        self.rank = None if rank is None else whole("rank", rank)
        self.refine, self.seed = bool(refine), whole("seed", seed, 0)

    def extra_repr(self) -> str:
        return f"rank={self.rank}, refine={self.refine}, seed={self.seed}"

    def forward(self, D: Any, basis: Any = None) -> Decomposition:
        """Decompose `D` (N1, N2), a tensor, array or memmap with one data point per column.

        NaN is a missing entry. Given a `basis` (N1, r) from an earlier result, nothing is learned
        and the columns are split with it.
        """
        original = LazyMatrix(D)
        if basis is not None:
            return _with_basis(original, real_tensor("basis", basis), None)
        matrix, device = _rescaled(original)
        if self.refine:
            size = _COPIES * 4 * math.prod(matrix.shape)
            check_memory("Refining on all of D", size, device, "Pass refine=False.")
        with full_precision(device), progress_bar("decompose") as advance:
            with torch.no_grad():
                columns, rows, fit = learn(matrix, self.rank, self.seed, self.refine)
            advance(0.3)
            if self.refine:
                data = matrix.whole()
                with torch.no_grad():
                    fit = Factors(data.detach(), fit.V, _TOL, close=True)
                    fit.settle(lambda share: advance(0.3 + 0.6 * share))
                U, V = recover(data, fit)
            else:
                U = portable.qr(recover(matrix.read(1, columns), fit)[1])[0]
                data = matrix.read(0, rows)
                with torch.no_grad():
                    fit = Factors(data.detach(), U[rows], _TOL, fixed=True).settle()
                V = recover(data, fit, U[rows])[1]
            outliers = _outliers(fit, None)
            U, V = _principal_axes(U, V, outliers)
        absolute, relative = fit.usual()
        usual = absolute * matrix.unit, relative
        return Decomposition(
            U, V.T * matrix.unit, columns, rows, outliers, _matrix=original, _usual=usual
        )


def _with_basis(
    original: LazyMatrix, basis: Tensor, usual: tuple[float, float] | None
) -> Decomposition:
    if basis.ndim != 2 or len(basis) != original.shape[0] or basis.shape[1] > len(basis):
        raise ValueError(
            f"D has {original.shape[0]} rows, which does not match a basis of shape "
            f"{tuple(basis.shape)}; pass one data point per column"
        )
    matrix, device = _rescaled(original)
    data = matrix.whole()
    basis = basis.to(data)
    with full_precision(device):
        identity = torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device)
        if not torch.allclose(basis.T @ basis, identity, atol=1e-2):
            raise ValueError("basis must have orthonormal columns; try torch.linalg.qr(basis).Q")
        with torch.no_grad():
            fit = Factors(data.detach(), basis, _TOL, fixed=True).settle()
        V = recover(data, fit, basis)[1]
    absolute, relative = fit.usual() if usual is None else (usual[0] / matrix.unit, usual[1])
    outliers = _outliers(fit, (absolute, relative))
    usual, none = (absolute * matrix.unit, relative), outliers[:0]
    return Decomposition(
        basis, V.T * matrix.unit, none, none, outliers, _matrix=original, _usual=usual
    )


def _rescaled(matrix: LazyMatrix) -> tuple[LazyMatrix, torch.device]:
    """The matrix in units near its typical entry, if that is far from 1, and its device."""
    rows = torch.arange(0, matrix.shape[0], max(1, matrix.shape[0] // 16), device="cpu")
    sample = matrix.read(0, rows).detach()
    size = typical(magnitudes(sample))
    safe = 1 / _SAFE_SCALE < size < _SAFE_SCALE
    return LazyMatrix(matrix.values, 1.0 if safe else 2.0 ** round(math.log2(size))), sample.device


def _outliers(fit: Factors, usual: tuple[float, float] | None) -> Tensor:
    flagged = fit.outlying(usual=usual)[:, 0].nonzero()[:, 0]
    unexplained = (fit.columns.levels / fit.columns.sizes)[flagged, 0]
    return flagged[unexplained.argsort(descending=True, stable=True)]


def _principal_axes(U: Tensor, V: Tensor, outliers: Tensor) -> tuple[Tensor, Tensor]:
    """The same product with U orthonormal, and ordered by the energy of the inliers."""
    U, R = portable.qr(U)
    V = V @ R.T
    # The rotation is a constant: its gradient is unstable and changes neither U V' nor the span.
    W = portable.svd(V.detach().index_fill(0, outliers, 0))[2].T
    W = W * (1 - 2 * ((U.detach() @ W).sum(0) < 0))  # a background comes out positive
    return U @ W, V @ W
