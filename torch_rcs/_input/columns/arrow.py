"""The columns of an Arrow table, with what pandas and Hugging Face have declared about them."""

import json
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_rcs._input.columns.column import Column, label_text, ragged
from torch_rcs._input.columns.objects import columns_in


def declared_by(library: str, schema: pa.Schema, *keys: str) -> Any:
    """An entry of a library's metadata, or an empty dict."""
    with suppress(LookupError, TypeError, ValueError):
        found = json.loads(schema.metadata[library.encode()])
        for key in keys:
            found = found[key]
        return found
    return {}


def columns_of(table: pa.Table) -> list[Column]:
    """A struct gives a column `outer.inner` for each field."""
    features = declared_by("huggingface", table.schema, "info", "features")
    index = declared_by("pandas", table.schema, "index_columns")
    columns = []
    for name, cells in zip(table.column_names, table.columns, strict=True):
        feature = features[name] if isinstance(features.get(name), dict) else {}
        columns += _columns(name, cells, feature.get("_type") == "Image")
        if name in index:
            columns[-1].declared = "name"
        elif feature.get("_type") == "ClassLabel" and pa.types.is_integer(cells.type):
            columns[-1].declared = "class"
            columns[-1].texts = partial(_class_names, cells, feature.get("names") or [])
    return columns


def _columns(name: str, cells: pa.ChunkedArray, are_pictures: bool = False) -> list[Column]:
    shape = getattr(cells.type, "shape", None)  # of a tensor
    if isinstance(cells.type, pa.BaseExtensionType):
        cells = pa.chunked_array([x.storage for x in cells.chunks], cells.type.storage_type)
    if pa.types.is_dictionary(cells.type) and _is_number(cells.type.value_type):
        cells = cells.cast(cells.type.value_type)
    inner = kind = cells.type
    while _is_list(inner):
        inner = inner.value_type
    if pa.types.is_struct(kind) and {field.name for field in kind} != {"bytes", "path"}:
        parts = zip(kind, cells.flatten(), strict=True)
        return [x for field, part in parts for x in _columns(f"{name}.{field.name}", part)]
    if _is_number(kind):
        is_flag = pa.types.is_boolean(kind)
        return [
            Column(name, "flags" if is_flag else "numbers", _numbers(cells), partial(_texts, cells))
        ]
    if _is_number(inner):
        return [_of_arrays(name, cells, shape, not pa.types.is_floating(inner))]
    if pa.types.is_nested(kind) or "binary" in str(kind):
        return columns_in(name, cells.to_pylist(), are_pictures)
    return [Column(name, "text", texts=partial(_texts, cells), declared="text")]


def _of_arrays(name: str, cells: pa.ChunkedArray, shape: Any, is_whole: bool) -> Column:
    lengths = pc.list_value_length(cells).fill_null(0).to_numpy()
    filled = np.flatnonzero(lengths)
    column = Column(name, "arrays", cells=cells.to_pylist, is_whole=is_whole)
    while _is_list(cells.type):
        inside = (
            pc.list_value_length(cells).fill_null(0).to_numpy() if column.shape else lengths[filled]
        )
        if not len(inside):
            return Column(name, "text", texts=lambda: [""] * len(lengths))
        column.shape += (int(inside[0]),)
        if (odd := np.flatnonzero(inside != inside[0])).size:
            row = int(filled[odd[0] * len(filled) // len(inside)])
            column.problem = ragged(row, inside[odd[0]], inside[0])
            return column
        cells = pc.list_flatten(cells)
    column.shape = tuple(shape or column.shape)
    column.values = rows = _numbers(cells).reshape(len(filled), *column.shape)
    if len(filled) < len(lengths):
        dtype = np.result_type(rows, np.float32)
        column.values = np.full((len(lengths), *column.shape), np.nan, dtype)
        column.values[filled] = rows
    return column


def _is_list(kind: pa.DataType) -> bool:
    return pa.types.is_nested(kind) and hasattr(kind, "value_type") and not pa.types.is_map(kind)


def _is_number(kind: pa.DataType) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
    return any(test(kind) for test in tests)


def _numbers(cells: pa.ChunkedArray) -> np.ndarray:
    """In their own type if NumPy has it, with NaN for a gap."""
    is_native = not cells.null_count and not pa.types.is_decimal(cells.type)
    is_native |= pa.types.is_floating(cells.type)
    return (cells if is_native else cells.cast(pa.float64(), safe=False)).to_numpy()


def _texts(cells: pa.ChunkedArray) -> list[str]:
    if pa.types.is_temporal(cells.type) or pa.types.is_integer(cells.type):
        cells = cells.cast(pa.string())
    if cells.type in (pa.string(), pa.large_string()):  # many times as fast
        return pc.utf8_trim_whitespace(cells).fill_null("").to_numpy().tolist()
    return [label_text(value) for value in cells.to_pylist()]


def _class_names(cells: pa.ChunkedArray, names: list[str]) -> list[str]:
    known = dict(enumerate(map(str, names))) | {-1: "", None: ""}
    return [known.get(code, str(code)) for code in cells.to_pylist()]
