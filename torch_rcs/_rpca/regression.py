"""One step of a robust regression of many vectors on one basis; differentiable and batched.

For a vector x with residual r = x - basis @ coefficients, the step lowers

    sum_j w_j r_j^2,    w_j = 1 / (scale^2 + r_j^2),    scale = width * level

which is iteratively reweighted least squares for Cauchy's loss. The *level* is the mean of |r|
clipped at the last scale. Without noise it falls geometrically, as long as under 1 / width of the
entries are corrupted, and the fit becomes exact. With noise it ends near 0.7 standard deviations.
"""

import torch
from torch import Tensor

from torch_rcs._devices import portable
from torch_rcs._devices.portable import widest

# A narrow fit withstands more corruption. A wide one does not take the ink of a picture for it.
NARROW, WIDE = 1.7, 3.0


def whitening(basis: Tensor) -> Tensor:
    """T (..., r, r) such that `basis @ T` is orthonormal. A column of zeros stays so."""
    info, wide = torch.finfo(basis.dtype), basis.to(widest(basis.device))
    gram = wide.mT @ wide
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    ridge = basis.shape[-1] * info.eps * diagonal + ~(diagonal > info.tiny**0.5)
    inverse: Tensor = portable.inverse_root(gram + ridge.diag_embed())
    return inverse.mT.to(basis.dtype)


def product(coefficients: Tensor, basis: Tensor, like: Tensor) -> Tensor:
    """`coefficients @ basis.mT`, by rows or by columns as `like` is, for the sake of speed."""
    return coefficients @ basis.mT if like.stride(-1) == 1 else (basis @ coefficients.mT).mT


def projected(vectors: Tensor, basis: Tensor) -> Tensor:
    """`vectors @ basis`, which for a thin basis is five times as fast this way round."""
    return (basis.mT @ vectors.mT).mT


def cauchy_weights(residual: Tensor, scale: Tensor, votes: Tensor) -> Tensor:
    """The w above, times `votes`."""
    return votes / torch.addcmul(scale * scale, residual, residual)


def weighted_move(residual: Tensor, weights: Tensor, basis: Tensor, steps: int = 1) -> Tensor:
    """(..., n, r) conjugate gradients on each row's least squares; one step is a line search.

    They converge soonest if `basis` (..., d, r) is orthonormal under the usual weights.
    """
    least = torch.finfo(basis.dtype).tiny ** 0.5
    gradient = projected(residual * weights, basis)
    unit = gradient.detach().abs().sum(-1, keepdim=True) + least  # keeps the squares in range
    direction = gradient = gradient / unit
    moves, energy = [], gradient.square().sum(-1, keepdim=True)
    while True:
        pull = weights * (along := product(direction, basis, residual))
        length = energy / ((along * pull).sum(-1, keepdim=True) + least)
        moves.append(length * direction)
        if len(moves) == steps:
            return unit * sum(moves[1:], moves[0])
        gradient, before = gradient - length * projected(pull, basis), energy
        energy = gradient.square().sum(-1, keepdim=True)
        direction = gradient + energy / (before + least) * direction
