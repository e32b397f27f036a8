"""Compare by direction: for images, embeddings and subspaces, whose overall size says little."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.pool import Encoded, Rng
from torch_rcs._curation.represent.corruption import EntryTest, fit_entry_test
from torch_rcs._curation.represent.lowrank import LowRank, principal, projection_onto
from torch_rcs._devices.portable import clipped_mean
from torch_rcs._input.geometry import is_signless, two_valued

# The weight of a sample's mean, which is often an offset such as brightness. Smooth foreign images
# resemble everything through it; at zero, flat samples would vanish.
_OFFSET = 0.1
_DENSE = 0.4  # a feature with fewer non-zero entries, such as a border pixel, is never loud
_TINY = 1e-6  # a norm, in sizes, that stands for zero
_CLIP = 3.0  # entries count up to this many sizes: lower resists more spikes, higher is steadier
_STEPS = 3  # of clipping, after which only an astronomical spike still shows
_UNSETTLED = 0.25  # a size that one step took down to this share is still falling
_LARGEST = 1e3  # sizes; beyond it an entry is just "huge", and float32 sums stay accurate


@dataclass(frozen=True)
class Direction:
    """Scales, repairs, projects and normalises samples."""

    compare: ClassVar[str] = "direction"

    units: Tensor  # (d,) what each feature is divided by for repair
    test: EntryTest
    limits: tuple[float, float]  # of the intact values, like 0 and 255
    projection: Tensor  # (d, p)
    centre: Tensor  # (p,) taken off the unit vectors, or float32 would blur a narrow cone of them
    signless: bool  # the samples lie on subspaces through the origin, so -x is as good as x

    def encode(self, rows: Tensor) -> Encoded:
        """Repair and describe samples (n, d)."""
        x, sizes, observed = scale_samples(rows / self.units.to(rows))
        work, z, replaced = self.test.mend(x, observed)
        before, units = work.x, self.units.float()
        if work.observed is not None:
            z = self.test.fit.fill(z, replaced)
            before = z.lerp(before, work.observed)
        removed = (before - z).mul_(units).norm(dim=1)
        damage = removed.div_((z * units).norm(dim=1).clamp_(min=_TINY)).square_()
        features, norms = self._place(
            x.index_copy_(0, work.places, z).mul_(units) @ self.projection
        )
        log_size = (norms.log() + sizes.log())[:, 0].float()
        corrupted = log_size.new_zeros(2, len(x))
        corrupted[:, work.places] = torch.stack([replaced.mean(1), damage])
        return Encoded(features, log_size, *corrupted)

    def repair(self, rows: Tensor) -> Tensor:
        """Replace corrupted and missing entries, and return every other one bit for bit."""
        x, sizes, observed = scale_samples(rows / self.units.to(rows))
        z, replaced, _ = self.test.clean(x, observed)
        fitted = self.test.fit.fill(z, replaced) * sizes * self.units.to(rows)
        low, high = _extremes(rows, replaced)  # a new sample may be larger than any before it
        fitted.clamp_(low.clamp_(max=self.limits[0]), high.clamp_(min=self.limits[1]))
        return torch.where(replaced > 0, fitted, rows)

    def vectors(self, encoded: Encoded) -> Tensor:
        """Samples for the convex program, where sizes break the ties between parallel ones."""
        # Squashed, so that no sample drowns the rest.
        lengths = (encoded.log_size - encoded.log_size.median()).atan().exp()
        return (encoded.features + self.centre) * lengths[:, None]

    def moved_by_repair(self, encoded: Encoded) -> Tensor:
        """(n,) as a squared distance between features, in which a sample's mean counts little."""
        means = encoded.features[:, 0] + self.centre[0]
        return encoded.damage * (1 + means.square() * (_OFFSET**-2 - 1))

    def noise(self, count: int, rng: Rng) -> Tensor | None:
        """The features of samples that are pure noise."""
        return self._place(rng.normal(count, len(self.centre)))[0]

    def _place(self, projected: Tensor) -> tuple[Tensor, Tensor]:
        """Features and norms. A sample of zeros gets the direction of a constant one."""
        norms = projected.norm(dim=1, keepdim=True)
        projected[:, :1] += (shift := _TINY * (norms == 0))
        norms += shift
        return projected.div_(norms).sub_(self.centre), norms


def fit_direction(rows: Tensor, classes: Tensor, rng: Rng, intact: bool) -> Direction:
    """Fit to a sketch of the samples, (n, d)."""
    units = _loudness(rows.nan_to_num())
    x, sizes, observed = scale_samples(rows / units)
    intact = intact or bool(two_valued(rows).all())  # the rarer of two values is no spike
    test, (z, replaced, _) = fit_entry_test(x, observed, intact, rng)
    low, high = _extremes(rows, replaced)

    z, d = z * units.float(), rows.shape[1]
    main = principal(F.normalize(z - z.mean(1, keepdim=True)), test.fit.basis)[0].flip(1)
    projection = projection_onto(torch.cat([z.new_ones(d, 1), main[:, : d - 1]], 1), rng)
    projection[:, 0] *= _OFFSET
    limits = float(low.min()), float(high.max())
    fit, first = test.fit, int(len(test.fit.shrinkage) > 1)  # the weakest only measured the noise
    test = replace(test, fit=LowRank(fit.basis[:, first:].contiguous(), fit.shrinkage[first:]))
    encoder = Direction(units, test, limits, projection, torch.zeros_like(projection[0]), False)
    features, norms = encoder._place(z @ projection)
    if is_signless(features, (norms.log() + sizes.log())[:, 0], classes):
        return replace(encoder, signless=True)
    return replace(encoder, centre=features.mean(0))


def _extremes(rows: Tensor, replaced: Tensor) -> tuple[Tensor, Tensor]:
    """(n, 1) each row's lowest and highest intact value."""
    gone = replaced > 0
    low, high = rows.masked_fill(gone, math.inf), rows.masked_fill(gone, -math.inf)
    return low.amin(1, keepdim=True), high.amax(1, keepdim=True)


def _loudness(rows: Tensor) -> Tensor:
    """How far to turn each feature down, so that repair does not take it for corruption."""
    typical = sample_sizes((rows / sample_sizes(rows)).T)[:, 0]
    dense = (rows != 0).float().mean(0) > _DENSE
    return (typical / typical[dense].median()).clamp_(min=1).where(dense, 1)


def sample_sizes(rows: Tensor) -> Tensor:
    """The clipped mean magnitude of each row's non-zero entries, (n, 1); 1 for a row of zeros."""
    magnitudes = rows.abs()
    scratch = magnitudes.sign()
    count = scratch.sum(1, keepdim=True).clamp_(min=1)
    # The mean of fourth roots is a start that spikes of any height barely move.
    torch.rsqrt(magnitudes, out=scratch).rsqrt_()  # several times as fast as `sqrt`
    size = scratch.sum(1, keepdim=True).div_(count).square_().square_()
    before = clipped_mean(magnitudes, size, count, _CLIP, _STEPS - 1, out=scratch)
    size = clipped_mean(magnitudes, before, count, _CLIP, 1, out=scratch)
    # An astronomical spike, such as a fill value, takes more rounds to shed.
    falling = (size < _UNSETTLED * before)[:, 0].nonzero()[:, 0]
    while len(falling):
        before = size[falling]
        size[falling] = clipped_mean(magnitudes[falling], before, count[falling], _CLIP, 1)
        falling = falling[(size[falling] < _UNSETTLED * before)[:, 0]]
    return size.masked_fill_(size == 0, 1)


def scale_samples(rows: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return the rows at size 1 in float32, their sizes, and where they are observed (1 or 0).

    Missing entries become zero. The mask is None if there are none.
    """
    observed = None
    if rows.sum().isnan():
        observed, rows = (rows == rows).float(), rows.nan_to_num()
    sizes = sample_sizes(rows)
    return (rows / sizes).clamp_(-_LARGEST, _LARGEST).float(), sizes, observed
