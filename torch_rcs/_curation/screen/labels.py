"""Is a label right? Its leave-one-out probability, from a linear model and a local vote.

    p(class | x) = softmax(a * ridge(x) + b * vote(x))

The ridge regression to one-hot labels has leave-one-out predictions in closed form. Its penalty,
a and b are all chosen by how well they predict the given labels. Classes weigh alike in each part,
so none is doubted for being small, and none is believed for having been inflated. A reference
weighs the root of its number of copies: in a table of few values, they are all the evidence.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs import _portable as portable
from torch_rcs._curation.neighbours import BLOCK, group_sums, tally
from torch_rcs._portable import at_once
from torch_rcs._precision import widest

LABEL_CUT = 0.4  # the score above which a label is doubted
VOTERS = 16  # neighbours, of which the r-th has weight 1 / r
_DOUBT = 0.8  # the cut, over the probability of a blind guess; 1 would doubt on no evidence
_PRIOR = 10  # samples added to each class in its weight, so that a handful cannot outvote the rest
_WRONG = 0.1  # the share of wrong labels allowed for while a and b are chosen
_RIDGES = tuple(4.0**power for power in range(-4, 3))  # times the mean energy of a feature
_SLOPES = (0.0, *(1.5**power for power in range(-1, 12)))  # tried for a and for b
_SCORE_SCALE = 3.0  # log odds from the middle of the score's range to half way out


class Neighbours(NamedTuple):
    """Each sample's nearest references, nearest first, (n, count)."""

    places: Tensor
    others: Tensor  # false for the sample itself and its copies


@dataclass(frozen=True)
class LabelModel:
    """Classes run from 0 to c - 1; -1 is no label, and c a label that no reference has."""

    classes: Tensor  # (m,) of the references
    class_weights: Tensor  # (c + 1,) 0 for a class with under two references, and for the last
    weights: Tensor  # (m,) of the references, which add up to 1
    leverage: Tensor  # (m,) of each reference on its own prediction
    coefficients: Tensor  # (p, c + 1)
    intercept: Tensor  # (c + 1,)
    slopes: Tensor  # (2,) a and b

    def judge(self, points: Tensor, near: Neighbours, classes: Tensor) -> tuple[Tensor, Tensor]:
        """Scores between -1 and 1, and the likeliest class other than each sample's own."""
        count = int((self.class_weights > 0).sum())
        closed = (self.class_weights > 0).float().log_()
        odds, suggestions = [], []
        parts = (points, *near, classes % len(closed))
        for x, places, others, own in zip(
            *(part.split(max(1, at_once(BLOCK, points.device) // len(closed))) for part in parts),
            strict=True,
        ):
            linear, vote = self._predict(x, Neighbours(places, others), own)
            logits = linear.mul_(self.slopes[0]).addcmul_(vote, self.slopes[1])
            mine = logits.gather(1, own[:, None])[:, 0]
            rivals = logits.add_(closed).scatter_(1, own[:, None], -math.inf)
            odds.append(rivals.logsumexp(1) - mine)
            suggestions.append(rivals.argmax(1))
        # Log odds against the label, shifted so that the cut lands on LABEL_CUT.
        against = (torch.cat(odds) - math.log(count / _DOUBT - 1)) / _SCORE_SCALE
        against += LABEL_CUT / (1 - LABEL_CUT)
        scores = against / (1 + against.abs())
        return scores.masked_fill_(classes < 0, 0), torch.cat(suggestions)

    def _predict(self, points: Tensor, near: Neighbours, classes: Tensor) -> tuple[Tensor, Tensor]:
        """The two predictions (n, c + 1), as if no sample, nor a copy of it, were a reference."""
        voters = self.classes[near.places] % len(self.class_weights)
        itself = ~near.others & (voters == classes[:, None])
        leverage = (self.leverage[near.places] * itself).amax(1, keepdim=True)
        linear = torch.addmm(self.intercept, points, self.coefficients)
        linear.scatter_add_(1, classes[:, None], -leverage).div_(1 - leverage)
        says = self.weights[near.places]
        # Copies that agree prove nothing. Where they disagree, they all vote.
        disputed = (~near.others & ~itself & (says > 0)).any(1, keepdim=True)
        says *= (near.others | disputed) / near.others.cumsum(1).clamp_(min=1).to(says)
        says /= says.sum(1, keepdim=True).clamp_(min=torch.finfo(says.dtype).tiny)
        return linear, torch.zeros_like(linear).scatter_add_(1, voters, says)


def fit_label_model(
    points: Tensor, classes: Tensor, copies: Tensor, count: int, probes: Tensor, near: Neighbours
) -> LabelModel | None:
    """Fit to the references, and tune on the `probes` among them, whose neighbours are `near`.

    Returns None unless two classes have two references each.
    """
    codes = classes % (count + 1)
    sizes = tally(codes, count + 1)
    evidence = copies.float().sqrt()
    masses = group_sums(evidence[:, None], codes, count + 1)[:, 0]
    class_weights = (sizes > 1) / (masses + _PRIOR)
    class_weights[-1:] = 0
    if int((class_weights > 0).sum()) < 2:
        return None
    class_weights /= class_weights @ masses
    usable = (class_weights[codes[probes]] > 0).nonzero()[:, 0]
    usable = usable[:: -(-len(usable) * len(_SLOPES) * count // BLOCK)]
    probes, near = probes[usable], Neighbours(*(field[usable] for field in near))

    model = _fit_ridge(points, classes, class_weights, evidence * class_weights[codes], probes)
    own, weights = codes[probes], model.weights[probes]
    linear, vote = model._predict(points[probes], near, own)
    closed, slopes = (class_weights > 0).float().log_(), points.new_tensor(_SLOPES)
    likelihoods = []
    for slope in _SLOPES:
        logits = (slope * linear + closed) + slopes[:, None, None] * vote
        right = logits.softmax(2).gather(2, own.expand(len(slopes), -1)[..., None])[..., 0]
        likelihoods.append(((1 - _WRONG) * right + _WRONG / closed.exp().sum()).log_() @ weights)
    # Of slopes within rounding of the best, the gentlest.
    likelihood = torch.cat(likelihoods) / weights.sum()
    best = (likelihood > likelihood.max() - 1 / len(probes)).byte()
    pairs = torch.cartesian_prod(slopes, slopes)
    return replace(model, slopes=pairs[(pairs.square().sum(1) + 1).div(best).argmin()])


def _fit_ridge(
    points: Tensor, classes: Tensor, class_weights: Tensor, weights: Tensor, probes: Tensor
) -> LabelModel:
    """Weighted ridge regression, with the penalty of least leave-one-out error on `probes`."""
    codes = classes % len(class_weights)
    mean = weights @ points
    centred = points - mean
    weighted = centred * weights[:, None]
    energy, axes = portable.eigh((weighted.T @ centred).to(widest(points.device)))
    energy, axes = energy.float().clamp_(min=0), axes.float()
    shares = group_sums(weights[:, None], codes, len(class_weights))[:, 0]
    moments = (group_sums(weighted, codes, len(shares)) @ axes).T
    coordinates = centred @ axes

    unit = energy.mean().clamp(min=torch.finfo(energy.dtype).eps ** 2)
    gains = 1 / (energy + unit * points.new_tensor(_RIDGES)[:, None])  # (ridges, p)
    leverages = (gains @ coordinates.square().T + 1) * weights  # (ridges, m)
    errors = (coordinates[probes] * gains[:, None]) @ moments + shares
    errors -= torch.nn.functional.one_hot(codes[probes], len(shares))
    best = (
        (errors.square().sum(2) / (1 - leverages[:, probes]).square()) @ weights[probes]
    ).argmin()
    coefficients = axes @ (gains[best, :, None] * moments)
    intercept = shares - mean @ coefficients
    fitted = leverages[best], coefficients, intercept
    return LabelModel(classes, class_weights, weights, *fitted, slopes=points.new_zeros(2))
