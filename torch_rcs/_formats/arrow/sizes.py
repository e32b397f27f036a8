"""What Arrow and Parquet data takes once it is unpacked. A dictionary can hide any size."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

_SMALL = 2**24  # bytes of a column's row group, below which a bound will do for its size


def arrow_size(array: Any) -> float:
    """Bytes, with every shared value spelled out and every number as a double."""
    kind, rows = array.type, len(array)
    if isinstance(kind, pa.BaseExtensionType):
        return arrow_size(array.storage)
    if pa.types.is_dictionary(kind):
        sizes = _lengths(array.dictionary)[array.indices.drop_null().to_numpy()]
        return 8 * rows + int(sizes.sum())
    if pa.types.is_struct(kind):
        return sum(map(arrow_size, array.flatten()))
    if hasattr(array, "values"):  # lists, views of lists, and runs
        is_list = not (pa.types.is_run_end_encoded(kind) or pa.types.is_map(kind))
        count = (pc.sum(pc.list_value_length(array)).as_py() or 0) if is_list else rows
        return 8 * rows + count * arrow_size(array.values) / max(1, len(array.values))
    is_view = kind in (pa.string_view(), pa.binary_view())
    return 8 * rows + int(_lengths(array).sum()) if is_view else max(8 * rows, array.nbytes)


def _lengths(array: Any) -> np.ndarray:
    if array.type in (pa.string_view(), pa.binary_view()):
        return np.frombuffer(array.buffers()[1], np.uint32)[4 * array.offset :: 4][: len(array)]
    if "string" in str(array.type) or "binary" in str(array.type):
        return pc.binary_length(array).fill_null(0).to_numpy()
    return np.full(len(array), arrow_size(array) // max(1, len(array)))


def parquet_sizes(stream: Any) -> Iterator[float]:
    """The same for each row group of a file. Only dictionaries and their codes are read."""
    metadata = pq.read_metadata(stream)
    for group in range(metadata.num_row_groups):
        size = 0.0
        for at, chunk in enumerate(
            map(metadata.row_group(group).column, range(metadata.num_columns))
        ):
            size += max(8 * chunk.num_values, chunk.total_uncompressed_size)
            if chunk.physical_type != "BYTE_ARRAY" or not chunk.has_dictionary_page:
                continue
            file = pq.ParquetFile(
                stream, metadata=metadata, read_dictionary=[chunk.path_in_schema], buffer_size=2**16
            )
            read = partial(file.reader.iter_batches, row_groups=[group], column_indices=[at])
            # Even one row comes with the whole dictionary, whose longest entry gives a bound.
            bound = chunk.num_values * sum(_longest(x[0]) for x in islice(read(1), 1))
            size += (
                bound
                if bound < _SMALL
                else sum(arrow_size(x[0]) for x in read(2**16)) - chunk.total_uncompressed_size
            )
        yield size


def _longest(array: Any) -> float:
    if pa.types.is_dictionary(array.type):
        return float(_lengths(array.dictionary).max(initial=0))
    return (
        _longest(array.values)
        if hasattr(array, "values")
        else _longest(array.field(0))
        if pa.types.is_struct(array.type)
        else math.inf
    )
