"""Apportionment: whole numbers in proportion to shares."""

import torch
from torch import Tensor

from torch_rcs._curation.neighbours import tally


def share_out(total: int, shares: Tensor, least: Tensor, most: Tensor) -> Tensor:
    """Split `total` in proportion to positive `shares`, within the bounds of each class.

    Every class gets one before any gets two; then each next unit goes to the largest
    share / (count + 1/2), which is Sainte-Lague's rule.
    """
    room = (most - least).clamp(0, total)
    owner = torch.repeat_interleave(room)
    count = least[owner] + torch.arange(len(owner), device=room.device)
    count -= (room.cumsum(0) - room)[owner]
    claim = shares[owner] / (count + 0.5)
    claim += (count == 0) * 2 * shares.max()
    winners = claim.argsort(descending=True, stable=True)[: total - int(least.sum())]
    return least + tally(owner[winners], len(room))
