"""Columns from arrays, tensors and lists of Python objects."""

import numbers
from collections.abc import Mapping
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_rcs._input.columns.column import Column, ragged
from torch_rcs._input.columns.labels import plain
from torch_rcs._input.content.items import channels_last, is_picture_file

_LISTS = (list, tuple, np.ndarray, Tensor)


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
            return [
                Column(
                    name, "flags" if kind == "b" else "numbers", values, partial(printed, values)
                )
            ]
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


def _fields(name: str, cells: list[Mapping[Any, Any]], are_pictures: bool) -> list[Column]:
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
    if isinstance(cell, _LISTS):
        return " ".join(filter(None, map(_words, cell)))
    return cell if isinstance(cell, str) else ""
