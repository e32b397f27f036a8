"""Nearest neighbours among unit vectors, with no matrix of all pairs."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.chance import Chance

_BLOCK = 2**20  # similarities held at a time
_EXACT = 2560  # up to this many references, every one is compared with every query
_CELL = 160  # references per cell beyond that
_OVERLAP = 3  # cells that list each reference: more miss fewer neighbours, and cost in proportion


def members_of(groups: Tensor, count: int) -> tuple[Tensor, ...]:
    """The positions that hold each of the numbers below `count`, in rising order."""
    return groups.argsort(stable=True).split(groups.bincount(minlength=count).tolist())


def similarities(queries: Tensor, references: Tensor, signless: bool) -> Iterator[Tensor]:
    """Yield the cosines, or their magnitudes, for one block of queries after another."""
    for block in queries.split(max(16, _BLOCK // len(references))):
        cosines = block @ references.T
        yield cosines.abs_() if signless else cosines


def nearest(
    queries: Tensor, references: Tensor, count: int, signless: bool
) -> tuple[Tensor, Tensor]:
    """Each query's `count` highest similarities, falling, and the references that give them."""
    count = min(count, len(references))
    blocks = similarities(queries, references, signless)
    found = [block.max(1, keepdim=True) if count == 1 else block.topk(count) for block in blocks]
    return torch.cat([values for values, _ in found]), torch.cat([places for _, places in found])


@dataclass(frozen=True)
class Index:
    """References in overlapping cells. A query is compared with those of its nearest cell."""

    references: Tensor  # (m, p)
    centres: Tensor  # (cells, p)
    listed: Tensor  # every cell's references, one cell after another
    lengths: Tensor  # (cells,)
    signless: bool  # whether x and -x are the same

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


def build_index(references: Tensor, signless: bool, chance: Chance) -> Index:
    """Index unit vectors, with cells from three rounds of spherical k-means."""
    m = len(references)
    if m <= _EXACT:
        everything = torch.arange(m, device=references.device)
        return Index(references, references[:1], everything, everything.new_tensor([m]), signless)
    centres = references[chance.subset(m, m // _CELL)]
    sample = references[chance.subset(m, 40 * len(centres))]
    for _ in range(3):
        cells = nearest(sample, centres, 1, signless)[1][:, 0]
        aligned = (
            sample * (sample * centres[cells]).sum(1, keepdim=True).sign() if signless else sample
        )
        # A product, since index_add is not deterministic on accelerators.
        totals = [
            (cells[rows] == torch.arange(len(centres), device=cells.device)[:, None]).to(sample)
            @ aligned[rows]
            for rows in (slice(start, start + 4096) for start in range(0, len(sample), 4096))
        ]
        centres = F.normalize(sum(totals, 1e-3 * centres))
    cells = nearest(references, centres, _OVERLAP, signless)[1].flatten()
    listed = cells.argsort(stable=True) // _OVERLAP
    return Index(references, centres, listed, cells.bincount(minlength=len(centres)), signless)


def split_into_cells(points: Tensor, rows: Tensor, most: int, signless: bool) -> list[Tensor]:
    """Halve `rows` along their main direction until no part has more than `most`."""
    if len(rows) <= most:
        return [rows]
    sample = points[rows[:: max(1, len(rows) // 1024)]]
    if not signless:
        sample = sample - sample.mean(0)
    direction = sample[sample.norm(dim=1).argmax()]
    for _ in range(4):
        direction = F.normalize(sample @ direction @ sample, dim=0)
    position = points[rows] @ direction
    order = (position.abs() if signless else position).argsort(stable=True)
    parts = -(-len(rows) // most)
    cut = len(rows) * (parts // 2) // parts
    halves = rows[order[:cut]], rows[order[cut:]]
    return [cell for half in halves for cell in split_into_cells(points, half, most, signless)]
