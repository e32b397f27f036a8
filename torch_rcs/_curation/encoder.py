"""From raw samples to short, repaired unit vectors that can be compared."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.chance import Chance
from torch_rcs._curation.repair import FEW_FEATURES, RepairModel, fit_repair, principal
from torch_rcs._curation.scaling import sample_sizes, scale_samples

_WIDTH = 256  # coordinates kept of a longer sample: more blur less, and cost in proportion
# The weight of a sample's mean, where that is an offset which all samples share, like brightness.
# Smooth foreign images resemble everything through it; at zero, flat samples would vanish.
_OFFSET = 0.1
_NARROW = 0.03  # samples within this angle of one direction are spread out, or float32 blurs them
_EXACT = 1e-5  # but within this angle they differ only by rounding
_WAVES = 64  # frequencies that encode a position: more distort distances less
_FILL_STEPS = 40  # for `repair`, where large gaps should be filled to convergence


class Encoded(NamedTuple):
    """What is kept of each sample."""

    features: Tensor  # (n, p) unit rows
    log_size: Tensor  # (n,) of the repaired sample's norm
    corruption: Tensor  # (n,) the share of entries replaced
    damage: Tensor  # (n,) the energy that repair removed, over the energy that it left

    def take(self, rows: Tensor | slice) -> "Encoded":
        """Some of the samples."""
        return Encoded(*(field[rows] for field in self))


@dataclass(frozen=True)
class Encoder:
    """Scales, repairs and projects samples."""

    units: Tensor  # (d,) what each feature is divided by for repair
    centre: Tensor | None  # (d,) for few features, where position matters
    model: RepairModel
    projection: Tensor  # (d, p) from `_projection`, or with a centre from `_waves`
    limits: tuple[float, float] = (-math.inf, math.inf)  # where values saturate, like 0 and 255

    def encode(self, tiles: Iterable[Tensor], n: int) -> Encoded:
        """Encode `n` samples that arrive as tiles."""
        width = self.projection.shape[1]
        encoded = Encoded(*(self.projection.new_empty(n, *w) for w in ((width,), (), (), ())))
        start, units = 0, self.units.float()
        for rows in tiles:
            out = encoded.take(slice(start, start := start + len(rows)))
            x, sizes, observed = scale_samples(_lift(rows, self.units, self.centre))
            z, replaced, _ = self.model.clean(x, observed)
            torch.mean(replaced, 1, out=out.corruption)
            if self.centre is None:
                x, z = x * units, z * units
                features = z @ self.projection
            else:
                features = (z / z[:, -1:] @ self.projection).cos_()
            norms = features.norm(dim=1).clamp_(min=1e-6)
            torch.div(features, norms[:, None], out=out.features)
            out.log_size.copy_(norms.log() + (sizes[:, 0].log() if self.centre is None else 0))
            kept = z.norm(dim=1).clamp_(min=1e-6)
            removed = z.sub_(x) if observed is None else z.sub_(x).mul_(observed)
            torch.div(removed.norm(dim=1), kept, out=out.damage).square_()
        return encoded

    def features(self, tiles: Iterable[Tensor], corruption: Tensor) -> Tensor:
        """The same features as `encode`, sparing the repair of samples known to need none."""
        if self.centre is not None:
            return self.encode(tiles, len(corruption)).features
        features = self.projection.new_empty(len(corruption), self.projection.shape[1])
        start = 0
        for rows in tiles:
            here = slice(start, start := start + len(rows))
            peaks = rows.abs().amax(1, keepdim=True).clamp_(min=torch.finfo(rows.dtype).tiny)
            F.normalize((rows / peaks).float() @ self.projection, out=features[here])
            damaged = corruption[here].nonzero()[:, 0]
            if len(damaged):
                features[here][damaged] = self.encode([rows[damaged]], len(damaged)).features
        return features

    def repair(self, rows: Tensor) -> Tensor:
        """Replace corrupted and missing entries, and return every other one bit for bit."""
        x, sizes, observed = scale_samples(_lift(rows, self.units, self.centre))
        z, replaced, _ = self.model.clean(x, observed, fill_steps=_FILL_STEPS)
        d = rows.shape[1]
        fitted = (z * sizes)[:, :d] * self.units.to(rows)
        if self.centre is not None:
            fitted += self.centre.to(rows)
        return torch.where(replaced[:, :d] > 0, fitted.clamp_(*self.limits), rows)


def fit_encoder(rows: Tensor, chance: Chance) -> Encoder:
    """Fit to a sketch of the samples, (n, d)."""
    if rows.isnan().all():
        raise ValueError("samples hold no values: every entry is missing")
    if rows.shape[1] < FEW_FEATURES:
        centre = rows.nanmedian(0).values.nan_to_num_()
        spread = sample_sizes((rows - centre).nan_to_num_().reshape(1, -1))
        units = (4 * spread[0]).expand(rows.shape[1]).clone()
    else:
        centre, units = None, _loudness(rows.nan_to_num())
    model, z = fit_repair(_lift(rows, units, centre), chance, finds_corruption=centre is None)
    if centre is not None:
        return Encoder(units, centre, model, _waves(len(units), chance))
    z = z * units.float()
    projection = _projection(z, model.basis, chance)
    signs = z.sum(1).sign()
    if signs.sum().abs() > 0.8 * signs.abs().sum():
        projection[:, 0] *= _OFFSET
    features = F.normalize(z @ projection)
    axis = features.median(0).values
    if _EXACT < (angle := float((features - axis).norm(dim=1).median())) < _NARROW:
        axis = F.normalize(axis, dim=0)
        projection -= (1 - angle / (3 * _NARROW)) * torch.outer(projection @ axis, axis)
    encoder = Encoder(units, centre, model, projection)
    some = rows[chance.subset(len(rows), 256)]
    return replace(encoder, limits=_saturation(some, encoder.repair(some) == some))


def _saturation(rows: Tensor, intact: Tensor) -> tuple[float, float]:
    """The lowest and highest intact values, each if several samples reach it; else infinite."""
    ends = []
    for sign in (-1, 1):
        peaks = (sign * rows).masked_fill_(~intact, -math.inf).amax(1)
        reached = int((peaks == peaks.max()).sum()) > max(2, len(rows) // 50)
        ends.append(sign * (float(peaks.max()) if reached and intact.any() else math.inf))
    return ends[0], ends[1]


def _loudness(rows: Tensor) -> Tensor:
    """How far to turn each feature down, so that repair does not take it for corruption."""
    typical = sample_sizes((rows / sample_sizes(rows)).T)[:, 0]
    # In a feature that is mostly zero, such as a border pixel, the spikes are the typical values.
    dense = (rows != 0).float().mean(0) > 0.4
    return (typical / typical[dense].median()).clamp_(min=1).where(dense, 1)


def _lift(rows: Tensor, units: Tensor, centre: Tensor | None) -> Tensor:
    """Apply the units; with a centre, add a constant feature, so that scaling loses nothing."""
    if centre is None:
        return rows / units.to(rows)
    return F.pad((rows - centre.to(rows)) / units.to(rows), (0, 1), value=1.0)


def _waves(d: int, chance: Chance) -> Tensor:
    """Frequencies and, in the last row, phases, whose cosines turn positions into directions.

    These are random Fourier features. Their length scales run from 1 to 16 spreads, so that both
    near and far samples are told apart.
    """
    frequencies = F.normalize(chance.normal(d, _WAVES), dim=0) * d**0.5
    frequencies *= torch.logspace(2, -2, _WAVES, 2, dtype=torch.float32, device=chance.device)
    return torch.cat(
        [F.pad(frequencies, (0, 0, 0, 1), value=phase) for phase in (0, math.pi / 2)], 1
    )


def _projection(z: Tensor, basis: Tensor, chance: Chance) -> Tensor:
    """The constant, the main directions, and a random sketch of the rest."""
    d = z.shape[1]
    main = principal(z - z.mean(1, keepdim=True), basis)[0].flip(1)[:, : d - 1]
    others = min(_WIDTH, d) - 1 - main.shape[1]
    frame = torch.linalg.qr(torch.cat([z.new_ones(d, 1), main, chance.normal(d, others)], 1)).Q
    if others:  # so that the sketch keeps the energy of what it stands for
        frame[:, -others:] *= ((d - 1 - main.shape[1]) / others) ** 0.5
    return frame.contiguous()
