"""Ordered labels, such as stars or stages, whose neighbouring grades overlap by their nature.

Names do not show an order: digits have none, and "mild" and "severe" have one. The features do.
Grades lie along one axis of the model's predictions, and other classes do not.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.neighbours import group_sums, tally

_ON_AXIS = 0.8  # of the variance between the classes; a bent order leaves some off the axis
_OVERLAPPING = 4.5  # median deviations within a class, which are three standard deviations
_POWER_STEPS = 8


def find_grades(predictions: Tensor, classes: Tensor, count: int) -> Tensor | None:
    """(count,) each class's place on the axis, or None if there is no order.

    Classes less than 1 apart overlap. One without `predictions` (n, count) has the place NaN.
    """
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
    if not places.square().sum() > _ON_AXIS * means.square().sum():
        return None
    deviation = ((predictions - centre) @ axis - places[classes]).abs().median()
    return (places / (_OVERLAPPING * deviation)).masked_fill_(sizes == 0, torch.nan)
