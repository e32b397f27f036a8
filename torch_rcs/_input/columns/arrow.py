"""Columns from Arrow: with the types that were declared for them, or parsed from text."""

import json
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_rcs._input.columns.column import Column, label_text, ragged
from torch_rcs._input.columns.numerals import GROUPING, MISSING, NARROW, NUMBER, TIDYING
from torch_rcs._input.columns.objects import columns_in

# With more distinct words than these, in this share of the rows, they are not slips among numbers.
_FEW_WORDS, _MIXED = 5, 0.1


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
            columns[-1].declared, columns[-1].classes = "class", feature.get("names") or []
            columns[-1].texts = partial(_class_names, cells, columns[-1].classes)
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


def _class_names(cells: pa.ChunkedArray, names: Any) -> list[str]:
    known = dict(enumerate(map(str, names))) | {-1: "", None: ""}
    return [known.get(code, str(code)) for code in cells.to_pylist()]


class TextColumn:
    """One column of text. Each distinct cell is looked at once."""

    def __init__(self, cells: pa.Array) -> None:
        coded = pc.utf8_trim_whitespace(cells).dictionary_encode()
        self._codes, self._distinct = coded.indices.to_numpy(), coded.dictionary
        self._missing = _mask(pc.is_in(pc.utf8_lower(self._distinct), pa.array(MISSING)))
        self._tidy = self._distinct
        if _matches(self._distinct, "[^-+0-9.,eE]|-$").any():
            if _matches(self._distinct, "[\uff01-\uff5e]").any():
                self._tidy = pa.array([cell.translate(NARROW) for cell in self._tidy.to_pylist()])
            for pattern, replacement in TIDYING:
                self._tidy = pc.replace_substring_regex(self._tidy, pattern, replacement)
        self._fits = {mark: _matches(self._tidy, pattern) for mark, pattern in NUMBER.items()}

    @property
    def are_numbers(self) -> bool:
        """Whether most filled cells are numbers, and not codes like 007, or 345 beside QX 12."""
        numbers = self._fits["."] | self._fits[","]
        padded = _matches(self._tidy, "^0[0-9]+$").any()
        if padded and _matches(self._tidy, "^[0-9]+$")[numbers].all():
            return False
        words = ~numbers & ~self._missing
        if words.sum() > _FEW_WORDS and words[self._codes].mean() > _MIXED:
            return False
        return bool(2 * numbers[self._codes].sum() > (~self._missing[self._codes]).sum())

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell proves: 0,5 and 1,234.5 do, but 1,234 does not."""
        dot, comma = self._fits["."], self._fits[","]
        return {mark for mark, only in ((".", dot & ~comma), (",", comma & ~dot)) if only.any()}

    def first_unclear(self, holding: str) -> int | None:
        """The first row that both marks read, differently, and has a character of `holding`."""
        return self._first(self._fits["."] & self._fits[","] & _matches(self._tidy, f"[{holding}]"))

    def first_misfit(self, mark: str) -> int | None:
        """The first row that is neither missing nor a number with this decimal mark."""
        return self._first(~self._fits[mark] & ~self._missing)

    def numbers(self, mark: str) -> np.ndarray:
        """The column as float64, with NaN for all that is not a number."""
        other = "," if mark == "." else "."
        plain = pc.replace_substring_regex(self._tidy, f"[{other}{GROUPING}]", "")
        plain = pc.if_else(self._fits[mark], pc.replace_substring(plain, ",", "."), "nan")
        values = plain.cast(pa.float64()).to_numpy()
        return np.where(_matches(self._distinct, "%"), values / 100, values)[self._codes]

    def texts(self) -> list[str]:
        return self._distinct.take(self._codes).to_pylist()

    def _first(self, distinct: np.ndarray) -> int | None:
        return int(distinct[self._codes].argmax()) if distinct.any() else None


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return _mask(pc.match_substring_regex(cells, pattern))


def _mask(flags: pa.Array) -> np.ndarray:
    return flags.to_numpy(zero_copy_only=False)
