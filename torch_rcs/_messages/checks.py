"""Checks and conversions of arguments, made once at the door."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_rcs._devices.portable import widest
from torch_rcs._storage.blocks import check_host_memory

_COMPLEX = (
    "make the real and the imaginary parts two sets of features: torch.cat([D.real, D.imag], -2) "
    "for data points in columns, or along the last dimension for samples in rows"
)


def real_tensor(name: str, values: Any) -> Tensor:
    """Return `values` as float32, or as float64 if they have that precision.

    The result may share memory with `values`, so callers never write to it.
    """
    if isinstance(values, Tensor):
        if values.is_complex():
            raise ValueError(f"{name} must be real, got {values.dtype}; {_COMPLEX}")
        values = values if values.layout == torch.strided else values.to_dense()
        wide = values.dtype in (torch.float64, torch.int64, torch.int32)
        return values.to(widest(values.device) if wide else torch.float32)
    try:
        array = np.asanyarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        advice = f"; {_COMPLEX}" if array.dtype.kind == "c" else ""
        raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}{advice}")
    wide = array.dtype.itemsize >= (8 if array.dtype.kind == "f" else 4)
    dtype = np.float64 if wide else np.float32
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(dtype), np.nan)
    if array.dtype == np.float16:  # torch widens half precision several times as fast as NumPy
        return torch.from_numpy(np.array(array, order="C")).float()
    shareable = array.flags.writeable and min(array.strides, default=0) >= 0
    array = np.asarray(array, dtype, order="C") if shareable else np.array(array, dtype, order="C")
    return torch.from_numpy(array)


def check_matrix(shape: tuple[int, ...], batched: bool = False) -> None:
    """Refuse a `D` that is no matrix with entries, or if `batched`, no batch of such."""
    if len(shape) < 2 or 0 in shape[-2:] or (len(shape) > 2 and not batched):
        raise ValueError(
            "D must be a non-empty matrix with one data point per column, "
            f"{'or a batch of them, ' * batched}got shape {tuple(shape)}"
        )


def check_version(what: object, version: float, newest: int) -> None:
    """Refuse what a later release has stored."""
    if version > newest:
        raise ValueError(
            f"{what} has format version {version:g}, and this torch_rcs reads up to {newest}; "
            "upgrade torch-rcs"
        )


def positive(name: str, value: Any) -> float:
    """Return `value` as a float, if it is a finite number above zero."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a positive number, got {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, got {value!r}")
    return float(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse a value that is not among the `choices`."""
    if not isinstance(value, str) or value not in choices:
        *others, last = (f'"{choice}"' for choice in choices)
        raise ValueError(f"{name} must be {', '.join(others)} or {last}, got {value!r}")


def usable_device(device: Any) -> torch.device | None:
    """Return `device` with its index, or None for None, if a tensor can be made there."""
    try:
        return None if device is None else torch.empty(0, device=device).device
    except (AssertionError, RuntimeError) as error:
        raise ValueError(f"device {device!r} cannot be used: {error}") from None


def index_tensor(name: str, values: Any, size: int) -> Tensor:
    """Return indices below `size`, or a boolean mask of that length, as unique CPU int64.

    The first occurrence of each index keeps its place.
    """
    if isinstance(values, Tensor):
        values = values.detach().cpu().numpy()
    array = np.asarray(sorted(values) if isinstance(values, set | frozenset) else values)
    if array.dtype == bool and array.shape == (size,):
        array = np.flatnonzero(array)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise ValueError(
            f"{name} must be a list of whole-number indices or a mask of length {size}, "
            f"got {array.dtype} of shape {array.shape}"
        )
    if len(array) == size > 2 and np.isin(array, (0, 1)).all():
        raise ValueError(f"{name} looks like a mask of 0 and 1; pass it as booleans")
    outside = array[(array < 0) | (array >= size)]
    if outside.size:
        raise ValueError(f"{name} holds index {outside[0]}, outside 0..{size - 1}")
    first = np.sort(np.unique(array, return_index=True)[1])
    return torch.from_numpy(array[first].astype(np.int64))


def check_memory(what: str, size: float, device: torch.device, way_out: str) -> None:
    """Raise `MemoryError` if `size` bytes exceed all the memory that `device` has."""
    if device.type == "cuda" and torch.cuda.is_available():
        limit = torch.cuda.get_device_properties(device).total_memory
        check_host_memory(what, size, way_out, (device, limit))
    elif device.type in ("cpu", "mps"):
        check_host_memory(what, size, way_out)
