"""New labels in an Arrow column, which keeps its type."""

import unicodedata
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from torch_rcs._input.columns.arrow import declared_by
from torch_rcs._input.formats.input import tidy_label
from torch_rcs._input.formats.relabel import typed, unfit


def with_labels(table: pa.Table, column: str, labels: Mapping[int, str]) -> pa.Table:
    """`table` with these `labels` in its rows. A nested `column` is named `outer.inner`."""
    if not labels:
        return table
    place, inner = _find(table.column_names, column)
    feature = declared_by("huggingface", table.schema, "info", "features", column)
    if isinstance(feature, dict) and (names := feature.get("names")):
        codes = {tidy_label(str(name)): str(code) for code, name in enumerate(names)}
        if unknown := set(labels.values()) - codes.keys():
            raise unfit(min(unknown), column, "the numbers of declared classes")
        labels = {row: codes[label] for row, label in labels.items()}
    cells = _replaced(table.column(place).combine_chunks(), inner, labels, column)
    return table.set_column(place, table.field(place), cells)


def _find(names: list[str], path: str) -> tuple[int, str]:
    """The place of the field that `path` starts with, and the rest of the path."""
    names = [unicodedata.normalize("NFC", name) for name in names]
    if path in names:
        return names.index(path), ""
    place = next(at for at, name in enumerate(names) if path.startswith(f"{name}."))
    return place, path[len(names[place]) + 1 :]


def _replaced(cells: pa.Array, path: str, labels: Mapping[int, str], column: str) -> pa.Array:
    kind = cells.type
    if path:
        (place, inner), parts = _find([field.name for field in kind], path), cells.flatten()
        parts[place] = _replaced(parts[place], inner, labels, column)
        gaps = cells.is_null().to_numpy(zero_copy_only=False).copy()
        gaps[list(labels)] = False
        return pa.StructArray.from_arrays(parts, fields=list(kind), mask=pa.array(gaps))
    if pa.types.is_dictionary(kind):  # its levels keep their order, and a new one comes last
        new, levels = _values(labels, kind.value_type, column).to_pylist(), cells.dictionary
        known = dict.fromkeys([*levels.to_pylist(), *new])
        codes = {level: str(code) for code, level in enumerate(known)}
        coded = {row: codes[level] for row, level in zip(labels, new, strict=True)}
        indices = _replaced(cells.indices, "", coded, column)
        return pa.DictionaryArray.from_arrays(
            indices, pa.array(known, kind.value_type), ordered=kind.ordered
        )
    plain = pa.large_string() if kind == pa.string_view() else kind  # a view cannot be taken from
    order = np.arange(len(cells))
    order[list(labels)] = len(cells) + np.arange(len(labels))
    both = pa.concat_arrays([cells.cast(plain), _values(labels, plain, column)])
    return both.take(order).cast(kind)


def _values(labels: Mapping[int, str], kind: pa.DataType, column: str) -> pa.Array:
    values = {}
    for label in set(labels.values()):
        try:
            values[label] = pa.scalar(typed(label, pa.types.is_boolean(kind) or None)).cast(kind)
        except pa.ArrowException:
            raise unfit(label, column, kind) from None
    return pa.array([values[label].as_py() for label in labels.values()], kind)
