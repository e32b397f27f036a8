"""Samples that are fetched when they are asked for."""

from typing import Any

import numpy as np


class LazyRows:
    """Stands for an array of shape (n, ...) that can only be indexed along its first axis."""

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape, self.dtype, self.ndim = shape, np.dtype(dtype), len(shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        wanted = np.arange(*key.indices(len(self))) if isinstance(key, slice) else np.asarray(key)
        if wanted.size and not 0 <= wanted.min() <= wanted.max() < len(self):
            raise IndexError(f"there are only {len(self)} samples")
        rows = self.take(wanted.ravel())
        return rows if wanted.ndim else rows[0]

    def take(self, indices: np.ndarray) -> np.ndarray:
        """These samples, read in rising order."""
        order = indices.argsort(kind="stable")
        rising, rows, done = indices[order], np.empty((len(order), *self.shape[1:]), self.dtype), 0
        while done < len(rising):
            start, part = self.part_with(int(rising[done]))
            here = slice(done, done := int(rising.searchsorted(start + len(part))))
            rows[order[here]] = part[rising[here] - start]
        return rows

    def part_with(self, index: int) -> tuple[int, np.ndarray]:
        """Successive samples, among them this one, and the index of the first."""
        raise NotImplementedError
