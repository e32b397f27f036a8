"""Nearest neighbours, with no matrix of all pairs.

Every distance here is squared. With `signless`, a point and its negative are the same point.
Points may be held in half precision.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.pool import Rng
from torch_rcs._devices.portable import at_once
from torch_rcs._storage.blocks import Sizes

Fields = TypeVar("Fields", bound=tuple)

_OVERLAP = 3  # cells that list each reference: more miss fewer neighbours, and cost in proportion
_ROUNDS = 3  # of k-means and of power iteration: a rough partition does as well as a fine one
_TRAINED = 2**15  # references that the cells are fitted to, at most
_MASKED = 2**15  # references up to which an accelerator compares all and masks, to spare launches
_SPLIT_SAMPLE = 128  # points that give the direction of a split


def tally(groups: Tensor, count: int, where: Tensor | None = None) -> Tensor:
    """(count,) how often each number occurs `where` that is true; `bincount` would synchronise."""
    ones = groups.new_ones(1).expand_as(groups) if where is None else where.long()
    return groups.new_zeros(count).index_add_(0, groups, ones)


def members_of(groups: Tensor, count: int) -> tuple[Tensor, ...]:
    """The rows of `groups`, (n,) or (n, j), that hold each of the numbers below `count`, rising."""
    flat = groups.flatten()
    order = flat.argsort(stable=True)
    rows = order if groups.ndim == 1 else order // groups.shape[1]
    return rows.split(tally(flat, count).tolist())


def take(fields: Fields, rows: Tensor | slice) -> Fields:
    """Some rows of each tensor in a named tuple, which may hold another."""
    if isinstance(rows, Tensor) and rows.dtype == torch.bool:
        rows = rows.nonzero()[:, 0]  # once, as a GPU waits for the host each time
    return type(fields)(*(x[rows] if isinstance(x, Tensor) else take(x, rows) for x in fields))


def group_sums(rows: Tensor, groups: Tensor, count: int) -> Tensor:
    """(count, p) the sum of each group's rows; unlike `index_add`, deterministic on any device."""
    groups, order = groups.sort(stable=True)
    starts = torch.searchsorted(groups, torch.arange(count, device=groups.device))
    return F.embedding_bag(order, rows, starts, mode="sum")


def squared_norms(rows: Tensor) -> Tensor:
    """(...,) along the last axis, with no temporary of the rows' size."""
    return torch.linalg.vector_norm(rows, dim=-1).square_()


def distance_blocks(queries: Tensor, references: Tensor, signless: bool) -> Iterator[Tensor]:
    """(b, m) for one block of queries after another. Rounding may leave them below zero."""
    references = references.float()
    offsets = squared_norms(references)
    for block in queries.split(at_once(Sizes.PAIRS, queries.device, max(references.shape))):
        block = block.float()
        if signless:
            squared = torch.sub(offsets, (block @ references.T).abs_(), alpha=2)
        else:
            squared = torch.addmm(offsets, block, references.T, alpha=-2)
        yield squared.add_(squared_norms(block)[:, None])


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
    count, start = min(count, len(references)), 0
    # Small results that were kept between the large blocks would fragment the heap.
    values = queries.new_empty(len(queries), count, dtype=torch.float32)
    places = torch.empty_like(values, dtype=torch.int64)
    for block in distance_blocks(queries, references, signless):
        here = slice(start, start := start + len(block))
        if barred is not None:
            block.masked_fill_(barred[0][barred[1][here]], torch.inf)
        values[here], places[here] = block.topk(count, largest=False)
    return values.clamp_(min=0), places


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
        return self.search_cells(queries, cells, count)

    def candidates(self, queries: Tensor, count: int) -> Tensor:
        """(n, j) the `count` nearest references in each of a query's nearest cells."""
        probes = nearest(queries, self.centres, _OVERLAP, self.signless)[1].unbind(1)
        return torch.cat([self.search_cells(queries, probe, count)[1] for probe in probes], 1)

    def search_cells(self, queries: Tensor, groups: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Search, for each query, the cell that its group names; a short list stands for all."""
        references, homes, signless = self.references, self.homes, self.signless
        lists, count = len(self.centres), min(count, len(references))
        if queries.device.type != "cpu" and len(references) <= _MASKED:
            barred = homes.new_ones(lists, len(homes), dtype=torch.bool).scatter_(0, homes.T, False)
            barred &= (~barred).sum(1, keepdim=True) >= count
            return nearest(queries, references, count, signless, (barred, groups))
        places = groups.new_empty(len(queries), count)
        values = torch.empty_like(places, dtype=torch.float32)
        for rows, listed in zip(members_of(groups, lists), members_of(homes, lists), strict=True):
            if not len(rows):
                continue
            whole = len(listed) < count
            searched = references if whole else references.index_select(0, listed)
            squared, found = nearest(queries.index_select(0, rows), searched, count, signless)
            values.index_copy_(0, rows, squared)
            places.index_copy_(0, rows, found if whole else listed[found])
        return values, places

    def exhaustive(self) -> "Index":
        """One that compares each query with every reference."""
        return replace(self, centres=self.centres[:1])


def build_index(references: Tensor, signless: bool, rng: Rng) -> Index:
    """Index points, with cells from a few rounds of k-means."""
    m = len(references)
    if m <= Sizes.EXACT_SEARCH:
        return Index(references, references[:1], references.new_zeros(m, 1).long(), signless)
    count = min(m // Sizes.INDEX_CELL, math.isqrt(_OVERLAP * m))
    centres = references[rng.subset(m, count)].float()
    # All rounds together cost one pass, at most.
    sample = references[rng.subset(m, min(m // _ROUNDS, _TRAINED))].float()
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
    sample = points.index_select(0, rows[:: max(1, len(rows) // _SPLIT_SAMPLE)]).float()
    if not signless:
        sample = sample - sample.mean(0)
    direction = sample[sample.norm(dim=1).argmax(0, keepdim=True)][0]
    for _ in range(_ROUNDS):
        direction = F.normalize(sample @ direction @ sample, dim=0)
    blocks = rows.split(at_once(Sizes.PAIRS, rows.device, points.shape[1]))
    position = torch.cat([points.index_select(0, block).float() @ direction for block in blocks])
    order = (position.abs() if signless else position).argsort(stable=True)
    parts = -(-len(rows) // most)
    cut = len(rows) * (parts // 2) // parts
    halves = rows[order[:cut]], rows[order[cut:]]
    return [cell for half in halves for cell in split_into_cells(points, half, most, signless)]
