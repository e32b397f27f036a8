"""The rows of a batch of matrices, or the columns: their sizes, their fit, and the outliers."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rcs._admm.prox import or_one
from torch_rcs._devices import portable
from torch_rcs._devices.portable import lower_median
from torch_rcs._rpca.regression import WIDE, product
from torch_rcs._sampling.rounds import magnitudes
from torch_rcs._storage.blocks import Sizes, blocks

SAMPLE = 128  # entries behind a vector's magnitude; also the fewest vectors in a tile
_FAINT = 1e-3  # of the typical magnitude; no vector counts as smaller
_FINEST = 2.5e-4  # lowest scale over the vector's spread; less is not called corruption
ROUNDINGS = 8  # of its magnitude: nor is this
ODD = 2.5  # an outlier's level over the usual one, in long vectors
_CHANCE = 6  # which grows by exp(this / degrees of freedom) in short ones
_UNEXPLAINED = 0.2  # an outlier's level over its own spread, at least
HOPELESS = 0.6  # and from here on, it need not stand out by this measure as well


class Side(NamedTuple):
    """One vector to a row. Fields have shape (b, n, 1) unless another is given."""

    data: Tensor  # (b, n, d) zero where missing
    mask: Tensor | None  # (b, n, d) 1 where observed
    counts: Tensor  # of the observed entries
    sizes: Tensor  # robust magnitudes
    spreads: Tensor  # the same less any offset
    floor: Tensor  # the lowest scale
    medians: Tensor  # of the magnitudes above zero
    factor: Tensor  # (b, n, r); a matrix of lower rank has columns of zeros
    levels: Tensor  # see `regression`
    holds: Tensor  # a scale stays above this while its vector moves, lest the error freeze in
    width: float  # see `regression`

    @classmethod
    def of(
        cls, D: Tensor, data: Tensor, mask: Tensor | None, centre: Tensor | None, width: float
    ) -> "Side":
        """The rows of `D` at rank 0. `centre` (b, d) is the usual row, if it is not that of `D`."""
        sample = _sample(D)
        vectors = D[..., sample]
        centre = usual_row(vectors) if centre is None else centre[:, sample]
        # An offset is common to the vectors, or to the entries of each.
        offsets = centre[:, None], usual_row(vectors.mT)[..., None]
        sizes, *spreads = (_by_row(magnitudes, vectors - offset) for offset in (0, *offsets))
        sizes, spread = (
            x.maximum(_FAINT * or_one(middle(x))) for x in (sizes, torch.minimum(*spreads))
        )
        spread = spread.minimum(sizes)
        floor = (_FINEST * spread).maximum(ROUNDINGS * torch.finfo(D.dtype).eps * sizes)
        least = floor.maximum(middle(sizes) / 2) if width == WIDE else floor
        counts = torch.full_like(sizes, D.shape[2]) if mask is None else mask.sum(2, keepdim=True)
        medians = _median_magnitudes(vectors)
        state = data[..., :0], sizes if width == WIDE else medians, torch.zeros_like(sizes), width
        return cls(data, mask, counts, sizes, spread.maximum(floor), least, medians, *state)

    @property
    def noise(self) -> Tensor:
        """The levels, and none below the floor."""
        return self.levels.maximum(self.floor)

    def at(self, *index: Any) -> "Side":
        """Some of the matrices, or of their vectors."""
        return Side._make(field[index] if isinstance(field, Tensor) else field for field in self)

    def residual(self, basis: Tensor) -> Tensor:
        """(b, n, d) zero where missing."""
        fitted = product(self.factor, basis, self.data)
        residual = torch.sub(self.data, fitted, out=fitted)
        return residual if self.mask is None else residual.mul_(self.mask)

    def tiles(self, basis: Tensor) -> Iterator[tuple["Side", Tensor]]:
        """Runs of vectors that fit the cache, each with its residual."""
        batch, count, length = self.data.shape
        height = max(SAMPLE, portable.at_once(Sizes.TILE, self.data.device) // (batch * length))
        tiles = (self.at(slice(None), rows) for rows in blocks(count, height))
        return ((tile, tile.residual(basis)) for tile in tiles)

    def remeasured(self, basis: Tensor) -> "Side":
        """With the levels taken afresh from the residual."""
        sample = _sample(self.data)
        mask = None if self.mask is None else self.mask[..., sample]
        residual = self._replace(data=self.data[..., sample], mask=mask).residual(basis[:, sample])
        levels = _median_magnitudes(residual)
        if self.width == WIDE:
            levels = _by_row(magnitudes, residual if mask is None else residual / mask)
        return self._replace(levels=levels, holds=torch.zeros_like(self.holds))

    def excess(self) -> Tensor:
        """Each vector's noise over the most that is usual, at least 1."""
        return (self.noise / (ODD * middle(self.noise))).clamp(min=1)

    def usual(self) -> tuple[Tensor, Tensor]:
        """(b, 1, 1) an inlier's level, absolute and over its spread, even if most are outliers."""

        def low(values: Tensor) -> Tensor:
            median = middle(values)
            return median.minimum(2 * middle(values * (values <= median)))

        return low(self.levels), low(self.levels / self.spreads)

    def cuts(self, least: float = _UNEXPLAINED, usual: tuple[Tensor, ...] = ()) -> Tensor:
        """The level that is large beside a vector's spread and the `usual` level."""
        absolute, relative = usual or self.usual()
        odd = ODD * (_CHANCE / (self.data.shape[2] - ranks(self.factor)).clamp(min=1)).exp()
        share = (odd * relative).clamp(least, HOPELESS)
        return (share * self.spreads).maximum(odd * absolute).maximum(self.floor)

    def outlying(self, least: float = _UNEXPLAINED) -> Tensor:
        """The vectors whose residual is dense and large."""
        return self.levels > self.cuts(least)


def ranks(factor: Tensor) -> Tensor:
    """(b, 1, 1) how many columns are not zero."""
    return (factor.norm(dim=1, keepdim=True) > 0).sum(2, keepdim=True)


def middle(values: Tensor) -> Tensor:
    """(b, 1, 1) the median of the positive `values` (b, n, 1); 0 if there is none."""
    return _median_magnitudes(values.mT)


def usual_row(vectors: Tensor) -> Tensor:
    """(b, d) the median of some of the `vectors` (b, n, d)."""
    return _by_row(lower_median, vectors[:, :: math.ceil(2 * vectors.shape[1] / SAMPLE)].mT)[..., 0]


def _median_magnitudes(vectors: Tensor) -> Tensor:
    return _by_row(lower_median, vectors.abs().masked_fill_(vectors == 0, torch.nan))


def _by_row(statistic: Any, vectors: Tensor) -> Tensor:
    values: Tensor = statistic(vectors.flatten(0, 1)).nan_to_num_()
    return values.view(*vectors.shape[:2], 1)


def _sample(vectors: Tensor) -> Tensor:
    order = torch.randperm(
        vectors.shape[2], generator=torch.Generator().manual_seed(0), device="cpu"
    )
    return order[:SAMPLE].sort().values.to(vectors.device)
