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
from torch_rcs._devices.portable import solve_definite
from torch_rcs._devices.precision import widest

_LEAST_RIDGE = 64  # roundings of the Gram matrix: a smaller ridge may leave it indefinite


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
    """Numbers, or tensors of shape (..., 1, 1).

    `gamma`, `mu_rows` and `relax_rows` may also differ by atom, (..., m, 1). `relax_residual` may
    differ by feature, (..., N1, 1), and so may `mu_residual` if `lam` is None.
    """

    gamma: Tensor | float
    mu_rows: Tensor | float
    mu_residual: Tensor | float
    lam: Tensor | float | None = None
    relax_rows: Tensor | float = 1.0
    relax_residual: Tensor | float = 1.0


def step(problem: Problem, state: State, settings: Settings, gain: Tensor | None = None) -> State:
    """Run the paper's four updates once. Pass `gain` to reuse one `least_squares_gain`."""
    D, X, observed, allowed = problem
    B, Q, Y1, Y2 = state
    gamma, mu_rows, mu_residual, lam, relax_rows, relax_residual = settings
    if gain is None:
        gain = least_squares_gain(X, settings)

    # A minimises mu_rows |A - prior|^2 + mu_residual |X A - (D - Q - Y2 / mu_residual)|^2.
    U1, explained = Y1 / mu_rows, D - Q
    prior = B + U1
    A = prior + gain @ (explained - Y2 / mu_residual - X @ prior)

    pull = mu_residual * (Q + relax_residual * (explained - X @ A)) - Y2
    Y2 = -project_dual(pull if observed is None else pull * observed, lam)
    Q = (pull + Y2) / mu_residual

    target = B + relax_rows * (A - B) - U1
    B = shrink_rows(target if allowed is None else target * allowed, gamma / mu_rows)
    Y1 = mu_rows * (B - target)
    return State(B, Q, Y1, Y2)


def least_squares_gain(X: Tensor, settings: Settings) -> Tensor:
    """(M + X' W X)^-1 X' W of shape (..., m, N1), where M is `mu_rows` and W is `mu_residual`.

    It factorises the smaller of the two Gram matrices, by Cholesky, whose gradient is safe on
    rank-deficient data where that of an eigendecomposition is not.
    """
    features, m = X.shape[-2:]
    one = X.new_ones(1, 1, dtype=widest(X.device))
    root = (one * settings.mu_residual).sqrt()
    atoms = (X * root).mT
    energy = atoms.detach().square().sum((-2, -1), keepdim=True)
    ridge = (one * settings.mu_rows).maximum(_LEAST_RIDGE * torch.finfo(one.dtype).eps * energy)
    identity = torch.eye(min(m, features), dtype=one.dtype, device=X.device)
    if m <= features:
        gain = solve_definite(atoms @ atoms.mT + ridge * identity, atoms)
    else:
        weighted = atoms / ridge
        gain = solve_definite(atoms.mT @ weighted + identity, weighted.mT).mT
    return (gain * root.mT).to(X.dtype)
