"""Cut the strata into cells that are small enough for a kernel matrix each."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._curation.budget.kernel import Kernel
from torch_rcs._curation.budget.trust import Candidates
from torch_rcs._curation.neighbours import members_of, nearest, split_into_cells
from torch_rcs._curation.rng import SMALL_SAMPLE, Rng
from torch_rcs._curation.screen.outliers import WITNESSES
from torch_rcs._storage.blocks import Sizes

_WORK = 2e9  # picks times squared cell size: larger cells choose a little better, and cost more
_PER_PICK = (12, 36)  # candidates for each pick: the fewest in one cell, the most in several
_OVERRUN = 1.8  # a part makes so many times its even share of picks


class Cell(NamedTuple):
    """Rows of the pool, from one stratum, that compete for picks."""

    rows: Tensor
    steps: int  # picks to make; the gains of all its cells decide which a stratum keeps
    spacing: Tensor
    is_whole: bool  # its stratum has no other cell


def make_cells(
    pool: Candidates, quotas: Tensor, kernel: Kernel, overrun: bool, rng: Rng
) -> list[Cell]:
    """The cells, largest first. Where a stratum is thinned, `pool.weights` grows to make up.

    With `overrun`, the cells of a stratum make more picks than it keeps.
    """
    most = int(min(max((_WORK / int(quotas.sum())) ** 0.5, Sizes.KERNEL[0]), Sizes.KERNEL[1]))
    active = ((pool.weights > 0) | (pool.forced > 0)).nonzero()[:, 0]
    cells, signless = [], kernel.signless
    strata = members_of(pool.strata[active], len(quotas))
    for members, quota in zip(strata, quotas.tolist(), strict=True):
        if not quota or not len(members):
            continue
        # A small quota is spent in one cell, where every pick knows of all the others.
        whole = len(members) <= most or _PER_PICK[0] * quota <= most
        kept = _thin(pool, active[members], most if whole else _PER_PICK[1] * quota, signless, rng)
        spacing = kernel.spacing(pool.features, kept, quota)
        parts = [kept] if whole else split_into_cells(pool.features, kept, most // 2, signless)
        for rows in parts:
            steps = quota
            if len(parts) > 1:
                share = quota * len(rows) / len(kept)
                steps = math.ceil(share * (_OVERRUN if overrun else 1))
                steps += int((pool.forced[rows] > 0).sum())
            cells.append(Cell(rows, min(steps, len(rows)), spacing, len(parts) == 1))
    return sorted(cells, key=lambda cell: -len(cell.rows))


def _thin(pool: Candidates, members: Tensor, most: int, signless: bool, rng: Rng) -> Tensor:
    """Keep `most` of a stratum by priority sampling, which favours its unusual samples."""
    if len(members) <= most:
        return members
    features, protected = pool.features.index_select(0, members), pool.protected[members]
    probes = features[rng.subset(len(members), SMALL_SAMPLE)]
    novelty = nearest(features, probes, WITNESSES, signless)[0][:, -1]
    appeal = 1 + novelty / novelty.mean().clamp(min=torch.finfo(novelty.dtype).tiny)
    # A member stays if its appeal, over a uniform draw, is among the highest.
    priority = appeal * len(members) / (1 + rng.order(len(members)))
    threshold = priority.topk(most + 1).values[-1]
    pool.weights[members] *= (threshold / appeal).clamp_(min=1).masked_fill_(protected, 1)
    return members[(priority > threshold) | protected]
