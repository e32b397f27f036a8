"""`Decomposition`: what `SketchRPCA` returns, and its file."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torch_rcs._devices.portable import full_precision
from torch_rcs._messages.checks import real_tensor
from torch_rcs._rpca.split import Split, split_each
from torch_rcs._storage.archive import read_archive, write_archive

_NAME, _VERSION = "torch_rcs.Decomposition", 2


@dataclass(frozen=True, eq=False)
class _Data:
    """The caller's `D`, which may be on disk, or None once the fit has been through a file."""

    values: Any


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition:
    """A matrix, or a batch of them, as a low-rank part `basis @ coefficients` plus a sparse part.

    Attributes:
        basis: (..., N1, rank) orthonormal, strongest direction first. In a batch, a matrix of
            lower rank than the others ends in columns of zeros.
        coefficients: (..., rank, N2) the coordinates of every column in that basis.
        columns: the sampled columns that the basis was first learned from.
        rows: the sampled rows.
        outliers: the columns that are not low-rank plus sparse, worst first. They do not shape
            the basis; their low-rank part is their best fit in it.
        outlier_scores: (..., N2) each column's dense residual, above 1 for the `outliers`.

    In a batch, each entry of `columns`, `rows` and `outliers` is a row, as from `nonzero`: the
    matrix's place in the batch, and then the index.
    """

    basis: Tensor
    coefficients: Tensor
    columns: Tensor
    rows: Tensor
    outliers: Tensor
    outlier_scores: Tensor
    _usual: Tensor  # (..., 2) the residual that `outliers` were judged against
    _centre: Tensor  # (..., N1) the usual column, from which a column's spread is measured
    _converged: Tensor  # (...,)
    _data: _Data = field(kw_only=True)

    @property
    def converged(self) -> Any:
        """False if the split cannot be trusted; in a batch, a tensor with one answer for each."""
        return self._converged if self._converged.ndim else bool(self._converged)

    @property
    def rank(self) -> int:
        """The number of directions found; in a batch, the highest."""
        return self.basis.shape[-1]

    @cached_property
    def low_rank(self) -> Tensor:
        """(..., N1, N2) the low-rank part, formed on first use. It fills in missing entries."""
        with self._as_made():
            return self.basis @ self.coefficients

    @cached_property
    def sparse(self) -> Tensor:
        """(..., N1, N2) the data less its low-rank part, so with any noise; 0 where missing."""
        if self._data.values is None:
            raise ValueError(
                "a saved Decomposition holds the fit and not the data; use .transform(D).sparse"
            )
        with self._as_made():
            data = real_tensor("D", self._data.values[:]).to(self.low_rank)
            return (data - self.low_rank).nan_to_num_()

    def transform(self, D: Any) -> "Decomposition":
        """Split new columns (..., N1, n) with this basis, and flag them by this fit's threshold."""
        return decomposition(*split_each(D, self.basis, self._usual, self._centre, self._converged))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all but `sparse`, which is as large as the data, to an `.npz` archive."""
        entries = {name.lstrip("_"): getattr(self, name) for name in _STORED}
        write_archive(path, "Decomposition", _VERSION, entries)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Decomposition":
        """Return what `save` wrote, on the CPU. Raises `ValueError` for any other file."""

        def build(version: int, entries: dict[str, Tensor]) -> "Decomposition":
            if version == 1:  # whose fits came with no warning
                entries["converged"] = torch.ones_like(entries["usual"][..., 0], dtype=torch.bool)
            return cls(*(entries[name.lstrip("_")] for name in _STORED), _data=_Data(None))

        return read_archive(path, "Decomposition", _VERSION, build)

    def _as_made(self) -> ExitStack:
        """A cached part must not depend on the autocast or grad mode of whoever asks first."""
        stack = ExitStack()
        stack.enter_context(full_precision(self.basis.device))
        stack.enter_context(torch.set_grad_enabled(self.coefficients.requires_grad))
        return stack

    def __repr__(self) -> str:
        shape = " x ".join(map(str, (*self.basis.shape[:-1], self.coefficients.shape[-1])))
        return f"Decomposition({shape}, rank={self.rank}, {len(self.outliers)} outliers)"


# The arrays of the file are named after these fields. To change them, raise the version.
_STORED = [x.name for x in fields(Decomposition) if not x.kw_only]


def decomposition(split: Split, D: Any) -> Decomposition:
    """The result for the caller's `D`."""
    return Decomposition(*split, _data=_Data(D))


def _flatten(parts: Decomposition) -> tuple[list[Tensor], _Data | None]:
    """Data that is a tensor is a leaf too, since `sparse` passes gradients to it."""
    tensors, data = [getattr(parts, name) for name in _STORED], parts._data
    return ([*tensors, data.values], None) if isinstance(data.values, Tensor) else (tensors, data)


def _unflatten(leaves: Iterable[Tensor], data: _Data | None) -> Decomposition:
    tensors = list(leaves)
    return Decomposition(*tensors[: len(_STORED)], _data=data or _Data(tensors[-1]))


pytree.register_pytree_node(Decomposition, _flatten, _unflatten, serialized_type_name=_NAME)
