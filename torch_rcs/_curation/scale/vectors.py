"""What is noted of every sample on its way past the pool, so that copies can be found later."""

import numpy as np
import torch
from torch import Tensor

from torch_rcs._curation.represent.encoded import Encoded
from torch_rcs._curation.rng import Rng
from torch_rcs._curation.scale.stream import Stream
from torch_rcs._curation.screen.pairs import AROUND
from torch_rcs._input.columns import digests
from torch_rcs._input.containers.source import Source
from torch_rcs._storage.blocks import Sizes
from torch_rcs._storage.scratch import room

_APPEARANCE = 2.0  # its weight beside the features: more finds worse copies, and more look-alikes
_SHORT = 64  # half-precision coordinates kept beyond that; distances then err by about a sixth


def vectors_of(features: Tensor, log_sizes: Tensor, appearance: Tensor) -> Tensor:
    """The numbers by which pairs of copies are proposed, side by side."""
    return torch.cat([features, log_sizes[:, None], _APPEARANCE * appearance], 1)


def row_digests(source: Source, rows: Tensor | range, exact: bool) -> np.ndarray:
    """Of a table's numbers as they were given: features round them, and fill in some."""
    parts = [digests.of_numbers(tile.cpu().numpy(), exact) for tile in source.tiles(rows)]
    return np.concatenate([np.empty(0, np.uint64), *parts])


def as_keys(parts: list[np.ndarray], n: int, device: torch.device) -> Tensor:
    """(n,) one digest of several, as a tensor."""
    return torch.from_numpy(digests.combined(parts, np.zeros(n, np.uint64)).view(np.int64)).to(
        device
    )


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
