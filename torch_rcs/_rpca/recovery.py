"""The last, differentiable stage: least squares on the entries that the robust fit trusts."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_rcs._devices.precision import full_precision
from torch_rcs._rpca.factors import SETTLED, Factors
from torch_rcs._rpca.regression import weighted_move, whitening
from torch_rcs._rpca.side import ROUNDINGS, Side

SMALL = 2**16  # entries up to which converging to rounding error costs next to nothing
_MOST_STEPS = 30, 300  # of a large fit and of a small one, forward and back
_LONGEST_STEP = 1.8  # makes up for missing entries; from 2 on the iteration may diverge


def recover(
    D: Tensor, fit: Factors, trusted: Tensor, basis: Tensor | None
) -> tuple[Tensor, Tensor]:
    """U and V that minimise the squared error of U V' on the `trusted` entries of `D`.

    Outlying rows and columns have no say in the other factor. If `basis` is given, U is that.
    Gradients reach `D` and `basis` with the set of trusted entries held fixed.
    """
    small, fixed = D[0].numel() <= SMALL, basis is not None
    steps = _MOST_STEPS[small]
    with torch.no_grad():
        rows, columns = fit.rows._replace(mask=trusted), fit.columns._replace(mask=trusted.mT)
        votes = [(~side.outlying()).to(D.dtype) for side in fit]
        if fixed:
            votes[0] = torch.ones_like(votes[0])
        rounding = ROUNDINGS * torch.finfo(D.dtype).eps * columns.sizes
        for sweep in range(steps):
            search = small or sweep > 0  # most large fits need one sweep, and no line search in it
            if not fixed:
                rows, _ = _solved(rows, columns.factor, votes[1], search)
            columns, moved = _solved(columns, rows.factor, votes[0], search)
            enough = rounding if small else (SETTLED * columns.noise).maximum(rounding)
            if (moved / enough).square().mean(1).max() <= 1:
                break
    U, V = rows.factor if basis is None else basis, columns.factor
    if not (torch.is_grad_enabled() and (D.requires_grad or U.requires_grad)):
        return U, V

    def step(U: Tensor, V: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        U = U if fixed else _plain_step(data, trusted, U, V, votes[1])
        return U, _plain_step(data.mT, trusted.mT, V, U, votes[0])

    return _FixedPoint.apply(U, V, D.nan_to_num(), step, fixed, steps)


def _solved(side: Side, basis: Tensor, votes: Tensor, search: bool) -> tuple[Side, Tensor]:
    """One step of least squares, and how far it moved the typical entry of each vector."""
    T = whitening(basis * votes)
    Q = basis * votes @ T
    tiles: Any = side.tiles(basis)
    moves = [weighted_move(R, x.mask, Q, out=out) if search else R @ Q for x, R, out, _ in tiles]
    move = torch.cat(moves, 1)
    moved = move.norm(dim=2, keepdim=True) / basis.shape[1] ** 0.5
    return side._replace(factor=side.factor + move @ T.mT), moved


def _plain_step(data: Tensor, mask: Tensor, factor: Tensor, basis: Tensor, votes: Tensor) -> Tensor:
    """A step with the fixed points of `_solved` and a length that does not depend on the data."""
    T = whitening(basis * votes).detach()
    length = (mask.shape[2] / mask.sum(2, keepdim=True)).clamp(max=_LONGEST_STEP)
    return factor + length * ((data - factor @ basis.mT) * mask @ (basis * votes @ T)) @ T.mT


class _FixedPoint(torch.autograd.Function):
    """The gradient of running `step` for ever, from the memory of a single step."""

    @staticmethod
    def forward(
        ctx: Any,
        U: Tensor,
        V: Tensor,
        data: Tensor,
        step: Callable[..., Any],
        fixed: bool,
        steps: int,
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(U, V, data)
        ctx.step, ctx.fixed, ctx.steps = step, fixed, steps
        return U.clone(), V.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *pulls: Tensor) -> tuple[Tensor | None, ...]:
        inputs = [saved.detach().requires_grad_() for saved in ctx.saved_tensors]
        total = torch.zeros_like(inputs[2])
        with torch.enable_grad(), full_precision(total.device):
            outputs = ctx.step(*inputs)
            for _ in range(ctx.steps):
                *rest, to_data = torch.autograd.grad(outputs, inputs, pulls, retain_graph=True)
                pulls, total = tuple(rest), total.add_(to_data)
                if to_data.norm() < 10 * torch.finfo(total.dtype).eps * total.norm():
                    break
        return pulls[0] if ctx.fixed else None, None, total, None, None, None
