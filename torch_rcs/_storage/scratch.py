"""Arrays and lists with an entry for every sample, which need not fit in memory."""

import math
import os
import pickle
import tempfile
import weakref
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_rcs._storage.blocks import Sizes


def scratch(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Uninitialised, and gone with its last reference."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= Sizes.IN_MEMORY:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile() as file:
        if hasattr(os, "posix_fallocate"):  # or a full disk would kill the process on a later write
            os.posix_fallocate(file.fileno(), 0, size)
        return np.memmap(file, dtype, "w+", shape=shape)


def room(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """The same as a tensor. On an accelerator it takes that one's memory."""
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or size <= Sizes.IN_MEMORY:
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.frombuffer(scratch((size,), np.uint8), dtype=dtype).view(shape)


def gathered(values: Tensor, rows: Tensor) -> Tensor:
    """`values[rows]` of a matrix, in such room."""
    taken = room((len(rows), values.shape[1]), values.dtype, values.device)
    return torch.index_select(values, 0, rows, out=taken)


class CellFile(Sequence[Any]):
    """Texts, or the bytes or paths of pictures, in a temporary file of our own."""

    def __init__(self) -> None:
        self._file, self._starts = tempfile.TemporaryFile(), array("q", [0])  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def extend(self, cells: Sequence[Any]) -> None:
        self._file.seek(self._starts[-1])
        for cell in cells:
            self._starts.append(self._starts[-1] + self._file.write(pickle.dumps(cell)))

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return [self[index] for index in range(len(self))[key]]
        index = range(len(self))[key]
        self._file.seek(self._starts[index])
        return pickle.loads(self._file.read(self._starts[index + 1] - self._starts[index]))
