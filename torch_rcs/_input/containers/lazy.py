"""Samples that are fetched, or made dense, a few rows at a time."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_rcs._messages.checks import real_tensor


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


class SparseRows:
    """Compressed rows that index like an array: by a slice, or by a tensor of row numbers."""

    def __init__(self, matrix: Any) -> None:
        if isinstance(matrix, Tensor):
            matrix = matrix.detach().to_sparse_coo().coalesce()
            (rows, self.columns), values = matrix.indices(), matrix.values()
        else:
            matrix = matrix.tocsr().tocoo()  # which sorts the rows
            rows, self.columns = (torch.tensor(part).long() for part in (matrix.row, matrix.col))
            values = matrix.data
        self.values, self.shape = real_tensor("samples", values), tuple(matrix.shape)
        bounds = torch.arange(self.shape[0] + 1, device=rows.device)
        self.starts = torch.searchsorted(rows.contiguous(), bounds)
        self.device = rows.device

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: int | slice | Tensor) -> Tensor:
        if isinstance(rows, int):
            return self[rows : rows + 1][0]
        if isinstance(rows, slice):
            rows = torch.arange(*rows.indices(len(self)), device=self.device)
        counts = self.starts[rows + 1] - self.starts[rows]
        owners = torch.repeat_interleave(counts)
        places = torch.arange(len(owners), device=self.device)
        places += (self.starts[rows] - counts.cumsum(0) + counts)[owners]
        dense = self.values.new_zeros(len(rows), self.shape[1])
        return dense.index_put_((owners, self.columns[places]), self.values[places], True)


def without_sparse(samples: Any) -> Any:
    """A sparse matrix as `SparseRows`, any other sparse tensor dense, and the rest as it is."""
    if isinstance(samples, Tensor) and samples.layout != torch.strided:
        is_matrix = samples.ndim == 2 and not samples.dense_dim()
        return SparseRows(samples) if is_matrix else samples.to_dense()
    return SparseRows(samples) if hasattr(samples, "tocsr") else samples
