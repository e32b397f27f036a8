"""How many labels are wrong, and in which classes? That sets how much is doubted.

A model of the labels errs on hard samples too, so its errors alone prove nothing. Two things do:

- *Random errors* also strike the samples that the model is surest of. Its margin does not depend on
  a sample's own label, so the disagreement among the surest measures them.
- *Errors by rule or habit* are learned by the model, but they inflate a class. Its surplus is what
  a model that weighs all classes alike would hand to smaller ones. Overlapping classes of unequal
  size have a surplus too, so it counts only as far as the model is accurate.

A table's label, or a grade, is often an *outcome* that the features do not determine. There the
surplus proves nothing, and part of the disagreement is put down to overlap.
"""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rcs._curation.neighbours import group_sums
from torch_rcs._devices.portable import running_sum

PRIOR = 10  # samples added to each class, so that a handful cannot outvote the rest
_SUREST = 0.2  # of the samples: fewer hold less of the model's own errors, and are noisier
_VERY_SUREST = 300  # samples, likewise
_HARDER = 1.25  # people err more on unclear pictures and texts than on the surest, by about this
_OVERLAP = 0.25  # of a table's further disagreement, which is taken to reach its surest rows too
_SURPLUS = 12.0  # wrong labels for each one of surplus, times the square of the accuracy
_BLATANT = 30.0  # odds against a label at which it is doubted in any case
_RECOGNISED = 3  # samples of a class that the model must get right before it may doubt the others
_PLAINLY = 3  # times fewer misses than an unseen label allows, which no stronger model explains
_HARD = 0.05  # of our own misses, which are taken to be beyond any model
_LEAST_SHARE = 0.01  # of wrong labels in a class, so that none is beyond suspicion


class Probes(NamedTuple):
    """Labelled samples with their leave-one-out predictions, one row each."""

    logits: Tensor  # (n, c); the last class has no samples
    odds: Tensor  # log odds against the label
    classes: Tensor
    weights: Tensor  # of mean 1, which make the classes count alike
    copies: Tensor  # how many samples each stands for


class Noise(NamedTuple):
    """What may be doubted."""

    cuts: Tensor  # (c,) the log odds against a label above which it is doubted
    judged: Tensor  # (c,) false for a class in which no label is
    share: float  # of wrong labels
    is_predictable: bool  # whether the features say enough about the labels to doubt any


def estimate_noise(probes: Probes, sizes: Tensor, known: float | None, is_outcome: bool) -> Noise:
    """For classes of the given `sizes`. `known` is the share of wrong labels, if the user gave it.

    Unless its class has a surplus, no label is doubted while it is the likeliest.
    """
    logits, odds, classes, _, copies = probes
    best, second = logits.topk(2).values.unbind(1)
    by_margin = (best - second).argsort(descending=True, stable=True)
    disagrees = odds >= 0
    counted = torch.stack([copies * disagrees, copies], 1).float()
    unlikely, seen = group_sums(counted, classes, len(sizes)).T
    random, in_fifth = _rate_among_sure(disagrees, copies.float(), by_margin)
    overall = unlikely.sum() / seen.sum()
    if is_outcome:
        random, surplus = (random - _OVERLAP * (overall - random)).clamp(min=0), 0 * seen
    else:
        # Random errors move labels from large classes to small ones, which looks like a surplus.
        surplus = (_systematic_errors(probes, sizes) - random).clamp_(min=0)
        random = _HARDER * random
    shares = random + surplus
    expected = (shares * seen).minimum(unlikely + surplus * seen).sum()
    priors = shares.logit(_LEAST_SHARE)
    lowest = -2 * surplus  # the model has learned a class's surplus, and finds it slightly likelier

    # The upper end of a Poisson count, or a few wrong labels would be cut off among themselves.
    wanted = expected + expected.sqrt() + 1 if known is None else known * copies.sum()
    suspicion = (odds + priors[classes]).masked_fill_(odds <= lowest[classes], -math.inf)
    cuts = (_level_above(suspicion, copies, wanted) - priors).maximum(lowest)
    # A class that the model has not learned, for its size or its variety, is not judged.
    is_unknown = sizes * (1 - unlikely / seen) < (sizes // 2 + 1).clamp_(max=_RECOGNISED)
    if known is not None:
        return Noise(cuts, ~is_unknown & (known > 0), known, True)
    # The surest samples must be half of the way from a guess of the largest class to perfect.
    is_predictable = bool(2 * in_fifth < 1 - sizes.max() / sizes.sum())
    is_predictable = is_predictable or (not is_outcome and _errs_evenly(probes, by_margin))
    cuts.clamp_(max=math.log(_BLATANT))
    share = float(expected / seen.sum()) * is_predictable
    return Noise(cuts, ~is_unknown & is_predictable, share, is_predictable)


def are_in_sample(given: Tensor, ours: Tensor, classes: Tensor, noise: Any) -> bool:
    """Warn if the `given` logits miss next to none of the labels that `ours` miss.

    Or far fewer than seem wrong, and those narrowly: a stronger model misses a wrong one firmly.
    """
    theirs = int((missed := given.argmax(1) != classes).sum())
    margins, own = given.topk(2).values.diff().abs(), int((ours.argmax(1) != classes).sum())
    wrong = noise.share * len(classes) * bool(2 * margins[missed].sum() <= theirs * margins.mean())
    if is_fitted := _PLAINLY * (theirs + 1) < wrong + _HARD * own:
        warnings.warn(
            f"the probabilities agree with {1 - theirs / len(classes):.1%} of the labels, so they "
            "seem fitted to these same samples, and are not used; pass out-of-fold ones",
            stacklevel=1,
        )
    return is_fitted


def _level_above(values: Tensor, copies: Tensor, wanted: Tensor) -> Tensor:
    """The level that so many samples exceed, each with its `copies`."""
    values, order = values.sort(descending=True)
    last = (copies[order].cumsum(0) < wanted).sum().clamp_(max=len(order) - 2)
    return values[last + torch.arange(2, device=last.device)].mean()


def _rate_among_sure(disagrees: Tensor, copies: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
    """The disagreement where the model is sure of the class, and that in the surest fifth.

    The model's own errors keep falling towards the very surest samples, and wrong labels do not. So
    the rate is that of a few hundred, or of a larger part as long as that is as low within chance.
    """
    least = (_VERY_SUREST / copies.sum()).clamp(max=_SUREST)
    parts = torch.stack([_leading(copies, order, x) for x in (least, _SUREST, 1 - _SUREST)])
    counts, sizes = parts @ disagrees.float(), parts.sum(1)
    rates = counts / sizes
    excess = rates * sizes[0] - counts[0]
    rate = rates[1].where(excess[1] <= 2 * (counts[0] + 1).sqrt(), rates[0])
    # A fifth of a small set may hold none of its few wrong labels.
    return rates[2].where(excess[2] <= 2, rate), rates[1]


def _leading(weights: Tensor, order: Tensor, share: float | Tensor) -> Tensor:
    """The `weights` of the samples that make up the first `share` in that `order`, and else 0."""
    before = torch.empty_like(weights).scatter_(0, order, running_sum(weights[order], -1)) - weights
    return weights * (before < share * weights.sum())


def _skill(probes: Probes, weights: Tensor) -> Tensor:
    """The accuracy, from 0 for a guess to 1."""
    guess = 1 / (probes.logits.amax(0) > -math.inf).sum().clamp(min=2)
    accuracy = (probes.logits.argmax(1) == probes.classes).to(weights) @ weights / weights.sum()
    return ((accuracy - guess) / (1 - guess)).clamp(min=0)


def _errs_evenly(probes: Probes, order: Tensor) -> bool:
    """Whether the model is clearly over half as good on all samples as on its surest.

    Wrong labels lower its skill everywhere alike. Weak features leave it little but the surest.
    """
    surest = _leading(probes.weights, order, _SUREST)
    chance = 2 * surest.norm() / surest.sum()  # two standard errors, at most
    return bool(2 * _skill(probes, probes.weights) >= _skill(probes, surest) + chance)


def _systematic_errors(probes: Probes, sizes: Tensor) -> Tensor:
    """(c,) the share of each class's labels that its surplus shows to be wrong."""
    chances, weights = probes.logits.softmax(1), probes.weights
    # By how much each sample's class is smaller than the one that it looks like. A class that is
    # many times smaller is probably rare, and not depleted by wrong labels, so it counts little.
    own = sizes[probes.classes, None]
    chance = 2 * (sizes + own).sqrt()  # classes that are equally common differ by so much
    gaps = sizes - own - (sizes - own).clamp(-chance, chance)
    gaps *= sizes.minimum(own) / sizes.maximum(own).square()
    surplus = weights @ gaps.mul_(chances) / (weights @ chances + 1)
    return (_SURPLUS * _skill(probes, weights) ** 2 * surplus).clamp_(0, 1)
