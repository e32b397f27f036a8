"""Passes over this rank's samples, a block at a time, and what is noted of each to find copies."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torch_rcs._curation.pool import Encoded
from torch_rcs._curation.represent import Encoder
from torch_rcs._curation.rng import Rng
from torch_rcs._curation.screen import Verdict
from torch_rcs._curation.screen.pairs import AROUND
from torch_rcs._input.columns import digests
from torch_rcs._input.containers.source import Source
from torch_rcs._storage.blocks import Sizes, blocks
from torch_rcs._storage.scratch import room

_KEPT_BLOCK = 2**16  # samples per block of kept features: larger fills the cells of a search better
_APPEARANCE = 2.0  # its weight beside the features: more finds worse copies, and more look-alikes
_SHORT = 64  # half-precision coordinates kept beyond that; distances then err by about a sixth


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
            self.cache = self._encode(range(self.source.n), advance)

    def blank_scores(self) -> tuple[Verdict, Tensor]:
        """Room for every sample's verdict and corruption."""
        *scores, corruption = (self.encoder.projection.new_zeros(self.source.n) for _ in range(5))
        return Verdict._make([*scores, corruption.long()]), corruption

    def take(self, rows: Tensor | slice) -> Encoded:
        """The given samples."""
        if self.cache is not None:
            return self.cache.take(rows)
        return self._encode(range(rows.start, rows.stop) if isinstance(rows, slice) else rows)

    def take_many(self, rows: Tensor, total: int) -> Encoded:
        """The same in `room`, and in half precision if the `total` of all ranks is large."""
        like = self.encoder.projection
        dtype = like.dtype if total * self.width <= Sizes.CACHED else torch.float16
        features = room((len(rows), self.width), dtype, like.device)
        encoded = Encoded(features, *(like.new_empty(len(rows)) for _ in Encoded._fields[1:]))
        for here in blocks(len(rows), self.height):
            for field, values in zip(encoded, self.take(rows[here]), strict=True):
                field[here] = values
        return encoded

    def blocks(self, advance: Callable[[float], object], least: int = 0) -> Iterator[slice]:
        """Ranges that cover the samples, in order."""
        return blocks(self.source.n, max(self.height, least), advance)

    def features(self, rows: slice, corruption: Tensor) -> Tensor:
        """The features of samples whose `corruption` an earlier pass measured."""
        if self.cache is not None:
            return self.cache.features[rows]
        features = room((len(corruption), self.width), torch.float32, self.source.device)
        start, done, damaged = 0, 0, []
        for tile in self.source.tiles(range(rows.start, rows.stop)):
            here = slice(start, start := start + len(tile))
            features[here] = self.encoder.encode_intact(tile)
            damaged.append(tile[corruption[here] != 0])
            # They are repaired once they fill a tile, as a few cost nearly as much.
            if sum(map(len, damaged)) >= len(tile) or start == len(features):
                places = corruption[done:start].nonzero()[:, 0] + done
                if len(places):
                    features[places] = self.encoder.encode(torch.cat(damaged)).features
                done, damaged = start, []
        return features

    def _encode(self, rows: Tensor | range, advance: Callable[[float], object] = id) -> Encoded:
        """Encode these samples a tile at a time, without holding them twice."""
        shapes, like = ((self.width,), (), (), ()), self.encoder.projection
        encoded, start = Encoded(*(like.new_empty(len(rows), *shape) for shape in shapes)), 0
        for tile in self.source.tiles(rows, advance):
            here = slice(start, start := start + len(tile))
            for field, values in zip(encoded, self.encoder.encode(tile), strict=True):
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
