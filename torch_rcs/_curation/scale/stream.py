"""Passes over all of this rank's samples, a block at a time."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_rcs._curation.represent import Encoder
from torch_rcs._curation.represent.encoded import Encoded
from torch_rcs._curation.screen import Verdict
from torch_rcs._input.containers.source import Source
from torch_rcs._storage.blocks import Sizes, blocks
from torch_rcs._storage.scratch import room

_KEPT_BLOCK = 2**16  # samples per block of kept features: larger fills the cells of a search better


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
