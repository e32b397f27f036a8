"""The convex programs solved by other means: CVXPY, and the paper's iteration as printed."""

import numpy as np
import torch


def cvxpy_program(D, gamma, lam=None, zero_diagonal=False, atoms=None, prices=1, weights=1):
    """The paper's program in its own variables, with NaN left out of the loss."""
    import cvxpy as cp

    D = np.asarray(D, np.float64)
    observed, D = ~np.isnan(D), np.nan_to_num(D)
    atoms = np.arange(D.shape[1]) if atoms is None else np.asarray(atoms)
    A = cp.Variable((len(atoms), D.shape[1]))
    residual = D - D[:, atoms] @ A
    penalty = gamma * cp.sum(cp.multiply(prices, cp.norm(A, 2, axis=1)))
    if lam is not None:
        E = cp.Variable(D.shape)
        residual += E
        penalty += lam * cp.sum(cp.multiply(weights, cp.norm(E, 2, axis=0)))
    if not observed.all():
        residual = cp.multiply(observed, residual)
    constraints = [A[np.arange(len(atoms)), atoms] == 0] if zero_diagonal else []
    loss = cp.sum(cp.multiply(weights, cp.sum(cp.abs(residual), axis=0)))
    return cp.Problem(cp.Minimize(loss + penalty), constraints)


def paper_admm(D, gamma, mu):
    """Yield B after each round of the paper's four steps, with rows shrunk in step 3."""
    n = D.shape[1]
    G = torch.linalg.inv(torch.eye(n).double() + D.double().T @ D.double()).to(D.dtype) / mu
    B, Y1, Q, Y2 = D.new_zeros(n, n), D.new_zeros(n, n), torch.zeros_like(D), torch.zeros_like(D)
    while True:
        A = G @ (mu * B + Y1 + D.T @ (mu * (D - Q) - Y2))
        residual = D - D @ A
        Q = torch.nn.functional.softshrink(residual - Y2 / mu, 1 / mu)
        B = A - Y1 / mu
        B = B * (1 - gamma / mu / B.norm(dim=1, keepdim=True)).clamp(min=0)
        Y1 = Y1 + mu * (B - A)
        Y2 = Y2 + mu * (Q - residual)
        yield B


def objective(D, B, gamma):
    """The objective of the program without the outlier term."""
    return float((D - D @ B).abs().sum() + gamma * B.norm(dim=1).sum())
