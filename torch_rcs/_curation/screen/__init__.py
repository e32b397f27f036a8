"""Screen: judge each sample by how well the others explain it, predict its label, or copy it.

`find_references` reduces a pool to distinct samples, and `fit_screen` is the entry. A screen is a
function of its references alone, so they are all that a saved selection needs of it.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._curation.neighbours import Index, build_index, tally
from torch_rcs._curation.represent import Encoder
from torch_rcs._curation.represent.encoded import Encoded
from torch_rcs._curation.rng import LARGE_SAMPLE, SMALL_SAMPLE, Rng
from torch_rcs._curation.screen import outliers
from torch_rcs._curation.screen.copies import copy_radius, find_originals, separation
from torch_rcs._curation.screen.duplicates import AROUND
from torch_rcs._curation.screen.labels import (
    LABEL_CUT,
    VOTERS,
    LabelModel,
    Neighbours,
    fit_label_model,
)
from torch_rcs._curation.screen.outliers import WITNESSES, Bulk, Cuts

_COPIES = 3  # extra neighbours fetched, to make up for the sample itself and its copies
_TIGHT = 0.4  # isolation score over outlier score, below which an outlier is one of a rare group
_PER_CLASS = 8  # references, at least, among those on which the cuts are tuned


class References(NamedTuple):
    """The distinct samples that all others are judged by."""

    features: Tensor  # (m, p)
    log_sizes: Tensor  # (m,)
    classes: Tensor  # (m,) -1 where there is no label
    counts: Tensor  # (m,) of the pool's samples that each is, with its copies
    typical: int  # the first so many are a fair sample of the data; the rest are rare
    radius: float  # the separation of a copy


class Verdict(NamedTuple):
    """Scores for samples, each (n,)."""

    outlier: Tensor  # flagged above 1: remoteness over its cut, or isolation where that is flagged
    isolation: Tensor  # over its cut
    label: Tensor  # from -1 to 1, doubted above LABEL_CUT; 0 where it cannot be judged
    chance: Tensor  # that the model gives its label; 1 where it cannot be judged
    suggestion: Tensor  # the likeliest class other than its own

    def doubted(self) -> Tensor:
        """Whose label is doubted. An outlier's is not: no class would suit it."""
        return (self.label > LABEL_CUT) & (self.outlier <= 1)

    def lone(self) -> Tensor:
        """The outliers that are not of a tight group, which may be rare and real."""
        return (self.outlier > 1) & (self.isolation > (_TIGHT * self.outlier).clamp_(max=1))

    def take(self, rows: Tensor | slice) -> "Verdict":
        """Some of the samples."""
        return Verdict(*(field[rows] for field in self))

    def put(self, rows: Tensor | slice, scores: "Verdict") -> None:
        """Overwrite some of the samples."""
        for field, values in zip(self, scores, strict=True):
            field[rows] = values


class Surroundings(NamedTuple):
    """What the references show of samples, before any cut is applied. One row per sample."""

    isolation: Tensor
    remoteness: Tensor
    confirmation: Tensor
    places: Tensor  # as in `Neighbours`
    others: Tensor

    def take(self, rows: Tensor | slice) -> "Surroundings":
        """Some of the samples."""
        return Surroundings(*(field[rows] for field in self))


@dataclass(frozen=True)
class Screen:
    """References, and what was fitted to them."""

    references: References
    index: Index
    bulk: Bulk
    cuts: Cuts
    label_model: LabelModel | None
    confirming_cut: Tensor

    def judge(
        self, encoded: Encoded, classes: Tensor, known: Surroundings | None = None
    ) -> tuple[Verdict, Tensor]:
        """Scores for samples, whose `classes` are -1 if unknown, and their nearest references."""
        points, voting = encoded.features, self.label_model is not None
        isolation, remoteness, confirmation, places, others = known or _measure(
            self.index, self.references, self.bulk, points, encoded.log_size, voting
        )
        near = Neighbours(places, others)
        nearest = near.places.gather(1, near.others.byte().argmax(1, keepdim=True))[:, 0]
        around = self.references.classes[nearest]
        lone = (isolation / self.cuts.isolation[around]).sqrt_()
        far = (remoteness / self.cuts.remoteness[around]).sqrt_()
        far.clamp_(max=(confirmation / self.confirming_cut).sqrt_().clamp_(min=1))
        outlier = far.maximum(lone * (lone > 1))  # below its cut, isolation ranks the worse
        labels: tuple[Tensor, ...] = 0 * lone, torch.ones_like(lone), torch.zeros_like(classes)
        if self.label_model is not None:
            labels = self.label_model.judge(points, near, classes)
        ranks = torch.arange(AROUND, device=points.device).clamp_(max=near.places.shape[1] - 1)
        return Verdict(outlier, lone, *labels), near.places[:, ranks]


def find_references(pool: Encoded, classes: Tensor, rng: Rng) -> tuple[References, Tensor]:
    """The samples of the pool that copy no other, and a mask of them."""
    radius = copy_radius(pool.features, pool.log_size, rng)
    originals = find_originals(pool.features, pool.log_size, classes, pool.corruption, radius)
    counts = tally(originals, len(originals))
    rows = counts.nonzero()[:, 0]
    fields = [x.index_select(0, rows) for x in (pool.features, pool.log_size, classes, counts)]
    return References._make([*fields, len(fields[0]), radius]), counts > 0


def fit_screen(
    references: References,
    encoder: Encoder,
    count: int,
    seed: int,
    label_noise: float | None,
    pool: tuple[Encoded, Tensor] | None = None,
) -> tuple[Screen, Surroundings | None]:
    """Fit the cuts, and the model of labels in `count` classes.

    A `pool`, with its mask of the references, is measured whole, probes and all, and its
    surroundings are returned too.
    """
    points, log_sizes, classes, counts, typical, radius = references
    rng, signless = Rng(seed, points.device), encoder.signless
    index = build_index(points, signless, rng)
    shuffled = rng.order(typical)
    # A reference counts with its copies: in a table of flags, the usual rows are the repeated ones.
    every = torch.repeat_interleave(counts[:typical])
    bulk = outliers.fit_bulk(
        points[every[rng.order(len(every))[:LARGE_SAMPLE]]], signless, encoder.compare == "position"
    )
    grouped, order = classes[shuffled].sort(stable=True)
    rank = torch.arange(typical, device=points.device) - torch.searchsorted(grouped, grouped)
    probes = shuffled[order[(rank < _PER_CLASS) | (order < LARGE_SAMPLE)].sort().values]

    measure = partial(_measure, index, references, bulk, voting=count > 1)
    if pool is None:
        of_pool, probed = None, measure(points[probes], log_sizes[probes])
    else:
        of_pool = measure(pool[0].features, pool[0].log_size)
        probed = of_pool.take(pool[1].nonzero()[probes, 0])
    isolation, remoteness, near = *probed[:2], Neighbours(probed.places, probed.others)
    if (noise := encoder.noise(SMALL_SAMPLE, rng)) is not None:
        noise = look_around(index, references, noise, torch.zeros_like(noise[:, 0]))[0].mean()
    cuts = outliers.fit_cuts(
        isolation[:LARGE_SAMPLE],
        remoteness[:LARGE_SAMPLE],
        bulk.unrelated,
        noise,
        radius,
    )
    raised = (
        outliers.by_class(cut, values, classes[probes], count)
        for cut, values in zip(cuts, (isolation, remoteness), strict=True)
    )
    confirming = bulk.confirming_cut(probed.confirmation[:LARGE_SAMPLE])
    label_model = fit_label_model(points, classes, counts, count, probes, near, label_noise)
    return Screen(references, index, bulk, Cuts(*raised), label_model, confirming), of_pool


def _measure(
    index: Index,
    references: References,
    bulk: Bulk,
    points: Tensor,
    log_sizes: Tensor,
    voting: bool,
) -> Surroundings:
    isolation, near = look_around(index, references, points, log_sizes, voting)
    return Surroundings(isolation, *bulk.measure(points, index.signless), *near)


def look_around(
    index: Index, references: References, points: Tensor, log_sizes: Tensor, voting: bool = False
) -> tuple[Tensor, Neighbours]:
    """Samples' isolation and neighbours. None is its own neighbour, and nor are its copies."""
    squared, places = index.search(points, (VOTERS if voting else WITNESSES) + _COPIES)
    others = (
        separation(squared, log_sizes[:, None], references.log_sizes[places]) >= references.radius
    )
    if index.signless:
        span = outliers.isolation_from_span(points, index.references, places, others)
        return span, Neighbours(places, others)
    return outliers.isolation_from(squared, others), Neighbours(places, others)
