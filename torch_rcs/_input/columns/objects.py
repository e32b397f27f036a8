"""Columns, and columns of labels, from arrays, tensors and lists of Python objects."""

import numbers
import sys
from collections.abc import Hashable, Iterable, Mapping, Sized
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_rcs._input.columns.column import Column, Kind, label_text, ragged
from torch_rcs._input.content.items import channels_last, is_picture_file
from torch_rcs._input.content.texts import parted
from torch_rcs._storage.blocks import Sizes

_LISTS = (list, tuple, np.ndarray, Tensor)
_CALLS = ("tool_calls", "function_call")


def printed(cells: Any) -> list[str]:
    """Each cell as Python prints it, or "" if it is missing."""
    return ["" if (x := plain(cell)) is None else str(x).strip() for cell in cells]


def columns_in(name: str, cells: Any, are_pictures: bool = False) -> list[Column]:
    """One column, or one for each field of dicts, as `outer.inner`."""
    if isinstance(cells, Tensor | np.ndarray) and cells.dtype != object:
        kind = on_host(cells[:0]).dtype.kind
        if kind in "biuf" and cells.ndim > 1:
            return [Column(name, "arrays", cells, shape=cells.shape[1:], is_whole=kind != "f")]
        if kind in "biuf":
            values = on_host(cells)
            role: Kind = "flags" if kind == "b" else "numbers"
            return [Column(name, role, values, partial(printed, values))]
        cells = np.where(np.isnat(cells), "", np.asarray(cells, str)) if kind in "mM" else cells
    if len(cells) and set(map(type, cells)) == {str}:  # many times as fast
        return [Column(name, "text", texts=list(map(str.strip, cells)).copy, declared="text")]
    cells = list(map(plain, cells))
    filled = [cell for cell in cells if cell is not None]
    first = next((cell for cell in filled if not isinstance(cell, bytes) or cell), None)
    if isinstance(first, Mapping):
        return _fields(name, [x if isinstance(x, Mapping) else {} for x in cells], are_pictures)
    if are_pictures or hasattr(first, "getbands") or is_picture_file(first):
        return [Column(name, "pictures", cells)]
    if isinstance(first, _LISTS):
        return [_of_lists(name, cells)]
    if filled and all(isinstance(cell, numbers.Real | Decimal) for cell in filled):
        values = np.array([np.nan if cell is None else cell for cell in cells], float)
        is_flag = isinstance(first, bool)
        return [Column(name, "flags" if is_flag else "numbers", values, partial(printed, cells))]
    if isinstance(first, bytes):
        return [Column(name, "unread", cells=cells.copy)]
    return [Column(name, "text", texts=partial(printed, cells), declared="text")]


def on_host(cell: Any) -> np.ndarray:
    if not isinstance(cell, Tensor):
        return np.asarray(cell)
    return (cell.float() if cell.dtype == torch.bfloat16 else cell).detach().cpu().numpy()


def is_keyed_by_ids(cells: list[Any]) -> bool:
    """Whether these dicts hardly share a key. A column for each would take quadratic time."""
    keys = {key for cell in cells for key in cell}
    return len(keys) > max(Sizes.BATCH, sum(map(len, cells)) / 2)


def _fields(name: str, cells: list[Mapping[Any, Any]], are_pictures: bool) -> list[Column]:
    if is_keyed_by_ids(cells):
        return [Column(name, "unread", cells=cells.copy)]
    fields = {key: [x.get(key) for x in cells] for key in {key: 0 for x in cells for key in x}}
    if fields.keys() == {"bytes", "path"} and (are_pictures or any(fields["bytes"])):
        fields["bytes"] = [x.get("bytes") or x.get("path") for x in cells]  # as Hugging Face has it
        are_pictures |= is_picture_file(next((x["bytes"] for x in cells if x.get("bytes")), None))
    return [
        column
        for key, values in fields.items()
        for column in columns_in(f"{name}.{key}", values, are_pictures and key == "bytes")
    ]


def _of_lists(name: str, cells: list[Any]) -> Column:
    filled = {row: x for row, x in enumerate(cells) if isinstance(x, _LISTS) and len(x)}
    leaf = first = next(iter(filled.values()), None)
    while isinstance(leaf, _LISTS) and getattr(leaf, "ndim", 1) > 0 and len(leaf):
        leaf = leaf[0]
    if not isinstance(plain(leaf), numbers.Number):
        texts = list(map(_words, cells))
        if not any(texts):
            return Column(name, "unread", cells=cells.copy)
        return Column(name, "words", texts=texts.copy, cells=partial(map, _messages, cells))
    column, rows = Column(name, "arrays", cells=cells.copy), []
    for row, cell in filled.items():
        try:
            rows.append(_array(cell))
        except (ValueError, TypeError):
            column.problem = ragged(row, "uneven", "even ones")
            return column
        column.shape, column.is_whole = rows[0].shape, rows[0].dtype.kind != "f"
        if rows[-1].shape != column.shape:
            if channels_last(column.shape):  # an encoder takes pictures of any size
                column.values = cells
            else:
                column.problem = ragged(row, rows[-1].size, rows[0].size)
            return column
    if len(rows) == len(cells):
        column.values = torch.stack(cells) if isinstance(first, Tensor) else np.stack(rows)
    else:
        dtype = np.result_type(rows[0], np.float32)
        column.values = np.full((len(cells), *column.shape), np.nan, dtype)
        column.values[list(filled)] = rows
    return column


def _array(cell: Any) -> np.ndarray:
    """Arrow gives nested lists as arrays of arrays, and a gap in a list as None."""
    array = on_host(cell)
    if array.dtype == object and isinstance(array.flat[0], _LISTS):
        return np.stack([_array(part) for part in array])
    return array if array.dtype.kind in "biuf" else array.astype(float)


def _messages(cell: Any) -> list[str]:
    return list(map(_words, cell)) if isinstance(cell, _LISTS) else []


def _words(cell: Any) -> str:
    """Lists of tokens, or of a chat's messages, are prose."""
    if isinstance(cell, Mapping):
        cell = next((cell[key] for key in ("content", "text", "value") if key in cell), None)
    if isinstance(cell, _LISTS) and len(cell) and all(isinstance(x, Mapping) for x in cell):
        return parted([(_role(message), _words(message)) for message in cell], " ")
    if isinstance(cell, _LISTS):
        return " ".join(filter(None, map(_words, cell)))
    return cell if isinstance(cell, str) else ""


def _role(message: Mapping[str, Any]) -> str:
    """A call of a tool is no answer, and may well have no text."""
    is_call = any(isinstance(x := message.get(key), Sized) and len(x) for key in _CALLS)
    return "tool" if is_call else sys.intern(str(message.get("role") or message.get("from")))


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
        labels = labels.ravel().tolist() if labels.size == len(labels) else _marked(labels)
    labels = list(labels)
    kinds = set(map(type, labels))
    are_uneven = kinds == {tuple} and len(set(map(len, labels))) > 1  # even tuples are classes
    if are_uneven or any(issubclass(kind, Tensor | np.ndarray | list | set) for kind in kinds):
        rows = [on_host([*x] if isinstance(x, set) else x).ravel() for x in labels]
        matrix = np.stack(rows) if len(set(map(len, rows))) == 1 else np.empty(0, object)
        if matrix.size and (matrix.dtype.kind == "f" or is_marked(matrix)):
            return number_labels(matrix, n)
        labels = [one_or_several(row.tolist()) for row in rows]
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


def one_or_several(labels: Iterable[Any]) -> Hashable:
    """A sample's only label, or a set of several, or None."""
    distinct = frozenset(map(plain, labels)) - {None, ""}
    return distinct if len(distinct) > 1 else next(iter(distinct), None)


def is_marked(rows: Any) -> bool:
    """Whether they are one-hot or multi-hot."""
    return rows.ndim == 2 and bool(((rows == 0) | (rows == 1)).all())


def _marked(rows: np.ndarray) -> list[Hashable]:
    """The marked columns of one-hot or multi-hot rows."""
    if not is_marked(rows):
        raise ValueError(
            f"labels of shape {rows.shape} are no rows of 0 and 1: for scores pass "
            "labels.argmax(1), and for several labels a sample, lists of them"
        )
    return [one_or_several(row.nonzero()[0].tolist()) for row in rows]


def label_texts(labels: Any) -> list[str]:
    """Labels in any form, each as text."""
    distinct, codes = number_labels(labels, len(labels))
    return np.array([*map(label_text, distinct)], object)[codes.numpy()].tolist()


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
