"""Parquet, Arrow and JSON files, alone or as shards of one table that is held in memory."""

import csv
import io
import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.feather as feather
import pyarrow.parquet as pq

from torch_rcs._input.formats.arrow import parquet
from torch_rcs._input.formats.arrow.labels import with_labels
from torch_rcs._input.formats.arrow.rows import (
    INDEX,
    joined,
    keeps_index,
    naming_damage,
    own_columns,
    take,
    with_index,
    with_partitions,
)
from torch_rcs._input.formats.arrow.sizes import arrow_size
from torch_rcs._input.formats.input import Job, Table, Writer
from torch_rcs._input.formats.registry import ARROW, JSON, PARQUET, suffix_of, with_gzip
from torch_rcs._input.formats.relabel import Relabelled
from torch_rcs._input.formats.text.encoding import write
from torch_rcs._input.formats.text.records import read_records, spelled_numbers, write_records
from torch_rcs._storage.blocks import Sizes
from torch_rcs._storage.memory import check_host_memory, fits_host_memory

_COPIES = 3  # of each value: as stored, as a float, and once more among the samples


def read(job: Job) -> Table:
    """Parquet stays on disk if it is large, or if ranks share it."""
    path, files, encoding = job.path, job.files, job.options.encoding
    sizes = {file: parquet.group_sizes(file) for file in files if suffix_of(file) in PARQUET}
    held = sum(map(sum, sizes.values()))
    is_large = not fits_host_memory(_COPIES * held) or (len(files) > 1 and held > Sizes.HELD)
    if len(sizes) == len(files) and (is_large or job.peers.size > 1):
        return parquet.read_in_pieces(job, sizes)
    _check(path, held)
    tables, notes = [], list[str]()
    for file in files:
        if suffix_of(file) in JSON:
            tables.append(read_records(file, encoding, notes))
            continue
        with naming_damage(file), file.open("rb") as stream:
            table, size = (pq.ParquetFile(stream).read(), 0) if file in sizes else _load(file, held)
        tables.append(with_partitions(table, file, path))
        held += size
    tables = list(map(with_index, tables)) if keeps_index([x.schema for x in tables]) else tables
    if not (table := joined(path, tables)).num_rows:
        raise ValueError(f"{path} has no rows")
    columns, writer = own_columns(table), None
    if (suffix := suffix_of(files[0])) not in JSON:
        writer = Writer((suffix, *PARQUET, *ARROW), partial(_write, table, files[0]))
    elif all(suffix_of(file) in JSON for file in files):
        writer = Writer(with_gzip(suffix, *JSON), partial(write_records, files, encoding))
        for column in (column for column in columns if column.kind == "text"):
            column.unquote = lambda texts=column.texts: spelled_numbers(texts())  # type: ignore[misc]
    return Table(columns, writer, notes, counts=[len(each) for each in tables])


def _check(path: Path, size: float) -> None:
    way_out = "Save it as Parquet or .npy, which are read piece by piece."
    check_host_memory(f"reading {path}", _COPIES * size, way_out)


def _load(path: Path, held: float) -> tuple[pa.Table, float]:
    """An Arrow file and its size, if it fits in memory beside `held` bytes of other shards."""
    with path.open("rb") as stream:
        magic = stream.read(6)
        stream.seek(0)
        if magic.startswith(b"FEA1"):  # which has no compression
            reader = parts = feather.read_table(stream).to_reader()
        elif magic == b"ARROW1":
            reader = pa.ipc.open_file(stream)
            parts = map(reader.get_batch, range(reader.num_record_batches))
        else:
            reader = parts = pa.ipc.open_stream(stream)
        batches, size = [], 0.0
        for batch in parts:
            batches.append(batch)
            _check(path, held + (size := size + sum(map(arrow_size, batch.columns))))
        return pa.Table.from_batches(batches, reader.schema), size


def _write(table: pa.Table, like: Path, rows: Sequence[int], target: Path, new: Relabelled) -> None:
    part = take(with_labels(table, new.column, new.labels), rows)
    if suffix_of(target) in PARQUET:
        pq.write_table(part, target)
        return
    with like.open("rb") as file:
        is_stream = suffix_of(target) == suffix_of(like) and file.read(4) not in (b"ARRO", b"FEA1")
    with (pa.ipc.new_stream if is_stream else pa.ipc.new_file)(str(target), part.schema) as writer:
        writer.write_table(part)


def write_frame(frame: Any, rows: Sequence[int], target: Path, new: Relabelled) -> None:
    """Rows of a table in memory, in the format that the name of the `target` asks for."""
    table = frame.with_format("arrow")[:] if hasattr(frame, "with_format") else pa.table(frame)
    part = take(with_labels(with_index(table), new.column, new.labels), rows)
    if (suffix := suffix_of(target)) in (*PARQUET, *ARROW):
        (pq.write_table if suffix in PARQUET else feather.write_feather)(part, target)
        return
    names, out = [name for name in part.column_names if name != INDEX], io.StringIO()
    records = part.select(names).to_pylist()
    if suffix in JSON:
        out.writelines(json.dumps(x, ensure_ascii=False, default=str) + "\n" for x in records)
    else:
        csv.writer(out, lineterminator="\n").writerows([names, *map(dict.values, records)])
    write(target, [out.getvalue()], "utf-8")
