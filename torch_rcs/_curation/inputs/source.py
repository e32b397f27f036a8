"""Tensors, arrays, memmaps and Datasets, read a few samples at a time."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from torch_rcs._checks import real_tensor
from torch_rcs._curation.inputs.frames import Layout, open_frame
from torch_rcs._curation.inputs.sparse import SparseRows, without_sparse

_TILE = 2**18  # entries read at a time on a CPU, so that a tile's temporaries stay in the cache
_ACCELERATOR_TILE = 2**25
_PLAIN_MODES = ("1", "L", "LA", "RGB", "RGBA", "I", "I;16", "F")  # whose values are levels of light
_LEAST_HEIGHT = 32  # samples in a tile, however long: fewer would starve the matrix products


def without_frame(samples: Any) -> Any:
    """A data frame's rows as an array; anything else as it is."""
    if not hasattr(samples, "to_numpy"):
        return samples
    if (array := samples.to_numpy()).dtype != object:
        return array
    try:  # flags beside numbers, or nullable columns
        return samples.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"samples must hold numbers; drop or encode other columns: {error}"
        ) from None


class Source:
    """Samples of one shape, read as flat float32 or float64 rows on `device`.

    `labels` are those given, or the column of a frame that they name.
    """

    def __init__(
        self,
        samples: Any,
        device: torch.device | str | None = None,
        labels: Any = None,
        layout: Layout = None,
    ) -> None:
        samples, self.labels, self.layout = open_frame(samples, labels, layout)
        samples = without_sparse(without_frame(samples))
        self.is_array = isinstance(samples, Tensor | np.ndarray | SparseRows)
        self._mode: str | None = None  # of the first picture, which the others are converted to
        if (
            isinstance(samples, str | bytes | Mapping | IterableDataset)
            or not (hasattr(samples, "__len__") and hasattr(samples, "__getitem__"))
            or (self.is_array and not samples.shape)
        ):
            raise ValueError(
                "samples must be a tensor, an array or a map-style Dataset, of shape (n, ...), "
                f"got {type(samples).__name__}"
            )
        self.samples, self.n = samples, len(samples)
        first = real_tensor("samples", samples[:1]) if self.is_array else None
        if first is None and self.n:
            first = self._item(0)[None]
        self.shape = None if first is None else tuple(first.shape[1:])
        self.dtype = torch.float32 if first is None else first.dtype
        try:
            self.device = torch.empty(
                0, device=device or ("cpu" if first is None else first.device)
            ).device
        except (AssertionError, RuntimeError) as error:
            raise ValueError(f"device {device!r} cannot be used: {error}") from None
        if self.device.type == "meta":
            raise ValueError("samples are on the meta device and hold no values")
        if self.n and not self.width:
            raise ValueError(f"samples have no features: their shape is {self.shape}")

    @property
    def width(self) -> int:
        """Entries per sample."""
        return math.prod(self.shape or ())

    def tiles(self, indices: Tensor | range) -> Iterator[Tensor]:
        """Yield the given samples, in order, as matrices that must not be written to."""
        entries = _TILE if self.device.type == "cpu" else _ACCELERATOR_TILE
        height = max(_LEAST_HEIGHT, entries // self.width)
        for start in range(0, len(indices), height):
            rows = self._read(indices[start : start + height])
            if not rows.sum().isfinite() and rows.isinf().any():
                raise ValueError(
                    f"samples must be finite, and sample {self._first_infinite(height)} holds an "
                    "infinity; use NaN for a missing entry"
                )
            yield rows

    def _first_infinite(self, height: int) -> int | None:
        for start in range(0, self.n, height):
            found = self._read(range(start, min(self.n, start + height))).isinf().any(1).nonzero()
            if len(found):
                return start + int(found[0])
        return None  # only a Dataset that changes between reads gets here

    def _read(self, indices: Tensor | range) -> Tensor:
        if not self.is_array:
            wanted = indices if isinstance(indices, range) else indices.tolist()
            items = [self._item(i) for i in wanted]
            for i, item in zip(wanted, items, strict=True):
                if item.shape != self.shape:
                    raise ValueError(
                        f"samples must share one shape: sample 0 has {self.shape} and "
                        f"sample {i} has {tuple(item.shape)}"
                    )
            rows = torch.stack(items)
        elif isinstance(indices, range):
            rows = self.samples[indices.start : indices.stop]
        elif isinstance(self.samples, Tensor | SparseRows):
            rows = self.samples[indices.to(self.samples.device)]
        else:
            rows = self.samples[indices.cpu().numpy()]
        rows = real_tensor("samples", rows).detach()
        return rows.reshape(len(indices), -1).to(self.device).contiguous()

    def _item(self, index: int) -> Tensor:
        item = self.samples[index]
        if isinstance(item, Mapping):
            raise ValueError(
                f"sample {index} is a mapping with keys {list(item)}; wrap the Dataset so that it "
                "returns the features, or (features, label)"
            )
        if isinstance(item, tuple | list) and item and not np.isscalar(item[0]):
            # (features, label, ...), unless it is a nested list of numbers
            item = item if isinstance(item, list) and isinstance(item[-1], list) else item[0]
        if hasattr(item, "getbands"):
            self._mode = self._mode or (item.mode if item.mode in _PLAIN_MODES else "RGB")
            item = item.convert(self._mode)
        return real_tensor(f"sample {index}", item)
