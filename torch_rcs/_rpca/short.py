"""Mend the fit of short columns, in which one spike can outvote the few other entries.

Huber's regression judges an entry by the other entries of its column. Here the judge is the noise
that is usual in all columns, and entries are left out one by one until the rest fit that well.
"""

import torch
from torch import Tensor

from torch_rcs._devices import portable
from torch_rcs._devices.precision import widest
from torch_rcs._rpca.factors import Factors

_SHORT = 32  # rows; with more, Huber's regression is as good and cheaper
_MOST_SPIKES = 4  # in one column; each costs a solve
_AT_ONCE = 2**13  # columns


def mend_short(fit: Factors, noise: float) -> None:
    """Refit the columns that a few spikes keep from the usual level of `noise`."""
    rounds = min(_MOST_SPIKES, (len(fit.U) - fit.rank) // 3)
    if len(fit.U) > _SHORT or not fit.rank or not rounds:
        return
    columns, U = fit.columns, fit.U.to(widest(fit.U.device))
    goals = columns.floor.clamp(min=fit.odd * noise)[:, 0]
    for doubted in (columns.levels[:, 0] > goals).nonzero()[:, 0].split(_AT_ONCE):
        data = fit.D[:, doubted].T.to(U)
        data, kept = data.nan_to_num(), (~data.isnan()).to(U)
        for spikes in range(rounds + 1):
            coefficients, residual, freedom = _least_squares(U, data, kept)
            spare = kept.sum(1) - fit.rank
            levels = (residual.abs().sum(1) / spare.clamp(min=1)).to(goals)
            done = (levels <= goals[doubted]) & (spare >= max(1, 2 * spikes))
            mended, level = doubted[done], levels[done, None]
            fit.V[mended], columns.levels[mended] = coefficients[done].to(fit.V), level
            columns.thresholds[mended] = (2 * level).maximum(columns.floor[mended])
            worst = (residual.square() / freedom).argmax(1, keepdim=True)
            doubted, data, kept = doubted[~done], data[~done], kept.scatter(1, worst, 0)[~done]


def _least_squares(U: Tensor, data: Tensor, kept: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For rows of `data` on their `kept` entries: coefficients, residual, and 1 - leverage."""
    least = torch.finfo(U.dtype).eps ** 0.75
    design = kept[..., None] * U
    ridge = least * torch.eye(U.shape[1], dtype=U.dtype, device=U.device)
    fits = design @ portable.inverse(design.mT @ design + ridge)
    coefficients = (data[:, None] @ fits)[:, 0]
    freedom = (1 - (fits * design).sum(2)).clamp_(min=least**0.5)
    return coefficients, (data - coefficients @ U.T) * kept, freedom
