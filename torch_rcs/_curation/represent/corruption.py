"""Tell corrupted entries from real ones, among features that share a unit.

An entry is corrupted if its residual from a low-rank fit is far above its *level*, the residual to
be expected there. Real detail comes in patterns (an edge leaves many large residuals side by side)
and corruption does not, so the levels are a second low-rank fit, to the residuals' magnitudes.

"Far above" is a step-up test in the manner of Benjamini and Hochberg, for residuals with a cubic
tail: where a share s of a sample is corrupted, the cut is `_CUT / s ** (1 / 3)` levels.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.represent.lowrank import (
    MOST_RANK,
    ROUNDS,
    LowRank,
    fit_low_rank,
    principal,
)
from torch_rcs._curation.rng import Rng
from torch_rcs._quantiles import quantiles

_CUT = 1.5  # lower finds fainter corruption, and takes more real detail for it
_TAIL = 3  # the exponent of the tail
_RARE = 0.02  # the share of corrupted entries that the test assumes until it has counted
_START_CLIP = 5.0  # sizes at which the first estimate of a sample is clipped
_HUBER = 1.5  # mean residuals at which the first steps clip a residual
_HUBER_STEPS, _TEST_STEPS = 2, 3  # enough to compare samples; each costs two products
_STAND_IN = 2.0  # levels that a corrupted entry counts for, so that a false find does not spread
_LEAST_ERROR = (1e-3, 0.6)  # sizes: less is left alone, in an exact fit and in a rough one
_ROUGH = 0.03  # the mean residual, in sizes, from which a fit counts as rough
_MOST_LEVERAGE = 0.3  # of an entry on its own level; removing more of it only amplifies noise
_PER_DIRECTION = (3, 6)  # features and samples; with fewer, the fit explains the spikes too
_MOST_PATTERNS, _PER_PATTERN = 32, 12  # likewise for the levels
_FADE = 0.35  # of the assumed noise in each round: faster lets errors into the basis
_SKEW_SAMPLE = 256  # samples on which the skew of the residuals is measured
_DECILE = 0.1


class Cleaned(NamedTuple):
    """Samples at size 1 after repair."""

    values: Tensor  # (n, d)
    replaced: Tensor  # (n, d), 1 where an entry was corrupted or missing
    magnitudes: Tensor  # (n, d) of the residuals, with stand-ins for the replaced ones


@dataclass(frozen=True)
class EntryTest:
    """The two low-rank fits, and what the data has shown of its residuals."""

    fit: LowRank
    patterns: Tensor  # (d, v) orthonormal; with v = 0, a sample has one level throughout
    tails: Tensor  # (d,) multiplies the cut, for residuals that are skewed by nature
    # The weight of a zero entry in a sample's mean residual. In sparse data zeros are easy to
    # predict and make every other entry look wrong, so they count only once corruption is evident.
    zero_weight: float

    def clean(self, x: Tensor, observed: Tensor | None) -> Cleaned:
        """Repair rows from `scale_samples`, alternating the fit with the verdict on each entry."""
        weights = x.sign().abs_().clamp_(min=self.zero_weight)
        seen: Tensor | int = x.shape[1]
        if observed is not None:
            weights, seen = weights.mul_(observed), observed.sum(1, keepdim=True).clamp_(min=1)
        total = weights.sum(1, keepdim=True).clamp_(min=1)
        residual, size, bad, level = (torch.empty_like(x) for _ in range(4))

        def refit() -> None:
            torch.abs(self.fit.residual(x, z, out=residual), out=size)
            if observed is not None:
                size.mul_(observed)

        def mean_of(values: Tensor) -> Tensor:
            return torch.mul(values, weights, out=level).sum(1, keepdim=True).div_(total)

        # Huber steps come first: they pull the fit off the spikes without a verdict on any entry.
        z, mean = x.clamp(-_START_CLIP, _START_CLIP), x.new_ones(len(x), 1)
        for _ in range(_HUBER_STEPS):
            refit()
            for _ in range(_HUBER_STEPS):
                mean = mean_of(torch.minimum(size, _HUBER * mean, out=level))
            kept = torch.minimum(residual, _HUBER * mean, out=bad).clamp_(min=-_HUBER * mean)
            torch.sub(x, residual, out=z).add_(kept if observed is None else kept.mul_(observed))
        torch.gt(size, _CUT / _RARE ** (1 / _TAIL) * mean, out=bad)
        magnitudes = torch.lerp(size, _STAND_IN * mean, bad)

        # Each entry's level is predicted from the others, so that no spike raises its own.
        leverage = self.patterns.square().sum(1)
        from_others = 1 / (1 - leverage.clamp(max=_MOST_LEVERAGE))
        spread, own = self.patterns.T * from_others, leverage * from_others
        for _ in range(_TEST_STEPS):
            refit()
            mean = mean_of(magnitudes)
            known = magnitudes if observed is None else mean.lerp(magnitudes, observed)
            torch.mm(known @ self.patterns, spread, out=level).addcmul_(known, own, value=-1)
            level.clamp_(min=mean)
            cut = _CUT * (seen / bad.sum(1, keepdim=True).clamp_(min=1)) ** (1 / _TAIL)
            least = (mean * (_LEAST_ERROR[1] / _ROUGH)).clamp_(*_LEAST_ERROR)
            torch.gt(
                size, torch.mul(level, cut, out=bad).mul_(self.tails).clamp_(min=least), out=bad
            )
            torch.lerp(size, level.mul_(_STAND_IN), bad, out=magnitudes)
            replaced = bad if observed is None else bad + (1 - observed)
            torch.addcmul(x, residual, replaced, value=-1, out=z)
        return Cleaned(z, replaced, magnitudes)


def fit_entry_test(
    x: Tensor, observed: Tensor | None, binary: bool, rng: Rng
) -> tuple[EntryTest, Cleaned]:
    """Fit and repair in turn, on rows from `scale_samples`; also return the last repair.

    In `binary` data the rarer value is no spike, and only missing entries are replaced.
    """
    n, d = x.shape
    rank = min(MOST_RANK, d // _PER_DIRECTION[0], n // _PER_DIRECTION[1]) + 1
    patterns = rng.normal(d, min(_MOST_PATTERNS, min(n, d) // _PER_PATTERN))
    z, basis = x.clamp(-_START_CLIP, _START_CLIP), rng.normal(d, rank)
    some, zero_weight, cleaned = rng.subset(n, _SKEW_SAMPLE), 0.0, None
    for turn in range(1, ROUNDS + 1):
        # Errors left in z make directions too, and one that is let in keeps its error alive. So
        # the assumed noise starts above them and comes down as they fade.
        fit = fit_low_rank(F.normalize(z), basis, _FADE**turn)
        if cleaned is not None and patterns.shape[1]:
            patterns = principal(F.normalize(cleaned.magnitudes), patterns)[0]
        residual = fit.residual(x[some], z[some])
        tails = _skew(residual if observed is None else residual / observed[some] * observed[some])
        tails *= torch.inf if binary else 1
        test = EntryTest(fit, patterns[:, : 0 if cleaned is None else None], tails, zero_weight)
        cleaned = test.clean(x, observed)
        z, basis, corrupted = cleaned.values, fit.basis, cleaned.replaced
        if observed is not None:
            z, corrupted = fit.fill(z, corrupted), corrupted * observed
        zero_weight = min(1.0, 2 * float(corrupted.mean()) / _RARE)
    assert cleaned is not None
    return test, cleaned._replace(values=z)


def _skew(residuals: Tensor) -> Tensor:
    """The typical feature's longer tail over its shorter one, by the deciles, for every feature."""
    low, middle, high = quantiles(residuals, _DECILE, 0.5, 1 - _DECILE)
    ratios = ((high - middle) / (middle - low)).log_().nan_to_num_(0, 0, 0)
    return ratios.median().abs().exp().expand(len(ratios)).clone()
