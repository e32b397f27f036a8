"""Judge samples by their nearest references: do they belong, and is their label right?"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.chance import Chance
from torch_rcs._curation.duplicates import duplicate_radius, find_originals, separation
from torch_rcs._curation.encoder import Encoded
from torch_rcs._curation.neighbours import Index, build_index, members_of

_WITNESSES = 3  # neighbours whose mean distance is a sample's isolation
_VOTERS = 29  # neighbours that vote on a label, at a cost cubic in their number
_COPIES = 3  # extra neighbours fetched, to make up for the sample itself and its copies
_LEAST_RIDGE = 5e-5  # of the vote, whose ridge is otherwise the usual isolation
_LEAST_MARGIN = 0.35  # so that where no label is well supported, few are doubted
_DISCORD = 2.5  # isolation counts this many times where no class stands out among the voters
# An outlier is both this many times as isolated as usual, and this share as far from its
# neighbours as two random samples are from each other. Lower values flag valid oddities.
_OF_USUAL, _OF_STRANGERS = 3.5, 0.5
_BENEFIT = 1.2  # of the doubt, over the size of the class: few samples rarely cover it
_SMALLEST_CLASS = 3  # fewer references cannot outvote their surroundings, so are never doubted
_BATCH = 128  # samples per batch of small regressions


class Verdict(NamedTuple):
    """Scores for samples."""

    outlier: Tensor  # (n,) above 1, the sample is flagged
    label: Tensor  # (n,) near -1 if its own class explains it, near 1 if another; else 0
    suggestion: Tensor  # (n,) the class, other than its own, that explains it best

    def take(self, rows: Tensor | slice) -> "Verdict":
        """Some of the samples."""
        return Verdict(*(field[rows] for field in self))

    def put(self, rows: Tensor | slice, scores: "Verdict") -> None:
        """Overwrite some of the samples."""
        for field, values in zip(self, scores, strict=True):
            field[rows] = values


@dataclass(frozen=True)
class Screen:
    """Distinct reference samples, and the levels that they set."""

    index: Index
    log_sizes: Tensor  # (m,)
    classes: Tensor | None  # (m,)
    radius: float  # the separation of a copy
    usual: float  # the isolation of a typical sample
    cuts: Tensor  # (classes,) the isolation of an outlier, by the class that it is nearest to
    margin: float  # how much better than any other a typical sample's class explains it

    def judge(self, encoded: Encoded, classes: Tensor | None) -> Verdict:
        """Score samples. No sample counts as its own neighbour, and nor do its copies."""
        points = encoded.features
        wanted = _WITNESSES + 1 if self.classes is None else _VOTERS
        similar, near = self.index.search(points, wanted + _COPIES)
        valid = separation(similar, encoded.log_size[:, None], self.log_sizes[near]) >= self.radius
        isolation = self._isolation(points, similar, near, valid)
        label, suggestion = torch.zeros_like(isolation), torch.zeros_like(near[:, 0])
        if self.classes is None:
            return Verdict(isolation / self.cuts[0], label, suggestion)

        parts = self._explain(points, near, valid, max(self.usual, _LEAST_RIDGE))
        voters = self.classes[near]
        votes = _class_totals(parts, voters)
        most, winner = votes.max(1, keepdim=True)
        # Foreign samples that explain each other give themselves away by their assorted labels.
        purity = (most[:, 0] / parts.sum(1).clamp_(min=1e-6)).clamp_(0, 1)
        outlier = isolation * _DISCORD ** (1 - purity) / self.cuts[voters.gather(1, winner)[:, 0]]
        if classes is not None:
            own = voters == classes[:, None]
            best, place = votes.masked_fill_(own, 0).clamp_(0, 1).max(1)
            mine = (parts * own).sum(1).clamp_(0, 1)
            label = (best - mine) / (2 - best - mine).clamp_(min=1e-6) / self.margin
            counts = self.classes.bincount(minlength=len(self.cuts) + 1)
            label -= _BENEFIT / counts[classes].clamp(min=_SMALLEST_CLASS)
            few = (counts[classes] < _SMALLEST_CLASS) & (classes < len(self.cuts))
            label = torch.where(few, label.clamp(max=0), label)
            suggestion = voters.gather(1, place[:, None])[:, 0]
        return Verdict(outlier, label, suggestion)

    def _isolation(self, points: Tensor, similar: Tensor, near: Tensor, valid: Tensor) -> Tensor:
        """One minus the mean cosine to the nearest few references."""
        first = (~valid).byte().argsort(dim=1, stable=True)[:, : _WITNESSES + 1]
        similar, near, valid = (values.gather(1, first) for values in (similar, near, valid))
        witness = valid[:, :_WITNESSES]
        distances = (1 - similar[:, :_WITNESSES]).clamp_(min=0) * witness
        isolation = distances.sum(1) / witness.sum(1).clamp_(min=1)
        # A few samples of a plane lie far apart, yet explain each other exactly.
        rows = (isolation > 0.4 * self.cuts.min()).nonzero()[:, 0]
        left = 1 - self._explain(points[rows], near[rows], valid[rows], 1e-3).sum(1)
        return isolation.index_put_((rows,), isolation[rows].minimum(3 * left.clamp_(min=0)))

    def _explain(self, points: Tensor, near: Tensor, allowed: Tensor, ridge: float) -> Tensor:
        """Each neighbour's part in the energy that a ridge regression on them all explains."""
        parts = []
        for x, places, mask in zip(
            *(t.split(_BATCH) for t in (points, near, allowed)), strict=True
        ):
            X = F.embedding(places, self.index.references)
            cosines = (X @ x[:, :, None]) * mask[:, :, None]
            gram = (X @ X.mT).mul_(mask[:, :, None] & mask[:, None])
            gram.diagonal(dim1=1, dim2=2).add_(ridge)
            parts.append((torch.linalg.solve_ex(gram, cosines).result * cosines)[:, :, 0])
        return torch.cat(parts)


def fit_screen(
    pool: Encoded, classes: Tensor | None, directional: bool, chance: Chance
) -> tuple[Screen, Tensor]:
    """Build a screen on the pool, and mark which of the pool are originals, and so references.

    `directional` is false where the features encode positions.
    """
    points = pool.features
    radius = duplicate_radius(points, pool.log_size, chance)
    groups = pool.log_size.new_zeros(len(points), dtype=torch.long) if classes is None else classes
    original = find_originals(points, pool.log_size, groups, pool.corruption, radius)
    original &= points.any(1) | ~points.any()  # a sample of zeros explains nothing

    rows = original.nonzero()[:, 0]
    probes = rows[chance.subset(len(rows), 1024)]
    cosines = points[probes] @ points[probes].T
    signless = directional and _is_signless(cosines, pool.log_size[probes], groups[probes])
    index = build_index(points[rows], signless, chance)
    ones = points.new_ones(int(groups.max()) + 1)
    screen = Screen(index, pool.log_size[rows], None, radius, 0.0, ones, 1.0)
    isolation = screen.judge(pool.take(probes), None).outlier

    # The lower quantile takes over when most of the samples are outliers.
    low = float(isolation.quantile(0.1))
    usual = min(float(isolation.median()), 4 * low)
    strangers = 1 - float((cosines.abs() if signless else cosines).median())
    cut = max(_OF_USUAL * usual, _OF_STRANGERS * strangers)
    if directional:  # where even neighbours are far apart, the cut must stay below pure noise
        noise = F.normalize(chance.normal(64, points.shape[1]))
        unrelated = 1 - float(index.search(noise, min(_WITNESSES, len(rows)))[0].mean())
        cut = min(cut, max(0.85 * unrelated, (1.6 + 16 / points.shape[1]) * min(usual, 2 * low)))
    screen = replace(screen, usual=usual, cuts=ones * max(cut, 1e-4))
    if classes is None:
        return screen, original

    # A class that is diffuse throughout gets a cut of its own.
    members = members_of(classes[probes], len(ones))
    levels = [float(isolation[m].quantile(0.4)) if len(m) >= 30 else 0.0 for m in members]
    cuts = (screen.cuts * _DISCORD**0.25).maximum(
        _OF_USUAL * ones.new_tensor(levels).clamp_(max=0.3)
    )
    screen = replace(screen, classes=classes[rows], cuts=cuts)
    small = min(1.0, 7 * len(ones) / len(rows))  # small classes cast weak, unreliable votes
    margin = screen.judge(pool.take(probes), classes[probes]).label.abs().median()
    return replace(screen, margin=max(float(margin), _LEAST_MARGIN, small)), original


def _class_totals(parts: Tensor, voters: Tensor) -> Tensor:
    """For each voter, the sum of the parts of all the voters of its class."""
    batches = zip(parts.split(_BATCH), voters.split(_BATCH), strict=True)
    return torch.cat([((v[:, :, None] == v[:, None]) * p[:, None]).sum(2) for p, v in batches])


def _is_signless(cosines: Tensor, log_sizes: Tensor, groups: Tensor) -> bool:
    """Whether the samples lie on subspaces through the origin, so that -x is as good as x."""
    closeness, partner = cosines.abs().fill_diagonal_(0).max(1)
    opposite = cosines.gather(1, partner[:, None])[:, 0] < 0
    alike = groups == groups[partner]
    # Two blobs either side of the origin also give opposite partners, but all have one size.
    two_blobs = (
        log_sizes.std(correction=0) < 0.15 and cosines.abs().median() > closeness.median() / 2
    )
    return bool((opposite & alike).sum() > 0.3 * alike.sum()) and not two_blobs
