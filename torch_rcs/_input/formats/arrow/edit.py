"""Arrow tables joined, cut and relabelled, with their types, index and metadata."""

import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from torch_rcs._input.columns.arrow import columns_of, declared_by
from torch_rcs._input.columns.column import Column, tidy_label
from torch_rcs._input.formats.input import Rule, rule_for, typed, unfit
from torch_rcs._input.formats.registry import PARQUET, suffix_of

INDEX = "__index_level_0__"  # as pandas calls an index without a name
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    """Lack of memory, of permission or of a feature in pyarrow is no damage."""
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        reason = str(error).split(". ")[0]
        if isinstance(error, MemoryError) or getattr(error, "errno", None) not in (None, 22):
            raise
        if isinstance(error, pa.ArrowNotImplementedError | pa.ArrowCapacityError):
            raise ValueError(f"pyarrow cannot read {path} ({reason})") from None
        kind = "Parquet" if suffix_of(path) in PARQUET else "Arrow"
        raise ValueError(f"{path} is damaged or is no {kind} file ({reason})") from None


def with_partitions(table: pa.Table, file: Path, folder: Path) -> pa.Table:
    """With a column for each `name=value` between `folder` and `file`, as Spark writes."""
    for part in file.relative_to(folder).parts[:-1]:
        name, equals, value = map(unquote, part.partition("="))
        if name and equals and name not in table.column_names:
            cell = pa.scalar(None if value == _NULL_PARTITION else value, pa.string())
            table = table.append_column(name, pa.repeat(cell, len(table)))
    return table


def _range_of(schema: pa.Schema) -> Any:
    index = next(iter(declared_by("pandas", schema, "index_columns")), None)
    return index if isinstance(index, dict) else None


def keeps_index(schemas: list[pa.Schema]) -> bool:
    """Whether pandas' ranges of row labels mean anything: not if each shard counts from 0."""
    ranges = [x for x in map(_range_of, schemas) if x and x["stop"] != x["start"]]
    return sum((x["name"], x["start"], x["step"]) == (None, 0, 1) for x in ranges) < 2


def with_index(table: pa.Table, rows: range | None = None, of: int = 0) -> pa.Table:
    """With such a range as a column. The table is a whole file, or these `rows` `of` so many."""
    if (index := _range_of(table.schema)) is None:
        return table
    labels, name = range(index["start"], index["stop"], index["step"]), index["name"]
    if len(labels) != (len(table) if rows is None else of):  # the rows were cut by another program
        return table
    labels = labels if rows is None else labels[rows.start : rows.stop]
    field = name if isinstance(name, str) and name not in table.column_names else INDEX
    about = declared_by("pandas", table.schema) | {"index_columns": [field]}
    types = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
    about["columns"].append({"name": name, "field_name": field, **types})
    table = table.append_column(
        field, [np.arange(labels.start, labels.stop, labels.step, dtype=np.int64)]
    )
    return table.replace_schema_metadata(table.schema.metadata | {b"pandas": json.dumps(about)})


def own_columns(table: pa.Table) -> list[Column]:
    """All but an index that only counts the rows."""
    if INDEX in table.column_names and table[INDEX].type == pa.int64():
        labels = table[INDEX].to_numpy()
        if ((np.diff(labels, prepend=-1) == 1) | (labels == 0)).all():
            table = table.drop_columns(INDEX)
    return columns_of(table)


def joined(path: Path, tables: list[pa.Table]) -> pa.Table:
    """With types that hold the values of all."""
    if len(tables) == 1:
        return tables[0]
    fields = (field for table in tables for field in table.schema if field.type != pa.null())
    kinds = {(field.name, getattr(field.type, "ordered", None)) for field in fields}
    mixed = {name for name, count in Counter(name for name, _ in kinds).items() if count > 1}
    try:
        return pa.concat_tables([_widened(x, mixed) for x in tables], promote_options="permissive")
    except pa.ArrowException as error:
        raise ValueError(f"the shards in {path} have different columns ({error})") from None


def _widened(table: pa.Table, mixed: set[str]) -> pa.Table:
    """With room in each category for other shards' levels; those of `mixed` kinds become plain."""
    for place, field in enumerate(table.schema):
        if pa.types.is_dictionary(kind := field.type):
            wide = pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
            field = field.with_type(kind.value_type if field.name in mixed else wide)
            table = table.set_column(place, field, table[place].cast(field.type))
    return table


def take(table: pa.Table, rows: Any) -> pa.Table:
    """With the schema's metadata, from which pandas and Hugging Face restore their types."""
    plain = pa.schema(map(_without_views, table.schema), table.schema.metadata)
    return table.cast(plain).take(pa.array(rows, pa.int64())).cast(table.schema)


def _without_views(field: pa.Field) -> pa.Field:
    """pyarrow cannot take from a view, and a cut one would carry the other rows' text along."""
    kind = field.type
    if pa.types.is_struct(kind):
        return field.with_type(pa.struct(map(_without_views, kind)))
    if pa.types.is_large_list(kind):
        return field.with_type(pa.large_list(_without_views(kind.value_field)))
    if pa.types.is_list(kind) or pa.types.is_fixed_size_list(kind):
        size = getattr(kind, "list_size", -1)
        return field.with_type(pa.list_(_without_views(kind.value_field), size))
    return field.with_type(next((new for old, new in _VIEWS.items() if kind == old), kind))


def with_labels(table: pa.Table, column: str, labels: Mapping[int, str]) -> pa.Table:
    """`table` with these `labels` in its rows. A nested `column` is named `outer.inner`."""
    if not labels:
        return table
    place, inner = _find(table.column_names, column)
    if names := declared_by("huggingface", table.schema, "info", "features", column, "names"):
        codes = {tidy_label(str(name)): str(code) for code, name in enumerate(names)}
        if unknown := set(labels.values()) - codes.keys():
            raise unfit(min(unknown), column, "the numbers of declared classes")
        labels = {row: codes[label] for row, label in labels.items()}
    cells = _replaced(table.column(place).combine_chunks(), inner, labels, column)
    return table.set_column(place, table.field(place), cells)


def rule_of(schema: pa.Schema, column: Column) -> Rule | None:
    """The labels that `with_labels` takes for this column."""
    if names := declared_by("huggingface", schema, "info", "features", column.name, "names"):
        escaped = (re.sub(r"[\^$\\.*+?()[\]{}|]", r"\\\g<0>", tidy_label(str(x))) for x in names)
        return "|".join(escaped), "is none of the classes that the file declares"
    kind = schema.field(column.name).type if column.name in schema.names else None
    return rule_for(getattr(kind, "value_type", kind))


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
    values, like = {}, [] if hasattr(kind, "value_type") else pa.types.is_boolean(kind) or None
    for label in set(labels.values()):
        try:
            values[label] = pa.scalar(typed(label, like)).cast(kind)
        except pa.ArrowException:
            raise unfit(label, column, kind) from None
    return pa.array([values[label].as_py() for label in labels.values()], kind)
