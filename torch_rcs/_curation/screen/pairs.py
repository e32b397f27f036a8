"""The search for pairs of samples that are far closer than neighbours usually are.

An `Index` places every sample among the references. Copies share their nearest references, so a
sample is compared only with those that do, at a cost that is linear in the samples. Samples of
another set are looked up in an `Index` of it. All distances are squared.
"""

from array import array
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.neighbours import Index, build_index, squared_norms, take
from torch_rcs._curation.pool import Rng
from torch_rcs._devices.portable import at_once
from torch_rcs._storage.blocks import Sizes

AROUND = 6  # references noted for each sample; it may be one of them
_LISTINGS = AROUND // 2  # a sample meets those that share one of its so many nearest references
_WINDOW = (32, 256)  # samples compared at a time, by how many share a reference


class Placed(NamedTuple):
    """Samples among `references` of them."""

    vectors: Tensor  # (n, p)
    around: Tensor  # (n, AROUND) the places of the nearest references
    references: int
    keys: Tensor | None  # (n,) if given, only samples with equal keys are a pair


class Pairs(NamedTuple):
    """One entry for each pair."""

    first: Tensor
    second: Tensor
    apart: Tensor


def index_of(vectors: Tensor) -> Index:
    """The same for any seed."""
    return build_index(vectors, False, Rng(0, vectors.device))


def search_around(vectors: Tensor, index: Index) -> Tensor:
    """(n, AROUND) the places of the nearest references."""
    count = min(AROUND, len(index.references))
    ranks = torch.arange(AROUND, device=vectors.device).clamp_(max=count - 1)
    parts = vectors.split(max(1, Sizes.BLOCK // vectors.shape[1]))
    return torch.cat([index.search(part.float(), count)[1][:, ranks].int() for part in parts])


def distances_to(vectors: Tensor, rows: Tensor, others: Tensor, places: Tensor) -> Tensor:
    """(n, j) from each of the `rows` of `vectors` to those `others` that `places` (n, j) names."""
    height = at_once(Sizes.PAIRS, vectors.device, places.shape[1] * vectors.shape[1])
    parts = zip(rows.split(height), places.split(height), strict=True)
    return torch.cat(
        [
            F.embedding(near, others).float().sub_(vectors[own, None]).square_().sum(-1)
            for own, near in parts
        ]
    )


def look_up(
    vectors: Tensor, rows: Tensor, index: Index, keys: tuple[Tensor, Tensor], reach: float
) -> Pairs:
    """Those `rows` that have a reference with the same key within `reach`, and the nearest such."""
    found = []
    for block in rows.split(max(1, Sizes.BLOCK // vectors.shape[1])):
        places = index.candidates(vectors.index_select(0, block).float(), _LISTINGS)
        apart = distances_to(vectors, block, index.references, places)
        apart, best = apart.masked_fill_(keys[0][block, None] != keys[1][places], torch.inf).min(1)
        pairs = Pairs(block, places.gather(1, best[:, None])[:, 0], apart)
        found.append(take(pairs, apart <= reach))
    return Pairs(*map(torch.cat, zip(*found, strict=True)))


def nearest_pairs(placed: Placed, rows: Tensor, reach: float) -> Pairs:
    """Those `rows` that have another of them within `reach`, and the nearest in each window."""
    vectors, keys, found = placed.vectors, placed.keys, array("q")  # tensors fragment the heap
    for windows in _windows(placed, rows):
        points = vectors.index_select(0, windows.flatten()).unflatten(0, windows.shape).float()
        points -= points[:, :1].clone()  # so that rounding is relative to the window
        halves = squared_norms(points).div_(-2)
        closeness = torch.baddbmm(halves[:, None], points, points.mT)
        closeness.diagonal(dim1=1, dim2=2).fill_(-torch.inf)
        slack = points.shape[2] * torch.finfo(points.dtype).eps * halves
        least = slack - halves - reach / 2
        window, place = (closeness.amax(-1) >= least).nonzero().unbind(1)
        own, others = windows[window, place], windows[window]
        barred = others == own[:, None]  # listed twice in one window
        barred = barred if keys is None else barred | (keys[others] != keys[own, None])
        best, partners = closeness[window, place].masked_fill_(barred, -torch.inf).max(-1)
        low, high = torch.stack([own, windows[window, partners]]).sort(0).values
        codes = (low * len(vectors) + high) * (best >= least[window, place])  # 0 is no pair
        found.extend(filter(None, codes.tolist()))
    codes = torch.tensor(found, dtype=torch.int64, device="cpu").unique().to(rows.device)
    pairs = measured(vectors, codes // len(vectors), codes % len(vectors))
    return take(pairs, pairs.apart <= reach)


def measured(vectors: Tensor, first: Tensor, second: Tensor) -> Pairs:
    """Pairs of rows with their distances."""
    return Pairs(first, second, distances_to(vectors, first, vectors, second[:, None])[:, 0])


def _windows(placed: Placed, rows: Tensor) -> Iterator[Tensor]:
    """Batches (count, width) of `rows` that share one of their nearest references."""
    vectors, around, m, keys = placed
    width = min(len(rows), _WINDOW[1], max(_WINDOW[0], 2 * _LISTINGS * len(rows) // m))
    for values in (vectors[:, 0],) if keys is None else (vectors[:, 0], keys):
        rows = rows[values[rows].argsort(stable=True)]  # equal samples side by side in any list
    lists = around[:, :_LISTINGS].index_select(0, rows).flatten()
    parts = -(-len(lists) // Sizes.BLOCK)
    count = at_once(Sizes.PAIRS, rows.device, width * max(width, vectors.shape[1]))
    for part in range(parts):  # some of the lists at a time, as sorting takes much memory
        if not len(entries := (lists % parts == part).nonzero()[:, 0]):
            continue
        entries = entries.index_select(0, lists.index_select(0, entries).argsort(stable=True))
        order = rows.index_select(0, entries.div_(_LISTINGS, rounding_mode="floor"))
        # Successive windows share a sample, and the last is filled up from the start.
        filling = order[torch.arange(width - 1, device=rows.device) % len(order)]
        yield from torch.cat([order, filling]).unfold(0, width, width - 1).split(count)
