"""The selectors that the paper compares with. Each returns one score per column, 0 if unused."""

import torch

_ZERO = 1e-2  # row norms below this share of the largest are what the iteration left of a zero


def uniform(D, seed=0):
    """A random order."""
    return 1.0 + torch.randperm(D.shape[1], generator=torch.Generator().manual_seed(seed))


def smrs(D, alpha=5.0, iterations=500):
    """Sparse modelling representative selection (Elhamifar, Sapiro and Vidal, 2012), by ADMM.

        min  |D - D C|_F^2 / 2 + lam * sum_i |C[i, :]|_2   subject to columns of C summing to 1

    lam is 1 / `alpha` of the largest correlation of a column with the centred data.
    """
    gram = D.double().T @ D.double()
    size = len(gram)
    gram *= alpha / (gram - gram.mean(1, keepdim=True)).norm(dim=1).max()  # now lam is 1
    penalty = float(alpha)
    inverse = torch.linalg.inv(gram + penalty * (torch.eye(size) + 1))
    C, multiplier, affine = torch.zeros_like(gram), torch.zeros_like(gram), gram.new_zeros(size)
    for _ in range(iterations):
        Z = inverse @ (gram + penalty * (C - multiplier + 1 - affine))
        target = Z + multiplier
        C = target * (1 - 1 / (penalty * target.norm(dim=1, keepdim=True))).clamp(min=0)
        multiplier = target - C
        affine += Z.sum(0) - 1
    return _scores(C)


def l21(D, gamma_ratio=0.25, iterations=50):
    """Joint l2,1 minimisation (Nie, Huang, Cai and Ding, 2010), by reweighted least squares.

        min  sum_j |D[:, j] - D A[:, j]|_2 + gamma * sum_i |A[i, :]|_2

    As in `solve`, gamma is a share of the value at which nothing is selected.
    """
    X = torch.linalg.qr(D.double(), "r").R  # the same inner products in no more rows than columns
    misfit = X.norm(dim=0)
    gamma = gamma_ratio * (X.T @ (X / misfit)).norm(dim=1).max()
    floor, usage = 1e-8 * misfit.max(), torch.ones_like(misfit)
    for _ in range(iterations):
        # Every column solves a ridge regression of its own weight; one factorisation serves all.
        values, vectors = torch.linalg.eigh((X * usage) @ X.T)
        solved = vectors @ (vectors.T @ X / (values.clamp(min=0)[:, None] + gamma * misfit))
        A = usage[:, None] * (X.T @ solved)
        usage, misfit = A.norm(dim=1), (X - X @ A).norm(dim=0).clamp(min=floor)
    return _scores(A)


def ranked(scores):
    """The selected columns, best first."""
    return scores.argsort(descending=True, stable=True)[: int((scores > 0).sum())]


def _scores(coefficients):
    norms = coefficients.norm(dim=1).float()
    return norms * (norms > _ZERO * norms.max())
