"""Parquet, Arrow and JSON files: held in memory or, if Parquet is large, read a piece at a time."""

import csv
import io
import json
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.feather as feather
import pyarrow.parquet as pq

from torch_rcs._input.columns.arrow import columns_of
from torch_rcs._input.formats.arrow import edit
from torch_rcs._input.formats.input import Job, Relabelled, Table, Writer
from torch_rcs._input.formats.registry import ARROW, JSON, PARQUET, suffix_of, with_gzip
from torch_rcs._input.formats.text.encoding import write
from torch_rcs._input.formats.text.records import read_records, spelled_numbers, write_records
from torch_rcs._messages.words import listed
from torch_rcs._storage.blocks import Sizes, batches, check_host_memory

_opened = partial(pq.ParquetFile, page_checksum_verification=True)
_COPIES = 3  # of each value: as stored, as a float, and once more among the samples
_MOST_ROWS = 2**16  # that are read at a time
_REPEATED = 1000  # times its file's size, beyond which a row group must fit in memory
_PROBES, _BUFFER = 16, 2**20  # rows in each of two samples; bytes read at a time


def read(job: Job) -> Table:
    """Parquet stays on disk if it is large, or if ranks share it."""
    path, files, encoding = job.path, job.files, job.options.encoding
    sizes = {file: group_sizes(file) for file in files if suffix_of(file) in PARQUET}
    held = sum(map(sum, sizes.values()))
    is_large = _COPIES * held > Sizes.MEMORY or (len(files) > 1 and held > Sizes.HELD)
    if len(sizes) == len(files) and (is_large or job.peers.size > 1):
        return read_in_pieces(job, sizes)
    _check(path, held)
    tables, notes = [], list[str]()
    for file in files:
        if suffix_of(file) in JSON:
            tables.append(read_records(file, encoding, notes))
            continue
        with edit.naming_damage(file), file.open("rb") as stream:
            table, size = (_opened(stream).read(), 0) if file in sizes else _load(file, held)
        tables.append(edit.with_partitions(table, file, path))
        held += size
    tables = (
        list(map(edit.with_index, tables))
        if edit.keeps_index([x.schema for x in tables])
        else tables
    )
    if not (table := edit.joined(path, tables)).num_rows:
        raise ValueError(f"{path} has no rows")
    columns, writer, schema = edit.own_columns(table), None, pa.schema([])
    if (suffix := suffix_of(files[0])) not in JSON:
        schema = table.schema
        writer = Writer((suffix, *PARQUET, *ARROW), partial(_write, table, files[0]))
    elif all(suffix_of(file) in JSON for file in files):
        writer = Writer(with_gzip(suffix, *JSON), partial(write_records, files, encoding))
        for column in (column for column in columns if column.kind == "text"):
            column.unquote = lambda texts=column.texts: spelled_numbers(texts())  # type: ignore[misc]
    counts = [len(each) for each in tables]
    return Table(columns, writer, notes, counts=counts, rule_of=partial(edit.rule_of, schema))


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
        read, size = [], 0.0
        for batch in parts:
            read.append(batch)
            _check(path, held + (size := size + sum(map(arrow_size, batch.columns))))
        return pa.Table.from_batches(read, reader.schema), size


def _write(table: pa.Table, like: Path, rows: Sequence[int], target: Path, new: Relabelled) -> None:
    part = edit.take(edit.with_labels(table, new.column, new.labels), rows)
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
    part = edit.take(edit.with_labels(edit.with_index(table), new.column, new.labels), rows)
    if (suffix := suffix_of(target)) in (*PARQUET, *ARROW):
        (pq.write_table if suffix in PARQUET else feather.write_feather)(part, target)
        return
    names, out = [name for name in part.column_names if name != edit.INDEX], io.StringIO()
    records = part.select(names).to_pylist()
    if suffix in JSON:
        out.writelines(json.dumps(x, ensure_ascii=False, default=str) + "\n" for x in records)
    else:
        csv.writer(out, lineterminator="\n").writerows([names, *map(dict.values, records)])
    write(target, [out.getvalue()], "utf-8")


def group_sizes(file: Path) -> list[float]:
    """The bytes of each row group, unpacked. Its first rows show how much it stores only once."""
    sizes = []
    with edit.naming_damage(file), file.open("rb") as stream:
        reader = pq.ParquetFile(stream, buffer_size=_BUFFER, pre_buffer=False)
        for at in range(reader.num_row_groups):
            group, heads = reader.metadata.row_group(at), reader.iter_batches(_PROBES, [at])
            chunks = map(group.column, range(group.num_columns))
            stored = sum(max(8 * x.num_values, x.total_uncompressed_size) for x in chunks)
            each = (sum(map(arrow_size, head.columns)) / len(head) for head in heads)
            sizes.append(max(stored, min(islice(each, 2), default=0) * group.num_rows))
    return sizes


def read_in_pieces(job: Job, sizes: dict[Path, list[float]]) -> Table:
    """A sample of the rows, and the means to read all."""
    for file, groups in sizes.items():
        if (size := max(groups, default=0)) > _REPEATED * file.stat().st_size:
            check_host_memory(f"a row group of {file}", size, "Shorten its repeated cells.")
    headers = []  # each file's columns without rows, and its length
    for file in job.files:
        with edit.naming_damage(file), file.open("rb") as stream:
            reader = pq.ParquetFile(stream)
        if rows := reader.metadata.num_rows:  # an empty one has types at random
            header = pa.Table.from_batches([], reader.schema_arrow)
            headers.append((file, edit.with_partitions(header, file, job.path), rows))
    is_indexed = edit.keeps_index([header.schema for _, header, _ in headers])
    read = partial(_pieces, job.path, sizes, is_indexed)
    if not (tables := job.sample(lambda file: next(read(file, Sizes.HEAD), None))):
        raise ValueError(f"{job.path} has no rows")
    known, kinds = {name for table in tables for name in table.column_names} | {edit.INDEX}, {}
    for file, header, rows in headers:  # a later shard may need a wider type
        header = edit.with_index(header, range(0), rows) if is_indexed else header
        if more := [name for name in header.column_names if name not in known]:
            raise ValueError(f"{file} has other columns than the other shards: {listed(more)}")
        kinds[str(list(header.schema))] = header
    sample = edit.joined(job.path, [*tables, *kinds.values()])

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
                yield edit.with_labels(edit.take(table, rows - start), new.column, labels)
            start += len(table)

    height = 1 + int(Sizes.HELD * sum(x[2] for x in headers) / sum(map(sum, sizes.values())))
    writer = Writer(PARQUET, partial(_write_pieces, taken, sample.schema, height))
    return Table(
        edit.own_columns(sample),
        writer,
        pieces=lambda file: ((len(x), columns_of(x)) for x in conformed(file)),
        rule_of=partial(edit.rule_of, sample.schema),
    )


def _pieces(
    path: Path, sizes: dict[Path, list[float]], is_indexed: bool, file: Path, most: int
) -> Iterator[pa.Table]:
    with edit.naming_damage(file), file.open("rb") as stream:
        reader, stop = _opened(stream, buffer_size=_BUFFER, pre_buffer=False), 0
        for group, size in enumerate(sizes[file]):  # or the reader holds on to earlier ones
            height = int(Sizes.PIECE * reader.metadata.row_group(group).num_rows / max(1, size))
            for batch in reader.iter_batches(min(most, max(1, height)), [group], use_threads=False):
                table, rows = pa.Table.from_batches([batch]), range(stop, stop := stop + len(batch))
                table = (
                    edit.with_index(table, rows, reader.metadata.num_rows) if is_indexed else table
                )
                yield edit.with_partitions(table, file, path)


def _conformed(file: Path, table: pa.Table, schema: pa.Schema) -> pa.Table:
    """With the sample's columns, in its order and of its types."""
    if table.schema == schema:
        return table
    try:
        return edit.joined(file.parent, [pa.Table.from_batches([], schema), table]).cast(schema)
    except pa.ArrowException as error:
        raise ValueError(f"{file} does not fit the types of the other shards ({error})") from None


def _write_pieces(
    taken: Callable, schema: Any, height: int, rows: Sequence[int], target: Path, new: Relabelled
) -> None:
    """In one pass; rows that are not in the input's order take one for each `height` of them."""
    wanted = np.asarray(rows, np.int64)
    parts = (
        edit.take(pa.concat_tables(taken(np.sort(some), new)), some.argsort().argsort())
        for some in batches(wanted, height)
    )
    with pq.ParquetWriter(target, schema) as writer:
        for part in taken(wanted, new) if (np.diff(wanted) > 0).all() else parts:
            writer.write_table(part)


def arrow_size(array: Any) -> float:
    """Bytes, with every shared value spelled out and every number as a double."""
    kind, rows = array.type, len(array)
    if isinstance(kind, pa.BaseExtensionType):
        return arrow_size(array.storage)
    if pa.types.is_dictionary(kind):
        sizes = _lengths(array.dictionary)[array.indices.drop_null().to_numpy()]
        return 8 * rows + int(sizes.sum(dtype=np.int64))
    if pa.types.is_struct(kind):
        return sum(map(arrow_size, array.flatten()))
    if hasattr(array, "values"):  # lists, views of lists, and runs
        is_list = not (pa.types.is_run_end_encoded(kind) or pa.types.is_map(kind))
        count = (pc.sum(pc.list_value_length(array)).as_py() or 0) if is_list else rows
        return 8 * rows + count * arrow_size(array.values) / max(1, len(array.values))
    is_view = kind in (pa.string_view(), pa.binary_view())
    return 8 * rows + int(_lengths(array).sum(0, "i8")) if is_view else max(8 * rows, array.nbytes)


def _lengths(array: Any) -> np.ndarray:
    if array.type in (pa.string_view(), pa.binary_view()):
        return np.frombuffer(array.buffers()[1], np.uint32)[4 * array.offset :: 4][: len(array)]
    if "string" in str(array.type) or "binary" in str(array.type):
        return pc.binary_length(array).fill_null(0).to_numpy()
    return np.full(len(array), arrow_size(array) // max(1, len(array)))
