"""The exact optimum on a few atoms, by Newton's method on the augmented Lagrangian.

With R = D - X A, the multipliers of the loss and of the row penalty are functions of A,

    y = the projection of Y + rho R on the dual set of the loss
    z = the projection of Z + rho gamma A on rows no longer than gamma

and A is optimal where z = X' y. ADMM needs a gap near 1e-9 to learn which residuals and rows are
exactly zero, which a derivative depends on; this takes a few dozen steps (Li, Sun and Toh 2018).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._admm.prox import masked, or_one, project_dual, safe_norm, shrinkage, stretch
from torch_rcs._admm.step import Problem
from torch_rcs._devices import portable

_MOST_STEPS = 50  # of Newton's method for one rho, and of one line search; a guard only
_FLAT = 0.1  # share of its first slope at which a line search stops; lower spares few steps


class Lagrangian(NamedTuple):
    """The augmented Lagrangian around the multipliers Y (N1, N2) and Z (m, N2)."""

    problem: Problem
    gamma: Tensor
    lam: Tensor | None
    Y: Tensor
    Z: Tensor
    rho: float

    def pulls(self, A: Tensor) -> tuple[Tensor, Tensor]:
        """What y and z are the projections of."""
        D, X, observed, *_ = self.problem
        loss_pull = masked(self.Y + self.rho * (D - X @ A), observed)
        return loss_pull, self.Z + self.rho * self.gamma.detach() * A

    def multipliers(self, A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """y, z, and A with exact zeros where the penalty and the diagonal ask for them."""
        loss_pull, row_pull = self.pulls(A)
        offered = masked(row_pull, self.problem.allowed)
        kept = offered * shrinkage(offered, self.gamma)
        B = kept / (self.rho * self.gamma.detach())
        return project_dual(loss_pull, self.lam), row_pull - kept, B

    def gradient(self, A: Tensor) -> Tensor:
        """z - X' y."""
        y, z, _ = self.multipliers(A)
        return z - self.problem.X.T @ y


class Curvature(NamedTuple):
    """The inverse Hessian: a block for each column, and a correction that the row norms couple."""

    blocks: Tensor  # (N2, m, m)
    rows: Tensor  # (m, N2) the Hessian is the blocks' inverse less each row's outer product
    coupling: Tensor  # (m, m)

    @classmethod
    def of(cls, lagrangian: Lagrangian, A: Tensor) -> "Curvature":
        """Factorise at `A`, in time N1 N2 m^2."""
        (_, X, observed, allowed, _), gamma, lam, _, _, rho = lagrangian
        loss_pull, row_pull = lagrangian.pulls(A)
        y = project_dual(loss_pull, lam)
        shortened = torch.ones_like(y[:1]) if lam is None else stretch(loss_pull, lam).clamp(max=1)
        free = masked((y.abs() < 1).to(y), observed)
        slopes = rho * shortened * free
        # One atom at a time, so that nothing is larger than the result.
        blocks = y.new_empty(y.shape[1], len(A), len(A))
        for atom in range(len(A)):
            blocks[:, atom] = slopes.T @ (X * X[:, atom, None])
        # A column that is held at length lam cannot move along itself.
        along = (X.T @ (y * slopes.sqrt()) * (shortened < 1) / or_one(safe_norm(y * free, -2))).T
        blocks.baddbmm_(along[..., None], along[:, None], alpha=-1)

        offered = masked(row_pull, allowed)
        norms = safe_norm(offered, -1)
        stiffness = rho * gamma * gamma / norms.maximum(gamma)
        diagonal = stiffness if allowed is None else stiffness.where(allowed, rho * gamma)
        blocks.diagonal(dim1=1, dim2=2).add_(diagonal.T)
        blocks = portable.inverse(blocks)
        rows = offered / or_one(norms) * stiffness.sqrt() * (norms > gamma)
        # Equal atoms make this singular, since they may share their rows in any way.
        identity = (1 + 1 / rho) * torch.eye(len(A), dtype=A.dtype, device=A.device)
        overlap = (blocks * rows.T[..., None] * rows.T[:, None]).sum(0)
        return cls(blocks, rows, portable.inverse(identity - overlap))

    def solve(self, values: Tensor) -> Tensor:
        """The inverse Hessian times `values` (m, N2), by Woodbury's identity."""

        def by_column(matrix: Tensor) -> Tensor:
            return (self.blocks @ matrix.T[..., None])[..., 0].T

        shares = self.coupling @ (self.rows * by_column(values)).sum(1, keepdim=True)
        return by_column(values + shares * self.rows)


def minimise(lagrangian: Lagrangian, A: Tensor) -> Tensor:
    """Step from `A` until the decrease that is left is small beside what rho resolves."""
    for _ in range(_MOST_STEPS):
        gradient = lagrangian.gradient(A)
        direction = -Curvature.of(lagrangian, A).solve(gradient)
        slope = float((gradient * direction).sum())
        A = A + _length(lagrangian, A, direction, slope) * direction
        if -slope <= lagrangian.rho**-2:
            break
    return A


def _length(lagrangian: Lagrangian, A: Tensor, direction: Tensor, slope: float) -> float:
    """Bisect on the slope, which rounding hides far less than it does the value."""
    low, high, length = 0.0, 1.0, 1.0
    for _ in range(_MOST_STEPS):
        now = float((lagrangian.gradient(A + length * direction) * direction).sum())
        if now <= _FLAT * abs(slope) and (length == 1 or now >= _FLAT * slope):
            break
        low, high = (length, high) if now < 0 else (low, length)
        length = (low + high) / 2
    return length
