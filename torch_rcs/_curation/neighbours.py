"""Nearest neighbours, with no matrix of all pairs.

Every distance here is squared. With `signless`, a point and its negative are the same point.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.rng import Rng
from torch_rcs._portable import at_once

BLOCK = 2**20  # pairs held at a time
_EXACT = 2560  # up to this many references, every one is compared with every query
_CELL = 160  # references per cell beyond that
_OVERLAP = 3  # cells that list each reference: more miss fewer neighbours, and cost in proportion
_ROUNDS = 3  # of k-means and of power iteration: a rough partition does as well as a fine one
_MASKED = 2**15  # references up to which an accelerator compares all and masks, to spare launches
_SPLIT_SAMPLE = 1024  # points that give the direction of a split


def tally(groups: Tensor, count: int, where: Tensor | None = None) -> Tensor:
    """(count,) how often each number occurs `where` that is true; `bincount` would wait."""
    ones = groups.new_ones(1).expand_as(groups) if where is None else where.long()
    return groups.new_zeros(count).index_add_(0, groups, ones)


def members_of(groups: Tensor, count: int) -> tuple[Tensor, ...]:
    """The positions that hold each of the numbers below `count`, in rising order."""
    return groups.argsort(stable=True).split(tally(groups, count).tolist())


def group_sums(rows: Tensor, groups: Tensor, count: int) -> Tensor:
    """(count, p) the sum of each group's rows; unlike `index_add`, deterministic on any device."""
    groups, order = groups.sort(stable=True)
    starts = torch.searchsorted(groups, torch.arange(count, device=groups.device))
    return F.embedding_bag(order, rows, starts, mode="sum")


def distances(queries: Tensor, references: Tensor, signless: bool) -> Tensor:
    """(..., n, m) between all pairs."""
    products = queries @ references.mT
    products = (products.abs_() if signless else products).mul_(-2)
    products.add_(queries.square().sum(-1, keepdim=True))
    return products.add_(references.square().sum(-1).unsqueeze(-2)).clamp_(min=0)


def closeness(queries: Tensor, references: Tensor, signless: bool) -> Iterator[Tensor]:
    """Yield (|q|^2 - distance) / 2, which ranks as distance does, for one block after another."""
    offsets = references.square().sum(1) / -2
    for block in queries.split(max(1, at_once(BLOCK, queries.device) // len(references))):
        if signless:
            yield (block @ references.T).abs_().add_(offsets)
        else:
            yield torch.addmm(offsets, block, references.T)


def nearest(
    queries: Tensor,
    references: Tensor,
    count: int,
    signless: bool,
    barred: tuple[Tensor, Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """Each query's `count` lowest distances, rising, and the references that give them.

    `barred` is a table (lists, m) of references to pass over, and each query's row in it.
    """
    count, found, start = min(count, len(references)), list[Any](), 0
    for block in closeness(queries, references, signless):
        if barred is not None:
            block.masked_fill_(
                barred[0][barred[1][start : (start := start + len(block))]], -torch.inf
            )
        found.append(block.max(1, keepdim=True) if count == 1 else block.topk(count))
    values, places = (torch.cat(parts) for parts in zip(*found, strict=True))
    lengths = queries.norm(dim=1, keepdim=True).square_()
    return values.mul_(-2).add_(lengths).clamp_(min=0), places


@dataclass(frozen=True)
class Index:
    """References in overlapping cells. A query is compared with those of its nearest cell."""

    references: Tensor  # (m, p)
    centres: Tensor  # (cells, p)
    homes: Tensor  # (m, overlap) the cells that list each reference
    signless: bool

    def search(self, queries: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """As `nearest`, but approximate if there are several cells."""
        if len(self.centres) == 1:
            return nearest(queries, self.references, count, self.signless)
        cells = nearest(queries, self.centres, 1, self.signless)[1][:, 0]
        lists = (self.homes, len(self.centres))
        return search_lists(queries, cells, self.references, *lists, count, self.signless)


def search_lists(
    queries: Tensor,
    groups: Tensor,
    references: Tensor,
    homes: Tensor,
    lists: int,
    count: int,
    signless: bool,
) -> tuple[Tensor, Tensor]:
    """Search, for each query, the list that its group names; a short list stands for all.

    `homes` (m, j) says in which of the `lists` each reference is.
    """
    if queries.device.type != "cpu" and len(references) <= _MASKED:
        barred = homes.new_ones(lists, len(homes), dtype=torch.bool).scatter_(0, homes.T, False)
        barred &= (~barred).sum(1, keepdim=True) >= count
        return nearest(queries, references, count, signless, (barred, groups))
    values, places = queries.new_empty(len(queries), count), groups.new_empty(len(queries), count)
    every = (listed // homes.shape[1] for listed in members_of(homes.flatten(), lists))
    for rows, listed in zip(members_of(groups, lists), every, strict=True):
        if not len(rows):
            continue
        if len(listed) < count:
            values[rows], places[rows] = nearest(queries[rows], references, count, signless)
        else:
            values[rows], found = nearest(queries[rows], references[listed], count, signless)
            places[rows] = listed[found]
    return values, places


def build_index(references: Tensor, signless: bool, rng: Rng) -> Index:
    """Index points, with cells from a few rounds of k-means."""
    m = len(references)
    if m <= _EXACT:
        return Index(references, references[:1], references.new_zeros(m, 1).long(), signless)
    centres = references[rng.subset(m, m // _CELL)]
    sample = references[rng.subset(m, m // _ROUNDS)]  # all rounds together cost one pass
    for _ in range(_ROUNDS):
        cells = nearest(sample, centres, 1, signless)[1][:, 0]
        aligned = sample
        if signless:
            aligned = sample * (sample * centres[cells]).sum(1, keepdim=True).sign()
        # A centre counts as a member of its cell, so that none is empty.
        sizes = tally(cells, len(centres))[:, None] + 1
        centres = (group_sums(aligned, cells, len(centres)) + centres) / sizes
    return Index(references, centres, nearest(references, centres, _OVERLAP, signless)[1], signless)


def split_into_cells(points: Tensor, rows: Tensor, most: int, signless: bool) -> list[Tensor]:
    """Halve `rows` along their main direction until no part has more than `most`."""
    if len(rows) <= most:
        return [rows]
    sample = points[rows[:: max(1, len(rows) // _SPLIT_SAMPLE)]]
    if not signless:
        sample = sample - sample.mean(0)
    direction = sample[sample.norm(dim=1).argmax(0, keepdim=True)][0]
    for _ in range(_ROUNDS):
        direction = F.normalize(sample @ direction @ sample, dim=0)
    position = points[rows] @ direction
    order = (position.abs() if signless else position).argsort(stable=True)
    parts = -(-len(rows) // most)
    cut = len(rows) * (parts // 2) // parts
    halves = rows[order[:cut]], rows[order[cut:]]
    return [cell for half in halves for cell in split_into_cells(points, half, most, signless)]
