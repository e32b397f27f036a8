"""Gradients at the optimum, by the implicit function theorem on the condition of `newton`."""

import warnings
from dataclasses import replace
from itertools import count
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn import functional as F

from torch_rcs._admm.certificate import Program, relative_gap, scaled_program
from torch_rcs._admm.fit import Fit, Proof
from torch_rcs._admm.newton import Curvature, Lagrangian, minimise
from torch_rcs._admm.prox import dense_part, loss, masked, safe_norm, subgradient
from torch_rcs._admm.readout import Explained
from torch_rcs._admm.step import Problem
from torch_rcs._devices.peers import Peers
from torch_rcs._devices.portable import full_precision, widest
from torch_rcs._messages.checks import check_memory

ROUGH_TOL = 1e-5  # the gap from which Newton's method is cheaper than more of ADMM
# Its rho, in turn. The last sets the derivative's bias; above it, rounding in float64 shows.
_PENALTIES = (1e3, 1e4, 1e5, 1e6)
# How much faster than the data the coefficients and the multipliers may move. Where no derivative
# exists they move nearly rho times as fast, and the bias of one that does is its speed over rho.
_FASTEST = (1e3, 2e4)


def differentiable_fit(
    rough: Fit,
    D: Tensor,
    gamma: Any,
    gamma_ratio: Any,
    lam: Any,
    zero_diagonal: bool,
    atoms: Any,
    tol: float,
) -> Fit:
    """Take `rough` to the optimum, and tie it to `D` and to those settings that are tensors."""
    given = D.dtype

    def setting(value: Any) -> Tensor:
        return value.to(D).reshape(()) if isinstance(value, Tensor) else D.new_full((), value)

    with full_precision(D.device):
        D = D.to(widest(D.device))
        lam = None if lam is None else setting(lam)
        radius = None if lam is None else lam.item()
        program, scale = scaled_program(
            D.detach(), [D.shape[1]], atoms, radius, zero_diagonal, Peers(None, D.device)
        )
        D = D.nan_to_num() / scale
        if gamma is None:
            gamma = setting(gamma_ratio) * _critical(program, D, lam)
        else:
            gamma = setting(gamma) / scale
        with torch.no_grad():
            columns, A, lagrangian = _optimum(program, rough, gamma, lam)
            curvature = Curvature.of(lagrangian, A)
        problem = _problem(program, D, columns)
        lagrangian = lagrangian._replace(problem=problem, gamma=gamma, lam=lam)
        A = A + _Shift.apply(lagrangian.gradient(A), curvature)
        Y, _, B = lagrangian.multipliers(A)
        _warn_if_degenerate([B, Y], [D, gamma, lam])

        norms = safe_norm(B, -1)[:, 0]
        used = norms.argsort(descending=True, stable=True)[: int((norms > 0).sum())]
        objective = _optimal_value(lagrangian, B.detach(), Y.detach())
        excess = (program.scores(Y.detach().T).max() / gamma.detach()).clamp(min=1)
        gap = relative_gap(objective.item(), ((Y * D).sum() / excess).item())
    D, Y, B, norms, objective = (x.to(given) for x in (D, Y, B, norms, objective * scale))
    observed = None if problem.observed is None else problem.observed.to(given)
    explained = Explained(
        D, D[:, columns[used]], observed, lam if lam is None else lam.to(D), scale
    )
    return replace(
        rough,
        columns=columns[used],
        coefficients=B[used],
        row_norms=D.new_zeros(D.shape[1]).index_copy(0, columns, norms),
        objective=objective,  # type: ignore[arg-type]
        gap=gap,
        converged=gap <= tol,
        _dual=Y.detach(),
        _proof=Proof(explained, Y.detach(), excess.item()),
    )


def _critical(program: Program, D: Tensor, lam: Tensor | None) -> Tensor:
    """The gamma at which nothing is selected, as a function of the data; 1 if there is none."""
    first = program.eligible[program.scores(program.subgradient(program.data)).argmax(0, True)]
    _, X, _, allowed, _ = _problem(program, D, first)
    score = safe_norm(masked(X.T @ subgradient(D, lam), allowed), -1)[0, 0]
    return score.where(score > 0, 1)


def _problem(program: Program, D: Tensor, columns: Tensor) -> Problem:
    others = columns[:, None] != torch.arange(D.shape[1], device=D.device)
    observed = None if program.observed is None else program.observed.T
    return Problem(D, D[:, columns], observed, others if program.zero_diagonal else None)


def _optimum(
    program: Program, rough: Fit, gamma: Tensor, lam: Tensor | None
) -> tuple[Tensor, Tensor, Lagrangian]:
    """Raise rho as far as rounding allows, and admit the atoms that violate the dual on the way."""
    D = program.data.T
    columns, A, Y = rough.columns, rough.coefficients.to(D), rough._dual.to(D)
    Z = D[:, columns].T @ Y
    for turn in count():
        new = program.eligible[program.scores(Y.T) > gamma]
        new = new[~torch.isin(new, columns)]
        if turn >= len(_PENALTIES) and not len(new):
            break
        columns, A = torch.cat([columns, new]), F.pad(A, (0, 0, 0, len(new)))
        check_memory(
            f"A gradient through {len(columns):,} atoms and {D.shape[1]:,} columns",
            2 * 2 * D.shape[1] * len(columns) ** 2 * D.element_size(),
            D.device,
            "Raise gamma_ratio, so that fewer columns are selected, or use UnrolledADMM.",
        )
        Z = torch.cat([Z, D[:, new].T @ Y])
        rho = _PENALTIES[min(turn, len(_PENALTIES) - 1)]
        lagrangian = Lagrangian(_problem(program, D, columns), gamma, lam, Y, Z, rho)
        A = minimise(lagrangian, A)
        Y, Z, _ = lagrangian.multipliers(A)
    return columns, A, lagrangian


def _optimal_value(lagrangian: Lagrangian, B: Tensor, Y: Tensor) -> Tensor:
    """The objective at B, with the Lagrangian's gradient at fixed B and Y: the envelope theorem."""
    (D, X, observed, *_), gamma, lam, *_ = lagrangian
    residual = masked(D - X @ B, observed)
    fixed, radius = residual.detach(), None if lam is None else lam.detach()
    moving = (Y * residual).sum()
    if lam is not None:
        moving = moving + lam * safe_norm(dense_part(fixed, radius), -2).sum()
    return loss(fixed, radius).sum() + gamma * safe_norm(B, -1).sum() + (moving - moving.detach())


def _warn_if_degenerate(outputs: list[Tensor], inputs: list[Tensor | None]) -> None:
    """Estimate how fast the solution moves with its inputs, from one random direction."""
    wanted = [x for x in inputs if x is not None and x.requires_grad]
    if not wanted or not outputs[0].requires_grad:
        return
    generator = torch.Generator().manual_seed(0)
    probes = [
        torch.randn(x.shape, generator=generator, device="cpu").to(x) / fastest
        for x, fastest in zip(outputs, _FASTEST, strict=True)
    ]
    pulls = torch.autograd.grad(outputs, wanted, probes, retain_graph=True, materialize_grads=True)
    if not all(pull.abs().max() < 1 for pull in pulls):
        warnings.warn(
            "the optimum is degenerate, so its gradient cannot be trusted: columns repeat, or more "
            "entries are fitted exactly than a small change of D would keep so, as in data of "
            "exactly low rank. Add a little noise to D, or use UnrolledADMM",
            RuntimeWarning,
            stacklevel=4,
        )


class _Shift(torch.autograd.Function):
    """Zero, with the derivative of a Newton step: how the optimum moves when the gradient does."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, curvature: Curvature) -> Tensor:
        ctx.save_for_backward(*curvature)
        return torch.zeros_like(gradient)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, None]:
        with full_precision(pull.device):
            return -Curvature(*ctx.saved_tensors).solve(pull), None
