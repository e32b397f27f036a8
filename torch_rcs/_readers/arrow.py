"""Parquet, Arrow and JSON files, alone or as shards of one table."""

from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import torch

from torch_rcs._checks import check_memory
from torch_rcs._readers.kinds import JSON, PARQUET, suffix_of
from torch_rcs._readers.records import read_records
from torch_rcs._readers.source import Options, Source, label_text, listed
from torch_rcs._readers.table import Column, assemble

_COPIES = 3  # of each value: as stored, as a float, and once more among the samples


def read_tables(path: Path, files: list[Path], options: Options) -> Source:
    """Read the `files` that make up `path` as one table whose rows are samples."""
    notes: list[str] = []
    tables: list[pa.Table] = []
    held = 0
    for file in files:
        is_text = suffix_of(file) in JSON
        tables.append(read_records(file, options.encoding, notes) if is_text else _load(file, held))
        held += tables[-1].nbytes
    if len(files) > 1:
        notes.append(f"Shards, in this order: {listed([file.name for file in files], 4)}.")
    try:
        table = pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise ValueError(f"the shards in {path} have different columns ({error})") from None
    if not table.num_rows:
        raise ValueError(f"{path} has no rows")
    named = zip(table.column_names, table.columns, strict=True)
    columns = [_column(path, name, cells) for name, cells in named]
    return assemble(path, columns, options, notes, lambda row: f"row {row}")


def _load(path: Path, held: int) -> pa.Table:
    """A Parquet or Arrow file, if it fits in memory beside `held` bytes of other shards."""

    def check(size: int) -> None:
        way_out = "Save the numbers as .npy, which is read piece by piece."
        check_memory(f"reading {path}", _COPIES * (held + size), torch.device("cpu"), way_out)

    is_parquet = suffix_of(path) in PARQUET
    try:
        with path.open("rb") as stream:
            if is_parquet:
                with pq.ParquetFile(stream) as file:
                    groups = [file.metadata.row_group(at) for at in range(file.num_row_groups)]
                    chunks = [
                        group.column(at) for group in groups for at in range(group.num_columns)
                    ]
                    check(sum(max(8 * x.num_values, x.total_uncompressed_size) for x in chunks))
                    return file.read()
            is_file = stream.read(6) == b"ARROW1"
            stream.seek(0)
            reader = (pa.ipc.open_file if is_file else pa.ipc.open_stream)(stream)
            batches, size = [], 0
            parts = map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
            for batch in parts:
                batches.append(batch)
                check(size := size + batch.nbytes)
            return pa.Table.from_batches(batches, reader.schema)
    except (pa.ArrowException, OSError) as error:
        reason, kind = str(error).split(". ")[0], "Parquet" if is_parquet else "Arrow"
        raise ValueError(f"{path} is damaged or is no {kind} file ({reason})") from None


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
