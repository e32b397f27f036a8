"""Operations that some device lacks, or refuses when results must be deterministic; and sizes.

A device without float64 is Apple's MPS, which also lacks most factorisations. Ours are small, so
they go to the CPU there, and gradients follow.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._devices.precision import widest

_ACCELERATOR_BLOCK = 2**25  # entries: more need fewer launches, and more of its memory
_SMALLEST_HALVED = 16  # rows; below them, the products cost more than they save


def at_once(entries: int, device: torch.device) -> int:
    """The `entries` that fit a CPU's cache, or as many as keep an accelerator busy."""
    return entries if device.type == "cpu" else _ACCELERATOR_BLOCK


def _anywhere(function: Callable[..., Any]) -> Callable[..., Any]:
    def portable(first: Tensor, *rest: Tensor) -> Any:
        if widest(first.device) == torch.float64:
            return function(first, *rest)
        result = function(*(x.cpu().double() for x in (first, *rest)))
        if isinstance(result, Tensor):
            return result.to(first.dtype).to(first.device)
        return tuple(part.to(first.dtype).to(first.device) for part in result)

    return portable


qr = _anywhere(torch.linalg.qr)
triangle = _anywhere(lambda A: torch.linalg.qr(A, "r").R)
eigh = _anywhere(torch.linalg.eigh)
svd = _anywhere(lambda A: torch.linalg.svd(A, full_matrices=False))
svdvals = _anywhere(torch.linalg.svdvals)
normal_quantile = _anywhere(torch.special.ndtri)
# These take matrices that a ridge makes definite, so they need not wait to hear of a failure.
inverse = _anywhere(lambda A: torch.linalg.inv_ex(A).inverse)
solve = _anywhere(lambda A, B: torch.linalg.solve_ex(A, B).result)
solve_definite = _anywhere(lambda A, B: torch.cholesky_solve(B, torch.linalg.cholesky_ex(A).L))


def solve_benign(A: Tensor, B: Tensor) -> Tensor:
    """As `solve_definite` for well-conditioned matrices, by products.

    A CPU factorises a batch one matrix at a time on one thread, and multiplies it on all.
    """
    if A.device.type != "cpu":
        solution: Tensor = solve_definite(A, B)
        return solution
    factor = _inverse_factor(A)
    return factor.mT @ factor @ B


def _inverse_factor(A: Tensor) -> Tensor:
    """The inverse of the Cholesky factor, by halves."""
    size, half = A.shape[-1], A.shape[-1] // 2
    if size <= _SMALLEST_HALVED:
        return _inverse_cholesky(A)
    first = _inverse_factor(A[..., :half, :half])
    below = A[..., half:, :half] @ first.mT
    second = _inverse_factor(A[..., half:, half:] - below @ below.mT)
    bottom = torch.cat([-second @ below @ first, second], -1)
    return torch.cat([F.pad(first, (0, size - half)), bottom], -2)


def _inverse_cholesky(A: Tensor) -> Tensor:
    identity = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)
    factor = torch.linalg.cholesky_ex(A).L
    inverted: Tensor = torch.linalg.solve_triangular(factor, identity, upper=False)
    return inverted


inverse_root = _anywhere(_inverse_cholesky)


def running_sum(values: Tensor, dim: int) -> Tensor:
    """`cumsum` along a negative `dim`; older CUDA builds have no deterministic one for floats."""
    if values.device.type == "cpu" or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(dim)
    values, shift = values.transpose(dim, -1), 1
    while shift < values.shape[-1]:
        values, shift = values + F.pad(values[..., :-shift], (shift, 0)), 2 * shift
    return values.transpose(dim, -1)
