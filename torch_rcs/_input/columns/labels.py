"""A column of labels, in any container, as numbers."""

import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor


def number_labels(labels: Any, n: int) -> tuple[list[Hashable], Tensor]:
    """Return the distinct labels by first appearance, and each sample's place in that list."""
    if isinstance(labels, Tensor):
        labels = labels.detach().cpu()
        labels = (labels.double() if labels.is_floating_point() else labels).numpy()
    labels = cells_of(labels)
    if isinstance(labels, str | bytes | dict | set) or not np.iterable(labels):
        raise ValueError(f"labels must be a sequence with one label per sample, got {labels!r:.60}")
    is_plain = isinstance(labels, np.ndarray) and not np.ma.isMaskedArray(labels)
    if is_plain and (ids := np.asarray(labels)).dtype.kind in "iu" and ids.shape == (n,):
        # Many times as fast.
        values, firsts, inverse = np.unique(ids, return_index=True, return_inverse=True)
        order = firsts.argsort()
        return values[order].tolist(), torch.from_numpy(order.argsort()[inverse])
    if isinstance(labels, np.ndarray):
        labels = labels.ravel().tolist() if labels.size == len(labels) else _from_one_hot(labels)
    labels = list(labels)
    if labels and all(isinstance(label, Tensor | np.ndarray | list) for label in labels):
        rows = [np.ravel(x.tolist() if isinstance(x, Tensor) else x) for x in labels]
        if len({len(row) for row in rows}) > 1:
            raise ValueError(
                "labels holds lists of different lengths, so several labels a sample, and select "
                "takes one: pass the main label of each"
            )
        return number_labels(np.stack(rows), n)
    if len(labels) != n:
        cause = f"sample {len(labels)} has none" if len(labels) < n else f"label {n} has no sample"
        raise ValueError(f"labels has length {len(labels)} but there are {n} samples: {cause}")
    places: dict[Hashable, int] = {}
    codes = []
    for index, label in enumerate(labels):
        try:
            codes.append(places.setdefault(plain(label), len(places)))
        except TypeError:
            raise ValueError(
                f"the label of sample {index} is not hashable: {label!r:.60}"
            ) from None
    return list(places), torch.tensor(codes, dtype=torch.int64, device="cpu")


def cells_of(column: Any) -> Any:
    """One column of pandas, polars or Arrow as an array; anything else as it is."""
    if type(getattr(column, "dtype", None)).__name__ == "Struct":  # polars would give a matrix
        return column.to_list()
    if not hasattr(column, "to_pylist"):
        return column.to_numpy() if hasattr(column, "to_numpy") else column
    if hasattr(column.type, "index_type"):  # a dictionary, whose nulls would get a level
        column = column.cast(column.type.value_type)
    return column.to_numpy(zero_copy_only=False)


def _from_one_hot(rows: np.ndarray) -> list[int | None]:
    """The marked column of each row, or None if there is none."""
    if rows.ndim != 2 or not np.isin(rows, (0, 1)).all() or (rows.sum(1) > 1).any():
        raise ValueError(
            f"labels of shape {rows.shape} give several labels or scores a sample, and select "
            "takes one: pass the main label of each, such as labels.argmax(1)"
        )
    return [at if at >= 0 else None for at in np.where(rows.any(1), rows.argmax(1), -1).tolist()]


def plain(label: Any) -> Any:
    """Unwrap a tensor or NumPy scalar, which would not compare as the value that it holds.

    NaN and pandas' missing values, which do not equal themselves, become None.
    """
    if type(label) in (int, str):
        return label
    if isinstance(label, Tensor | np.ndarray | np.generic) and label.ndim == 0:
        label = label.item()
    missing = type(label).__name__ in ("NAType", "NaTType")
    return None if missing or (isinstance(label, numbers.Number) and label != label) else label
