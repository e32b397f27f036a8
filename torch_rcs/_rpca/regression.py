"""Robust regression of many vectors on one basis, a gradient step at a time."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._devices import portable
from torch_rcs._devices.precision import widest

_TILE = 2**20  # entries per tile on a CPU: larger leaves the cache, smaller starves the products
_HUBER = 2.0  # threshold over mean clipped residual; it shrinks while under 1/2 is corrupted
_PATIENCE = 2.0  # threshold over the furthest that the last step moved an entry
_WATCHED = 4  # entries per direction on which that is measured, highest leverage first
_FASTEST = 0.3  # a threshold falls at most to this share per step; further, it rebounds
_NOISIEST = 5.0  # a vector's noise over the median one, beyond which it is taken for corruption
_LAG = 2.0  # a vector lags if its threshold is this many times the median one
_CATCH_UP = 8  # extra steps for lagging vectors, if together they cost less than one pass
_LONGEST_STEP = 1.8  # makes up for missing entries; from 2 on the iteration may diverge
_FINEST = 2.5e-4  # lowest threshold over the vector's spread; less is not called corruption
_ROUNDINGS = 8  # of its magnitude: nor is this


class Vectors(NamedTuple):
    """The rows of a matrix, or its columns, each as a row."""

    data: Tensor  # (n, d), zero where missing
    mask: Tensor | None  # (n, d), 1 where an entry counts and 0 elsewhere
    counts: Tensor  # (n, 1) entries that count, at least 1

    @classmethod
    def of(cls, data: Tensor, mask: Tensor | None) -> "Vectors":
        """Count the entries of each vector."""
        if mask is None:
            return cls(data, None, data.new_full((len(data), 1), data.shape[1]))
        return cls(data, mask, mask.sum(1, keepdim=True).clamp(min=1))

    def take(self, chosen: Tensor) -> "Vectors":
        """A copy of some of the vectors."""
        mask = None if self.mask is None else self.mask[chosen]
        return Vectors(self.data[chosen], mask, self.counts[chosen])

    def tiles(self) -> list[slice]:
        """Runs of vectors that fit the cache."""
        entries = _TILE if self.data.device.type == "cpu" else 2**26
        height = max(32, entries // self.data.shape[1])
        return [slice(start, start + height) for start in range(0, len(self.data), height)]

    def residual(self, tile: slice, coefficients: Tensor, basis: Tensor, scratch: Tensor) -> Tensor:
        """One tile's residual, zero where masked, written into `scratch`."""
        data = self.data[tile]
        out = torch.addmm(data, coefficients[tile], basis.T, alpha=-1, out=scratch[: len(data)])
        return out if self.mask is None else out.mul_(self.mask[tile])

    def scratch(self) -> Tensor:
        """Room for one tile, laid out like the data."""
        return torch.empty_like(self.data[self.tiles()[0]])

    def stride(self) -> Tensor:
        """(n, 1) how far to stretch a step that saw only some of the entries."""
        return (self.data.shape[1] / self.counts).clamp(max=_LONGEST_STEP)


def observed_part(D: Tensor) -> tuple[Tensor, Tensor | None]:
    """`D` with zeros for NaN, and the mask of the other entries if there were any."""
    if not D.detach().sum().isnan():
        return D, None
    return D.nan_to_num(), (~D.isnan()).to(D.dtype)


def projector(basis: Tensor, weights: Tensor | None = None) -> Tensor:
    """P (d, r) such that `x @ P` is the weighted least-squares fit of x by `basis`."""
    weighted = basis if weights is None else basis * weights
    gram = (basis.T @ weighted).to(widest(basis.device))
    ridge = torch.finfo(basis.dtype).eps * gram.diagonal().detach() + torch.finfo(basis.dtype).tiny
    return weighted @ portable.inverse(gram + ridge.diag()).to(basis.dtype)


class Huber:
    """Huber regression in which each vector's threshold follows its own residual down.

    On data without noise the thresholds fall geometrically and the fit becomes exact; with noise
    they settle near 1.4 standard deviations. A vector that still moves keeps its threshold up,
    because lowering it early would freeze the remaining error in.

    With `alike`, a residual far above that of the other vectors is taken for heavy corruption
    instead of noise, and does not hold the threshold up.
    """

    def __init__(
        self, vectors: Vectors, sizes: Tensor, spreads: Tensor, alike: bool = False
    ) -> None:
        self.vectors, self.sizes, self.alike = vectors, sizes, alike
        self.floor = (_FINEST * spreads).maximum(_ROUNDINGS * torch.finfo(sizes.dtype).eps * sizes)
        self.spreads = spreads.maximum(self.floor)
        self.thresholds = _HUBER * sizes
        self.levels = sizes.clone()  # (n, 1) the mean clipped residual
        self.before = sizes  # the same, one step earlier

    def restart(self, share: float) -> None:
        """Set the thresholds to a share of where they began."""
        self.thresholds = torch.maximum(share * _HUBER * self.sizes, self.floor)

    def loose(self) -> bool:
        """Whether the thresholds are still far above where the residual will take them."""
        wanted = torch.maximum(_HUBER * self.levels, self.floor)
        return float((self.thresholds / wanted).median()) > 1 / _FASTEST

    def step(self, coefficients: Tensor, basis: Tensor, votes: Tensor | None = None) -> Tensor:
        """Better coefficients (n, r) for `basis` (d, r).

        `votes` (d, 1), at most 1, weigh the entries of every vector, and the basis is orthonormal
        under them.
        """
        votes = basis.new_ones(len(basis), 1) if votes is None else votes
        # Entries of high leverage get less weight, so that no single one outvotes the others.
        reach = basis.norm(dim=1, keepdim=True) * votes.sqrt()
        P = projector(basis, votes / (reach / reach.mean().clamp(min=1e-12)).clamp_(min=1))
        watched = reach[:, 0].topk(min(len(basis), _WATCHED * (basis.shape[1] + 8))).indices
        levers = _PATIENCE * (basis * votes.sqrt())[watched].T
        design = basis, P, votes[:, 0] / votes.mean(), levers
        noisiest = (
            _NOISIEST * float((self.levels / self.sizes).median()) if self.alike else math.inf
        )
        self.before = self.levels.clone()
        coefficients = self._move(coefficients, *design, noisiest)
        # The few vectors that lag far behind catch up here, at a fraction of a pass each time.
        relative = (self.thresholds / self.sizes)[:, 0]
        lagging = (relative > _LAG * relative.median()) & (
            self.thresholds > 2 * _HUBER * self.levels
        )[:, 0]
        if 0 < int(lagging.sum()) <= len(lagging) // _CATCH_UP:
            few = Huber(self.vectors.take(lagging), self.sizes[lagging], self.spreads[lagging])
            few.thresholds, theirs = self.thresholds[lagging], coefficients[lagging]
            for _ in range(_CATCH_UP):
                theirs = few._move(theirs, *design, noisiest)
            coefficients[lagging], self.levels[lagging] = theirs, few.levels
            self.thresholds[lagging] = few.thresholds
        return coefficients

    def _move(
        self,
        coefficients: Tensor,
        basis: Tensor,
        P: Tensor,
        shares: Tensor,
        levers: Tensor,
        noisiest: float,
    ) -> Tensor:
        vectors, upper, lower = self.vectors, self.thresholds, -self.thresholds
        move, scratch = torch.empty_like(coefficients), vectors.scratch()
        for tile in vectors.tiles():
            residual = vectors.residual(tile, coefficients, basis, scratch)
            # Several times as fast as one clamp between tensors.
            torch.maximum(
                torch.minimum(residual, upper[tile], out=residual), lower[tile], out=residual
            )
            torch.mm(residual, P, out=move[tile])
            torch.mv(residual.abs_(), shares, out=self.levels[tile, 0])
        self.levels /= vectors.counts
        move *= vectors.stride()
        noise = self.levels.minimum(noisiest * self.sizes)
        wanted = torch.maximum(_HUBER * noise, (move @ levers).abs_().amax(1, keepdim=True))
        self.thresholds = wanted.maximum(_FASTEST * upper).maximum(self.floor)
        return move.add_(coefficients)


def least_squares_step(vectors: Vectors, coefficients: Tensor, basis: Tensor, P: Tensor) -> Tensor:
    """Move `coefficients` towards the least-squares fit of the unmasked entries."""
    if torch.is_grad_enabled():
        residual = vectors.data - coefficients @ basis.T
        move = (residual if vectors.mask is None else residual * vectors.mask) @ P
    else:
        scratch, tiles = vectors.scratch(), vectors.tiles()
        move = torch.cat([vectors.residual(t, coefficients, basis, scratch) @ P for t in tiles])
    return coefficients + move * vectors.stride()
