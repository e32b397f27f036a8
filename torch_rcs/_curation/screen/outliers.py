"""Does a sample belong? Two nearest-neighbour distances, each over a cut taken from the data.

*Isolation* is the mean distance to the three nearest references, and shows a lone sample.
*Remoteness* is the distance within which a twentieth of the data lies, and shows a far clump,
whose members would vouch for each other. All distances are squared.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs import _portable as portable
from torch_rcs._curation.neighbours import BLOCK, members_of, nearest
from torch_rcs._quantiles import QUARTILE_IN_SIGMAS, quantiles

WITNESSES = 3  # so four related samples are a group
LANDMARKS = 400  # references that measure remoteness: more are steadier, and cost in proportion
_CLUMP = 0.05  # a group with a larger share of the data is not remote from itself
_SPAN_RIDGE = 1e-3  # keeps the regression on near-parallel witnesses stable
_LONE = 0.6  # the cut on isolation, on the way from the usual one to that of unrelated samples
_SIGMAS = 2.0  # the cut on log remoteness, which a normal distribution passes 2 times in 100
_LEAST_RATIO = 1.5  # no cut is nearer to the usual value, for the data or for a class
_NOISE = 0.85  # from this share of the isolation of pure noise, a sample counts as unexplained
_LEAST_EXPLAINED = 0.1  # the share of samples that must be explained for the rest to be outliers


class Cuts(NamedTuple):
    """(classes + 1,) by the class of a sample's nearest reference; the last is for none."""

    isolation: Tensor
    remoteness: Tensor


def isolation_from(squared: Tensor, others: Tensor) -> Tensor:
    """From the rising distances to neighbours, of which `others` are not the sample or a copy."""
    witnesses = others & (others.cumsum(1) <= WITNESSES)
    return (squared * witnesses).sum(1) / witnesses.sum(1).clamp_(min=1)


def isolation_from_span(
    points: Tensor, references: Tensor, places: Tensor, others: Tensor
) -> Tensor:
    """For unit vectors on subspaces, where a few samples far apart explain each other exactly.

    It is twice the energy that a regression on the witnesses leaves, which for an unexplained
    sample is its distance from them.
    """
    witnesses = others & (others.cumsum(1) <= WITNESSES)
    height, left = (
        max(1, portable.at_once(BLOCK, points.device) // (places.shape[1] * points.shape[1])),
        [],
    )
    for x, near, mask in zip(*(t.split(height) for t in (points, places, witnesses)), strict=True):
        atoms = references[near] * mask[:, :, None]
        gram, cosines = atoms @ atoms.mT, atoms @ x[:, :, None]
        gram.diagonal(dim1=1, dim2=2).add_(_SPAN_RIDGE)
        left.append(1 - (portable.solve(gram, cosines) * cosines).sum((1, 2)))
    return 2 * torch.cat(left).clamp_(min=0) * witnesses.any(1)


def remoteness_from(points: Tensor, landmarks: Tensor, signless: bool) -> Tensor:
    """The distance to the landmark at rank `_CLUMP`, and at least past the witnesses."""
    rank = min(max(WITNESSES, int(_CLUMP * len(landmarks))) + 1, len(landmarks))
    return nearest(points, landmarks, rank, signless)[0][:, -1]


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
    lone = usual.lerp(unrelated if noise is None else unrelated.minimum(noise), _LONE)
    low, middle, high = quantiles(remoteness.clamp(min=least).log_(), 0.25, 0.5, 0.75)
    fence = (middle + _SIGMAS * (high - low) / (2 * QUARTILE_IN_SIGMAS)).exp()
    # A group no further off than two samples are from each other is one cluster among others.
    far = fence.maximum(unrelated).maximum(_LEAST_RATIO * middle.exp())
    return lone.maximum(_LEAST_RATIO * usual).clamp(min=least), far


def by_class(cut: Tensor, values: Tensor, classes: Tensor, count: int) -> Tensor:
    """(count + 1,) `cut`, raised for a class that is diffuse, or far off, throughout."""
    *members, _ = members_of(classes % (count + 1), count + 1)
    usual = [values[rows].median() if len(rows) > WITNESSES else 0 * cut for rows in members]
    return torch.stack([*usual, 0 * cut]).mul_(_LEAST_RATIO).maximum(cut)
