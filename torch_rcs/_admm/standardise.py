"""The columns that a budget is spent on: free of the data's scale and offset, weighted by support.

In the program a long column is a cheap atom and a costly residual. So each column is brought to
one length, and then shortened if few others resemble it.
"""

from typing import Any

import torch
from torch import Tensor

from torch_rcs._admm.batch import Batch, scaled_batch
from torch_rcs._admm.given import Terms, columns_of
from torch_rcs._admm.prox import masked, or_one, safe_norm, take
from torch_rcs._admm.pruning import PickProblem
from torch_rcs._devices import portable
from torch_rcs._devices.portable import quantiles

_CLIP = 3.0  # mean magnitudes: lower resists more spikes, and takes more detail for them
_STEPS = 4  # of clipping; each takes a spike's pull down by a factor of about its share
# With no more features than these primes, a column is a position, and must not be rescaled.
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47)
_FREQUENCIES = 128  # that describe a position: more are truer, and cost in proportion
_FARTHEST = 1e6  # median deviations; squares stay in range with nothing further out
_PROBES = 64  # columns on which the radius of one pick's share is measured
_WIDTH = 1.0  # the Gaussian's variance, in those squared: less favours dense regions
_COMMON = 1.0  # the longest that the mean column stays, in spreads; more would hide the rest
_WITNESSES = 3  # neighbours that give a column its support
_FULL_SUPPORT = 10  # one in so many columns keeps its whole length
_CHANCE = 0.9  # of sqrt(2 log m / N1), the highest cosine that noise has with one of m atoms
_LEAST_SUPPORT = 0.01  # so that a column with no neighbour can still be told from an empty one


def budgeted_batch(D: Tensor, terms: Terms, k: int, *program: Any) -> tuple[Batch, PickProblem]:
    """As `scaled_batch`, on the standardised columns."""
    every = torch.arange(D.shape[-1], device=D.device) if terms.atoms is None else terms.atoms
    every = every.expand(*D.shape[:-2], -1)
    Z, targets, sizes, cosines = _standardised(D, every, terms, k)
    every = every.clamp(0, D.shape[-1] - 1)  # `columns_of` has refused any other, or made NaN
    root = Z.shape[-2] ** 0.5  # so that the entries, which `gamma` and `mu` refer to, are near 1
    batch = scaled_batch(Z * root, terms, *program)
    damage = (Z.nan_to_num() - targets).square().sum(-2)
    return batch, PickProblem(
        k, every, targets, damage, sizes, cosines, batch.problem.weights, terms.live
    )


def _standardised(D: Tensor, atoms: Tensor, terms: Terms, k: int) -> tuple[Tensor, ...]:
    """The columns with NaN kept; with spikes clipped and NaN as 0; their sizes; their cosines."""
    narrow, real = D.shape[-2] <= len(_PRIMES), terms.real
    if real is None:
        real = torch.ones_like(D[..., :1, :], dtype=torch.bool)
    else:
        D = D.where(real, torch.nan)
    D = _waves(D, real, k).where(real, torch.nan) if narrow else D
    missing = D.isnan()
    D, seen = D.masked_fill(missing, 0), (~missing).to(D.dtype)
    peaks = D.detach().abs().amax(-2, keepdim=True)  # divided out, so that no sum overflows
    highest = or_one(peaks.amax(-1, keepdim=True))
    peaks = peaks.where(peaks > 0, highest)
    Z, sizes = _scaled(D / peaks, seen)

    tame = Z.clamp(-_CLIP, _CLIP)
    common = tame.sum(-1, keepdim=True) / seen.sum(-1, keepdim=True).clamp(min=1) * seen
    length, spread = (
        safe_norm(part.flatten(-2), -1)[..., None] for part in (common, tame - common)
    )
    excess = (1 - _COMMON * spread / or_one(length)).clamp(min=0) * (spread > 0)
    Z, second = _scaled(Z - excess * common, seen)

    tame = Z.clamp(-_CLIP, _CLIP)
    lengths = or_one(safe_norm(tame, -2))
    unit, live = tame / lengths, terms.live
    cosines = masked(columns_of(unit, atoms).mT, live) @ unit
    factors = _support(cosines, unit.shape[-2], atoms, live, real) / lengths
    sizes = torch.ones_like(sizes) if narrow else peaks / highest * sizes * second
    return (Z * factors).masked_fill(missing, torch.nan), tame * factors, sizes / factors, cosines


def _scaled(D: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Centre and scale each column by its clipped mean and magnitude; also return the latter."""
    counts = seen.sum(-2, keepdim=True).clamp(min=1)
    centre = D.sum(-2, keepdim=True) / counts
    kept = (D - centre) * seen
    # Deviations within rounding of the centre are no signal.
    least = torch.finfo(D.dtype).eps * centre.detach().abs()
    for _ in range(_STEPS):
        bound = _CLIP * kept.abs().sum(-2, keepdim=True) / counts
        kept = ((D - centre) * seen).clamp(-bound, bound)
        centre = centre + kept.sum(-2, keepdim=True) / counts
    size = kept.abs().sum(-2, keepdim=True) / counts
    live = size > least + torch.finfo(D.dtype).tiny ** 0.5
    size = torch.where(live, size, 1)
    return (D - centre) * (seen * (live / size)), size


def _waves(D: Tensor, real: Tensor, k: int) -> Tensor:
    """Positions as Fourier features, whose inner products are a Gaussian of the distance."""
    Z = D - quantiles(D.detach().movedim(-1, 0), 0.5)[0][..., None]
    Z = torch.where(Z.isnan(), 0, Z)
    deviations = Z.detach().abs().flatten(-2).movedim(-1, 0)
    unit = quantiles(deviations.where(deviations > 0, torch.nan), 0.5)[0][..., None, None]
    Z = (Z / or_one(unit)).clamp(-_FARTHEST, _FARTHEST)
    width = _WIDTH * or_one(_radius(Z, real, k))
    # Weyl's sequence stands in for random frequencies, so that no generator is needed.
    steps = torch.stack([D.new_full((), prime**0.5) for prime in _PRIMES[: D.shape[-2]]])
    uniform = (torch.arange(1, _FREQUENCIES + 1, device=D.device)[:, None] * steps).frac()
    phases = portable.normal_quantile(uniform) @ Z * width.rsqrt()
    return torch.cat([phases.cos(), phases.sin()], -2)


def _radius(Z: Tensor, real: Tensor, k: int) -> Tensor:
    """(..., 1, 1) the median squared distance within which a column has one pick's share."""
    n, count = Z.shape[-1], real.sum(-1, keepdim=True)
    steps = torch.arange(min(n, 2 * _PROBES), device=Z.device) * (count // _PROBES).clamp(min=1)
    order = (~real).to(torch.uint8).argsort(dim=-1, stable=True)
    probes = take(Z, order.gather(-1, steps.clamp(max=n - 1))[..., 0, :], -1).detach()
    squared = (probes.mT[..., None] - Z[..., None, :, :]).square().sum(-2).where(real, torch.inf)
    nearest = squared.topk(min(n, n // k + _WITNESSES), largest=False).values
    rank = (count // k + _WITNESSES).minimum(count).clamp(min=1) - 1
    radii = take(nearest, rank[..., 0, :], -1).where((steps < count).mT, torch.nan)
    return quantiles(radii.movedim(-2, 0), 0.5)[0][..., None]


def _support(
    cosines: Tensor, features: int, atoms: Tensor, live: Tensor | None, real: Tensor
) -> Tensor:
    """(..., 1, N2) the cosine with the nearest atoms beyond chance, over the best columns'."""
    m, n = cosines.shape[-2:]
    offered = (
        cosines.new_full((), m) if live is None else live.sum(-2, True).clamp(min=1).to(cosines)
    )
    others = cosines.abs().scatter(-1, atoms.clamp(0, n - 1)[..., None], 0.0)
    near = others.mT.contiguous().topk(min(m, _WITNESSES)).values.sum(-1)[..., None, :]
    chance = _CHANCE * (2 * offered.log() / features).sqrt()
    near = near / offered.clamp(max=_WITNESSES) - chance
    best = near.topk(1 + n // _FULL_SUPPORT).values
    full = best.gather(-1, real.sum(-1, keepdim=True) // _FULL_SUPPORT)
    return (near / or_one(full)).clamp(_LEAST_SUPPORT, 1)
