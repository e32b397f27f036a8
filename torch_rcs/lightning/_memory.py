"""What is known of each sample, and the epoch that follows from it.

A sample is drawn at a rate in proportion to trust * need, and its loss is weighted by trust / rate.
So the objective stays that of all the trusted data, and the steps go where its gradient is largest.

- *Need* is its last loss over the mean, capped at 1: a loss far above the mean is more often a
  wrong label than a lesson.
- *Trust* falls if its label is doubted, or if its loss stands out and does not fall, or is never
  finite. Outliers and copies have next to none.

Each sample saves up its rate as credit and pays 1 for a turn. Unlike independent draws, that covers
the data as fast as the rates allow.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._curation.pool import Rng
from torch_rcs._devices.portable import quantiles

_LEAST_NEED = 0.2  # of a learned sample; lower saves more steps, and makes its weight noisier
_LEAST_TRUST = 0.01  # so that a sample is seen again at times, and can clear itself
_SOFTNESS = 0.4  # the log odds against a label over which trust falls by e
_USUAL_DOUBT = 1 / 8  # the share of suspects that hard data can have without any dirt
_LEEWAY = 1.5  # the most log odds by which a smaller share raises the bar
_FENCE = 1.5  # interquartile ranges above the upper quartile, as in Tukey's rule
_VISITS = 3  # that a loss is given to fall
_STUBBORNNESS = 8  # the power of the share of its first loss that a sample has kept
_EXTREME = 0.01  # the share of losses at each end that may not move their mean
_QUARTILE_SAMPLE = 2**16  # losses that give the quartiles

_CPU = torch.device("cpu")


class Screening(NamedTuple):
    """What the latest features showed. Each field is (n,), on the CPU."""

    label_odds: Tensor  # log odds against the label, above 0 if it is doubted; -inf without one
    outliers: Tensor  # the isolated ones: a rare group has something to teach
    copies: Tensor

    @classmethod
    def nothing(cls, n: int) -> "Screening":
        """Of samples that nobody has looked at."""
        flags = torch.zeros(n, dtype=torch.bool, device=_CPU)
        return cls(torch.full((n,), -math.inf, dtype=torch.float32, device=_CPU), flags, flags)


Findings = Screening  # its name in a sampler that an earlier release has pickled


class Losses(NamedTuple):
    """What training showed. Each field is (n,) float32, on the CPU."""

    first: Tensor  # NaN until one is observed
    last: Tensor
    visits: Tensor

    @classmethod
    def nothing(cls, n: int) -> "Losses":
        """Of samples that were never trained on."""
        unknown = torch.full((n,), math.nan, dtype=torch.float32, device=_CPU)
        return cls(unknown, unknown, torch.zeros_like(unknown))

    def after(self, indices: Tensor, losses: Tensor) -> "Losses":
        """With one more visit of each of `indices` whose loss is not NaN.

        An infinite one tells nothing of a sample that has had another, or if all are so.
        """
        if not (finite := losses.isfinite()).any():
            return self
        last = self.last.scatter_reduce(
            0, indices[finite], losses[finite], "mean", include_self=False
        )
        seen = indices[finite | (losses.isinf() & last[indices].isnan())]
        visits = self.visits.index_put((seen,), self.visits[seen] + 1)
        return Losses(last.where(self.first.isnan(), self.first), last, visits)

    def need(self, trust: Tensor) -> Tensor:
        """(n,) from _LEAST_NEED to 1, which is also that of a sample not yet seen."""
        usual = _sampled(self.last.where(trust > 0.5, math.nan))
        low, high = quantiles(usual, _EXTREME, 1 - _EXTREME)  # a loss may be negative
        relative = (self.last - low).div_(usual.clamp(low, high).mean() - low).nan_to_num_(1)
        return relative.clamp_(0, 1).mul_(1 - _LEAST_NEED).add_(_LEAST_NEED)

    def trust(self) -> Tensor:
        """(n,) near 0 for a loss that stands out and has not fallen, for all the training on it.

        Height alone would not do: the tail of a skewed target stands out too, until it is learned.
        """
        low, high = _sampled(self.last).quantile(self.last.new_tensor([0.25, 0.75])).tolist()
        # The fence alone would close in on sound samples as the others are learned by heart.
        bar = max((1 + _FENCE) * (high - low), (float(_sampled(self.first).median()) - low) / 2)
        above = (self.last - low).clamp_(min=0)
        kept = (above / (self.first - low).maximum(above)).pow_(_STUBBORNNESS)
        odds = above.div_(bar or math.inf).square_().clamp_(max=1 / _LEAST_TRUST).mul_(kept)
        odds.nan_to_num_(0).masked_fill_(self.last.isnan(), 1 / _LEAST_TRUST)  # it is never finite
        return odds.mul_(self.visits >= _VISITS).add_(1).reciprocal_()


def _sampled(losses: Tensor) -> Tensor:
    """Some of those that are known, or else a zero."""
    known = losses[~losses.isnan()]
    return known[:: -(-len(known) // _QUARTILE_SAMPLE)] if len(known) else losses.new_zeros(1)


def trust_in_labels(odds: Tensor) -> Tensor:
    """(n,) from the log odds against each label.

    A few suspects are more likely hard than wrong, so they must be blatant.
    """
    suspects = (int((odds > 0).sum()) + 1) / (int((odds > -math.inf).sum()) + 1)
    shift = min(max(2 * math.log(suspects / _USUAL_DOUBT), -_LEEWAY), 0)
    return (odds + shift).div_(-_SOFTNESS).sigmoid_()


class Opinion(NamedTuple):
    """The trust that is left to each sample by each kind of evidence, (n,)."""

    mislabelled: Tensor
    stuck: Tensor
    outliers: Tensor
    copies: Tensor

    @classmethod
    def of(cls, screening: Screening, losses: Losses) -> "Opinion":
        odds, outliers, copies = screening
        return cls(trust_in_labels(odds), losses.trust(), ~outliers, ~copies)

    def own(self) -> Tensor:
        """Trust in the samples themselves: to be a copy is no fault."""
        return (self.mislabelled * self.stuck).mul_(self.outliers)


class Draw(NamedTuple):
    """The samples of an epoch, and the weights of their losses, whose mean is 1."""

    indices: Tensor
    weights: Tensor


def first_credit(n: int, seed: int) -> Tensor:
    """Spreads the first turns of the samples at random."""
    return torch.rand(n, generator=Rng(seed, _CPU).generator, dtype=torch.float32, device=_CPU)


def draw(
    opinion: Opinion, need: Tensor, credit: Tensor, groups: list[tuple[Tensor | slice, int]]
) -> tuple[Draw, Tensor]:
    """Take a count from each of the `groups` of rows. Also return the credit that is left."""
    trust, credit = opinion.own().mul_(opinion.copies).clamp_(min=_LEAST_TRUST), credit.clone()
    indices, weights = [], []
    for rows, count in groups:
        rates = _rates(trust[rows] * need[rows], count)
        credit[rows] += rates
        # In epochs overdue, so that a sample with hardly any rate cannot slip in a little early.
        places = (credit[rows] - 1).div_(rates).topk(count, sorted=False).indices.sort().values
        chosen = places if isinstance(rows, slice) else rows[places]
        credit[chosen] -= 1
        weight = trust[chosen] / rates[places]
        indices.append(chosen)
        weights.append(weight / weight.mean())
    return Draw(torch.cat(indices), torch.cat(weights)), credit


def _rates(shares: Tensor, count: int) -> Tensor:
    """Rates that add up to `count`, in proportion to `shares` but for those that reach 1."""
    full = 0
    rates = shares * (count / shares.sum())
    while full < (now := int((capped := rates >= 1).sum())) < count:
        full = now
        rates = shares * ((count - full) / shares.masked_fill(capped, 0).sum())
    return rates.clamp_(max=1)
