"""The last, differentiable stage: least squares on the entries that the robust fit trusts."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_rcs._devices import portable
from torch_rcs._devices.precision import full_precision
from torch_rcs._rpca.factors import Factors, Probe
from torch_rcs._rpca.regression import Vectors, least_squares_step, projector

_SMALL = 2**16  # entries up to which converging to rounding error costs next to nothing
_TOL = 2e-5  # relative change at which a larger fit stops
_MOST_LARGE_STEPS = 8  # the robust fit is already close
_MOST_STEPS = 30  # of a large backward pass, which starts from nothing
_MOST_SMALL_STEPS = 300

Step = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def recover(D: Tensor, fit: Factors, basis: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """U and V that minimise the squared error of U V' on the trusted entries of `D`.

    Unlike Huber's fit this has no bias towards the corruption. If `basis` is given, U is that.
    Gradients reach `D` and `basis` with the set of trusted entries held fixed.
    """
    with torch.no_grad():
        trusted = fit.trusted()
        votes = (~fit.outlying()).to(D.dtype)
        U, V = fit.U, fit.V
        if basis is not None:
            U, V = basis.detach(), V @ (U.T @ projector(basis))
        else:
            Wh = portable.svd(V * votes)[2]
            U, V = U @ Wh.T, V @ Wh.T  # orthogonal columns keep the Gram matrices accurate
        rows, columns = Vectors.of(D, trusted), Vectors.of(D.T, trusted.T)

    def step(U: Tensor, V: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        if basis is None:
            U = least_squares_step(rows._replace(data=data), U, V, projector(V, votes))
        return U, least_squares_step(columns._replace(data=data.T), V, U, projector(U))

    small = D.numel() <= _SMALL
    tol = 10 * torch.finfo(D.dtype).eps if small else max(_TOL * fit.varying, fit.absorbed_noise())
    steps = _MOST_SMALL_STEPS if small else _MOST_STEPS
    with torch.no_grad():
        probe = Probe(U, V)
        for _ in range(steps if small else _MOST_LARGE_STEPS):
            U, V = step(U, V, fit.rows.vectors.data)
            if probe.change(U, V) <= tol:
                break
    if torch.is_grad_enabled() and (D.requires_grad or (basis is not None and basis.requires_grad)):
        U = U if basis is None else basis
        return _FixedPoint.apply(U, V, D.nan_to_num(), step, basis is not None, steps)
    return U, V


class _FixedPoint(torch.autograd.Function):
    """The gradient of running `step` for ever, from the memory of a single step."""

    @staticmethod
    def forward(
        ctx: Any, U: Tensor, V: Tensor, data: Tensor, step: Step, fixed: bool, steps: int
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
