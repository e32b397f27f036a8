"""From raw samples to short, repaired unit vectors that can be compared."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.chance import Chance
from torch_rcs._curation.repair import RepairModel, fit_repair, principal
from torch_rcs._curation.scaling import sample_sizes, scale_samples

_WIDTH = 256  # coordinates kept of a longer sample: more blur less, and cost in proportion
_FEW_FEATURES = 8  # below this, a direction says too little, and positions are compared instead
# The weight of a sample's mean, where that is an offset which all samples share, like brightness.
# Smooth foreign images resemble everything through it; at zero, flat samples would vanish.
_OFFSET = 0.1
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
    projection: Tensor  # (d, p) the constant, the main directions, a random sketch of the rest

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
            norms = features.norm(dim=1).clamp_(min=1e-6)
            torch.div(features, norms[:, None], out=out.features)
            out.log_size.copy_(sizes[:, 0].log() + norms.log())
            kept = z.norm(dim=1).clamp_(min=1e-6)
            removed = z.sub_(x) if observed is None else z.sub_(x).mul_(observed)
            torch.div(removed.norm(dim=1), kept, out=out.damage).square_()
        return encoded

    def features(self, tiles: Iterable[Tensor], corruption: Tensor) -> Tensor:
        """The same features as `encode`, sparing the repair of samples known to need none."""
        features = self.projection.new_empty(len(corruption), self.projection.shape[1])
        start = 0
        for rows in tiles:
            here = slice(start, start := start + len(rows))
            lifted = rows if self.centre is None else _lift(rows, self.units, self.centre)
            peaks = lifted.abs().amax(1, keepdim=True).clamp_(min=torch.finfo(rows.dtype).tiny)
            F.normalize((lifted / peaks).float() @ self.projection, out=features[here])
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
        return torch.where(replaced[:, :d] > 0, fitted, rows)


def fit_encoder(rows: Tensor, chance: Chance) -> Encoder:
    """Fit to a sketch of the samples, (n, d)."""
    if rows.isnan().all():
        raise ValueError("samples hold no values: every entry is missing")
    if rows.shape[1] < _FEW_FEATURES:
        centre = rows.nanmedian(0).values.nan_to_num_()
        spread = sample_sizes((rows - centre).nan_to_num_().reshape(1, -1))
        units = (4 * spread[0]).expand(rows.shape[1]).clone()
    else:
        centre, units = None, _loudness(rows.nan_to_num())
    model, z = fit_repair(_lift(rows, units, centre), chance, finds_corruption=centre is None)
    projection = _projection(z if centre is not None else z * units.float(), model.basis, chance)
    signs = z.sum(1).sign()
    if centre is None and signs.sum().abs() > 0.8 * signs.abs().sum():
        projection[:, 0] *= _OFFSET
    return Encoder(units, centre, model, projection)


def _loudness(rows: Tensor) -> Tensor:
    """How far to turn each feature down, so that repair does not take it for corruption."""
    typical = sample_sizes((rows / sample_sizes(rows)).T)[:, 0]
    return (typical / typical.median()).clamp_(min=1)


def _lift(rows: Tensor, units: Tensor, centre: Tensor | None) -> Tensor:
    """Apply the units; with a centre, add a constant feature, which turns position into angle."""
    if centre is None:
        return rows / units.to(rows)
    return F.pad((rows - centre.to(rows)) / units.to(rows), (0, 1), value=1.0)


def _projection(z: Tensor, basis: Tensor, chance: Chance) -> Tensor:
    """An orthonormal frame that starts with the constant, cut to `_WIDTH` columns."""
    d = z.shape[1]
    main = principal(z - z.mean(1, keepdim=True), basis)[0].flip(1)[:, : d - 1]
    others = min(_WIDTH, d) - 1 - main.shape[1]
    frame = torch.linalg.qr(torch.cat([z.new_ones(d, 1), main, chance.normal(d, others)], 1)).Q
    if others:  # so that the sketch keeps the energy of what it stands for
        frame[:, -others:] *= ((d - 1 - main.shape[1]) / others) ** 0.5
    return frame.contiguous()
