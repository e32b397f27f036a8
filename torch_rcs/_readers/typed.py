"""The columns of an Arrow table as numbers, embeddings, pictures and texts."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_rcs._content.items import is_picture_file
from torch_rcs._readers.cells import Cells
from torch_rcs._readers.columns import Column
from torch_rcs._readers.source import label_text


def columns_of(
    path: Path, table: pa.Table, place_of: Callable[[int], str], typed: bool = True
) -> list[Column]:
    """A struct gives a column `outer.inner` for each field. Unless `typed`, text may be a slip."""
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    columns = []
    for name, cells in zip(table.column_names, table.columns, strict=True):
        columns.append(_column(path, name, cells, place_of))
        if not typed and cells.type == pa.string():
            parsed = Cells(cells.combine_chunks().fill_null(""))
            if parsed.are_numbers and (row := parsed.first_misfit(".")) is not None:
                columns[-1].numbers = parsed.numbers(".")
                columns[-1].problem = (
                    f"{path}, {place_of(row)}, column {name}: {parsed.texts()[row][:40]!r} is not "
                    "a number; correct or empty it, or --ignore the column"
                )
    return columns


def _column(
    path: Path, name: str, cells: pa.ChunkedArray, place_of: Callable[[int], str]
) -> Column:
    shape = getattr(cells.type, "shape", None)  # of a tensor
    if isinstance(cells.type, pa.BaseExtensionType):
        cells = pa.chunked_array([x.storage for x in cells.chunks], cells.type.storage_type)
    if _is_number(cells.type):
        return Column(name, partial(_texts, cells), _floats(cells))
    if cells.type in (pa.binary(), pa.large_binary(), pa.binary_view()):
        files = cells.to_pylist()
        is_picture = is_picture_file(next(filter(None, files), None))
        return Column(name, list, pictures=files if is_picture else None, unread=any(files))
    if not pa.types.is_nested(cells.type):
        return Column(name, partial(_texts, cells))
    inner = cells.type
    while _is_list(inner):
        inner = inner.value_type
    if not _is_number(inner) and not pa.types.is_boolean(inner):
        return _of_words(name, cells)
    lengths = pc.list_value_length(cells).fill_null(0).to_numpy()
    filled, sides = lengths > 0, list[int]()
    while _is_list(cells.type):
        inside = pc.list_value_length(cells).fill_null(0).to_numpy() if sides else lengths[filled]
        if not len(inside):
            return Column(name, list)
        if (odd := np.flatnonzero(inside != inside[0])).size:
            row = int(np.flatnonzero(filled)[odd[0] // math.prod(sides)])
            problem = (
                f"{path}, {place_of(row)}, column {name}: {inside[odd[0]]} numbers where earlier "
                f"rows have {inside[0]}; pad them, or --ignore the column"
            )
            return Column(name, list, np.empty((len(lengths), 0)), problem)
        sides.append(int(inside[0]))
        cells = pc.list_flatten(cells)
    flat = _floats(cells)
    numbers = np.full((len(lengths), math.prod(sides)), np.nan, flat.dtype)
    numbers[filled] = flat.reshape(-1, numbers.shape[1])
    return Column(name, list, numbers, shape=tuple(shape or sides))


def _of_words(name: str, cells: pa.ChunkedArray) -> Column:
    """Lists of tokens, or of a chat's messages, are prose. Anything else cannot be read."""

    def words(cell: Any) -> str:
        if isinstance(cell, dict):
            cell = next((cell[key] for key in ("content", "text", "value") if key in cell), None)
        if isinstance(cell, list):
            return " ".join(filter(None, map(words, cell)))
        return cell if isinstance(cell, str) else ""

    texts = [words(cell) for cell in cells.to_pylist()]
    return Column(name, texts.copy, is_list=True) if any(texts) else Column(name, list, unread=True)


def _is_list(kind: pa.DataType) -> bool:
    return pa.types.is_nested(kind) and hasattr(kind, "value_type") and not pa.types.is_map(kind)


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _floats(cells: pa.ChunkedArray) -> np.ndarray:
    narrow = cells.type in (pa.float16(), pa.float32())
    return cells.cast(pa.float32() if narrow else pa.float64(), safe=False).to_numpy()


def _texts(cells: pa.ChunkedArray) -> list[str]:
    cells = cells.cast(pa.string()) if pa.types.is_temporal(cells.type) else cells
    return [label_text(value) for value in cells.to_pylist()]
