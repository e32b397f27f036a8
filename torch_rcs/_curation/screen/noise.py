"""How many labels are wrong, and in which classes? That sets how much is doubted.

A model of the labels errs on hard samples too, so its errors alone prove nothing. Two things do:

- *Random errors* put labels where the model is sure of another class. A matrix from true to given
  class, fitted beside the model, measures them.
- *Errors by rule or habit* are learned by the model, but they inflate a class. Its surplus is what
  a model that weighs all classes alike would hand to smaller ones. Overlapping classes of unequal
  size have a surplus too, so it counts only as far as the model is accurate.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.neighbours import group_sums

PRIOR = 10  # samples added to each class, so that a handful cannot outvote the rest
_STEPS = 20  # of expectation maximisation
_SHARPER = 3.0  # a model that has learned swaps between two classes is too timid by about this
_SURPLUS, _SKILL = 12.0, 4  # wrong labels for each one of surplus, times the accuracy to this power
_BLATANT = 3.0  # odds against a label, for each class, at which it is doubted in any case
_LEAST_SHARE = 0.01  # of wrong labels that is suspected without any evidence


def odds_against(logits: Tensor, classes: Tensor) -> tuple[Tensor, Tensor]:
    """The log odds of the likeliest other class against each sample's own, and which that is."""
    best, rivals = logits.scatter(1, classes[:, None], -math.inf).max(1)
    return best - logits.gather(1, classes[:, None])[:, 0], rivals


def fit_cuts(
    logits: Tensor,
    classes: Tensor,
    weights: Tensor,
    copies: Tensor,
    sizes: Tensor,
    known: float | None,
) -> tuple[Tensor, float]:
    """For each class, the log odds above which a label is doubted; and a factor on the logits.

    `logits` (n, c) are leave-one-out predictions for samples that stand for so many `copies`, and
    whose `weights`, of mean 1, make classes of the given `sizes` count alike. The last class has no
    samples. `known` is the share of wrong labels, if the user gave it. No label is doubted while it
    is the likeliest.
    """
    count = logits.shape[1]
    fits = {t: _random_errors((t * logits).softmax(1), classes, weights) for t in (1.0, _SHARPER)}
    factor = max(fits, key=lambda t: fits[t][0])
    logits = factor * logits
    odds = odds_against(logits, classes)[0]
    counted = torch.stack([fits[factor][1], (odds > 0).float(), torch.ones_like(odds)], 1)
    wrong, unlikely, seen = group_sums(counted * copies[:, None], classes, count).T
    shares = (wrong + wrong.sum() / seen.sum()) / (seen + 1)
    shares += _systematic_errors(logits.softmax(1), classes, weights, sizes)
    priors = shares.logit(_LEAST_SHARE)

    suspicion, order = (
        (odds + priors[classes]).masked_fill_(odds <= 0, -math.inf).sort(descending=True)
    )
    expected = (shares * seen).minimum(unlikely).sum().clamp(min=_LEAST_SHARE * seen.sum())
    # The upper end of a Poisson count, or a few wrong labels would be cut off among themselves.
    wanted = expected + expected.sqrt() + 1 if known is None else known * copies.sum()
    last = (copies[order].cumsum(0) < wanted).sum().clamp_(max=len(order) - 2)
    cut = suspicion[last + torch.arange(2, device=last.device)].mean()
    # A model that is equally sure of every sample takes the wrong labels for its own errors.
    blatant = math.log(_BLATANT * (count - 1)) if known is None else math.inf
    return (cut - priors).clamp_(0, blatant), factor


def _random_errors(chances: Tensor, classes: Tensor, weights: Tensor) -> tuple[float, Tensor]:
    """Fit P(given | true); return its log likelihood, and the chance that each label is wrong.

    Each sample meets the matrix as fitted without it, and drawn towards uniform errors.
    """
    count = chances.shape[1]
    own = F.one_hot(classes, count).to(chances)
    places = classes.unique(return_inverse=True)[1]
    others = (1 - own) / (count - 1)
    given = own.lerp(others, 1 / PRIOR)  # any start that favours the label will do
    for _ in range(_STEPS):
        posterior = chances * given
        likelihood = posterior.sum(1, keepdim=True).clamp_(min=torch.finfo(own.dtype).tiny)
        wrong = 1 - (posterior.div_(likelihood) * own).sum(1)
        masses = posterior.mul_(weights[:, None])
        uniform = own.lerp(others, (wrong @ weights + 1) / (len(own) + 2))
        pairs = group_sums(masses, places, min(count, len(own)))[places].sub_(masses).clamp_(min=0)
        given = pairs.add_(uniform, alpha=PRIOR) / (masses.sum(0) - masses + PRIOR)
    return float(likelihood.log()[:, 0] @ weights), wrong.clamp_(min=0)


def _systematic_errors(chances: Tensor, classes: Tensor, weights: Tensor, sizes: Tensor) -> Tensor:
    """(c,) the share of each class's labels that its surplus shows to be wrong."""
    guess = 1 / (chances.amax(0) > 0).sum().clamp(min=2)
    accuracy = ((chances.argmax(1) == classes) * weights).mean()
    skill = ((accuracy - guess) / (1 - guess)).clamp(min=0)
    # By how much each sample's class is smaller than the one that it looks like. A class that is
    # many times smaller is more likely rare than robbed, and counts for little.
    own = sizes[classes, None]
    gaps = (sizes - own) * sizes.minimum(own) / sizes.maximum(own).square()
    surplus = weights @ gaps.mul_(chances) / (weights @ chances + 1)
    return _SURPLUS * skill**_SKILL * surplus.clamp_(min=0)
