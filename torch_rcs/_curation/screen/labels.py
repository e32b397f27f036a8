"""Is a label right? Its leave-one-out probability, from a linear model and a local vote.

    p(class | x) = softmax(a * (ridge(x) + c * log(the user's probabilities)) + b * vote(x) + bias)

The ridge regression to one-hot labels has leave-one-out predictions in closed form. Its penalty,
a, b, c and the bias are chosen by how well they predict the labels. Classes weigh alike in each
part, so none is doubted for being small, and none is believed for having been inflated. A reference
weighs the root of its number of copies: in a table of few values, they are all the evidence.
`noise` says how improbable a label must be to be doubted.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rcs._curation.neighbours import group_sums, take, tally
from torch_rcs._curation.pool import LARGE_SAMPLE
from torch_rcs._curation.screen.grades import Grades, find_grades
from torch_rcs._curation.screen.noise import PRIOR, Noise, Probes, are_in_sample, estimate_noise
from torch_rcs._devices import portable
from torch_rcs._devices.portable import at_once, widest
from torch_rcs._storage.blocks import Sizes, blocks

LABEL_CUT = 0.4  # the score above which a label is doubted
VOTERS = 16  # neighbours, of which the r-th has weight 1 / r
_RIDGES = tuple(4.0**power for power in range(-4, 3))  # times the mean energy of a feature
_SLOPES = (0.0, *(1.5**power for power in range(-1, 16)))  # for a and b; many classes need more
_UNIT = _SLOPES[len(_SLOPES) // 2]  # the slope that leaves log odds as they are
_NOISES = tuple((step / 16) ** 2 for step in range(1, 15))  # shares of random labels, likewise
_FAR = 40.0  # log odds beyond which nothing changes, and exp would be slow or overflow
_BIAS_STEPS = 8  # of iterative scaling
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
    bias: Tensor  # (c + 1,)
    grades: Grades | None = None  # if the classes are ordered
    noise: Noise | None = None  # until it is fitted
    credit: Tensor | float = 0.0  # c

    def judge(
        self, points: Tensor, near: Neighbours, classes: Tensor, is_ordinary: Tensor, given: Any
    ) -> tuple[Tensor, ...]:
        """Scores between -1 and 1, each label's probability, and the likeliest other class.

        A label that no other sample has is taken for a slip only if its sample `is_ordinary`.
        """
        assert self.noise is not None
        codes = classes % len(self.bias)
        height = at_once(Sizes.PAIRS, points.device, len(self.bias))
        found = []
        for rows in blocks(len(points), height):
            linear, vote = self._predict(points[rows], take(near, rows), own := codes[rows])
            linear = linear if given is None else linear + self.credit * given[rows]
            found.append(self._odds_against(self._logits(linear, vote, own), linear, own))
        odds, suggestions = map(torch.cat, zip(*found, strict=True))
        is_known = self.class_weights[codes] > 0
        judged = self.noise.judged[codes] & (is_known | is_ordinary)
        # Shifted, so that the cut lands on LABEL_CUT.
        excess = odds - self.noise.cuts[codes] * is_known
        against = excess / _SCORE_SCALE + LABEL_CUT / (1 - LABEL_CUT)
        scores = against / (1 + against.abs())
        scores = scores.where(judged, LABEL_CUT * scores)
        chances = odds.neg_().sigmoid_().masked_fill_(classes < 0, 1)
        return scores.masked_fill_(classes < 0, 0), chances, suggestions

    def _odds_against(
        self, logits: Tensor, linear: Tensor, classes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The log odds of the likeliest other class against each sample's own, and that class."""
        rivals, is_usual = logits.scatter(1, classes[:, None], -torch.inf), None
        if self.grades is not None:
            neighbouring, is_usual = self.grades.overlapping(linear, classes)
            rivals.masked_fill_(neighbouring, -torch.inf)
        best, suggestions = rivals.max(1)
        odds = (best - logits.gather(1, classes[:, None])[:, 0]).clamp_(min=-_FAR)
        return odds if is_usual is None else odds.where(~is_usual, odds.clamp(max=-1)), suggestions

    def _logits(self, linear: Tensor, vote: Tensor, classes: Tensor) -> Tensor:
        """A class without weight is possible only as a sample's own."""
        closed = (self.class_weights == 0).repeat(len(classes), 1)
        logits = (self.slopes[0] * linear).addcmul_(vote, self.slopes[1]).add_(self.bias)
        return logits.masked_fill_(closed.scatter_(1, classes[:, None], False), -torch.inf)

    def _predict(self, points: Tensor, near: Neighbours, classes: Tensor) -> tuple[Tensor, Tensor]:
        """The two predictions (n, c + 1), as if no sample, nor a copy of it, were a reference."""
        voters = self.classes[near.places] % len(self.class_weights)
        itself = ~near.others & (voters == classes[:, None])
        leverage = (self.leverage[near.places] * itself).amax(1, keepdim=True)
        linear = torch.addmm(self.intercept, points, self.coefficients)
        linear.scatter_add_(1, classes[:, None], -leverage).div_(1 - leverage)
        says = self.weights[near.places]
        # Copies that agree prove nothing. Where they disagree, every one of them votes.
        disputed = (~near.others & ~itself & (says > 0)).any(1, keepdim=True)
        roots = (says / self.class_weights[voters]).nan_to_num_()
        says *= torch.where(near.others, 1 / near.others.cumsum(1).to(says), roots * disputed)
        says /= says.sum(1, keepdim=True).clamp_(min=torch.finfo(says.dtype).tiny)
        return linear, torch.zeros_like(linear).scatter_add_(1, voters, says)


def odds_over_cut(scores: Tensor) -> Tensor:
    """The log odds against each label, less its cut, from its score; -inf if it has none."""
    against = scores / (1 - scores.abs())
    odds = _SCORE_SCALE * (against - LABEL_CUT / (1 - LABEL_CUT))
    return odds.masked_fill_(scores == 0, -torch.inf)


def fit_label_model(
    points: Tensor,
    classes: Tensor,
    copies: Tensor,
    count: int,
    probes: Tensor,
    near: Neighbours,
    noise: float | None,
    is_table: bool,
    given: Tensor | None,
) -> LabelModel | None:
    """Fit to the references, and tune on the `probes` among them, whose neighbours are `near`.

    `noise` is the share of wrong labels, if it is known. Returns None unless two classes have two
    references each.
    """
    codes = classes % (count + 1)
    sizes = tally(codes, count + 1)
    evidence = copies.float().sqrt()
    masses = group_sums(evidence[:, None], codes, count + 1)[:, 0]
    class_weights = (sizes > 1) / (masses + PRIOR)
    class_weights[-1:] = 0
    if int((class_weights > 0).sum()) < 2:
        return None
    class_weights /= class_weights @ masses
    usable = (class_weights[codes[probes]] > 0).nonzero()[:, 0]
    usable = usable[:: -(-len(usable) * count // Sizes.PAIRS)]
    probes, near = probes[usable], Neighbours(*(field[usable] for field in near))
    tried = max(1, Sizes.PAIRS // (len(_SLOPES) * count))
    few = slice(None, None, -(-len(probes) // min(LARGE_SAMPLE, tried)))

    model = _fit_ridge(points, classes, class_weights, evidence * class_weights[codes], probes[few])
    own, totals = codes[probes], group_sums(copies.float()[:, None], codes, count + 1)[:, 0]
    weights = copies[probes] / (totals[own] + PRIOR)
    linear, vote = model._predict(points[probes], near, own)
    # Classes weigh alike, so a label drawn at random is more often that of a small one.
    guess = class_weights / class_weights.sum()
    slopes, share = _fit_slopes(linear[few], vote[few], own[few], weights[few], guess)
    weights, given = weights / weights.mean(), None if given is None else given[probes]

    def calibrated(linear: Tensor, slopes: Tensor, share: float) -> LabelModel:
        fitted = replace(model, slopes=slopes, grades=find_grades(linear, own, count + 1))
        logits = fitted._logits(linear, vote, own)
        logits += (bias := _fit_bias(logits, own, weights, share / (1 - share) * guess[own]))
        odds = fitted._odds_against(logits, linear, own)[0]
        seen = Probes(logits, odds, own, weights, copies[probes])
        found = estimate_noise(seen, totals, noise, is_table or fitted.grades is not None)
        return replace(fitted, bias=bias, noise=found)

    alone, ours = calibrated(linear, slopes, share), slopes[0] * linear + slopes[1] * vote
    if given is None or are_in_sample(given + totals.log(), ours, own, alone.noise):
        return alone
    both, share = _fit_slopes(ours[few] / _UNIT, given[few] / _UNIT, own[few], weights[few], guess)
    slopes = (slopes * both[0]).clamp_(min=1) / _UNIT  # never 0, so that ours breaks their ties
    credit = both[1] / _UNIT / slopes[0]
    joined = replace(calibrated(linear + credit * given, slopes, share), credit=credit)
    return joined if credit else alone


def _fit_slopes(
    linear: Tensor, vote: Tensor, own: Tensor, weights: Tensor, guess: Tensor
) -> tuple[Tensor, float]:
    """The a and b that best predict the labels, and the share of those that are a mere `guess`."""
    slopes, is_open = linear.new_tensor(_SLOPES), (guess > 0).to(linear)
    # Against each sample's own class, and with the samples last: rows of a few classes are slow.
    linear, vote = ((x - x.gather(1, own[:, None])).T.contiguous() for x in (linear, vote))
    votes, chances = slopes[:, None, None] * vote, []
    for slope in _SLOPES:
        odds = votes.add(linear, alpha=slope).clamp_(-_FAR, _FAR).exp_()
        chances.append((is_open @ odds).reciprocal_())
    right = torch.cat(chances)
    likelihood = torch.stack([right.lerp(guess[own], share).log_() @ weights for share in _NOISES])
    # Of the fits within rounding of the best, the one with the least noise and the gentlest slopes.
    best = likelihood > likelihood.max() - weights.mean()
    least = int(best.any(1).byte().argmax())
    pairs = torch.cartesian_prod(slopes, slopes)
    return pairs[(pairs.square().sum(1) + 1).div(best[least]).argmin()], _NOISES[least]


def _fit_bias(logits: Tensor, own: Tensor, weights: Tensor, guessed: Tensor) -> Tensor:
    """What makes each class as often predicted as given, or one between others would always lose.

    A label counts as far as the model explains it, and not the chance that it was `guessed`.
    """
    bias = torch.zeros_like(logits[0])
    for _ in range(_BIAS_STEPS):
        chances = (logits + bias).softmax(1)
        right = chances.gather(1, own[:, None])[:, 0]
        counted = weights * right / (right + guessed)
        given = group_sums(counted[:, None], own, len(bias))[:, 0]
        bias += ((given + PRIOR) / (counted @ chances + PRIOR)).log_()
    return bias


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
    return LabelModel(classes, class_weights, weights, *fitted, points.new_zeros(2), 0 * shares)
