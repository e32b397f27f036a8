"""Some rows of an array file, in its own format."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_rcs._input.columns.objects import on_host
from torch_rcs._input.containers.lazy import LazyRows
from torch_rcs._input.formats.input import Relabelled, Writer, typed, unfit
from torch_rcs._messages.words import listed
from torch_rcs._storage.blocks import Sizes, batches


def array_writer(path: Path, arrays: dict[str, Any], n: int) -> Writer:
    """Every array with one row for each of the n samples is cut; the others stay as they are."""
    suffix = path.suffix.lower()
    pickled = [name for name, values in arrays.items() if values is None]
    refusal = (
        f"the pickled {listed(pickled)} cannot be read, and would be lost" if pickled else None
    )
    kinds = [(".pt", ".pth"), (".npz", ".npy")]  # the second for arrays in memory
    suffixes = (suffix, *kinds[0]) if suffix in kinds[0] else (suffix,) if suffix else kinds[1]
    return Writer(suffixes, partial(_write, path, arrays, n), refusal)


def _write(
    path: Path, arrays: dict[str, Any], n: int, rows: Sequence[int], target: Path, new: Relabelled
) -> None:
    suffix = path.suffix.lower()
    arrays = arrays if suffix else {name: on_host(values) for name, values in arrays.items()}
    first = next(iter(arrays.values()))
    if new.labels:
        arrays = arrays | {new.column: _relabelled(arrays[new.column], new)}
    if suffix in (".pt", ".pth"):
        held = torch.load(path, "cpu", weights_only=True)
        if new.labels and isinstance(held, Mapping):
            labels = arrays[new.column]
            labels = labels if torch.is_tensor(labels) else labels.tolist()
            held = {key: labels if str(key) == new.column else x for key, x in held.items()}
        elif new.labels:
            held = type(held)([held[0], arrays[new.column]])
        torch.save(_cut(held, n, list(rows)), target)
    elif suffix == ".safetensors":
        from safetensors import safe_open
        from safetensors.torch import save_file

        with safe_open(path, "pt") as file:
            save_file(_cut(arrays, n, list(rows)), target, file.metadata())
    elif isinstance(first, np.memmap | LazyRows) if suffix else target.suffix.lower() == ".npy":
        parts = batches(list(rows), max(1, Sizes.BLOCK // first[0].size))
        write_npy(target, len(rows), (first[part] for part in parts), first[:0])
    else:
        with target.open("wb") as stream:
            np.savez(stream, **_cut(arrays, n, list(rows)))


def write_npy(path: Path, count: int, parts: Iterable[np.ndarray], like: np.ndarray) -> None:
    """`count` rows `like` these, by plain writes: on a full disk a memory map kills the process."""
    descr, shape = np.lib.format.dtype_to_descr(like.dtype), (count, *like.shape[1:])
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(part.tobytes() for part in parts)


def _relabelled(labels: Any, new: Relabelled) -> Any:
    """A copy of an array or tensor of labels, in its type."""
    values = labels.reshape(-1).tolist()
    for row, label in new.labels.items():
        value = typed(label, values[row])
        if type(value) is not type(values[row]):
            raise unfit(label, new.column, labels.dtype)
        values[row] = value
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "SU":
        return np.array(values).reshape(labels.shape)  # as wide as the longest needs
    with suppress(OverflowError, RuntimeError):
        make = (
            labels.new_tensor if torch.is_tensor(labels) else partial(np.array, dtype=labels.dtype)
        )
        changed = make(values)
        if isinstance(values[0], float) or changed.tolist() == values:
            return changed.reshape(labels.shape)
    raise unfit(max(new.labels.values(), key=len), new.column, labels.dtype)


def _cut(value: Any, n: int, rows: list[int]) -> Any:
    if isinstance(value, Mapping):
        return {name: _cut(part, n, rows) for name, part in value.items()}
    if isinstance(value, torch.Tensor) and value.shape[:1] == (n,):
        part = value.detach().to_dense()[rows]
        return part if value.layout == torch.strided else part.to_sparse(layout=value.layout)
    if isinstance(value, np.ndarray) and value.shape[:1] == (n,):
        return value[rows]
    if isinstance(value, list | tuple):
        if len(value) == n:
            return type(value)(value[row] for row in rows)
        return type(value)(_cut(part, n, rows) for part in value)
    return value
