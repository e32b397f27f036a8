"""This rank's samples: the pool and the sketch that are drawn from them, and passes over all."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_rcs._curation.neighbours import take, tally
from torch_rcs._curation.pool import SMALL_SAMPLE, WIDTH, Encoded, Pool, Rng, large_sample
from torch_rcs._curation.represent import Encoder
from torch_rcs._curation.request import Request
from torch_rcs._curation.request.strata import share_out
from torch_rcs._curation.screen import Verdict
from torch_rcs._curation.screen.pairs import AROUND
from torch_rcs._input.columns import digests
from torch_rcs._input.containers.source import Source
from torch_rcs._messages.checks import check_memory
from torch_rcs._storage.blocks import Sizes, batches, blocks
from torch_rcs._storage.scratch import room

_KEPT_BLOCK = 2**16  # samples per block of kept features: larger fills the cells of a search better
_APPEARANCE = 2.0  # its weight beside the features: more finds worse copies, and more look-alikes
_SHORT = 64  # half-precision coordinates kept beyond that; distances then err by about a sixth
PER_PICK = 8  # candidates for each pick
PER_CLASS = 24  # references for each class, enough to vote on its labels
_BYTES = 20  # for each coordinate of the pool, with its copies in the stages


class Stream:
    """Encodes a source on demand, and keeps the result if it is small."""

    def __init__(self, source: Source, encoder: Encoder) -> None:
        self.source, self.encoder = source, encoder
        self.width = width = encoder.projection.shape[1]
        self.cacheable = source.n * width <= Sizes.CACHED
        self.height = _KEPT_BLOCK if self.cacheable else min(_KEPT_BLOCK, Sizes.BLOCK // width)
        self.cache: Encoded | None = None

    def prefetch(self, advance: Callable[[float], object]) -> None:
        """Encode everything now, if it will be kept."""
        if self.cacheable:
            self.cache = self.encode(range(self.source.n), advance=advance)

    def blank_scores(self) -> tuple[Verdict, Tensor]:
        """Room for every sample's verdict and corruption."""
        *scores, corruption = (self.encoder.projection.new_zeros(self.source.n) for _ in range(5))
        return Verdict._make([*scores, corruption.long()]), corruption

    def take(self, rows: Tensor | slice) -> Encoded:
        """The given samples."""
        if self.cache is not None:
            return take(self.cache, rows)
        return self.encode(range(rows.start, rows.stop) if isinstance(rows, slice) else rows)

    def blocks(self, advance: Callable[[float], object], least: int = 0) -> Iterator[slice]:
        """Ranges that cover the samples, in order."""
        return blocks(self.source.n, max(self.height, least), advance)

    def encode(self, rows: Tensor | range, total: int = 0, advance: Any = id) -> Encoded:
        """Many samples, in `room`, and in half precision if the `total` of all ranks is large."""
        like, start = self.encoder.projection, 0
        dtype = like.dtype if total * self.width <= Sizes.CACHED else torch.float16
        features = room((len(rows), self.width), dtype, like.device)
        encoded = Encoded(features, *(like.new_empty(len(rows)) for _ in Encoded._fields[1:]))
        known = (take(self.cache, x) for x in batches(rows, self.height)) if self.cache else None
        for part in known or map(self.encoder.encode, self.source.tiles(rows, advance)):
            here = slice(start, start := start + len(part.features))
            for field, values in zip(encoded, part, strict=True):
                field[here] = values
        return encoded


def vectors_of(features: Tensor, log_sizes: Tensor, appearance: Tensor) -> Tensor:
    """The numbers by which pairs of copies are proposed, side by side."""
    return torch.cat([features, log_sizes[:, None], _APPEARANCE * appearance], 1)


def row_digests(source: Source, rows: Tensor | range, exact: bool) -> np.ndarray:
    """Of a table's numbers as they were given: features round them, and fill in some."""
    parts = [digests.of_numbers(tile.cpu().numpy(), exact) for tile in source.tiles(rows)]
    return np.concatenate([np.empty(0, np.uint64), *parts])


def as_keys(parts: list[np.ndarray], n: int, device: torch.device) -> Tensor:
    """(n,) one digest of several, as a tensor."""
    keys = digests.combined(parts, np.zeros(n, np.uint64))
    return torch.from_numpy(keys.view(np.int64)).to(device)


class Vectors:
    """Those of this rank's samples, and the references around each. A table needs none."""

    def __init__(self, stream: Stream, total: int, is_table: bool, rng: Rng) -> None:
        n, self.is_table, self._encoder = stream.source.n, is_table, stream.encoder
        width = 0 if self.is_table else stream.width + 1 + stream.source.appearance_width
        is_whole = total * width <= Sizes.CACHED or 2 * width <= _SHORT
        is_long = not is_whole and width > _SHORT
        self.projection = rng.normal(width, _SHORT) / _SHORT**0.5 if is_long else None
        shape = (n, _SHORT if is_long else width)
        self.values = room(shape, torch.float32 if is_whole else torch.float16, rng.device)
        self.around = room((n, 0 if self.is_table else AROUND), torch.int32, rng.device)

    def put(self, rows: slice, encoded: Encoded, around: Tensor, appearance: Tensor) -> None:
        """Note some samples. All must be placed among the same references, or copies would part."""
        if not self.is_table:
            self.values[rows], self.around[rows] = self._of(encoded, appearance), around.int()

    def of_others(self, source: Source) -> Tensor:
        """The vectors of another set, made in the same way."""
        values = room((source.n, self.values.shape[1]), self.values.dtype, self.values.device)
        stream = Stream(source, self._encoder)
        for block in () if self.is_table else stream.blocks(id):
            values[block] = self._of(stream.take(block), source.appearance(block))
        return values

    def _of(self, encoded: Encoded, appearance: Tensor) -> Tensor:
        whole = vectors_of(encoded.features, encoded.log_size, appearance)
        return (whole if self.projection is None else whole @ self.projection).to(self.values.dtype)


def draw_pool(request: Request) -> tuple[Tensor, Tensor | None]:
    """This rank's part of the pool: all of a small dataset, else a stratified random sample.

    Also its part of the candidates, if the budget needs too many of those for the pool to hold.
    """
    budget, sizes, available, kept, even, *_ = request.budget
    n = int(sizes.sum())
    fair = (Sizes.POOL * (sizes / n)).ceil().long().clamp_(min=PER_CLASS)
    fair = sizes if n <= Sizes.POOL else fair.minimum(sizes)
    if isinstance(budget, int):
        shares = (torch.ones_like(sizes) if even else sizes).float()
        budget = share_out(budget, shares, kept, available)
    wanted = fair.maximum(PER_PICK * (kept if budget is None else budget + 1)).minimum(sizes)
    least, most = torch.stack([fair.sum(), wanted.sum()]).tolist()
    is_wide = most > least + Sizes.POOL
    with request.peers.together():
        check_memory(
            f"A pool of {(total := least if is_wide else most):,} samples",
            total * min(max(request.source.width, WIDTH // 2), WIDTH) * _BYTES,
            sizes.device,
            "Use fewer classes, or select from one part of the data at a time.",
        )
    rows = _draw(request, wanted, request.forced > 0)
    if not is_wide:
        return rows, None
    return _draw(request, fair, torch.zeros_like(request.excluded)), rows


def _draw(request: Request, wanted: Tensor, forced: Tensor) -> Tensor:
    """This rank's share of the `wanted` samples of each stratum, and all that are `forced`."""
    sizes, available, peers = request.budget.sizes, request.budget.available, request.peers
    strata = request.strata
    order = Rng(request.seed + 1 + peers.rank, strata.device).order(len(strata))
    # Picks to extend come first and excluded samples last, so that every quota can be met.
    last = request.excluded if request.spare is None else request.excluded | request.spare
    key = 3 * strata + 1 + last.long() - forced.long()
    key, position = key[order].sort(stable=True)
    order, strata = order[position], key // 3
    here = tally(strata, len(sizes))
    free = tally(strata, len(sizes), key % 3 < 2)
    share = torch.maximum(
        -(-wanted * here // sizes),
        (-(-wanted * free // available.clamp(min=1))).minimum(free),
    )
    rank = torch.arange(len(order), device=order.device) - (here.cumsum(0) - here)[strata]
    return order[(rank < share[strata]) | (key % 3 == 0)].sort().values


def sketch_size(width: int) -> int:
    """How many samples of `width` entries the encoder is fitted to."""
    return min(large_sample(width), max(SMALL_SAMPLE, Sizes.SKETCH // width))


def read_sketch(request: Request, rows: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
    """Raw samples to fit the encoder to, and their classes, from every rank's `rows`."""
    source, peers = request.source, request.peers
    counts = peers.each(len(rows))
    chosen = rng.subset(sum(counts), sketch_size(source.width)) - sum(counts[: peers.rank])
    rows = rows[chosen[(chosen >= 0) & (chosen < len(rows))]]
    with peers.together():
        none = torch.empty(0, source.width, dtype=source.dtype, device=source.device)
        sketch = torch.cat([none, *source.tiles(rows)]).to(source.dtype)
    return peers.concatenate(sketch), peers.concatenate(request.classes(request.strata[rows]))


def gather_pool(request: Request, rows: Tensor, encoded: Encoded) -> Pool:
    """Join every rank's `rows`, which `encoded` describes."""
    join = request.peers.concatenate
    indices = join(rows + request.offset)
    return Pool(
        indices,
        join(request.strata[rows]),
        join(request.excluded[rows]),
        join(request.forced[rows]),
        encoded.log_size.new_ones(len(indices)),
        Encoded(*map(join, encoded)),
    )
