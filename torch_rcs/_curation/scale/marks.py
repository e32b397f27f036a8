"""What is noted of every sample on its way past the pool, so that copies can be found later."""

import torch
from torch import Tensor

from torch_rcs._curation.represent.encoded import Encoded
from torch_rcs._curation.rng import Rng
from torch_rcs._curation.screen.duplicates import AROUND, marks_of
from torch_rcs._scratch import scratch

_WHOLE = 2**25  # entries up to which marks are kept as they are
_SHORT = 64  # half-precision coordinates kept beyond that; distances then err by about a sixth


class Marks:
    """The marks of n of `total` samples, and the references around each."""

    def __init__(self, n: int, total: int, width: int, rng: Rng) -> None:
        is_whole = total * width <= _WHOLE or 2 * width <= _SHORT
        is_long = not is_whole and width > _SHORT
        self.projection = rng.normal(width, _SHORT) / _SHORT**0.5 if is_long else None
        shape = (n, _SHORT if is_long else width)
        if rng.device.type == "cpu":
            self.values = torch.from_numpy(scratch(shape, "float32" if is_whole else "float16"))
        else:
            dtype = torch.float32 if is_whole else torch.float16
            self.values = torch.empty(shape, dtype=dtype, device=rng.device)
        self.around = torch.empty(n, AROUND, dtype=torch.int32, device=rng.device)

    def put(self, rows: Tensor | slice, encoded: Encoded, surfaces: Tensor, around: Tensor) -> None:
        """Note some of the samples."""
        marks = marks_of(encoded.features, encoded.log_size, surfaces)
        marks = marks if self.projection is None else marks @ self.projection
        self.values[rows], self.around[rows] = marks.to(self.values.dtype), around.int()
