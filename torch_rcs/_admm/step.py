"""One ADMM iteration, written to be read beside the paper.

    min  sum_j w_j h(Q[:, j]) + sum_i gamma_i |B[i, :]|_2   subject to   A = B,  Q = D - X A

D (..., N1, N2) is the data and X (..., N1, m) the atoms. Y1 and Y2 are the multipliers of the two
constraints, which have a penalty each. With equal penalties and no relaxation this is the paper's
iteration, except that it shrinks the rows of B, which is what the objective asks for.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._admm.prox import masked, project_dual, shrinkage
from torch_rcs._devices.portable import solve_definite, widest

_LEAST_RIDGE = 64  # roundings of the Gram matrix: a smaller ridge may leave it indefinite


class Problem(NamedTuple):
    """What stays fixed over the iterations."""

    D: Tensor
    X: Tensor
    observed: Tensor | None = None  # (..., N1, N2), False where an entry is missing
    allowed: Tensor | None = None  # (m, N2), False where an atom would explain itself
    weights: Tensor | None = None  # (..., 1, N2)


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


def step(
    problem: Problem,
    state: State,
    settings: Settings,
    gain: Tensor | None = None,
    prox: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> State:
    """Run the paper's four updates once.

    Pass `gain` to reuse one `least_squares_gain`, and `prox` to replace the shrinkage of rows.
    """
    D, X, observed, allowed, weights = problem
    B, Q, Y1, Y2 = state
    gamma, mu_rows, mu_residual, lam, relax_rows, relax_residual = settings
    if gain is None:
        gain = least_squares_gain(X, settings)
    one = D.new_ones(())  # the fused operations take no plain numbers

    # A minimises mu_rows |A - prior|^2 + mu_residual |X A - (D - Q - Y2 / mu_residual)|^2.
    prior, explained = torch.addcmul(B, Y1, one / mu_rows), D - Q
    A = prior + gain @ (torch.addcmul(explained, Y2, -one / mu_residual) - X @ prior)

    pull = mu_residual * torch.addcmul(Q, explained - X @ A, one * relax_residual) - Y2
    Y2 = -project_dual(masked(pull, observed), lam, weights)
    Q = (pull + Y2) / mu_residual

    target = torch.addcmul(torch.lerp(B, A, one * relax_rows), Y1, -one / mu_rows)
    offered, threshold = masked(target, allowed), gamma / mu_rows
    if prox is None:
        B = offered * shrinkage(offered, threshold)
    else:
        B = masked(prox(offered, one * threshold), allowed)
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
    energy = torch.linalg.vector_norm(atoms.detach(), dim=(-2, -1), keepdim=True).square()
    ridge = (one * settings.mu_rows).maximum(_LEAST_RIDGE * torch.finfo(one.dtype).eps * energy)
    identity = torch.eye(min(m, features), dtype=one.dtype, device=X.device)
    if m <= features:
        gain = solve_definite(torch.addcmul(atoms @ atoms.mT, ridge, identity), atoms)
    else:
        weighted = atoms / ridge
        gain = solve_definite(atoms.mT @ weighted + identity, weighted.mT).mT
    return (gain * root.mT).to(X.dtype)
