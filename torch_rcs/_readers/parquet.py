"""Parquet: columns of numbers, or one column of embeddings."""

from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import torch

from torch_rcs._checks import check_memory
from torch_rcs._readers.source import Options, Source, label_text
from torch_rcs._readers.table import Column, assemble

_BYTES_PER_VALUE = 24  # as stored, as a float, and once more among the samples


def read_parquet(path: Path, options: Options) -> Source:
    """Read a table whose rows are samples."""
    try:
        with path.open("rb") as stream, pq.ParquetFile(stream) as file:
            groups = [file.metadata.row_group(group) for group in range(file.num_row_groups)]
            values = sum(
                group.column(at).num_values for group in groups for at in range(group.num_columns)
            )
            way_out = "Save the numbers as .npy, which is read piece by piece."
            check_memory(f"reading {path}", values * _BYTES_PER_VALUE, torch.device("cpu"), way_out)
            table = file.read()
    except pa.ArrowException as error:
        reason = str(error).split(". ")[0]
        raise ValueError(f"{path} is damaged or is no Parquet file ({reason})") from None
    if not table.num_rows:
        raise ValueError(f"{path} has no rows")
    named = zip(table.column_names, table.columns, strict=True)
    columns = [_column(path, name, cells) for name, cells in named]
    return assemble(path, columns, options, [], lambda row: f"row {row}")


def _column(path: Path, name: str, cells: pa.ChunkedArray) -> Column:
    kind = cells.type
    if _is_number(kind):
        return Column(name, partial(_texts, cells), _floats(cells))
    if not isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        is_opaque = pa.types.is_nested(kind) or kind in (pa.binary(), pa.large_binary())
        return Column(name, list if is_opaque else partial(_texts, cells))
    if not _is_number(kind.value_type):
        return Column(name, list)
    lengths = pc.list_value_length(cells).fill_null(0).to_numpy()
    filled = lengths > 0
    width = lengths[filled.argmax()]
    if (odd := np.flatnonzero(filled & (lengths != width))).size:
        problem = (
            f"{path}, row {odd[0]}, column {name}: {lengths[odd[0]]} numbers where earlier rows "
            f"have {width}; pad them, or --ignore the column"
        )
        return Column(name, list, np.empty((len(cells), 0)), problem)
    flat = _floats(pc.list_flatten(cells))
    numbers = np.full((len(cells), max(width, 1)), np.nan, flat.dtype)
    numbers[filled] = flat.reshape(-1, numbers.shape[1])
    return Column(name, list, numbers if width else None)


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _floats(cells: pa.ChunkedArray) -> np.ndarray:
    narrow = cells.type in (pa.float16(), pa.float32())
    return cells.cast(pa.float32() if narrow else pa.float64(), safe=False).to_numpy()


def _texts(cells: pa.ChunkedArray) -> list[str]:
    cells = cells.cast(pa.string()) if pa.types.is_temporal(cells.type) else cells
    return [label_text(value) for value in cells.to_pylist()]
