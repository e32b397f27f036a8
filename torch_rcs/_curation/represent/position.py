"""Compare by position: for tables, whose columns each have a unit and a tail of their own.

Every step commutes with shifting, scaling and reordering the columns.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.pool import WIDTH, Encoded, Rng
from torch_rcs._curation.represent import lowrank
from torch_rcs._curation.represent.lowrank import MOST_RANK, LowRank
from torch_rcs._devices.portable import quantiles

_TRIM = 0.01  # left out at each end of a column's range, which is its unit as in Gower's distance
_LINEAR = 0.5  # of that range; beyond it, asinh draws a long tail in
_FARTHEST = 1e6  # in such units; float32 distances stay accurate with nothing further out
# A column's tail is extrapolated from the median deviation to the upper decile, and this many
# such ratios further. A normal tail passes that fence at 10 sigmas, a Pareto tail 4 times in 1,000.
_REACH = 2
_UPPER_DECILE, _NORMAL_RATIO = 0.9, 2.44
_SPARSE = 0.25  # a row with a larger share of its cells past the fences is not corrupted, but odd


@dataclass(frozen=True)
class Position:
    """Puts columns on one scale, and repairs cells that lie far beyond their column's tail."""

    compare: ClassVar[str] = "position"
    signless: ClassVar[bool] = False

    centre: Tensor  # (d,) medians
    units: Tensor  # (d,) 0 for a constant column
    fences: Tensor  # (d,) the deviation from the centre beyond which a cell is corrupted
    mean: Tensor  # (d,) of the scaled rows
    fit: LowRank
    projection: Tensor  # (d, p)

    def encode(self, rows: Tensor) -> Encoded:
        """Repair and describe samples (n, d)."""
        z, replaced = self._clean(rows)
        zeros = z.new_zeros(len(z))
        return Encoded(self._project(z), zeros, replaced.mean(1), zeros)

    def repair(self, rows: Tensor) -> Tensor:
        """Replace corrupted and missing entries, and return every other one bit for bit."""
        z, replaced = self._clean(rows)
        fitted = self._unscale(z).to(rows) * self.units.to(rows) + self.centre.to(rows)
        return torch.where(replaced > 0, fitted, rows)

    def vectors(self, encoded: Encoded) -> Tensor:
        """Samples for the convex program; a constant feature makes its combinations affine."""
        spread = encoded.features.square().mean().sqrt().clamp(min=1 / _FARTHEST)
        return F.pad(encoded.features / spread, (0, 1), value=1.0)

    def moved_by_repair(self, encoded: Encoded) -> Tensor:
        """(n,) zeros: only wild cells are replaced, which says nothing of the others."""
        return encoded.damage

    def noise(self, count: int, rng: Rng) -> Tensor | None:
        """None: unlike a direction, a position cannot be drawn without a model of the data."""
        return None

    def _scale(self, deviations: Tensor) -> Tensor:
        """Any other value in a constant column counts as one unit."""
        units = self.units.to(deviations)
        scaled = torch.where(units > 0, deviations / units, deviations.sign())
        return scaled.clamp_(-_FARTHEST, _FARTHEST).float().asinh_().sub_(self.mean)

    def _unscale(self, z: Tensor) -> Tensor:
        return (z + self.mean).sinh_()

    def _project(self, z: Tensor) -> Tensor:
        return z @ self.projection

    def _clean(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        deviations = rows - self.centre.to(rows)
        wild = deviations.abs() > self.fences.to(rows)
        wild &= wild.sum(1, keepdim=True) <= _SPARSE * rows.shape[1]
        replaced = wild | rows.isnan()
        z = self._scale(deviations).masked_fill_(replaced, 0)
        return self.fit.fill(z, replaced.float()), replaced.float()


def fit_position(rows: Tensor, rng: Rng, intact: bool) -> Position:
    """Fit to a sketch of the samples, (n, d)."""
    d = rows.shape[1]
    centre = quantiles(rows, 0.5)[0].nan_to_num_()
    deviations = rows - centre
    # Of the cells that deviate at all, so that a count or a flag is judged by its own values.
    usual, high = quantiles(deviations.abs().where(deviations != 0, math.nan), 0.5, _UPPER_DECILE)
    fences = high * (high / usual).clamp_(min=_NORMAL_RATIO) ** _REACH
    fences.nan_to_num_(math.inf, math.inf)
    tame = deviations.where(deviations.abs() <= fences, math.nan)
    least, low, high, most = quantiles(tame, 0, _TRIM, 1 - _TRIM, 1)
    units = _LINEAR * torch.where(high > low, high - low, most - least).nan_to_num_()

    # A fit of full rank, where that is affordable, does not depend on the order of the columns.
    basis = rng.normal(d, MOST_RANK) if d > WIDTH else torch.eye(d, device=rows.device).float()
    zeros = basis.new_zeros(d)
    encoder = Position(centre, units, fences, zeros, LowRank(basis[:, :0], zeros[:0]), basis)
    z = encoder._scale(tame)
    unknown, mean = z.isnan(), z.nanmean(0).nan_to_num_()
    z = (z - mean).masked_fill_(unknown, 0)
    for _ in range(lowrank.ROUNDS):
        fit = lowrank.fit_low_rank(z, basis, min(1, (d / len(z)) ** 2))
        z, basis = fit.fill(z, unknown.float()), fit.basis
    projection = lowrank.projection_onto(basis, rng) if d > WIDTH else encoder.projection
    fences = torch.full_like(fences, math.inf) if intact else fences
    return replace(encoder, fences=fences, mean=mean, fit=fit, projection=projection)
