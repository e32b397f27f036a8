"""`sample_columns` and `sample_columns_and_rows`: the paper's Algorithms 1 and 2."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_rcs._checks import whole
from torch_rcs._precision import without_autocast
from torch_rcs._progress import progress_bar
from torch_rcs._sampling.candidates import Vetting
from torch_rcs._sampling.matrix import LazyMatrix
from torch_rcs._sampling.rounds import Options, Sampler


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
    c1: float = Options.c1,
    c2: float = Options.c2,
    tau: float = Options.tau,
    gamma_ratio: float = Options.gamma_ratio,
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

    >>> generator = torch.Generator().manual_seed(0)
    >>> lines = torch.randn(50, 2, generator=generator)[:, [0] * 995 + [1] * 5]
    >>> sketch = sample_columns(lines * torch.randn(1000, generator=generator), rank=2)
    >>> len(sketch.columns) < 10, bool((sketch.columns >= 995).any())
    (True, True)
    """
    matrix, options = LazyMatrix(D), Options(rank, c1, c2, tau, gamma_ratio, lam, solver)
    iterations = whole("iterations", iterations)
    rows, columns = _draw(matrix, options, seed)
    sketch, sampler = matrix.read(0, rows), Sampler(options, columns)
    history = []
    with without_autocast(sketch.device), progress_bar("sample") as advance:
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
    c1: float = Options.c1,
    c2: float = Options.c2,
    tau: float = Options.tau,
    gamma_ratio: float = Options.gamma_ratio,
    lam: float | None = None,
    solver: Callable[..., Any] | None = None,
) -> Sketch:
    """Find columns and rows that span a matrix in which both are clustered (Algorithm 2).

    Each of `iterations` cycles, the paper's j_max, runs one round of `sample_columns` on the rows
    held, then one on the transpose of the columns held. Nothing else of `D` is read. The arguments
    are those of `sample_columns`; `lam` screens the columns, not the rows.

    >>> D = torch.block_diag(torch.ones(90, 90), torch.ones(10, 10)) + 0.1
    >>> sketch = sample_columns_and_rows(D, rank=3)
    >>> int(torch.linalg.matrix_rank(D[sketch.rows][:, sketch.columns]))
    2
    """
    matrix, options = LazyMatrix(D), Options(rank, c1, c2, tau, gamma_ratio, lam, solver)
    iterations = whole("iterations", iterations)
    first_rows, columns = _draw(matrix, options, seed)
    across, down = Sampler(options, columns), Sampler(options, first_rows)
    rows, history = first_rows, []
    with progress_bar("sample") as advance:
        for done in range(iterations):
            sketch = matrix.read(0, rows)
            with without_autocast(sketch.device):
                vetting = None if lam is None else Vetting(sketch.T, options.rank)
                columns = across.advance(sketch, vetting)
                history.append(Sketch(columns, down.advance(matrix.read(1, columns))))
            # A low rank keeps too few rows to tell corruption or outliers by; random ones fill up.
            rows = top_up(history[-1].rows, first_rows, len(first_rows))
            advance((done + 1) / iterations)
    return Sketch(history[-1].columns, history[-1].rows, tuple(history))


def top_up(held: Tensor, spare: Tensor, count: int) -> Tensor:
    """`held`, followed by as many other indices from `spare` as bring it to `count`."""
    spare = spare.to(held.device)
    return torch.cat([held, spare[~torch.isin(spare, held)][: max(0, count - len(held))]])


def shuffled(matrix: LazyMatrix, seed: int) -> tuple[Tensor, Tensor]:
    """All row indices and all column indices, in a random order that `seed` fixes."""
    generator = torch.Generator().manual_seed(whole("seed", seed, 0))
    rows, columns = (torch.randperm(size, generator=generator) for size in matrix.shape)
    return rows, columns


def _draw(matrix: LazyMatrix, options: Options, seed: int) -> tuple[Tensor, Tensor]:
    rows, columns = shuffled(matrix, seed)
    return rows[: options.first_rows], columns[: options.first_columns]
