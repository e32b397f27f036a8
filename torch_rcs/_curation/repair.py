"""Tell corrupted entries from real ones, and replace them by a low-rank fit.

An entry is corrupted if its residual is far above its *level*, the residual to be expected there.
Real detail comes in patterns (an edge leaves many large residuals side by side) and corruption
does not, so the levels are a second low-rank fit, to the magnitudes of the residuals.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._admm.solve import solve_quietly
from torch_rcs._curation.chance import Chance
from torch_rcs._curation.neighbours import nearest
from torch_rcs._curation.scaling import scale_samples

FEW_FEATURES = 8  # below this, a direction says too little, and positions are compared instead
_MOST_RANK = 80  # directions of the fit: more keep finer detail, and cost in proportion
_MOST_PATTERNS = 32  # directions of the levels: more spare finer detail, and miss more corruption
_PROGRAM_SHAPE = (384, 192)  # samples and features that the convex program sees
_PROGRAM_RATIO = 0.1  # its gamma_ratio, low enough that its atoms span the data
_ROUNDS = 4  # of fitting and repairing in turn
_FADE = 0.35  # how the noise floor falls each round: faster freezes errors in
_START_CLIP = 3.0  # sizes at which the first estimate of a sample is clipped
_HUBER = 1.5  # levels at which the first steps clip a residual
_SOFT_STEPS, _HARD_STEPS = 2, 3  # enough to compare samples; each costs two products
# The next two pairs hold for a sample with no corruption, and for one with _HEAVY or more: the more
# of it a sample has, the likelier a doubtful entry is corrupted too.
_CUT = (5.5, 3.5)  # levels beyond which an entry is corrupted
_STAND_IN = (2.5, 1.3)  # levels that a corrupted entry counts for, in place of its residual
_HEAVY = 0.12
_PRIOR = 16  # entries' worth of the usual level: a few entries alone may suggest far too low a one
_LEAST_ERROR = 0.6  # sizes; smaller errors are left alone, unless the fit is nearly exact
_SHORT = 18  # features; around so few, fits are exact by chance, and only gross errors are called
_NEIGHBOURS = 5  # an odd entry is a trait if all but one of this many neighbours share it
_TABLE = 64  # features; in wider data, a blank pixel hit by salt has just two values too
_MOSTLY = 0.4  # if this share of the non-zero entries looks corrupted, spikes are the signal


class Cleaned(NamedTuple):
    """Samples at size 1 after repair."""

    values: Tensor  # (n, d)
    replaced: Tensor  # (n, d), 1 where an entry was corrupted or missing
    magnitudes: Tensor  # (n, d) of the residuals, with stand-ins for the replaced ones


@dataclass(frozen=True)
class RepairModel:
    """The two low-rank fits."""

    basis: Tensor  # (d, r) orthonormal
    shrinkage: Tensor  # (r,) from 1 for a strong direction to 0 for one at the noise floor
    patterns: Tensor  # (d, v) orthonormal; with v = 0, a sample has one level throughout
    flags: Tensor  # the features that take two values, so that the rarer one is no spike
    usual: float  # the mean residual of a typical sample
    finds_corruption: bool  # if not, only missing entries are replaced

    def clean(self, x: Tensor, observed: Tensor | None, fill_steps: int = 0) -> Cleaned:
        """Repair rows from `scale_samples`, alternating the fit with the verdict on each entry.

        `fill_steps` more rounds then settle the values of the replaced entries.
        """
        if self.finds_corruption:
            z, replaced, magnitudes = self._find_corruption(x, observed)
        else:
            z, magnitudes = x, torch.zeros_like(x)
            replaced = magnitudes if observed is None else 1 - observed
            fill_steps = 0 if observed is None else fill_steps + _SOFT_STEPS + _HARD_STEPS
        if observed is not None and x.shape[1] <= FEW_FEATURES and not self.finds_corruption:
            # The fixed point of the loop below, which is slow to reach it with so few features.
            misfit = (self.basis * (1 - self.shrinkage)) @ self.basis.T
            system = misfit * replaced[:, :, None] + observed.diag_embed()
            return Cleaned(torch.linalg.solve(system, x).lerp_(x, observed), replaced, magnitudes)
        for _ in range(fill_steps):
            z = torch.addcmul(x, self._residual(x, z), replaced, value=-1)
        return Cleaned(z, replaced, magnitudes)

    def _residual(self, x: Tensor, z: Tensor, out: Tensor | None = None) -> Tensor:
        """x minus the fit to its current estimate z."""
        return torch.addmm(
            x, (z @ self.basis).mul_(self.shrinkage), self.basis.T, alpha=-1, out=out
        )

    def _find_corruption(self, x: Tensor, observed: Tensor | None) -> Cleaned:
        seen = x.shape[1] if observed is None else observed.sum(1, keepdim=True).clamp_(min=1)
        residual, size, bad, level = (torch.empty_like(x) for _ in range(4))

        def refit() -> None:
            torch.abs(self._residual(x, z, out=residual), out=size)
            if observed is not None:
                size.mul_(observed)

        # Huber steps come first: they pull the fit off the spikes without a verdict on any entry.
        z, mean = x.clamp(-_START_CLIP, _START_CLIP), x.new_ones(len(x), 1)
        for step in range(_SOFT_STEPS):
            refit()
            for _ in range(1 if step else 3):
                mean = torch.minimum(size, _HUBER * mean, out=bad).sum(1, keepdim=True) / seen
            kept = torch.minimum(residual, _HUBER * mean, out=bad).clamp_(min=-_HUBER * mean)
            torch.sub(x, residual, out=z).add_(kept if observed is None else kept.mul_(observed))
        torch.gt(size, _CUT[0] * mean, out=bad)
        magnitudes = torch.lerp(size, _STAND_IN[0] * mean, bad)

        least = min(max((_SHORT / x.shape[1]) ** 2, 1e-3), 4)
        for _ in range(_HARD_STEPS):
            refit()
            heavy = ((bad.sum(1, keepdim=True) - 1) / (_HEAVY * (seen + _PRIOR))).clamp_(0, 1)
            mean = magnitudes.sum(1, keepdim=True) / seen
            mean += (self.usual - mean).clamp_(min=0) * (_PRIOR / (_PRIOR + seen))
            self._levels(
                magnitudes if observed is None else mean.lerp(magnitudes, observed), mean, level
            )
            floor = (20 * mean).clamp_(max=_LEAST_ERROR).clamp_(min=least)
            torch.gt(
                size, torch.mul(level, _between(_CUT, heavy), out=bad).clamp_(min=floor), out=bad
            )
            bad.index_fill_(1, self.flags, 0)
            torch.lerp(size, level.mul_(_between(_STAND_IN, heavy)), bad, out=magnitudes)
            replaced = bad if observed is None else bad + (1 - observed)
            torch.addcmul(x, residual, replaced, value=-1, out=z)
        return Cleaned(z, replaced, magnitudes)

    def _levels(self, magnitudes: Tensor, mean: Tensor, out: Tensor) -> None:
        """Predict each entry's magnitude from the others, so that no spike raises its own level."""
        leverage = self.patterns.square().sum(1)
        from_others = 1 / (1 - leverage.clamp(max=0.3))
        torch.mm(magnitudes @ self.patterns, self.patterns.T * from_others, out=out)
        out.addcmul_(magnitudes, leverage * from_others, value=-1)
        out.clamp_(min=(0.85 if self.patterns.shape[1] > 4 else 1) * mean)


def fit_repair(rows: Tensor, chance: Chance, finds_corruption: bool) -> tuple[RepairModel, Tensor]:
    """Fit the model, starting from the convex program's atoms; also return the repaired rows."""
    x, _, observed = scale_samples(rows)
    n, d = x.shape
    known = rows.nan_to_num()
    two_values = (known == known.amin(0)) | (known == known.amax(0)) | rows.isnan()
    flags = two_values.all(0).nonzero()[:, 0]
    flags = flags if d < _TABLE or 2 * len(flags) > d else flags[:0]
    # A fit with many directions for its samples or features would explain the spikes too.
    rank = (
        d - 1
        if d <= FEW_FEATURES and not finds_corruption
        else max(1, min(_MOST_RANK, d // 3, n // 6))
    )
    z = x.clamp(-_START_CLIP, _START_CLIP)
    atoms = _program_atoms(z, observed, chance)[: rank + 1]
    filler = chance.normal(d, rank + 1 - len(atoms))
    basis = torch.cat([z[atoms].T, filler], 1)
    count = min(_MOST_PATTERNS, d // 12, n // 12) if finds_corruption else 0
    patterns, magnitudes, usual = x.new_zeros(d, 0), None, 0.0
    floor = n / d * (1.2 if observed is None else 1.2 + 4 * (1 - float(observed.mean())))
    for turn in range(_ROUNDS if observed is None else 2 * _ROUNDS):
        if magnitudes is not None:
            start = patterns if patterns.shape[1] else magnitudes[:count].T
            patterns = principal(magnitudes, start)[0]
        basis, energy = principal(z, basis)
        # Errors left in z also make directions, and one that is let in keeps its error alive. So
        # the floor starts above them and comes down as they fade.
        weakest = float(energy[0]) if len(energy) > 1 else 0.0
        floor = max(floor * _FADE, weakest * (1 if turn else 3), 1e-4 * n / d)
        shrinkage = (1 - floor / energy.clamp(min=floor)).clamp_(0, 1)
        if rank == d - 1:  # then 1 - shrinkage is the precision, and the fill a conditional mean
            shrinkage = 1 - 0.9 * (floor := max(weakest, 1e-5 * n)) / energy.clamp(min=floor)
        model = RepairModel(basis, shrinkage, patterns, flags, usual, finds_corruption)
        z, replaced, magnitudes = model.clean(x, observed)
        usual = float(magnitudes.mean(1).median())
        z = _restore_traits(x, z, replaced if observed is None else replaced * observed)
    nonzero = x.sign().abs_()
    share = (replaced * nonzero).sum(1) / nonzero.sum(1).clamp_(min=1)
    if finds_corruption and share.median() > _MOSTLY:
        return fit_repair(rows, chance, False)
    return model, z


def _restore_traits(x: Tensor, z: Tensor, corrupted: Tensor) -> Tensor:
    """Put back what a sample's neighbours have too, so that the next basis can learn it."""
    rows, features = corrupted.nonzero().T
    if not len(rows) or len(x) < 4 * _NEIGHBOURS:
        return z
    unit = F.normalize(z)
    near = nearest(unit, unit, _NEIGHBOURS + 1, signless=False)[1][:, 1:]
    value, fit = x[rows, features], z[rows, features]
    agreeing = (x[near[rows], features[:, None]] - value[:, None]).abs() < (value - fit).abs()[
        :, None
    ] / 3
    return z.index_put((rows, features), value.where(agreeing.sum(1) >= _NEIGHBOURS - 1, fit))


def _between(ends: tuple[float, float], share: Tensor) -> Tensor:
    return ends[0] + (ends[1] - ends[0]) * share


def _program_atoms(z: Tensor, observed: Tensor | None, chance: Chance) -> Tensor:
    """The samples that the convex program picks on a sketch of `z`, strongest first."""
    rows, features = map(chance.subset, z.shape, _PROGRAM_SHAPE)
    sketch = z[rows][:, features]
    if observed is not None:
        sketch.masked_fill_(observed[rows][:, features] == 0, torch.nan)
    fit = solve_quietly(
        sketch.T, gamma_ratio=_PROGRAM_RATIO, zero_diagonal=True, tol=0.1, max_iterations=50
    )
    return rows[fit.columns]


def principal(rows: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """Two block power steps towards the rows' main directions; returns them with rising energy."""
    unit, basis = F.normalize(rows), start
    for _ in range(2):
        basis = torch.linalg.qr(unit.T @ (unit @ basis)).Q
    coordinates = unit @ basis
    energy, rotation = torch.linalg.eigh(coordinates.T @ coordinates)
    return basis @ rotation, energy.clamp_(min=0)
