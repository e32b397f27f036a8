"""Room for an array with a row for every sample, which need not fit in memory."""

import math
import os
import tempfile
from typing import Any

import numpy as np

_IN_MEMORY = 2**28  # bytes; more go to a temporary file, which the system caches as it can


def scratch(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Uninitialised, and gone with its last reference."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= _IN_MEMORY:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile() as file:
        if hasattr(os, "posix_fallocate"):  # or a full disk would kill the process on a later write
            os.posix_fallocate(file.fileno(), 0, size)
        return np.memmap(file, dtype, "w+", shape=shape)
