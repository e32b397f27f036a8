"""What Arrow and Parquet data takes once it is unpacked. A dictionary can hide any size."""

from collections.abc import Iterator
from functools import partial
from itertools import accumulate, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from torch_rcs._storage.blocks import fits_host_memory

_ROUGH = 8  # times what a column stores, up to which its unpacked size is only estimated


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


def parquet_sizes(stream: Any) -> Iterator[float]:
    """The same for each row group of a file. Only columns that share values are looked into."""
    metadata = pq.read_metadata(stream)
    for group in range(metadata.num_row_groups):
        size = 0.0
        for at in range(metadata.num_columns):
            chunk = metadata.row_group(group).column(at)
            stored = max(8 * chunk.num_values, chunk.total_uncompressed_size)
            if "DELTA_BYTE_ARRAY" in chunk.encodings:  # each text borrows from the one before it
                parts = pq.ParquetFile(stream, metadata=metadata).reader.iter_batches(
                    256, [group], [at]
                )
                for total in accumulate(part.nbytes for part in parts):
                    if not fits_host_memory(stored := total):
                        break
            elif chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page:
                coded = [chunk.path_in_schema]
                file = pq.ParquetFile(
                    stream,
                    metadata=metadata,
                    read_dictionary=coded,
                    buffer_size=2**16,
                    pre_buffer=False,
                )
                read = partial(
                    file.reader.iter_batches,
                    row_groups=[group],
                    column_indices=[at],
                    use_threads=False,
                )
                # Even one row comes with the whole dictionary, whose longest entry gives a bound.
                entries = np.concatenate([[0], *(_entries(x[0]) for x in islice(read(1), 1))])
                is_safe = chunk.num_values * float(entries.max()) < _ROUGH * stored
                exact = (arrow_size(x[0]) for x in read(2**16))
                stored = max(stored, chunk.num_values * entries.mean() if is_safe else sum(exact))
            size += stored
        yield size


def _entries(array: Any) -> np.ndarray:
    """The sizes in the dictionary of a column's one leaf."""
    if isinstance(array.type, pa.BaseExtensionType):
        return _entries(array.storage)
    if pa.types.is_struct(array.type) or hasattr(array, "values"):
        return _entries(array.values if hasattr(array, "values") else array.field(0))
    return _lengths(array.dictionary) if pa.types.is_dictionary(array.type) else np.array([np.inf])
