"""The loss h, its dual set and the proximal operators; differentiable and batched.

h acts on one column of the residual. It is the l1 norm, or with `lam` the infimal convolution of
the l1 norm and `lam` times the l2 norm. Either way h(r) = max <y, r> over the dual set
{|y|_inf <= 1, |y|_2 <= lam}. Matrices have shape (..., N1, N2), and `lam` broadcasts against them.
"""

import torch
from torch import Tensor

from torch_rcs._devices.portable import running_sum


def safe_norm(values: Tensor, dim: int) -> Tensor:
    """The l2 norm along `dim`, kept as a dimension of size 1, with every derivative 0 at 0."""
    squares = (values * values).sum(dim, keepdim=True)
    live = squares > torch.finfo(values.dtype).eps ** 4  # below it the root's slope can overflow
    return torch.where(live, torch.where(live, squares, 1).sqrt(), 0)


def or_one(values: Tensor) -> Tensor:
    """A divisor: the values, with 1 in place of any that is not positive."""
    return torch.where(values > 0, values, 1)


def masked(values: Tensor, mask: Tensor | None) -> Tensor:
    """The values times a mask or weights, if there are any."""
    return values if mask is None else values * mask


def masked_mean(values: Tensor, mask: Tensor | None, dim: int) -> Tensor:
    """The mean along `dim`, kept as a dimension of size 1, of the values that `mask` marks."""
    if mask is None:
        return values.mean(dim, keepdim=True)
    return (values * mask).sum(dim, keepdim=True) / mask.sum(dim, keepdim=True).clamp(min=1)


def take(matrices: Tensor, indices: Tensor, dim: int) -> Tensor:
    """The rows (`dim` -2) or columns (-1) of each matrix that `indices` (..., count) name."""
    shape = list(matrices.shape)
    shape[dim] = indices.shape[-1]
    return matrices.gather(dim, indices.unsqueeze(-3 - dim).expand(shape))


def shrinkage(values: Tensor, threshold: Tensor | float) -> Tensor:
    """(..., m, 1) the share of each row that the prox of `threshold` times its l2 norm keeps."""
    norms = safe_norm(values, -1)
    live = norms > threshold
    return torch.where(live, 1 - threshold / torch.where(live, norms, 1), 0)


def project_dual(
    values: Tensor, lam: Tensor | float | None, weights: Tensor | None = None
) -> Tensor:
    """Project each column onto the dual set, scaled by that column's weight."""
    if weights is not None:
        radius = weights.clamp(min=torch.finfo(values.dtype).eps)
        return weights * project_dual(values / radius, lam)
    if lam is not None:
        unit, peak = _by_peak(values)
        values = unit * stretch(unit, lam).minimum(peak)
    return values.clamp(-1, 1)


def subgradient(residual: Tensor, lam: Tensor | float | None) -> Tensor:
    """A subgradient of h at each column."""
    if lam is None:
        return residual.detach().sign()
    unit, _ = _by_peak(residual)
    return (unit * stretch(unit, lam)).clamp(-1, 1)


def loss(residual: Tensor, lam: Tensor | float | None) -> Tensor:
    """h of each column, of shape (..., N2)."""
    return (subgradient(residual, lam) * residual).sum(-2)


def dense_part(residual: Tensor, lam: Tensor | float | None) -> Tensor:
    """The e that attains h(r) = min |r - e|_1 + lam |e|_2 for each column r."""
    if lam is None:
        return torch.zeros_like(residual)
    unit, peak = _by_peak(residual)
    level = peak / stretch(unit, lam)
    return residual.clamp(-level, level) * ((residual != 0).sum(-2, keepdim=True) > lam**2)


def _by_peak(values: Tensor) -> tuple[Tensor, Tensor]:
    """Each column over its largest magnitude, so that squares stay in range, and that divisor."""
    peak = values.detach().abs().amax(-2, keepdim=True)
    peak = torch.where(peak > torch.finfo(values.dtype).tiny, peak, 1)
    return values / peak, peak


def stretch(values: Tensor, lam: Tensor | float) -> Tensor:
    """The t at which |clip(t * column)|_2 reaches `lam`; very large if it never does.

    With the j largest entries clipped, t^2 = (lam^2 - j) / (the other entries' energy). A wrong j
    gives too small a value, so the largest over j is exact.
    """
    squares = values.square().sort(-2).values
    energy = running_sum(squares, -2)
    clipped = torch.arange(values.shape[-2] - 1, -1, -1, device=values.device)[:, None]
    tiny = torch.finfo(values.dtype).eps ** 2
    squared = ((lam**2 - clipped) / energy.clamp(min=tiny)).amax(-2, keepdim=True)
    return squared.clamp(min=torch.finfo(values.dtype).tiny).sqrt()
