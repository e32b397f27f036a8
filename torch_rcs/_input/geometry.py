"""Decide from the data whether samples are compared by direction or by position."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._devices.portable import quantiles

_NARROW, _WIDE = 32, 64  # features: fewer are likely a table, and more need a sign of being one
_FEWEST = 8  # features in which subspaces can be told from a cloud around the origin
_PARALLEL, _ACROSS = 0.9, 1 / 3  # on them, the usual |cosine| with the nearest sample and with any
_SAMPLE = 1024  # rows that decide; half as many if they are wide
_PEAK = 0.99  # the quantile of a column's magnitudes that shows its unit
_MIXED = 8.0  # between the upper and the lower quartile of those, from which units differ
_TOWERING = 50.0  # and between the largest and the median; embeddings have strong dimensions
_FLAGS = 0.25  # the share of two-valued columns that marks a table, unless all are such
_LOPSIDED = 0.33  # the share of entries that no entry of the other sign balances
_UNIT = 0.05  # how far from 1 the variance of a standardised column may be
_OPPOSITE = 0.3  # on subspaces, half of the samples point away from the most parallel one
_ONE_SIZE = 0.15  # spread of the log sizes below which opposite samples are two clusters


def choose_geometry(rows: Tensor, shape: tuple[int, ...]) -> str:
    """Return "direction" or "position" for a sketch (n, d) of samples of the given `shape`."""
    d = rows.shape[1]
    if d >= _WIDE and sum(side > 1 for side in shape) > 1:  # pictures
        return "direction"
    if d < _FEWEST or _is_standardised(rows):
        return "position"
    rows = rows[:: -(-len(rows) // (_SAMPLE if d < _WIDE else _SAMPLE // 2))]
    peaks = quantiles(rows.abs().where(rows != 0, math.nan), _PEAK)[0]
    low, middle, high, most = quantiles(peaks, 0.25, 0.5, 0.75, 1)
    mixes_units = high > _MIXED * low or most > _TOWERING * middle
    if mixes_units or _FLAGS < float(two_valued(rows).float().mean()) < 1:
        return "position"
    if d < _NARROW:
        return "direction" if _on_several_subspaces(rows) else "position"
    # Short embeddings and subspaces lie around the origin, and measurements to one side of it.
    lopsided = abs(float(rows.nan_to_num().sign().mean())) + float((rows == 0).float().mean())
    return "position" if d < _WIDE and lopsided > _LOPSIDED else "direction"


def is_signless(points: Tensor, log_sizes: Tensor, classes: Tensor) -> bool:
    """Whether unit vectors come from subspaces through the origin."""
    stride = -(-len(points) // _SAMPLE)
    points, log_sizes, classes = points[::stride], log_sizes[::stride], classes[::stride]
    cosines = points @ points.T
    closeness, partner = cosines.abs().fill_diagonal_(0).max(1)
    opposite = cosines.gather(1, partner[:, None])[:, 0] < 0
    alike = classes == classes[partner]
    if (opposite & alike).sum() <= _OPPOSITE * alike.sum():
        return False
    on_one_line = cosines.abs().median() > closeness.median() / 2
    return not (on_one_line and log_sizes.std(correction=0) < _ONE_SIZE)  # or two clusters


def two_valued(rows: Tensor) -> Tensor:
    """(d,) whether each column takes no more than two values."""
    low, high = rows.nan_to_num(math.inf).amin(0), rows.nan_to_num(-math.inf).amax(0)
    return ((rows == low) | (rows == high) | rows.isnan()).all(0)


def _on_several_subspaces(rows: Tensor) -> bool:
    """Whether samples have close partners of either sign, and are far from most others."""
    rows = rows.nan_to_num()
    unit = F.normalize(rows / rows.abs().amax().clamp(min=torch.finfo(rows.dtype).tiny))
    cosines = (unit @ unit.T).fill_diagonal_(0)
    both_signs = (-cosines.amin(1) > cosines.amax(1)).float().mean() > _OPPOSITE
    cosines.abs_()
    return bool(both_signs and cosines.amax(1).median() > _PARALLEL and cosines.median() < _ACROSS)


def _is_standardised(rows: Tensor) -> bool:
    """Whether the columns have mean 0 and variance 1, as far as a sketch can show it."""
    means = rows.nanmean(0)
    variances = (rows - means).square_().nanmean(0)
    means, variances = means[variances > 0], variances[variances > 0]
    if not len(means):
        return False
    chance = 2 / len(rows) ** 0.5  # twice the standard error of the mean
    return bool(means.abs().median() < chance and (variances - 1).abs().median() < chance + _UNIT)
