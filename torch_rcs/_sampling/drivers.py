"""`sample_columns` and `sample_columns_and_rows`: the paper's Algorithms 1 and 2."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_rcs._devices.portable import full_precision
from torch_rcs._messages.checks import check_matrix, real_tensor, whole
from torch_rcs._messages.words import progress_bar
from torch_rcs._sampling.rounds import RoundSettings, Sampler, Vetting
from torch_rcs._storage.blocks import Sizes, blocks

# Random rows and columns that Algorithm 2 reads beside those it holds. Without them it can stall
# on a cluster of rows and a cluster of columns that show only in each other.
_FRESH = 64


def indexable(D: Any) -> Any:
    """`D` itself if it can be indexed like a NumPy array, else as a tensor."""
    dense = not isinstance(D, Tensor) or D.layout == torch.strided
    indexed = hasattr(D, "shape") and hasattr(D, "dtype") and not hasattr(D, "toarray")
    return D if dense and indexed else real_tensor("D", D)


class LazyMatrix:
    """Wraps a tensor, or anything indexed like a NumPy array, and converts only what is read.

    Values come out divided by `unit`.
    """

    def __init__(self, D: Any, unit: float = 1.0) -> None:
        self.values, self.unit = indexable(D), unit
        self.shape = tuple(self.values.shape)
        check_matrix(self.shape)

    def read(self, axis: int, indices: Tensor) -> Tensor:
        """The given rows (axis 0) or columns (axis 1), each as a row of the result."""
        if isinstance(self.values, Tensor):
            part = self._convert(self.values.index_select(axis, indices.to(self.values.device)))
            return part.T if axis else part
        # Files read fastest in order, and some array stores insist on it.
        ordered, order = indices.cpu().sort()
        part = self._convert(self.values[(slice(None),) * axis + (ordered.numpy(),)])
        return (part.T if axis else part)[order.argsort()]

    def whole(self) -> Tensor:
        """All of the matrix."""
        return self._convert(self.values[:])

    def _convert(self, values: Any) -> Tensor:
        part = real_tensor("D", values)
        # The sum is a far cheaper first test than `isinf`.
        if not part.detach().sum().isfinite() and part.isinf().any():
            raise ValueError(
                f"D holds an infinity, first in column {self._first_infinite()} (counting data "
                "points from 0); use NaN for a missing entry"
            )
        return part if self.unit == 1 else part / self.unit

    def _first_infinite(self) -> int | None:
        for columns in blocks(self.shape[1], Sizes.BLOCK // self.shape[0]):
            if len(found := real_tensor("D", self.values[:, columns]).isinf().any(0).nonzero()):
                return columns.start + int(found[0])
        return None


@dataclass(frozen=True, eq=False, repr=False)
class Sketch:
    """Sampled columns and rows of a matrix.

    Attributes:
        columns: unique column indices: those that the last solve used, then unexplained ones.
        rows: unique row indices. For `sample_columns`, the random rows that it read.
        history: the sketch after each round, the last being equal to this one.
    """

    columns: Tensor
    rows: Tensor
    history: tuple["Sketch", ...] = ()

    def __repr__(self) -> str:
        rounds = f", {len(self.history)} rounds" if self.history else ""
        return f"Sketch({len(self.columns)} columns, {len(self.rows)} rows{rounds})"


@torch.no_grad()
def sample_columns(
    D: Any,
    rank: int,
    iterations: int = 3,
    seed: int = 0,
    *,
    c1: float = RoundSettings.c1,
    c2: float = RoundSettings.c2,
    tau: float = RoundSettings.tau,
    gamma_ratio: float = RoundSettings.gamma_ratio,
    lam: float | None = None,
    solver: Callable[..., Any] | None = None,
) -> Sketch:
    """Find columns that span the low-rank part of a corrupted matrix (Algorithm 1).

    Only `c1 * rank` random rows are read. They must span the row space; if they may not, use
    `sample_columns_and_rows`.

    Args:
        D: (N1, N2) a tensor, array or memmap with one data point per column. NaN is missing.
        rank: an upper bound on the rank. Each round adds up to twice as many new columns.
        iterations: how many rounds to run, the paper's k_max.
        seed: fixes the random rows and the starting columns.
        c1: rows to read, as a multiple of `rank`; at least 32 are read.
        c2: random columns to start from, as a multiple of `rank`.
        tau: the percentage of each residual column, largest entries first, taken for corruption.
        gamma_ratio: as in `solve`. Lower keeps more of the columns held.
        lam: as in `solve`. It also keeps out every column that no others predict, for which twice
            as many rows are read, and at least 128.
        solver: replaces `solve`, with its own gamma and lam. It is called as
            `solver(rows_of_D, atoms=columns)` and returns the (len(atoms), N2) coefficients or an
            object that has them as `.coefficients`, as `UnrolledADMM` does.

    Returns a `Sketch`. Raises `ValueError` for a bad argument, or an infinity in what is read.

    >>> generator = torch.Generator().manual_seed(0)
    >>> lines = torch.randn(50, 2, generator=generator)[:, [0] * 995 + [1] * 5]
    >>> sketch = sample_columns(lines * torch.randn(1000, generator=generator), rank=2)
    >>> len(sketch.columns) < 10, bool((sketch.columns >= 995).any())
    (True, True)
    """
    matrix, options = LazyMatrix(D), RoundSettings(rank, c1, c2, tau, gamma_ratio, lam, solver)
    iterations = whole("iterations", iterations)
    rows, columns = shuffled(matrix, seed)
    rows = rows[: options.first_rows]
    sketch, sampler = matrix.read(0, rows), Sampler(options, columns[: options.first_columns])
    history = []
    with full_precision(sketch.device), progress_bar("sample") as advance:
        vetting = None if lam is None else Vetting(sketch.T, options.rank)
        for done in range(iterations):
            history.append(Sketch(sampler.advance(sketch, vetting), rows.to(sketch.device)))
            advance((done + 1) / iterations)
    return Sketch(history[-1].columns, history[-1].rows, tuple(history))


@torch.no_grad()
def sample_columns_and_rows(
    D: Any,
    rank: int,
    iterations: int = 3,
    seed: int = 0,
    *,
    c1: float = RoundSettings.c1,
    c2: float = RoundSettings.c2,
    tau: float = RoundSettings.tau,
    gamma_ratio: float = RoundSettings.gamma_ratio,
    lam: float | None = None,
    solver: Callable[..., Any] | None = None,
) -> Sketch:
    """Find columns and rows that span a matrix in which both are clustered (Algorithm 2).

    Each of `iterations` cycles, the paper's j_max, runs one round of `sample_columns` on the rows
    held, then one on the transpose of the columns held. Besides those it reads only 64 new random
    ones each time. It takes, returns and raises what `sample_columns` does; `lam` screens the
    columns, not the rows.

    >>> D = torch.block_diag(torch.ones(90, 90), torch.ones(10, 10)) + 0.1
    >>> sketch = sample_columns_and_rows(D, rank=3)
    >>> int(torch.linalg.matrix_rank(D[sketch.rows][:, sketch.columns]))
    2
    """
    matrix, options = LazyMatrix(D), RoundSettings(rank, c1, c2, tau, gamma_ratio, lam, solver)
    iterations = whole("iterations", iterations)
    spare_rows, spare_columns = shuffled(matrix, seed)
    across = Sampler(options, spare_columns[: options.first_columns], options.rank // 2)
    down = Sampler(options, spare_rows[: options.first_rows], options.rank // 2)
    history = []
    with progress_bar("sample") as advance:
        for done in range(iterations):
            fresh = spare_rows.roll(-options.first_rows - done * _FRESH)
            count = max(len(down.held) + _FRESH, options.first_rows)
            sketch = matrix.read(0, top_up(down.held, fresh, count))
            with full_precision(sketch.device):
                vetting = None if lam is None else Vetting(sketch.T, options.rank)
                columns = across.advance(sketch, vetting)
                fresh = spare_columns.roll(-options.first_columns - done * _FRESH)
                count = len(columns) + (_FRESH if lam is None else 0)  # these are not vetted
                rows = down.advance(matrix.read(1, top_up(columns, fresh, count)))
            history.append(Sketch(columns, rows))
            advance((done + 1) / iterations)
    return Sketch(columns, rows, tuple(history))


def top_up(held: Tensor, spare: Tensor, count: int) -> Tensor:
    """`held`, followed by as many other indices from `spare` as bring it to `count`."""
    spare = spare.to(held.device)
    return torch.cat([held, spare[~torch.isin(spare, held)][: max(0, count - len(held))]])


def shuffled(matrix: LazyMatrix, seed: int) -> tuple[Tensor, Tensor]:
    """All row indices and all column indices, in a random order that `seed` fixes."""
    generator = torch.Generator().manual_seed(whole("seed", seed, 0))
    rows, columns = (
        torch.randperm(size, generator=generator, device="cpu") for size in matrix.shape
    )
    return rows, columns
