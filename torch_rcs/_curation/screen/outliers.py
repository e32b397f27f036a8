"""Does a sample belong? Two measures, each over a cut taken from the data.

*Isolation* is the mean distance to the three nearest references, and shows a point outlier.
*Remoteness* shows a sample or a clump that lies off the bulk, whose members are each other's
neighbours. It is the geometric mean of two distances that fail on different data: the one within
which a tenth of the data lies, and the Mahalanobis distance under the data's core. All are squared.

A flag for remoteness needs *confirmation* by the distance that is not fooled by ordinary data of
its kind. In a table, that is the second: the ends of a long cloud have few neighbours, yet fit its
shape. Among directions it is the first: every small cluster has directions of its own.

With labels, each class has cuts of its own as well, and the higher cut counts. So a sample that is
ordinary within its class is no outlier.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._curation.neighbours import nearest, squared_norms, tally
from torch_rcs._curation.pool import SMALL_SAMPLE
from torch_rcs._devices import portable
from torch_rcs._devices.portable import quantiles
from torch_rcs._storage.blocks import Sizes

WITNESSES = 3  # so four related samples are a group
_CLUMP = 0.1  # a group with a larger share of the data is not remote from itself
_CORE = 0.7  # the share of samples, those nearest to the last fit, that the next fit is made to
_OUTSIDE = (1 + _CORE) / 2  # the quantile that is the median outside the core
_REFITS = 3
_RIDGE = 0.03  # of the mean variance: with less, nearly dependent columns flag ordinary rows
_SPAN_RIDGE = 1e-3  # keeps the regression on near-parallel witnesses stable
_ISOLATED = 0.6  # the cut on isolation, on the way from the usual one to that of unrelated samples
_FAR = 1.8  # the cut on remoteness, over its median outside the core
_MISFIT = 2.5  # the same for the Mahalanobis distance that confirms it
LEAST_RATIO = 1.6  # no cut is nearer to the usual value, for the data or for a class
_NOISE = 0.85  # from this share of the isolation of pure noise, a sample counts as unexplained
_LEAST_EXPLAINED = 0.1  # the share of samples that must be explained for the rest to be outliers


class Cuts(NamedTuple):
    """(classes + 1,) the last is for no class."""

    isolation: Tensor
    remoteness: Tensor


class Bulk(NamedTuple):
    """Where most of the data lies."""

    landmarks: Tensor  # (l, p) some of its samples
    unrelated: Tensor  # the median distance of two of them
    centre: Tensor  # (p,) of its core
    precision: Tensor  # (p, p) the inverse of the core's covariance
    is_table: bool

    def measure(self, points: Tensor, signless: bool) -> tuple[Tensor, Tensor]:
        """Remoteness, and the one of its two distances that confirms it."""
        count = len(self.landmarks)
        rank = min(max(WITNESSES, int(_CLUMP * count)) + 1, count)
        reach = nearest(points, self.landmarks, rank, signless)[0][:, -1]
        parts = points.split(portable.at_once(Sizes.PAIRS, points.device, len(self.centre)))
        squared = torch.cat([_mahalanobis(x - self.centre, self.precision) for x in parts])
        return squared.sqrt().mul_(reach.sqrt()), squared if self.is_table else reach

    def confirming_cut(self, distances: Tensor) -> Tensor:
        """From those of typical samples. Clusters lie as far apart as unrelated samples do."""
        cut = _MISFIT * quantiles(distances, _OUTSIDE)[0] if self.is_table else self.unrelated
        return cut.clamp(min=torch.finfo(cut.dtype).tiny)


def _mahalanobis(deviations: Tensor, precision: Tensor) -> Tensor:
    return (deviations @ precision).mul_(deviations).sum(1).clamp_(min=0)


def fit_bulk(points: Tensor, signless: bool, is_table: bool) -> Bulk:
    """Fit to a fair sample of the data, in random order."""
    n, p = points.shape
    landmarks, core = points[:SMALL_SAMPLE], points
    for _ in range(_REFITS):
        centre = core.mean(0) * (not signless)
        deviations = core - centre
        covariance = deviations.T @ deviations
        covariance /= covariance.diagonal().mean().clamp(min=torch.finfo(centre.dtype).tiny)
        # The fewer the samples, the more of the spread between directions is chance.
        covariance.diagonal().add_(_RIDGE + p / n)
        precision = portable.inverse(covariance)
        order = _mahalanobis(points - centre, precision).argsort(stable=True)
        core = points[order[: max(1, int(_CORE * n))]]
    products, norms = landmarks @ landmarks.mT, squared_norms(landmarks)
    apart = torch.sub(norms[:, None], products.abs_() if signless else products, alpha=2)
    return Bulk(landmarks, apart.add_(norms).clamp_(min=0).median(), centre, precision, is_table)


def isolation_from_span(
    points: Tensor, references: Tensor, places: Tensor, witnesses: Tensor
) -> Tensor:
    """For unit vectors on subspaces, where a few samples far apart explain each other exactly.

    It is twice the energy that a regression on the witnesses leaves, which for an unexplained
    sample is its distance from them.
    """
    height = portable.at_once(Sizes.PAIRS, points.device, places.shape[1] * points.shape[1])
    left = []
    for x, near, mask in zip(*(t.split(height) for t in (points, places, witnesses)), strict=True):
        atoms = references[near] * mask[:, :, None]
        gram, cosines = atoms @ atoms.mT, atoms @ x[:, :, None]
        gram.diagonal(dim1=1, dim2=2).add_(_SPAN_RIDGE)
        left.append(1 - (portable.solve(gram, cosines) * cosines).sum((1, 2)))
    return 2 * torch.cat(left).clamp_(min=0) * witnesses.any(1)


def fit_cuts(
    isolation: Tensor, remoteness: Tensor, unrelated: Tensor, noise: Tensor | None, least: float
) -> tuple[Tensor, Tensor]:
    """The two cuts, no lower than `least`, from the distances of typical samples.

    `unrelated` is the median distance of two samples, and `noise` the isolation of pure noise.
    """
    if noise is not None:  # outliers may be the majority, so they are left out of what is usual
        explained = isolation[isolation < _NOISE * noise]
        isolation = explained if len(explained) > _LEAST_EXPLAINED * len(isolation) else isolation
    usual = isolation.median()
    far = (_FAR * quantiles(remoteness, _OUTSIDE)[0]).clamp(min=least)
    return _isolation_cut(usual, unrelated, noise).clamp(min=least), far


def _isolation_cut(usual: Tensor, unrelated: Tensor, noise: Tensor | None) -> Tensor:
    unrelated = unrelated if noise is None else unrelated.minimum(noise)
    return usual.lerp(unrelated, _ISOLATED).maximum(LEAST_RATIO * usual)


def by_class(
    cuts: tuple[Tensor, Tensor],
    isolation: Tensor,
    remoteness: Tensor,
    points: Tensor,
    classes: Tensor,
    count: int,
    noise: Tensor | None,
) -> Cuts:
    """The two `cuts`, raised for a class that is diffuse, or far off, throughout.

    The samples are in random order.
    """
    codes, order = (classes % (count + 1)).sort(stable=True)
    partners = order.roll(1).where(codes == codes.roll(1), order)
    apart = squared_norms(points[order] - points[partners])
    usual, unrelated = (_quantile_by(codes, count, x, 0.5) for x in (isolation[order], apart))
    far = _FAR * _quantile_by(codes, count, remoteness[order], _OUTSIDE)
    return Cuts(_isolation_cut(usual, unrelated, noise).maximum(cuts[0]), far.maximum(cuts[1]))


def by_class_as_in_format_4(
    cuts: tuple[Tensor, Tensor], measures: tuple[Tensor, Tensor], classes: Tensor, count: int
) -> Cuts:
    """The cuts that an older file's scores rest on. They go by the nearest reference's class."""
    codes, order = (classes % (count + 1)).sort(stable=True)
    is_large = tally(codes, count + 1) > WITNESSES
    usual = (-_quantile_by(codes, count, -values[order], 0.5) * is_large for values in measures)
    return Cuts(*((LEAST_RATIO * x).maximum(cut) for x, cut in zip(usual, cuts, strict=True)))


def _quantile_by(codes: Tensor, count: int, values: Tensor, share: float) -> Tensor:
    """(count + 1,) for each class, whose `codes` rise; 0 for an empty one and for the last."""
    values, order = values.sort()
    values = values[codes[order].argsort(stable=True)]
    sizes = tally(codes, count + 1)
    places = (sizes.cumsum(0) - sizes + (share * sizes).long()).clamp_(max=len(values) - 1)
    sizes[-1:] = 0
    return values[places] * (sizes > 0)
