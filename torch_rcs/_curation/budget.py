"""Spend each class's quota on the pool, and merge the picks into one order."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence

from torch_rcs._curation.chance import Chance
from torch_rcs._curation.greedy import Cells, pick_greedily
from torch_rcs._curation.kernel import Scales, build_kernels, measure_scales
from torch_rcs._curation.neighbours import members_of, nearest, split_into_cells

_WORK = 2e9  # picks times squared cell size: larger cells choose a little better, and cost more
_CELL_SIZES = (256, 3072)
_BATCH = 2**22  # kernel entries advanced together
# Without classes and with them: higher reaches more rare groups, lower keeps picks more typical.
_CURIOSITY = (1.0, 0.2)
_NOISE = 0.3  # a pick's damage counts as noise in what it tells, with this weight
_PER_PICK = 12  # the fewest candidates for each pick that thinning may leave


class Candidates(NamedTuple):
    """The pool, as the budget sees it. Every field has one row per sample."""

    features: Tensor
    classes: Tensor
    weights: Tensor  # how much the sample needs explaining; 0 for junk and copies
    trust: Tensor  # in (0, 1] if the greedy search may pick it, else 0
    damage: Tensor  # the energy of the sample's corruption, over its own
    fallback: Tensor  # who fills a quota that the search cannot: lowest first, never if infinite
    rare: Tensor  # found by the search, and so never thinned out
    urgency: Tensor  # above 0 for samples that must be picked, highest first


class _Cell(NamedTuple):
    rows: Tensor
    steps: int
    scales: Scales


def spend(
    pool: Candidates, quotas: Tensor, signless: bool, chance: Chance
) -> tuple[Tensor, Tensor]:
    """Return the picks as rows of the pool, best first, and the share that each prefix explains."""
    n, total = len(pool.classes), pool.weights.sum()
    pool = pool._replace(weights=pool.weights.clone())  # `_thin` reweights
    gains, energies = pool.weights.new_full((n,), -torch.inf), pool.weights.new_zeros(n)
    turns = torch.zeros_like(pool.classes)
    cells = sorted(_cells(pool, quotas, signless, chance), key=lambda cell: -len(cell.rows))
    diffuse = len(quotas) == len(cells) == 1
    while cells:
        size = len(cells[0].rows)
        alike = sum(2 * len(cell.rows) >= size for cell in cells[: max(1, _BATCH // size**2)])
        batch, cells = cells[:alike], cells[alike:]
        rows, prepared = _prepare(pool, batch, signless, diffuse)
        picks = pick_greedily(
            prepared, max(cell.steps for cell in batch), _CURIOSITY[len(quotas) > 1]
        )
        real = picks.gains > -torch.inf
        picked = rows.gather(1, picks.places)[real]
        gains[picked], energies[picked] = picks.gains[real], picks.energies[real]
        turns[picked] = real.nonzero()[:, 1]

    # Within a class: urgent samples, then the greedy picks by gain, then the fallback.
    order = torch.where(gains > -torch.inf, turns, pool.fallback).argsort(stable=True)
    for key in (-gains, -pool.urgency, pool.classes):
        order = order[key[order].argsort(stable=True)]
    classes = pool.classes[order]
    rank = torch.arange(n, device=order.device) - torch.searchsorted(classes, classes)
    taken = rank < quotas[classes]
    order, rank, quota = order[taken], rank[taken], quotas[classes[taken]]
    # Across classes: one of each, largest first, then each at the pace of its quota.
    order = order[torch.where(rank == 0, -quota, (rank + 0.5) / quota).argsort(stable=True)]
    order = order[(-pool.urgency[order]).argsort(stable=True)]
    explained = energies[order].cumsum(0) / total.clamp(min=1e-9)
    return order, explained.clamp_(max=1)


def _cells(pool: Candidates, quotas: Tensor, signless: bool, chance: Chance) -> list[_Cell]:
    most = int(min(max((_WORK / int(quotas.sum())) ** 0.5, _CELL_SIZES[0]), _CELL_SIZES[1]))
    active = ((pool.weights > 0) | (pool.urgency > 0)).nonzero()[:, 0]
    cells = []
    classes = members_of(pool.classes[active], len(quotas))
    for members, quota in zip(classes, quotas.tolist(), strict=True):
        if not quota or not len(members):
            continue
        members = active[members]
        # A small quota is spent in one cell, where every pick knows of all the others.
        whole = len(members) <= most or _PER_PICK * quota <= most
        members = _thin(pool, members, most if whole else 3 * _PER_PICK * quota, signless, chance)
        scales = measure_scales(pool.features, members, quota, signless, whole)
        parts = (
            [members] if whole else split_into_cells(pool.features, members, most // 2, signless)
        )
        for rows in parts:
            # A part runs past its even share, so that the gains decide where the picks go.
            steps = quota if len(parts) == 1 else int(1.7 * quota / len(parts)) + 8
            steps += int((pool.urgency[rows] > 0).sum()) if len(parts) > 1 else 0
            cells.append(_Cell(rows, min(steps, len(rows)), scales))
    return cells


def _thin(pool: Candidates, members: Tensor, most: int, signless: bool, chance: Chance) -> Tensor:
    """Keep `most` of a class, and its unusual samples first; weights grow to make up for it."""
    if len(members) <= most:
        return members
    features = pool.features[members]
    probes = features[chance.subset(len(members), 256)]
    novelty = (1 - nearest(features, probes, 3, signless)[0][:, -1]).clamp_(min=0)
    appeal = 1 + novelty / novelty.mean().clamp(min=1e-9)
    appeal[(pool.urgency[members] > 0) | (pool.rare[members])] = 1e9
    appeal[pool.trust[members] == 0] *= 0.5
    # Priority sampling: a member stays if its appeal, over a uniform draw, is among the highest.
    priority = appeal * len(members) / (1 + chance.order(len(members)))
    threshold = priority.kthvalue(len(members) - most).values
    kept = priority > threshold
    pool.weights[members] *= (threshold / appeal).clamp_(min=1)
    return members[kept | (appeal >= 1e8)]


def _prepare(
    pool: Candidates, batch: list[_Cell], signless: bool, diffuse: bool
) -> tuple[Tensor, Cells]:
    rows = pad_sequence([cell.rows for cell in batch], batch_first=True, padding_value=-1)
    points = F.embedding(rows.clamp(min=0), pool.features)
    kernel, ridge = build_kernels(points, [cell.scales for cell in batch], signless, diffuse)
    weights, trust, urgency = (
        field[rows] * (rows >= 0) for field in (pool.weights, pool.trust, pool.urgency)
    )
    ridge = ridge + _NOISE * pool.damage[rows]
    return rows, Cells(kernel, weights, trust, ridge, urgency)
