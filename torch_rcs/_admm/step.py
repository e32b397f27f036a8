"""One ADMM iteration, written to be read beside the paper.

    min  sum_j h(Q[:, j]) + gamma * sum_i |B[i, :]|_2   subject to   A = B,  Q = D - X A

D (..., N1, N2) is the data and X (..., N1, m) the atoms. Y1 and Y2 are the multipliers of the two
constraints, which have a penalty each. With equal penalties and no relaxation this is the paper's
iteration, except that it shrinks the rows of B, which is what the objective asks for.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._admm.prox import project_dual, shrink_rows


class Problem(NamedTuple):
    """What stays fixed over the iterations."""

    D: Tensor
    X: Tensor
    observed: Tensor | None = None  # (..., N1, N2), False where an entry is missing
    allowed: Tensor | None = None  # (m, N2), False where an atom would explain itself


class State(NamedTuple):
    """What one iteration hands to the next."""

    B: Tensor
    Q: Tensor
    Y1: Tensor
    Y2: Tensor


class Settings(NamedTuple):
    """Numbers, or tensors that broadcast: (..., 1, 1), and for `mu_rows` also (..., m, 1)."""

    gamma: Tensor | float
    mu_rows: Tensor | float
    mu_residual: Tensor | float
    lam: Tensor | float | None = None
    relax_rows: Tensor | float = 1.0
    relax_residual: Tensor | float = 1.0


def step(problem: Problem, state: State, settings: Settings) -> State:
    """Run the paper's four updates once."""
    D, X, observed, allowed = problem
    B, Q, Y1, Y2 = state
    gamma, mu_rows, mu_residual, lam, relax_rows, relax_residual = settings

    identity = torch.eye(X.shape[-1], dtype=X.dtype, device=X.device)
    factor = torch.linalg.cholesky_ex(mu_rows * identity + mu_residual * (X.mT @ X)).L
    A = torch.cholesky_solve(mu_rows * B + Y1 + X.mT @ (mu_residual * (D - Q) - Y2), factor)

    pull = mu_residual * (Q + relax_residual * (D - X @ A - Q)) - Y2
    Y2 = -project_dual(pull if observed is None else pull * observed, lam)
    Q = (pull + Y2) / mu_residual

    target = B + relax_rows * (A - B) - Y1 / mu_rows
    B = shrink_rows(target if allowed is None else target * allowed, gamma / mu_rows)
    Y1 = mu_rows * (B - target)
    return State(B, Q, Y1, Y2)
