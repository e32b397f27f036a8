"""Data in memory, read as the file that held it would be: a table, named arrays or pictures."""

import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_rcs._input.columns.column import Column, label_text
from torch_rcs._input.columns.objects import cells_of, columns_in, number_labels, on_host
from torch_rcs._input.containers.batches import is_stream
from torch_rcs._input.containers.frames import Columns, Field, Frame, is_frame
from torch_rcs._input.containers.streams import are_beside
from torch_rcs._input.content.items import item_of, kind_of
from torch_rcs._input.formats.arrays.files import of_arrays
from torch_rcs._input.formats.input import Input, Job, Options, Relabelled, Table, Writer
from torch_rcs._input.formats.pictures import folder
from torch_rcs._input.formats.registry import ARROW, PARQUET, with_gzip
from torch_rcs._messages.words import require


def named(data: Any, options: Options) -> tuple[Any, Options]:
    """Bare samples and their labels under the names that a file would give them.

    Then both are written back together. Paths, frames and pictures are returned as they are.
    """
    if isinstance(data, str | os.PathLike):
        return Path(data), options
    if isinstance(data, Mapping):
        are_arrays = any(getattr(values, "ndim", 0) > 1 for values in data.values())
        return dict(data) if are_arrays else Columns(data), options
    if hasattr(data, "tocsr") or (is_frame(data) and not hasattr(data, "dtype")):
        return data, options
    if is_stream(data) or not hasattr(data, "__len__") or not len(data):
        raise ValueError(
            "data must be a path, a frame, an array, or a list or Dataset with samples in it, got "
            f"{data!r:.60}; for a DataLoader, pass its dataset"
        )
    data, labels, rows = cells_of(data), options.labels, range(len(data))
    if isinstance(first := data[0], tuple) and not isinstance(first[0], numbers.Number):
        if labels is None and not options.no_labels and len(first) > 1:
            options = replace(options, labels=(labels := [data[at][1] for at in rows]))
        data = Field(data, 0)
    if isinstance(item_of(data, 0), Mapping):
        return Columns.of_rows([data[at] for at in rows]), options
    if (kind := kind_of(data)) == "files" or hasattr(data[0], "getbands"):
        return data, options
    if kind == "text":
        data = Columns(text=[item_of(data, at) for at in rows])
    elif isinstance(data, torch.Tensor):
        data = {"samples": data.detach().to_dense()}
    else:
        is_array = isinstance(data, np.ndarray) and data.dtype != object
        data = {"samples": data if is_array else _stacked([data[at] for at in rows])}
    if not are_beside(labels):
        return data, options
    distinct, codes = number_labels(labels, len(rows))
    values = np.array(
        distinct if len(set(map(type, distinct))) == 1 else [*map(label_text, distinct)]
    )
    data[name := "label" if kind == "text" else "labels"] = values[codes.numpy()]
    return data, replace(options, labels=name)


def _stacked(items: list[Any]) -> np.ndarray:
    arrays = list(map(on_host, items))
    if odd := [at for at, array in enumerate(arrays) if array.shape != arrays[0].shape]:
        raise ValueError(
            f"samples must share one shape: sample 0 has {arrays[0].shape} and sample {odd[0]} has "
            f"{arrays[odd[0]].shape}; pass pictures of several sizes as files or PIL images"
        )
    return np.stack(arrays)


def read(job: Job, data: Any) -> Table | Input:
    """What `named` has returned."""
    if is_frame(data):
        if not len(next(iter(data.values()), ()) if isinstance(data, Columns) else data):
            raise ValueError("the data has no rows")
        suffixes = (*PARQUET, *ARROW, *with_gzip(".csv", ".jsonl"))
        return Table(columns_of_frame(data), Writer(suffixes, lambda *how: _write(data, *how)))
    if isinstance(data, dict):
        arrays = {str(k): x if torch.is_tensor(x) else np.asanyarray(x) for k, x in data.items()}
        return of_arrays(job, arrays, [])
    if hasattr(data, "tocsr"):
        from torch_rcs._input.formats.arrays.sparse import of_sparse

        return of_sparse(data, job.options)
    if not all(isinstance(data[at], str | os.PathLike) for at in range(len(data))):
        return Input(data, "image", holds="files")
    files = [Path(os.path.abspath(data[at])) for at in range(len(data))]
    common = Path(os.path.commonpath([file.parent for file in files]))
    return folder.read(job._replace(path=common, files=files))


def columns_of_frame(data: Any) -> list[Column]:
    """With a pandas index that does more than count the rows, as Parquet would hold it."""
    if isinstance(data, Columns) and len(sizes := {len(cells) for cells in data.values()}) > 1:
        raise ValueError(f"the columns of the data differ in length: {sorted(sizes)}")
    columns, index = Frame(data).columns, data.index if hasattr(data, "iloc") else None
    if index is not None and (any(index.names) or list(index) != list(range(len(index)))):
        for level, name in enumerate(index.names):
            cells = index.get_level_values(level).to_numpy()
            columns += columns_in(str(name or f"__index_level_{level}__"), cells)
            columns[-1].declared = "name"
    return columns


def _write(data: Any, rows: Sequence[int], target: Path, new: Relabelled) -> None:
    require("tables", "writing a table", "pyarrow")
    from torch_rcs._input.formats.arrow.tables import write_frame

    write_frame(data, rows, target, new)
