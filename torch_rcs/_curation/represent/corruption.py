"""Tell corrupted entries from real ones, among features that share a unit.

An entry is corrupted if its residual from a low-rank fit is far above its *level*, the residual to
be expected there. Real detail comes in patterns (an edge leaves many large residuals side by side)
and corruption does not, so the levels are a second low-rank fit, to the residuals' magnitudes.

"Far above" is a step-up test in the manner of Benjamini and Hochberg, for residuals with a cubic
tail: where a share s of a sample is corrupted, the cut is `_CUT / s ** (1 / 3)` levels.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.pool import SMALL_SAMPLE, Rng
from torch_rcs._curation.represent import lowrank
from torch_rcs._devices.portable import clipped_mean, quantiles

_CUT = 1.5  # lower finds fainter corruption, and takes more real detail for it
_TAIL = 3  # the exponent of the tail
_RARE = 0.02  # the share of corrupted entries that the test assumes until it has counted
_START_CLIP = 5.0  # sizes at which the first estimate of a sample is clipped
_HUBER = 1.5  # mean residuals at which the first steps clip a residual
_HUBER_STEPS, _TEST_STEPS = 2, 3  # enough to compare samples; each costs two products
_PLAIN = 5.0  # mean residuals within which a sample is not tested: higher misses faint corruption
_STAND_IN = 2.0  # levels that a corrupted entry counts for, so that a false find does not spread
_LEAST_ERROR = 1e-3  # sizes: less is rounding, even where the fit is exact
_MOST_LEVERAGE = 0.3  # of an entry on its own level; removing more of it only amplifies noise
_PER_DIRECTION = (3, 6)  # features and samples; with fewer, the fit explains the spikes too
_MOST_PATTERNS, _PER_PATTERN = 32, 12  # likewise for the levels
_FADE = 0.35  # of the assumed noise in each round: faster lets errors into the basis
_EARLY = 512  # samples in the rounds before the last, unless corruption is evident
_DECILE = 0.1


class Cleaned(NamedTuple):
    """Samples at size 1 after repair."""

    values: Tensor  # (n, d)
    replaced: Tensor  # (n, d), 1 where an entry was corrupted or missing
    magnitudes: Tensor  # (n, d) of the residuals, with stand-ins for the replaced ones


class Suspects(NamedTuple):
    """The samples that are still being tested."""

    places: Tensor  # (n,) among all
    x: Tensor
    observed: Tensor | None
    weights: Tensor  # of the entries in a sample's mean residual
    totals: Tensor  # (n, 1) of those weights

    def only(self, suspects: Tensor, *others: Tensor) -> tuple[Any, ...]:
        """The suspects and the incomplete, and their rows of `others`."""
        suspects = suspects if self.observed is None else suspects | (self.observed.amin(1) == 0)
        rows = suspects.nonzero()[:, 0]
        if len(rows) == len(suspects):
            return self, *others
        work = Suspects._make(x.index_select(0, rows) if isinstance(x, Tensor) else x for x in self)
        return work, *(x.index_select(0, rows) for x in others)

    def mean(self, weighted: Tensor) -> Tensor:
        """(n, 1) of values that were multiplied by the weights."""
        return weighted.sum(1, keepdim=True).div_(self.totals)

    def seen(self, values: Tensor) -> Tensor:
        """Zero the missing entries, in place."""
        return values if self.observed is None else values.mul_(self.observed)

    def level(self, size: Tensor, mean: Tensor) -> Tensor:
        """Improve the `mean` of the residuals' magnitudes, each counted up to `_HUBER` means."""
        return clipped_mean(size, mean, self.totals, _HUBER, _HUBER_STEPS, weights=self.weights)

    def pulled(self, residual: Tensor, mean: Tensor) -> Tensor:
        """The samples with their residuals clipped: one Huber step."""
        kept = torch.minimum(residual, _HUBER * mean).clamp_(min=-_HUBER * mean)
        return self.seen(kept).sub_(residual).add_(self.x)


@dataclass(frozen=True)
class EntryTest:
    """The two low-rank fits, and what the data has shown of its residuals."""

    fit: lowrank.LowRank
    patterns: Tensor  # (d, v) orthonormal; with v = 0, a sample has one level throughout
    tails: Tensor  # (d,) multiplies the cut, for residuals that are skewed by nature
    # The weight of a zero entry in a sample's mean residual. In sparse data zeros are easy to
    # predict and make every other entry look wrong, so they count only once corruption is evident.
    zero_weight: float

    def clean(self, x: Tensor, observed: Tensor | None) -> Cleaned:
        """Repair rows from `scale_samples`."""
        whole = Cleaned(x.clone(), torch.zeros_like(x), torch.zeros_like(x))
        work, z, replaced = self.mend(x, observed, whole.magnitudes)
        whole.values.index_copy_(0, work.places, z)
        whole.replaced.index_copy_(0, work.places, replaced)
        return whole

    def mend(
        self, x: Tensor, observed: Tensor | None, record: Tensor | None = None
    ) -> tuple[Suspects, Tensor, Tensor]:
        """The rows that may need repair, their repair, and which of their entries it replaces.

        The fit alternates with the verdict on each entry. `record` gets every row's magnitudes.
        """
        weights = torch.ne(x, 0, out=torch.empty_like(x))
        weights = weights.clamp_(min=self.zero_weight) if self.zero_weight else weights
        weights = weights if observed is None else weights.mul_(observed)
        totals = weights.sum(1, keepdim=True).clamp_(min=1)
        work = Suspects(torch.arange(len(x), device=x.device), x, observed, weights, totals)
        if self._finds_nothing:
            work, z = work.only(torch.zeros_like(work.places, dtype=torch.bool), x.clone())
            return work, z, torch.zeros_like(z) if work.observed is None else 1 - work.observed

        # Huber steps come first: they pull the fit off the spikes without a verdict on any entry.
        residual = self.fit.residual(x, x.clamp(-_START_CLIP, _START_CLIP))
        size = work.seen(torch.abs(residual, out=record))
        mean = work.level(size, torch.ones_like(totals))
        work, residual, mean = work.only(size.amax(1) > _PLAIN * mean[:, 0], residual, mean)
        residual = self.fit.residual(work.x, work.pulled(residual, mean))
        mean = work.level(size := work.seen(residual.abs()), mean)
        z = work.pulled(residual, mean)
        bad = torch.gt(size, _CUT / _RARE ** (1 / _TAIL) * mean, out=residual)
        magnitudes = torch.lerp(size, _STAND_IN * mean, bad, out=size)

        for step in range(_TEST_STEPS):
            if step:
                work, z, bad, magnitudes = work.only(bad.amax(1) > 0, z, bad, magnitudes)
            replaced = self._test(work, z, bad, magnitudes)
            if record is not None:
                record.index_copy_(0, work.places, magnitudes)
        return work, z, replaced

    def _test(self, work: Suspects, z: Tensor, bad: Tensor, magnitudes: Tensor) -> Tensor:
        """Judge every entry again, updating the three tensors; returns which are replaced."""
        x, observed = work.x, work.observed
        residual = self.fit.residual(x, z)
        size = work.seen(torch.abs(residual, out=z))
        mean = work.mean(level := magnitudes * work.weights)
        known = magnitudes if observed is None else mean.lerp(magnitudes, observed)
        spread, own = self._from_others
        torch.mm(known @ self.patterns, spread, out=level).addcmul_(known, own, value=-1)
        level.clamp_(min=mean)
        seen = x.shape[1] if observed is None else observed.sum(1, keepdim=True).clamp_(min=1)
        cut = _CUT * (seen / bad.sum(1, keepdim=True).clamp_(min=1)) ** (1 / _TAIL)
        torch.gt(
            size, torch.mul(level, cut, out=bad).mul_(self.tails).clamp_(min=_LEAST_ERROR), out=bad
        )
        torch.lerp(size, level.mul_(_STAND_IN), bad, out=magnitudes)
        replaced = bad if observed is None else bad + (1 - observed)
        torch.addcmul(x, residual, replaced, value=-1, out=z)
        return replaced

    @cached_property
    def _finds_nothing(self) -> bool:
        return bool(self.tails.isinf().all())

    @cached_property
    def _from_others(self) -> tuple[Tensor, Tensor]:
        """What predicts an entry's level from the others, so that no spike raises its own."""
        leverage = self.patterns.square().sum(1)
        factor = 1 / (1 - leverage.clamp(max=_MOST_LEVERAGE))
        return (self.patterns.T * factor).contiguous(), leverage * factor


def fit_entry_test(
    x: Tensor, observed: Tensor | None, intact: bool, rng: Rng, early: int = _EARLY
) -> tuple[EntryTest, Cleaned]:
    """Fit and repair in turn, on rows from `scale_samples`; also return the last repair.

    In `intact` data only missing entries are replaced.
    """
    n, d = x.shape
    rank = min(lowrank.MOST_RANK, d // _PER_DIRECTION[0], n // _PER_DIRECTION[1]) + 1
    patterns = rng.normal(d, 0 if intact else min(_MOST_PATTERNS, min(n, d) // _PER_PATTERN))
    basis, few = rng.normal(d, rank), rng.subset(n, early)
    rows, seen = x[few], None if observed is None else observed[few]
    z, zero_weight, cleaned = rows.clamp(-_START_CLIP, _START_CLIP), 0.0, None
    for turn in range(1, lowrank.ROUNDS + 1):
        # Errors left in z make directions too, and one that is let in keeps its error alive. So
        # the assumed noise starts above them and comes down as they fade.
        fit = lowrank.fit_low_rank(F.normalize(z), basis, _FADE**turn)
        if cleaned is not None and patterns.shape[1]:
            patterns = lowrank.principal(F.normalize(cleaned.magnitudes), patterns)[0]
        some = rng.subset(len(rows), SMALL_SAMPLE)
        residual = fit.residual(rows[some], z[some])
        tails = _skew(residual if seen is None else residual / seen[some] * seen[some], rng)
        tails *= torch.inf if intact else 1
        test = EntryTest(fit, patterns[:, : 0 if cleaned is None else None], tails, zero_weight)
        if turn == lowrank.ROUNDS:
            break
        if turn == lowrank.ROUNDS - 1:
            rows, seen = x, observed
        cleaned = test.clean(rows, seen)
        z, basis, corrupted = cleaned.values, fit.basis, cleaned.replaced
        if seen is not None:
            z, corrupted = fit.fill(z, corrupted), corrupted * seen
        zero_weight = min(1.0, 2 * float(corrupted.mean()) / _RARE)
        if zero_weight == 1 and len(rows) < n:
            return fit_entry_test(x, observed, intact, rng, n)
    assert cleaned is not None
    return test, cleaned._replace(values=z)


def _skew(residuals: Tensor, rng: Rng) -> Tensor:
    """The typical feature's longer tail over its shorter one, by the deciles, for every feature."""
    d = residuals.shape[1]
    low, middle, high = quantiles(
        residuals[:, rng.subset(d, SMALL_SAMPLE)], _DECILE, 0.5, 1 - _DECILE
    )
    ratios = ((high - middle) / (middle - low)).log_().nan_to_num_(0, 0, 0)
    return ratios.median().abs().exp().expand(d).clone()
