"""Screen: judge each sample by how well the others explain it, predict its label, or copy it.

`fit_screen` is the entry. A screen is a function of its references alone, so they are all that a
saved selection needs of it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._curation.neighbours import Index, build_index, take
from torch_rcs._curation.pool import LARGEST_SAMPLE, SMALL_SAMPLE, Encoded, Rng, large_sample
from torch_rcs._curation.represent import Encoder
from torch_rcs._curation.screen import labels, outliers
from torch_rcs._curation.screen.outliers import WITNESSES, Bulk, Cuts
from torch_rcs._curation.screen.pairs import AROUND
from torch_rcs._curation.screen.references import References

_COPIES = 3  # extra neighbours fetched, to make up for the sample itself and its copies
_TIGHT = 0.4  # isolation score over outlier score, below which an outlier is one of a rare group
_PER_CLASS = 8  # references, at least, among those on which the cuts are tuned


class Verdict(NamedTuple):
    """Scores for samples, each (n,)."""

    outlier: Tensor  # flagged above 1: remoteness over its cut, or isolation where that is flagged
    isolation: Tensor  # over its cut
    label: Tensor  # from -1 to 1, doubted above LABEL_CUT; 0 where it cannot be judged
    chance: Tensor  # that the model gives its label; 1 where it cannot be judged
    suggestion: Tensor  # the likeliest class other than its own

    def doubted(self) -> Tensor:
        """Whose label is doubted. An outlier's is not: no class would suit it."""
        return (self.label > labels.LABEL_CUT) & (self.outlier <= 1)

    def isolated(self) -> Tensor:
        """The outliers that are not of a tight group, which may be rare and real."""
        return (self.outlier > 1) & (self.isolation > (_TIGHT * self.outlier).clamp_(max=1))

    def put(self, rows: Tensor | slice, scores: "Verdict") -> None:
        """Overwrite some of the samples."""
        for field, values in zip(self, scores, strict=True):
            field[rows] = values


@dataclass(frozen=True)
class Screen:
    """References, and what was fitted to them."""

    references: References
    index: Index
    bulk: Bulk
    cuts: Cuts
    label_model: labels.LabelModel | None
    confirming_cut: Tensor
    ordinary: Tensor  # the isolation up to which a sample is like any other
    noise: Tensor | None  # the isolation of pure noise

    @property
    def estimate(self) -> tuple[float, bool]:
        """The share of wrong labels, and whether the features say enough about them to tell."""
        noise = self.label_model and self.label_model.noise
        return (noise.share, noise.is_predictable) if noise else (0.0, False)

    def judge(
        self, encoded: Encoded, classes: Tensor, given: Tensor | None = None
    ) -> tuple[Verdict, Tensor]:
        """Scores for samples, whose `classes` are -1 if unknown, and their nearest references."""
        points, voting = encoded.features, self.label_model is not None
        isolation, near = look_around(self.index, self.references, *encoded[:2], voting)
        remoteness, confirmation = self.bulk.measure(points, self.index.signless)
        nearest = near.places.gather(1, near.others.byte().argmax(1, keepdim=True))[:, 0]
        own = self.references.classes[nearest]
        own = classes.where(classes >= 0, own) if self.references.by_own_class else own
        isolation_cut, far_cut = (cut[own.clamp(max=len(cut) - 1)] for cut in self.cuts)
        isolation = self._confirmed(encoded, isolation, isolation_cut)
        isolated, far = (isolation / isolation_cut).sqrt_(), (remoteness / far_cut).sqrt_()
        far.clamp_(max=(confirmation / self.confirming_cut).sqrt_().clamp_(min=1))
        outlier = far.maximum(isolated * (isolated > 1))  # below its cut, isolation ranks the worse
        zeros = 0 * isolated
        doubts: tuple[Tensor, ...] = zeros, torch.ones_like(zeros), torch.zeros_like(classes)
        if self.label_model is not None:
            is_ordinary = isolation <= self.ordinary
            doubts = self.label_model.judge(points, near, classes, is_ordinary, given)
        ranks = torch.arange(AROUND, device=points.device).clamp_(max=near.places.shape[1] - 1)
        return Verdict(outlier, isolated, *doubts), near.places[:, ranks]

    def _confirmed(self, encoded: Encoded, isolation: Tensor, cuts: Tensor) -> Tensor:
        """`isolation`, measured against every reference where it exceeds the `cuts`.

        The cells of an index fit unusual samples worst, and often part them from their neighbours.
        One that looks like pure noise in its cell is spared the search.
        """
        is_open = isolation > cuts
        is_open = is_open if self.noise is None else is_open & (isolation < self.noise)
        if len(self.index.centres) == 1 or not len(rows := is_open.nonzero()[:, 0]):
            return isolation
        exact = look_around(self.index.exhaustive(), self.references, *take(encoded, rows)[:2])[0]
        return isolation.index_copy(0, rows, exact)


def fit_screen(
    references: References,
    encoder: Encoder,
    count: int,
    seed: int,
    label_noise: float | None,
    given: Tensor | None = None,
) -> Screen:
    """Fit the cuts, and the model of labels in `count` classes; `given` is `Request.evidence`."""
    points, log_sizes, classes, counts, typical, radius, blur, by_own_class = references
    rng, signless = Rng(seed, points.device), encoder.signless
    index = build_index(points, signless, rng)
    shuffled = rng.order(typical)
    # A reference counts with its copies: in a table of flags, the usual rows are the repeated ones.
    every = torch.repeat_interleave(counts[:typical])
    is_table = encoder.compare == "position"
    drawn = every[rng.order(len(every))[: large_sample(points.shape[1])]]
    bulk = outliers.fit_bulk(points[drawn], signless, is_table)
    grouped, order = classes[shuffled].sort(stable=True)
    rank = torch.arange(typical, device=points.device) - torch.searchsorted(grouped, grouped)
    probes = shuffled[order[(rank < _PER_CLASS) | (order < LARGEST_SAMPLE)].sort().values]

    isolation, near = look_around(index, references, points[probes], log_sizes[probes], count > 1)
    remoteness, confirmation = bulk.measure(points[probes], signless)
    if (noise := encoder.noise(SMALL_SAMPLE, rng)) is not None:
        noise = look_around(index.exhaustive(), references, noise, 0 * noise[:, 0])[0].mean()
    fair = slice(LARGEST_SAMPLE)
    least = max(radius, blur)
    cuts = outliers.fit_cuts(isolation[fair], remoteness[fair], bulk.unrelated, noise, least)
    confirming = bulk.confirming_cut(confirmation[fair])
    label_model = labels.fit_label_model(
        points, classes, counts, count, probes, near, label_noise, is_table, given
    )
    # Labels that hardly ever repeat are no classes, and raise no cut.
    own = classes[probes] if label_model else torch.full_like(probes, -1)
    if by_own_class:
        raised = outliers.by_class(cuts, isolation, remoteness, points[probes], own, count, noise)
    else:
        raised = outliers.by_class_as_in_format_4(
            cuts, (isolation, remoteness), classes[probes], count
        )
    ordinary = outliers.LEAST_RATIO * isolation.median()
    return Screen(references, index, bulk, raised, label_model, confirming, ordinary, noise)


def look_around(
    index: Index, references: References, points: Tensor, log_sizes: Tensor, voting: bool = False
) -> tuple[Tensor, labels.Neighbours]:
    """Samples' isolation and neighbours. None is its own neighbour, and nor are its copies."""
    squared, places = index.search(points, (labels.VOTERS if voting else WITNESSES) + _COPIES)
    # Directions leave out the difference in size.
    separation = (log_sizes[:, None] - references.log_sizes[places]).square_().add_(squared)
    others = separation >= references.radius
    witnesses = others & (others.cumsum(1) <= WITNESSES)
    if index.signless:
        isolation = outliers.isolation_from_span(points, index.references, places, witnesses)
    else:
        isolation = (squared * witnesses).sum(1) / witnesses.sum(1).clamp_(min=1)
    return isolation, labels.Neighbours(places, others)
