"""Parquet that is too large to hold, or is shared out among ranks: unpacked to a temporary file.

The columns get their roles, levels and scales from a sample of the rows.
"""

import dataclasses
import itertools
import pickle
import tempfile
import weakref
from array import array
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from torch_rcs._curation.inputs.batches import Batch
from torch_rcs._curation.inputs.streams import Spool
from torch_rcs._kinds import PARQUET
from torch_rcs._peers import Peers
from torch_rcs._progress import progress_bar
from torch_rcs._readers.arrow import (
    joined_tables,
    naming_damage,
    take,
    unpacked_size,
    with_partitions,
)
from torch_rcs._readers.features import Roles
from torch_rcs._readers.source import Options, Source, Writer, counted, listed
from torch_rcs._readers.table import assemble
from torch_rcs._readers.typed import columns_of

_PIECE = 2**24  # bytes, unpacked, that are read at a time
_MOST_ROWS = 2**16  # and rows
_SAMPLED = (8, 2500)  # shards, and rows of each, that decide what the columns are
_REORDERED = 2**27  # bytes of picks that are put in order at a time
_INDEX = "__index_level_"  # pandas stores an index only for the shards in which it is not a range


def read_parquet_shards(path: Path, files: list[Path], options: Options, peers: Peers) -> Source:
    """This rank's share of the files."""
    spread = dict.fromkeys(files[:: -(-len(files) // _SAMPLED[0])] + files)  # some may be empty
    heads = (next(_pieces(path, file, _SAMPLED[1]), None) for file in spread)
    tables = list(itertools.islice(filter(None, heads), _SAMPLED[0]))
    if not tables:
        raise ValueError(f"{path} has no rows")
    sample = joined_tables(path, tables + _headers(path, files, tables))
    place_of = "sampled row {}".format
    notes = [f"Shards, in this order: {listed([x.name for x in files], 4)}."][: len(files) - 1]
    notes.append(f"The columns were judged on {counted(len(sample), 'row')}.")
    columns = columns_of(path, sample, place_of)
    source = assemble(path, columns, options, notes, place_of, is_sample=True)
    sizes = np.array([file.stat().st_size for file in files])
    owners = (sizes.cumsum() - sizes / 2) * peers.size // sizes.sum()
    own = [file for file, owner in zip(files, owners, strict=True) if owner == peers.rank]
    source = _filled(path, source, own, sample.schema)
    source.writer = Writer(PARQUET, partial(_write, path, files, sample.schema))
    return source


def _headers(path: Path, files: list[Path], sampled: list[pa.Table]) -> list[pa.Table]:
    """A table without rows for each schema, as a later shard may need a wider type."""
    known = {name for table in sampled for name in table.column_names}
    headers: dict[str, pa.Table] = {}
    for file in files:
        with naming_damage(file), file.open("rb") as stream:
            reader = pq.ParquetFile(stream)
        if not reader.metadata.num_rows:  # its types are anyone's guess
            continue
        header = with_partitions(pa.Table.from_batches([], reader.schema_arrow), file, path)
        if more := [x for x in header.column_names if x not in known and not x.startswith(_INDEX)]:
            raise ValueError(f"{file} has other columns than the other shards: {listed(more)}")
        headers.setdefault(str(list(header.schema)), header)
    return list(headers.values())


def _filled(path: Path, sample: Source, files: list[Path], schema: pa.Schema) -> Source:
    """A source like `sample`, with all the rows of the `files`."""
    roles: Roles = sample.roles
    numbers, cells, labels, names, known = Spool(), _Cells(), [], [], dict[str, str]()
    with progress_bar("Reading shards") as advance:
        for done, file in enumerate(files, 1):
            start = 0
            for table in _pieces(path, file):

                def place_of(row: int, start: int = start) -> str:
                    return f"row {start + row}"

                columns = columns_of(file, _conformed(file, table, schema), place_of)
                samples, their_labels, their_names = roles.read(
                    path, file, columns, len(table), sample, place_of
                )
                if sample.holds == "numbers":
                    numbers.add(Batch(samples, None))
                else:
                    cells.extend(samples or [None] * len(table))  # no picture in this piece
                labels += [known.setdefault(label, label) for label in their_labels]
                names += their_names
                start += len(table)
            advance(done / len(files))
    held: Any = numbers.held().rows if numbers.count else sample.samples[:0]
    return dataclasses.replace(
        sample,
        samples=held if sample.holds == "numbers" else cells,
        labels=None if sample.labels is None else labels,
        names=None if sample.names is None else names,
        texts=cells if sample.holds == "texts" else None,
    )


def _pieces(path: Path, file: Path, most: int = _MOST_ROWS) -> Iterator[pa.Table]:
    with naming_damage(file), file.open("rb") as stream:
        reader = pq.ParquetFile(stream, buffer_size=_PIECE // 16, pre_buffer=False)
        rows = _PIECE * reader.metadata.num_rows // max(1, unpacked_size(reader.metadata))
        for group in range(reader.num_row_groups):  # or the reader holds on to earlier ones
            for batch in reader.iter_batches(min(most, max(1, rows)), [group], use_threads=False):
                yield with_partitions(pa.Table.from_batches([batch]), file, path)


def _conformed(file: Path, table: pa.Table, schema: pa.Schema) -> pa.Table:
    """With the sample's columns, in its order and of its types."""
    if table.schema == schema:
        return table
    try:
        return joined_tables(file.parent, [pa.Table.from_batches([], schema), table]).cast(schema)
    except pa.ArrowException as error:
        raise ValueError(f"{file} does not fit the types of the other shards ({error})") from None


class _Cells(Sequence[Any]):
    """Texts, or the bytes or paths of pictures, in a temporary file of our own."""

    def __init__(self) -> None:
        self._file, self._starts = tempfile.TemporaryFile(), array("q", [0])  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def extend(self, cells: Sequence[Any]) -> None:
        for cell in cells:
            self._starts.append(self._starts[-1] + self._file.write(pickle.dumps(cell)))

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return [self[index] for index in range(len(self))[key]]
        index = range(len(self))[key]
        self._file.seek(self._starts[index])
        return pickle.loads(self._file.read(self._starts[index + 1] - self._starts[index]))


def _write(
    path: Path, files: list[Path], schema: pa.Schema, rows: Sequence[int], target: Path
) -> None:
    """In one pass; rows that are not in the input's order go by way of a temporary file."""
    order = np.argsort(rows)
    parts = _taken(path, files, schema, np.asarray(rows, np.int64)[order])
    with pq.ParquetWriter(target, schema) as writer:
        if (np.diff(order) > 0).all():
            for part in parts:
                writer.write_table(part)
            return
        with tempfile.TemporaryFile() as file:
            with pa.ipc.new_stream(file, schema) as spool:
                for part in parts:
                    spool.write_table(part)
            height = max(1, _REORDERED * len(rows) // file.tell())
            for first in range(0, len(rows), height):
                file.seek(0)
                wanted, found, start = (order >= first) & (order < first + height), [], 0
                for batch in pa.ipc.open_stream(file):
                    here = np.flatnonzero(wanted[start : (start := start + len(batch))])
                    found.append(take(pa.Table.from_batches([batch]), here))
                writer.write_table(take(pa.concat_tables(found), order[wanted].argsort()))


def _taken(
    path: Path, files: list[Path], schema: pa.Schema, rising: np.ndarray
) -> Iterator[pa.Table]:
    start = 0
    for file in files:
        for table in _pieces(path, file):
            low, high = rising.searchsorted([start, start + len(table)])
            if high > low:
                yield take(_conformed(file, table, schema), rising[low:high] - start)
            start += len(table)
