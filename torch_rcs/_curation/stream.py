"""Passes over all of this rank's samples, a block at a time."""

from collections.abc import Callable, Iterator

from torch import Tensor

from torch_rcs._curation.encoder import Encoded, Encoder
from torch_rcs._curation.screen import Verdict
from torch_rcs._curation.source import Source

_BLOCK = 2**22  # feature entries per block; from twice this, allocating one costs page faults
_KEPT_BLOCK = 2**16  # samples per block of kept features: larger fills the cells of a search better
_CACHE = 2**25  # feature entries kept between passes; beyond that, each pass encodes again


class Stream:
    """Encodes a source on demand, and keeps the result if it is small."""

    def __init__(self, source: Source, encoder: Encoder) -> None:
        self.source, self.encoder = source, encoder
        width = encoder.projection.shape[1]
        self.cacheable = source.n * width <= _CACHE
        self.height = _KEPT_BLOCK if self.cacheable else _BLOCK // max(width, 64)
        self.cache: Encoded | None = None

    def prefetch(self, advance: Callable[[float], object]) -> None:
        """Encode everything now, if it will be kept."""

        def tiles() -> Iterator[Tensor]:
            done = 0
            for tile in self.source.tiles(range(self.source.n)):
                yield tile
                advance((done := done + len(tile)) / self.source.n)

        if self.cacheable:
            self.cache = self.encoder.encode(tiles(), self.source.n)

    def blank_scores(self) -> tuple[Verdict, Tensor]:
        """Room for every sample's verdict and corruption."""
        outlier, label, corruption = (
            self.encoder.projection.new_empty(self.source.n) for _ in range(3)
        )
        return Verdict(outlier, label, label.long()), corruption

    def take(self, rows: Tensor | slice) -> Encoded:
        """The given samples."""
        if self.cache is not None:
            return self.cache.take(rows)
        wanted = range(rows.start, rows.stop) if isinstance(rows, slice) else rows
        return self.encoder.encode(self.source.tiles(wanted), len(wanted))

    def blocks(self, advance: Callable[[float], object]) -> Iterator[slice]:
        """Ranges that cover the samples, in order."""
        n = self.source.n
        for start in range(0, n, self.height):
            yield slice(start, min(n, start + self.height))
            advance(min(n, start + self.height) / n)

    def features(self, rows: slice, corruption: Tensor) -> Tensor:
        """The features of samples whose `corruption` an earlier pass measured."""
        if self.cache is not None:
            return self.cache.features[rows]
        return self.encoder.features(self.source.tiles(range(rows.start, rows.stop)), corruption)
