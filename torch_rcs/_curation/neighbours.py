"""Nearest neighbours, with no matrix of all pairs.

Every distance here is squared. With `signless`, a point and its negative are the same point.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.rng import Rng

BLOCK = 2**20  # pairs held at a time
_EXACT = 2560  # up to this many references, every one is compared with every query
_CELL = 160  # references per cell beyond that
_OVERLAP = 3  # cells that list each reference: more miss fewer neighbours, and cost in proportion
_ROUNDS = 3  # of k-means and of power iteration: a rough partition does as well as a fine one
_SPLIT_SAMPLE = 1024  # points that give the direction of a split


def members_of(groups: Tensor, count: int) -> tuple[Tensor, ...]:
    """The positions that hold each of the numbers below `count`, in rising order."""
    return groups.argsort(stable=True).split(groups.bincount(minlength=count).tolist())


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
    for block in queries.split(max(1, BLOCK // len(references))):
        if signless:
            yield (block @ references.T).abs_().add_(offsets)
        else:
            yield torch.addmm(offsets, block, references.T)


def nearest(
    queries: Tensor, references: Tensor, count: int, signless: bool
) -> tuple[Tensor, Tensor]:
    """Each query's `count` lowest distances, rising, and the references that give them."""
    count = min(count, len(references))
    blocks = closeness(queries, references, signless)
    found = [block.max(1, keepdim=True) if count == 1 else block.topk(count) for block in blocks]
    values, places = (torch.cat(parts) for parts in zip(*found, strict=True))
    lengths = queries.norm(dim=1, keepdim=True).square_()
    return values.mul_(-2).add_(lengths).clamp_(min=0), places


@dataclass(frozen=True)
class Index:
    """References in overlapping cells. A query is compared with those of its nearest cell."""

    references: Tensor  # (m, p)
    centres: Tensor  # (cells, p)
    listed: Tensor  # every cell's references, one cell after another
    lengths: Tensor  # (cells,)
    signless: bool

    def search(self, queries: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """As `nearest`, but approximate if there are several cells."""
        if len(self.centres) == 1:
            return nearest(queries, self.references, count, self.signless)
        cells = nearest(queries, self.centres, 1, self.signless)[1][:, 0]
        lists = self.listed.split(self.lengths.tolist())
        return search_lists(queries, cells, self.references, lists, count, self.signless)


def search_lists(
    queries: Tensor,
    groups: Tensor,
    references: Tensor,
    lists: tuple[Tensor, ...],
    count: int,
    signless: bool,
) -> tuple[Tensor, Tensor]:
    """Search, for each query, the list that its group names; a short list stands for all."""
    values, places = queries.new_empty(len(queries), count), groups.new_empty(len(queries), count)
    for rows, listed in zip(members_of(groups, len(lists)), lists, strict=True):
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
        everything = torch.arange(m, device=references.device)
        return Index(references, references[:1], everything, everything.new_tensor([m]), signless)
    centres = references[rng.subset(m, m // _CELL)]
    sample = references[rng.subset(m, m // _ROUNDS)]  # all rounds together cost one pass
    for _ in range(_ROUNDS):
        cells = nearest(sample, centres, 1, signless)[1][:, 0]
        aligned = sample
        if signless:
            aligned = sample * (sample * centres[cells]).sum(1, keepdim=True).sign()
        # A centre counts as a member of its cell, so that none is empty.
        sizes = cells.bincount(minlength=len(centres))[:, None] + 1
        centres = (group_sums(aligned, cells, len(centres)) + centres) / sizes
    cells = nearest(references, centres, _OVERLAP, signless)[1].flatten()
    listed = cells.argsort(stable=True) // _OVERLAP
    return Index(references, centres, listed, cells.bincount(minlength=len(centres)), signless)


def split_into_cells(points: Tensor, rows: Tensor, most: int, signless: bool) -> list[Tensor]:
    """Halve `rows` along their main direction until no part has more than `most`."""
    if len(rows) <= most:
        return [rows]
    sample = points[rows[:: max(1, len(rows) // _SPLIT_SAMPLE)]]
    if not signless:
        sample = sample - sample.mean(0)
    direction = sample[sample.norm(dim=1).argmax()]
    for _ in range(_ROUNDS):
        direction = F.normalize(sample @ direction @ sample, dim=0)
    position = points[rows] @ direction
    order = (position.abs() if signless else position).argsort(stable=True)
    parts = -(-len(rows) // most)
    cut = len(rows) * (parts // 2) // parts
    halves = rows[order[:cut]], rows[order[cut:]]
    return [cell for half in halves for cell in split_into_cells(points, half, most, signless)]
