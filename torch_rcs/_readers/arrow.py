"""Parquet, Arrow and JSON files, alone or as shards of one table."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
import torch

from torch_rcs._checks import check_memory
from torch_rcs._kinds import ARROW, JSON, PARQUET, suffix_of, with_gzip
from torch_rcs._memory import fits_host_memory
from torch_rcs._readers.records import read_records, write_records
from torch_rcs._readers.source import Options, Source, Writer, listed
from torch_rcs._readers.table import assemble
from torch_rcs._readers.typed import columns_of

_COPIES = 3  # of each value: as stored, as a float, and once more among the samples
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_HELD_SHARDS = 2**28  # bytes of Parquet shards up to which every row has a say in the roles


def read_tables(path: Path, files: list[Path], options: Options) -> Source:
    """Read the `files` that make up `path` as one table whose rows are samples."""
    notes: list[str] = []
    tables: list[pa.Table] = []
    held = 0
    for file in files:
        is_text = suffix_of(file) in JSON
        table = read_records(file, options.encoding, notes) if is_text else _load(file, held)
        tables.append(table if is_text else with_partitions(table, file, path))
        held += tables[-1].get_total_buffer_size()
    if len(files) > 1:
        notes.append(f"Shards, in this order: {listed([file.name for file in files], 4)}.")
    table = joined_tables(path, tables)
    if not table.num_rows:
        raise ValueError(f"{path} has no rows")
    place_of = "row {}".format
    source = assemble(path, columns_of(path, table, place_of), options, notes, place_of)
    if (suffix := suffix_of(files[0])) not in JSON:
        source.writer = Writer((suffix, *PARQUET, *ARROW), partial(_write, table, files[0]))
    elif all(suffix_of(file) in JSON for file in files):
        writer = partial(write_records, files, options.encoding)
        source.writer = Writer(with_gzip(suffix, *JSON), writer)
    return source


def with_partitions(table: pa.Table, file: Path, folder: Path) -> pa.Table:
    """With a column for each `name=value` between `folder` and `file`, as Spark writes."""
    for part in file.relative_to(folder).parts[:-1]:
        name, equals, value = map(unquote, part.partition("="))
        if name and equals and name not in table.column_names:
            cell = pa.scalar(None if value == _NULL_PARTITION else value, pa.string())
            table = table.append_column(name, pa.repeat(cell, len(table)))
    return table


def joined_tables(path: Path, tables: list[pa.Table]) -> pa.Table:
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
    views = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    plain = [field.with_type(views.get(field.type, field.type)) for field in table.schema]
    part = table.cast(pa.schema(plain, table.schema.metadata)).take(pa.array(rows, pa.int64()))
    return part.cast(table.schema)


def is_large(files: list[Path]) -> bool:
    """Whether these Parquet files are better not held: many large ones, or one that cannot be."""
    size = 0
    for file in files:
        with naming_damage(file), file.open("rb") as stream:
            size += unpacked_size(pq.read_metadata(stream))
        if not fits_host_memory(_COPIES * size) or (len(files) > 1 and size > _HELD_SHARDS):
            return True
    return False


def unpacked_size(metadata: pq.FileMetaData) -> int:
    """Bytes, with every number as a double."""
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = (group.column(at) for group in groups for at in range(group.num_columns))
    return sum(max(8 * x.num_values, x.total_uncompressed_size) for x in chunks)


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        reason, kind = (
            str(error).split(". ")[0],
            "Parquet" if suffix_of(path) in PARQUET else "Arrow",
        )
        raise ValueError(f"{path} is damaged or is no {kind} file ({reason})") from None


def _write(table: pa.Table, like: Path, rows: Sequence[int], target: Path) -> None:
    part = take(table, rows)
    if suffix_of(target) in PARQUET:
        pq.write_table(part, target)
        return
    with like.open("rb") as file:
        is_stream = suffix_of(target) == suffix_of(like) and file.read(6) != b"ARROW1"
    with (pa.ipc.new_stream if is_stream else pa.ipc.new_file)(str(target), part.schema) as writer:
        writer.write_table(part)


def _load(path: Path, held: int) -> pa.Table:
    """A Parquet or Arrow file, if it fits in memory beside `held` bytes of other shards."""

    def check(size: int) -> None:
        way_out = "Save it as Parquet or .npy, which are read piece by piece."
        check_memory(f"reading {path}", _COPIES * (held + size), torch.device("cpu"), way_out)

    with naming_damage(path), path.open("rb") as stream:
        if suffix_of(path) in PARQUET:
            with pq.ParquetFile(stream) as file:
                check(unpacked_size(file.metadata))
                return file.read()
        is_file = stream.read(6) == b"ARROW1"
        stream.seek(0)
        reader = (pa.ipc.open_file if is_file else pa.ipc.open_stream)(stream)
        batches, size = [], 0
        parts = map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
        for batch in parts:
            batches.append(batch)
            check(size := size + batch.get_total_buffer_size())
        return pa.Table.from_batches(batches, reader.schema)
