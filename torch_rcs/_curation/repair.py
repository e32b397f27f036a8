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
from torch_rcs._curation.scaling import scale_samples

_MOST_RANK = 80  # directions of the fit: more keep finer detail, and cost in proportion
_MOST_PATTERNS = 32  # directions of the levels: more spare finer detail, and miss more corruption
_PROGRAM_SHAPE = (384, 192)  # samples and features that the convex program sees
_PROGRAM_RATIO = 0.1  # its gamma_ratio, low enough that its atoms span the data
_ROUNDS = 4  # of fitting and repairing in turn
_FADE = 0.35  # how the noise floor falls each round: faster freezes errors in
_START_CLIP = 3.0  # sizes at which the first estimate of a sample is clipped
_SOFT_STEPS = 2  # steps that shrink residuals, before any entry is called corrupted
_STEPS = 5  # enough to compare samples; filling large gaps exactly takes more
# The next two pairs hold for a sample with no corruption, and for one with _HEAVY or more: the more
# of it a sample has, the likelier a doubtful entry is corrupted too.
_CUT = (5.5, 3.5)  # levels beyond which an entry is corrupted
_STAND_IN = (2.5, 1.3)  # levels that a corrupted entry counts for, in place of its residual
_HEAVY = 0.12
_PRIOR = 16  # entries' worth of the usual level: a few entries alone may suggest far too low a one
_LEAST_ERROR = 0.6  # sizes; smaller errors are left alone, unless the fit is nearly exact
_SHORT = 18  # features; around so few, fits are exact by chance, and only gross errors are called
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
    usual: float  # the mean residual of a typical sample
    finds_corruption: bool  # if not, only missing entries are replaced

    def clean(self, x: Tensor, observed: Tensor | None, fill_steps: int = 0) -> Cleaned:
        """Repair rows from `scale_samples`, alternating the fit with the verdict on each entry."""
        if not self.finds_corruption:
            return self._fill(x, observed, _STEPS + fill_steps)
        synthesis = (self.basis * self.shrinkage).T
        least = min(max((_SHORT / x.shape[1]) ** 2, 1e-3), 4)
        leverage = self.patterns.square().sum(1)
        from_others = 1 / (1 - leverage.clamp(max=0.3))
        spread, leverage = self.patterns.T * from_others, leverage * from_others
        seen = x.shape[1] if observed is None else observed.sum(1, keepdim=True).clamp_(min=1)
        z = x.clamp(-_START_CLIP, _START_CLIP)
        residual, size, bad, level = (torch.empty_like(x) for _ in range(4))
        mean = x.new_ones(len(x), 1)
        for step in range(_STEPS):
            torch.addmm(x, z @ self.basis, synthesis, alpha=-1, out=residual)
            torch.abs(residual, out=size)
            if observed is not None:
                size *= observed
            if step < _SOFT_STEPS:
                for _ in range(1 if step else 3):
                    mean = torch.minimum(size, 1.5 * mean, out=bad).sum(1, keepdim=True) / seen
                bound = 1.5 * mean
                torch.minimum(residual, bound, out=bad).clamp_(min=-bound)
                if observed is not None:
                    bad *= observed
                torch.sub(x, residual, out=z).add_(bad)
                if step + 1 < _SOFT_STEPS:
                    continue
                torch.gt(size, _CUT[0] * mean, out=bad)
                magnitudes = torch.lerp(size, _STAND_IN[0] * mean, bad)
                continue
            heavy = ((bad.sum(1, keepdim=True) - 1) / (_HEAVY * (seen + _PRIOR))).clamp_(0, 1)
            mean = magnitudes.sum(1, keepdim=True) / seen
            mean = mean.maximum(mean.lerp(mean.new_tensor(self.usual), _PRIOR / (_PRIOR + seen)))
            if observed is not None:
                magnitudes = torch.lerp(mean, magnitudes, observed)
            torch.mm(magnitudes @ self.patterns, spread, out=level)
            level.addcmul_(magnitudes, leverage, value=-1)  # or a spike would raise its own level
            level.clamp_(min=(0.7 if self.patterns.shape[1] > 4 else 1) * mean)
            torch.mul(level, _between(_CUT, heavy), out=bad)
            torch.gt(
                size,
                bad.clamp_(min=(20 * mean).clamp_(max=_LEAST_ERROR).clamp_(min=least)),
                out=bad,
            )
            torch.lerp(size, level.mul_(_between(_STAND_IN, heavy)), bad, out=magnitudes)
            replaced = bad if observed is None else bad + (1 - observed)
            torch.addcmul(x, residual, replaced, value=-1, out=z)
        for _ in range(fill_steps):
            torch.addmm(x, z @ self.basis, synthesis, alpha=-1, out=residual)
            torch.addcmul(x, residual, replaced, value=-1, out=z)
        return Cleaned(z, replaced, magnitudes)

    def _fill(self, x: Tensor, observed: Tensor | None, steps: int) -> Cleaned:
        z, none = x, torch.zeros_like(x)
        if observed is None:
            return Cleaned(z, none, none)
        for _ in range(steps):
            z = torch.lerp((z @ self.basis * self.shrinkage) @ self.basis.T, x, observed)
        return Cleaned(z, 1 - observed, none)


def fit_repair(rows: Tensor, chance: Chance, finds_corruption: bool) -> tuple[RepairModel, Tensor]:
    """Fit the model, starting from the convex program's atoms; also return the repaired rows."""
    x, _, observed = scale_samples(rows)
    n, d = x.shape
    # A fit with many directions for its samples or features would explain the spikes too.
    rank = max(1, min(_MOST_RANK, d // 3, n // 6))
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
        model = RepairModel(basis, shrinkage, patterns, usual, finds_corruption)
        z, replaced, magnitudes = model.clean(x, observed)
        usual = float(magnitudes.mean(1).median())
    nonzero = x.sign().abs_()
    share = (replaced * nonzero).sum(1) / nonzero.sum(1).clamp_(min=1)
    if finds_corruption and share.median() > _MOSTLY:
        return fit_repair(rows, chance, False)
    return model, z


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
