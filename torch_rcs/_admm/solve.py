"""`solve`: the paper's convex programs, to a certified duality gap."""

import math
import warnings
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torch_rcs._admm.certificate import Program, scaled_program
from torch_rcs._admm.fit import Fit, Proof
from torch_rcs._admm.implicit import ROUGH_TOL, differentiable_fit
from torch_rcs._admm.readout import Explained
from torch_rcs._admm.working_set import Iterate, WorkingSetSolver
from torch_rcs._devices.peers import Peers
from torch_rcs._devices.portable import full_precision, widest
from torch_rcs._messages.checks import check_matrix, positive, real_tensor, whole
from torch_rcs._messages.words import progress_bar

GAMMA_RATIO = 0.25  # lower explains more, and below about 0.02 every column explains itself


def solve(
    D: Any,
    gamma: float | Tensor | None = None,
    gamma_ratio: float | Tensor = GAMMA_RATIO,
    lam: float | Tensor | None = None,
    zero_diagonal: bool | None = None,
    atoms: Any = None,
    tol: float = 1e-3,
    *,
    max_iterations: int = 10_000,
    warm_start: Fit | None = None,
    group: "torch.distributed.ProcessGroup | None" = None,
    differentiable: bool = False,
) -> Fit:
    """Find the few columns of `D` that explain all of them.

    With X the atoms, this minimises over A, and over E if `lam` is given,

        |D - X A + E|_1 + gamma * sum_i |A[i, :]|_2 + lam * sum_j |E[:, j]|_2

    Time and memory are linear in the number of columns.

    Args:
        D: (N1, N2) one data point per column. NaN is left out of the loss and is 0 in an atom.
            For the program on sampled rows, pass `D[rows]`.
        gamma: the weight of the row penalty. It overrides `gamma_ratio`.
        gamma_ratio: gamma as a fraction of the value at which nothing is selected.
        lam: the weight of the outlier term, useful between 1 and sqrt(N1).
        zero_diagonal: forbid a column to explain itself. By default, on when `lam` is given.
        atoms: the column indices that may be selected; by default, all.
        tol: the relative duality gap to reach. Missing it warns.
        max_iterations: when to give up.
        warm_start: an earlier fit to as many columns; its rows and settings may differ.
        group: a process group whose ranks each pass their own columns. Indices then count through
            the ranks in order, and `coefficients` covers this rank's columns.
        differentiable: go on to the exact optimum, and pass gradients from there to `D` and to a
            `gamma`, `gamma_ratio` or `lam` that is a tensor. A degenerate optimum warns.

    Returns a `Fit`. Raises `ValueError` for a bad argument or an infinity in `D`, and `MemoryError`
    if the columns that it selects would not fit.

    >>> generator = torch.Generator().manual_seed(0)
    >>> lines = torch.randn(30, 2, generator=generator).repeat_interleave(20, dim=1)
    >>> fit = solve(lines * torch.randn(40, generator=generator))
    >>> sorted((fit.columns // 20).unique().tolist()), fit.converged
    ([0, 1], True)
    """
    if differentiable and group is not None:
        raise ValueError("differentiable=True needs all of D in one process; leave out group=")
    zero_diagonal = lam is not None if zero_diagonal is None else bool(zero_diagonal)
    program = gamma, gamma_ratio, lam, zero_diagonal, atoms
    if differentiable:
        D, tol = real_tensor("D", D), positive("tol", tol)
        wide = D.detach().to(widest(D.device))
        fit = solve_quietly(wide, *program, ROUGH_TOL, max_iterations, warm_start)
        fit = differentiable_fit(fit, D, *program, tol)
    else:
        fit = solve_quietly(D, *program, tol, max_iterations, warm_start, group)
        if torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in program):
            warnings.warn("solve passes gradients only with differentiable=True", stacklevel=2)
    if not fit.converged:
        single = fit.coefficients.dtype == torch.float32 and tol < 1e-4
        warnings.warn(
            f"solve stopped at a duality gap of {fit.gap:.1e} after {fit.iterations} iterations, "
            f"short of tol={tol:g}. Raise max_iterations, tol or gamma_ratio"
            f"{', or pass float64 data' if single else ''}; warm_start= continues from this fit.",
            RuntimeWarning,
            stacklevel=2,
        )
    return fit


@torch.no_grad()
def solve_quietly(
    D: Any,
    gamma: float | Tensor | None = None,
    gamma_ratio: float | Tensor = GAMMA_RATIO,
    lam: float | Tensor | None = None,
    zero_diagonal: bool | None = None,
    atoms: Any = None,
    tol: float = 1e-3,
    max_iterations: int = 10_000,
    warm_start: Fit | None = None,
    group: "torch.distributed.ProcessGroup | None" = None,
) -> Fit:
    """`solve` without its warning, for callers to whom a rough solution is enough."""
    peers = Peers(group, D.device if torch.is_tensor(D) else None)
    with peers.together():
        D = _checked_matrix(D, peers)
        gamma = None if gamma is None else positive("gamma", gamma)
        gamma_ratio, tol = positive("gamma_ratio", gamma_ratio), positive("tol", tol)
        lam = None if lam is None else positive("lam", lam)
        max_iterations = whole("max_iterations", max_iterations)
        _check_warm_start(warm_start, D)
    zero_diagonal = lam is not None if zero_diagonal is None else bool(zero_diagonal)
    peers.require_same(
        rows=len(D),
        dtype=D.dtype,
        settings=(gamma, gamma_ratio, lam, zero_diagonal, tol, max_iterations, warm_start is None),
    )
    counts = peers.each(D.shape[1])
    check_matrix((len(D), sum(counts)))

    # Inference mode trims each small operation, but collectives write from threads outside it.
    lean = torch.inference_mode() if peers.size == 1 else nullcontext()
    with lean, full_precision(D.device), progress_bar("solve", peers.rank == 0) as advance:
        program, scale = scaled_program(D, counts, atoms, lam, zero_diagonal, peers)
        empty = program.data[:0]
        Y = program.subgradient(program.data)
        start = Iterate(program.eligible[:0], empty, empty.new_zeros(len(Y), 0), Y)
        scores = program.scores(Y)
        critical = float(program.largest(scores))
        scaled_gamma = gamma_ratio * critical if gamma is None else gamma / scale
        if warm_start is not None and scaled_gamma < critical:
            start = _resume(program, warm_start)
            scores = program.scores(start.dual)
        positive_gamma = max(scaled_gamma, torch.finfo(D.dtype).tiny)
        solver = WorkingSetSolver(program, positive_gamma, start, sum(counts))
        iterate, objective, gap = solver.run(
            scores, tol, max_iterations, lambda gap: advance(math.log(gap + tol, min(tol, 0.5)))
        )
        row_norms = D.new_zeros(sum(counts))
        row_norms[iterate.columns] = program.column_norms(iterate.coefficients)
    observed = None if program.observed is None else program.observed.T
    explained = Explained(program.data.T, iterate.atoms.T, observed, program.lam, scale)
    return Fit(
        iterate.columns.clone(),  # ordinary tensors, which autograd may use
        iterate.coefficients.T.clone(),
        row_norms.clone(),
        scaled_gamma * scale,
        objective * scale,
        gap,
        solver.iterations,
        gap <= tol,
        _dual=iterate.dual.T,
        _proof=Proof(explained, solver.best.T, solver.excess),
    )


def _checked_matrix(D: Any, peers: Peers) -> Tensor:
    D = real_tensor("D", D).detach()
    if peers.size == 1 or D.ndim != 2:
        check_matrix(D.shape)
    if D.isinf().any():
        column = int(D.isinf().any(0).nonzero()[0])
        raise ValueError(f"D holds an infinity, first in column {column}; use NaN for missing")
    return D


def _check_warm_start(fit: Fit | None, D: Tensor) -> None:
    if fit is not None and not isinstance(fit, Fit):
        raise ValueError(f"warm_start must be a result of solve, got {type(fit).__name__}")
    if fit is not None and fit.coefficients.shape[1] != D.shape[1]:
        raise ValueError(
            f"warm_start was fitted to {fit.coefficients.shape[1]} columns and D has {D.shape[1]}"
        )


def _resume(program: Program, fit: Fit) -> Iterate:
    """Carry a fit over to this program, making both of its points feasible here."""
    data, peers = program.data, program.peers
    earlier = fit.columns.to(data.device)
    here = torch.isin(earlier - program.offset, program.eligible).nonzero()[:, 0]
    atoms = peers.concatenate(data[earlier[here] - program.offset])
    kept = peers.concatenate(here)
    columns, B = earlier[kept], fit.coefficients.to(data)[kept].T.contiguous()
    if (own := program.own_rows(columns)) is not None:
        B[own[own >= 0], (own >= 0).nonzero()[:, 0]] = 0
    same_rows = fit._dual.shape == data.T.shape
    Y = fit._dual.T.to(data, copy=True) if same_rows else (data - B @ atoms).sign_()
    if program.observed is not None:
        Y *= program.observed
    if program.lam is not None:
        Y /= (Y.norm(dim=1, keepdim=True) / program.lam).clamp_(min=1)
    return Iterate(columns, atoms, B, Y)
