"""Judge samples by their nearest references: do they belong, and is their label right?"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.chance import Chance
from torch_rcs._curation.duplicates import duplicate_radius, find_originals, separation
from torch_rcs._curation.encoder import Encoded
from torch_rcs._curation.neighbours import Index, build_index

# The weight of a sample's constant part. Smooth foreign images resemble everything through their
# mean brightness, so it must be small; at zero, flat samples could not be compared at all.
_CONSTANT_PART = 0.1
_WHITEN_TO = 6  # with labels, stronger directions than this one (lighting, say) are turned down
_WITNESSES = 3  # neighbours whose mean distance is a sample's isolation
_VOTERS = 24  # neighbours that vote on a label, at a cost cubic in their number
_COPIES = 3  # extra neighbours fetched, to make up for the sample itself and its copies
_VOTE_RIDGE = 2.0  # times the usual isolation: more spreads the vote, less trusts single voters
_SMALLEST_CLASS = 3  # fewer references cannot outvote their surroundings, so are never doubted
_BATCH = 512  # samples per batch of small regressions


class Verdict(NamedTuple):
    """Scores for samples."""

    outlier: Tensor  # (n,) above 1, the sample is flagged
    label: Tensor  # (n,) from -1, its own class explains it, to 1, another does; 0 without labels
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

    metric: Tensor  # (p,) weights of the coordinates
    index: Index
    log_sizes: Tensor  # (m,)
    classes: Tensor | None  # (m,)
    radius: float  # the separation of a copy
    usual: float  # the isolation of a typical sample
    cut: float  # the isolation of an outlier

    def view(self, features: Tensor) -> Tensor:
        """Features in the metric of the references."""
        return F.normalize(features * self.metric)

    def judge(self, encoded: Encoded, classes: Tensor | None) -> Verdict:
        """Score samples. No sample counts as its own neighbour, and nor do its copies."""
        points = self.view(encoded.features)
        wanted = _WITNESSES + 1 if self.classes is None else _VOTERS
        similar, near = self.index.search(points, wanted + _COPIES)
        valid = separation(similar, encoded.log_size[:, None], self.log_sizes[near]) >= self.radius
        rank = valid.cumsum(1) * valid
        witness = (rank >= 1) & (rank <= _WITNESSES)
        isolation = ((1 - similar) * witness).sum(1) / witness.sum(1).clamp_(min=1)
        isolation = isolation.masked_fill_(~valid.any(1), 1).clamp_(min=0)

        # Few samples of a plane lie far apart, yet explain each other exactly.
        doubtful = (isolation > max(self.usual, 0.25 * self.cut)).nonzero()[:, 0]
        few = slice(_WITNESSES + 1 + _COPIES)
        allowed = valid[doubtful, few] & (rank[doubtful, few] <= _WITNESSES + 1)
        parts = self._explain(points[doubtful], near[doubtful, few], allowed, 1e-3)
        isolation[doubtful] = isolation[doubtful].minimum(3 * (1 - parts.sum(1)).clamp_(min=0))

        label, suggestion = torch.zeros_like(isolation), torch.zeros_like(near[:, 0])
        if self.classes is not None:
            parts = self._explain(points, near, valid, _VOTE_RIDGE * max(self.usual, 1e-3))
            voters = self.classes[near]
            votes = torch.cat(
                [
                    ((v[:, :, None] == v[:, None]).to(p) @ p[:, :, None])[:, :, 0]
                    for v, p in zip(voters.split(_BATCH), parts.split(_BATCH), strict=True)
                ]
            )
            total = parts.sum(1).clamp_(min=1e-6)
            isolation *= P['mix']**(1 - (votes.amax(1) / total).clamp_(0, 1))
            if classes is not None:
                own = voters == classes[:, None]
                best, place = votes.masked_fill_(own, 0).max(1)
                label = ((best - (parts * own).sum(1)) / total).clamp_(-1, 1)
                counts = self.classes.bincount(minlength=int(classes.max()) + 1 if len(classes) else 0)
                label = torch.where(counts[classes] < _SMALLEST_CLASS, label.clamp(max=0), label)
                suggestion = voters.gather(1, place[:, None])[:, 0]
        return Verdict(isolation / self.cut, label, suggestion)

    def _explain(self, points: Tensor, near: Tensor, allowed: Tensor, ridge: float) -> Tensor:
        """Each neighbour's part in the energy that a ridge regression on them all explains."""
        parts = []
        for x, places, mask in zip(*(t.split(_BATCH) for t in (points, near, allowed)), strict=True):
            X = F.embedding(places, self.index.references)
            cosines = (X @ x[:, :, None]) * mask[:, :, None]
            gram = (X @ X.mT).mul_(mask[:, :, None] & mask[:, None])
            gram.diagonal(dim1=1, dim2=2).add_(ridge)
            parts.append((torch.linalg.solve_ex(gram, cosines).result * cosines)[:, :, 0])
        return torch.cat(parts)

P=dict(mix=2.,ratio=3.,chance=.4)

def fit_screen(
    pool: Encoded, classes: Tensor | None, main: int, chance: Chance
) -> tuple[Screen, Tensor]:
    """Build a screen on the pool, whose features 1 to `main` are its principal directions.

    Also returns which of the pool are originals, and so references.
    """
    metric = pool.features.new_ones(pool.features.shape[1])
    if main:
        metric[0] = _CONSTANT_PART
    if main and classes is not None:
        energy = F.normalize(pool.features * metric)[:, 1 : main + 1].square().mean(0)
        level = energy[min(_WHITEN_TO, len(energy) - 1)].clamp(min=0.02 * energy.max()) + 1e-9
        metric[1 : main + 1] = (level / (energy + level)).sqrt()
        metric[0] *= metric[1]
    points = F.normalize(pool.features * metric)
    radius = duplicate_radius(points, pool.log_size, chance)
    groups = torch.zeros_like(pool.log_size) if classes is None else classes
    original = find_originals(points, pool.log_size, groups, pool.corruption, radius)
    original &= points.any(1) | ~points.any()  # a sample of zeros explains nothing

    rows = original.nonzero()[:, 0]
    probes = rows[chance.subset(len(rows), 1024)]
    cosines = points[probes] @ points[probes].T
    signless = bool(main) and _is_signless(cosines, pool.log_size[probes], groups[probes])
    index = build_index(points[rows], signless, chance)
    known = None if classes is None else classes[rows]
    screen = Screen(metric, index, pool.log_size[rows], None, radius, usual=0.0, cut=1.0)
    usual = float(screen.judge(pool.take(probes), None).outlier.median())
    screen = replace(screen, classes=known, usual=usual)

    isolation = screen.judge(pool.take(probes), None).outlier
    # The lower quantile takes over when most of the samples are outliers.
    typical = min(float(isolation.median()), 4 * float(isolation.quantile(0.1)))
    strangers = 1 - float((cosines.abs() if signless else cosines).median())
    cut = max(P['ratio'] * typical, P['chance'] * strangers, 1e-4)
    return replace(screen, cut=cut), original


def _is_signless(cosines: Tensor, log_sizes: Tensor, groups: Tensor) -> bool:
    """Whether the samples lie on subspaces through the origin, so that -x is as good as x."""
    closeness, partner = cosines.abs().fill_diagonal_(0).max(1)
    opposite = cosines.gather(1, partner[:, None])[:, 0] < 0
    alike = groups == groups[partner]
    # Two blobs either side of the origin also give opposite partners, but all have one size.
    two_blobs = log_sizes.std(correction=0) < 0.15 and cosines.abs().median() > closeness.median() / 2
    return bool((opposite & alike).sum() > 0.3 * alike.sum()) and not two_blobs
