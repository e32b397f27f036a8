"""A matrix that is read a few rows or columns at a time."""

from typing import Any

import torch
from torch import Tensor

from torch_rcs._messages.checks import check_matrix, real_tensor
from torch_rcs._storage.blocks import Sizes, blocks


def indexable(D: Any) -> Any:
    """`D` itself if it can be indexed like a NumPy array, else as a tensor."""
    dense = not isinstance(D, Tensor) or D.layout == torch.strided
    indexed = hasattr(D, "shape") and hasattr(D, "dtype") and not hasattr(D, "toarray")
    return D if dense and indexed else real_tensor("D", D)


class LazyMatrix:
    """Wraps a tensor, or anything indexed like a NumPy array, and converts only what is read.

    Values come out divided by `unit`.
    """

    def __init__(self, D: Any, unit: float = 1.0) -> None:
        self.values, self.unit = indexable(D), unit
        self.shape = tuple(self.values.shape)
        check_matrix("D", self.shape)

    def read(self, axis: int, indices: Tensor) -> Tensor:
        """The given rows (axis 0) or columns (axis 1), each as a row of the result."""
        if isinstance(self.values, Tensor):
            part = self._convert(self.values.index_select(axis, indices.to(self.values.device)))
            return part.T if axis else part
        # Files read fastest in order, and some array stores insist on it.
        ordered, order = indices.cpu().sort()
        part = self._convert(self.values[(slice(None),) * axis + (ordered.numpy(),)])
        return (part.T if axis else part)[order.argsort()]

    def whole(self) -> Tensor:
        """All of the matrix."""
        return self._convert(self.values[:])

    def _convert(self, values: Any) -> Tensor:
        part = real_tensor("D", values)
        # The sum is a far cheaper first test than `isinf`.
        if not part.detach().sum().isfinite() and part.isinf().any():
            raise ValueError(
                f"D holds an infinity, first in column {self._first_infinite()} (counting data "
                "points from 0); use NaN for a missing entry"
            )
        return part if self.unit == 1 else part / self.unit

    def _first_infinite(self) -> int | None:
        for columns in blocks(self.shape[1], Sizes.BLOCK // self.shape[0]):
            if len(found := real_tensor("D", self.values[:, columns]).isinf().any(0).nonzero()):
                return columns.start + int(found[0])
        return None
