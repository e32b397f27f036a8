"""Ordered labels, such as stars or stages, whose neighbouring grades overlap by their nature.

Names do not show an order: digits have none, and "mild" and "severe" have one. The features do.
Grades lie along one axis of the linear model's predictions, and other classes do not.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.neighbours import group_sums, tally

_ON_AXIS = 0.8  # of the variance between the classes; a bent order leaves some off the axis
_OVERLAPPING = 4.5  # median deviations within a class, which are three standard deviations
_POWER_STEPS = 8


class Grades(NamedTuple):
    """In units within which samples of one class scatter."""

    axis: Tensor  # (c,) among the predictions
    places: Tensor  # (c,) of the classes on it; NaN for one without samples

    def overlapping(self, predictions: Tensor, classes: Tensor) -> tuple[Tensor, Tensor]:
        """(n, c) the classes that overlap with each sample's; and (n,) if it lies within that."""
        own = self.places[classes]
        return (self.places - own[:, None]).abs() < 1, (predictions @ self.axis - own).abs() < 1


def find_grades(predictions: Tensor, classes: Tensor, count: int) -> Grades | None:
    """From `predictions` (n, count) for samples of these `classes`. None if there is no order."""
    sizes = tally(classes, count)
    is_there = (sizes > 0).to(predictions)
    if int(is_there.sum()) <= 2:
        return None
    means = group_sums(predictions, classes, count) / sizes.clamp(min=1)[:, None]
    centre = is_there @ means / is_there.sum()
    means = (means - centre) * is_there[:, None]
    axis = means[means.norm(dim=1).argmax(0, keepdim=True)][0]
    for _ in range(_POWER_STEPS):
        axis = F.normalize(means @ axis @ means, dim=0)
    places = means @ axis
    # Where the model has learned nothing, leaving a sample out makes its class the least likely.
    is_learned = axis @ places > 0
    if not is_learned & (places.square().sum() > _ON_AXIS * means.square().sum()):
        return None
    places += centre @ axis
    unit = _OVERLAPPING * (predictions @ axis - places[classes]).abs().median()
    # Classes that a linear model cannot tell apart at all lie along an axis by chance.
    if not 2 * (places.max() - places.min()) > unit:
        return None
    return Grades(axis / unit, (places / unit).masked_fill_(sizes == 0, torch.nan))
