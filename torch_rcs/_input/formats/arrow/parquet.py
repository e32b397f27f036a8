"""Parquet that is too large to hold, or is shared out among ranks: read a piece at a time."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from torch_rcs._input.columns.arrow import columns_of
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
from torch_rcs._input.formats.arrow.sizes import parquet_sizes
from torch_rcs._input.formats.input import Job, Table, Writer
from torch_rcs._input.formats.registry import PARQUET
from torch_rcs._input.formats.relabel import Relabelled
from torch_rcs._messages.words import listed
from torch_rcs._storage.blocks import Sizes, blocks
from torch_rcs._storage.memory import check_host_memory

_MOST_ROWS = 2**16  # that are read at a time
_REPEATED = 1000  # times its file's size, beyond which a row group must fit in memory


def group_sizes(file: Path) -> list[float]:
    """The bytes of each row group, unpacked."""
    with naming_damage(file), file.open("rb") as stream:
        return list(parquet_sizes(stream))


def read_in_pieces(job: Job, sizes: dict[Path, list[float]]) -> Table:
    """A sample of the rows, and the means to read all."""
    for file, groups in sizes.items():
        if (size := max(groups, default=0)) > _REPEATED * file.stat().st_size:
            check_host_memory(f"a row group of {file}", size, "Shorten its repeated cells.")
    headers = []  # each file's columns without rows, and its length
    for file in job.files:
        with naming_damage(file), file.open("rb") as stream:
            reader = pq.ParquetFile(stream)
        if rows := reader.metadata.num_rows:  # an empty one has types at random
            header = pa.Table.from_batches([], reader.schema_arrow)
            headers.append((file, with_partitions(header, file, job.path), rows))
    is_indexed = keeps_index([header.schema for _, header, _ in headers])
    read = partial(_pieces, job.path, sizes, is_indexed)
    if not (tables := job.sample(lambda file: next(read(file, Sizes.HEAD), None))):
        raise ValueError(f"{job.path} has no rows")
    known, kinds = {name for table in tables for name in table.column_names} | {INDEX}, {}
    for file, header, rows in headers:  # a later shard may need a wider type
        header = with_index(header, range(0), rows) if is_indexed else header
        if more := [name for name in header.column_names if name not in known]:
            raise ValueError(f"{file} has other columns than the other shards: {listed(more)}")
        kinds[str(list(header.schema))] = header
    sample = joined(job.path, [*tables, *kinds.values()])

    def conformed(file: Path) -> Iterator[pa.Table]:
        return (_conformed(file, table, sample.schema) for table in read(file, _MOST_ROWS))

    def taken(rising: np.ndarray, new: Relabelled) -> Iterator[pa.Table]:
        start = 0
        for table in (table for file in job.files for table in conformed(file)):
            low, high = rising.searchsorted([start, start + len(table)])
            if high > low:
                rows = rising[low:high]
                changed = np.flatnonzero(np.isin(rows, list(new.labels))).tolist()
                labels = {at: new.labels[rows[at]] for at in changed}
                yield with_labels(take(table, rows - start), new.column, labels)
            start += len(table)

    writer = Writer(PARQUET, partial(_write, taken, sample.schema))
    return Table(
        own_columns(sample),
        writer,
        pieces=lambda file: ((len(x), columns_of(x)) for x in conformed(file)),
    )


def _pieces(
    path: Path, sizes: dict[Path, list[float]], is_indexed: bool, file: Path, most: int
) -> Iterator[pa.Table]:
    with naming_damage(file), file.open("rb") as stream:
        reader, stop = pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False), 0
        for group, size in enumerate(sizes[file]):  # or the reader holds on to earlier ones
            height = int(Sizes.PIECE * reader.metadata.row_group(group).num_rows / max(1, size))
            for batch in reader.iter_batches(min(most, max(1, height)), [group], use_threads=False):
                table, rows = pa.Table.from_batches([batch]), range(stop, stop := stop + len(batch))
                table = with_index(table, rows, reader.metadata.num_rows) if is_indexed else table
                yield with_partitions(table, file, path)


def _conformed(file: Path, table: pa.Table, schema: pa.Schema) -> pa.Table:
    """With the sample's columns, in its order and of its types."""
    if table.schema == schema:
        return table
    try:
        return joined(file.parent, [pa.Table.from_batches([], schema), table]).cast(schema)
    except pa.ArrowException as error:
        raise ValueError(f"{file} does not fit the types of the other shards ({error})") from None


def _write(
    taken: Callable, schema: pa.Schema, rows: Sequence[int], target: Path, new: Relabelled
) -> None:
    """In one pass; rows that are not in the input's order go by way of a temporary file."""
    order = np.argsort(rows)
    parts = taken(np.asarray(rows, np.int64)[order], new)
    with pq.ParquetWriter(target, schema) as writer:
        if (np.diff(order) > 0).all():
            for part in parts:
                writer.write_table(part)
            return
        with tempfile.TemporaryFile() as file:
            with pa.ipc.new_stream(file, schema) as spool:
                for part in parts:
                    spool.write_table(part)
            for ranks in blocks(len(rows), Sizes.IN_MEMORY * len(rows) // file.tell()):
                file.seek(0)
                wanted, found, start = (order >= ranks.start) & (order < ranks.stop), [], 0
                for batch in pa.ipc.open_stream(file):
                    here = np.flatnonzero(wanted[start : (start := start + len(batch))])
                    found.append(take(pa.Table.from_batches([batch]), here))
                writer.write_table(take(pa.concat_tables(found), order[wanted].argsort()))
