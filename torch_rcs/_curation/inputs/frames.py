"""pandas, polars and Arrow frames and Hugging Face datasets, as samples. None is imported here."""

import numbers
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_rcs._content.items import is_picture_file, kind_of
from torch_rcs._curation.inputs.labels import cells_of, plain
from torch_rcs._roles import (
    FEW_FEATURES,
    ID_NAME,
    joined,
    levels_in,
    one_hot,
    prose_to_embed,
    role_of_texts,
    warn_of_new_levels,
)

# The columns that are features: each one's name, and its levels if it is a category or else one of
# the words below. None stands for all the columns of a frame of numbers, by position.
Layout = tuple[tuple[str, tuple[str, ...] | str | None], ...] | None
_PROSE, _FILES = "prose", "files"


class Columns:
    """A table from a dict of columns, each a list, an array or a tensor."""

    def __init__(self, columns: Mapping[Any, Any]) -> None:
        self.named = [(str(name), _as_cells(cells)) for name, cells in columns.items()]


def _as_cells(cells: Any) -> np.ndarray:
    def unpacked(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        return (value.float() if value.dtype == torch.bfloat16 else value).detach().cpu().numpy()

    cells = unpacked(cells)
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
        return cells
    return np.fromiter(map(unpacked, cells), object, len(cells))


def is_frame(samples: Any) -> bool:
    """Whether `samples` is a table, or one column of a table."""
    kinds = {(kind.__module__.split(".")[0], kind.__name__) for kind in type(samples).__mro__}
    return (
        any(
            library in ("pandas", "polars", "pyarrow", "datasets")
            and name in ("DataFrame", "Series", "Table", "RecordBatch", "Array", "ChunkedArray")
            for library, name in kinds
        )
        or ("datasets", "Dataset") in kinds
        or isinstance(samples, Columns)
    )


def open_frame(samples: Any, labels: Any, layout: Layout = None) -> tuple[Any, Any, Layout]:
    """A frame's features, its labels if `labels` names a column, and the `layout` that it has.

    Anything but a frame is returned as it is.
    """
    if type(samples).__name__ == "Column" and hasattr(samples, "column_name"):  # dataset["text"]
        source, name = samples.source, samples.column_name
        samples = source.select_columns(name) if is_frame(source) else list(samples)
    if not is_frame(samples):
        return samples, labels, layout
    columns, by_name = _columns(samples), isinstance(labels, str)
    if by_name:
        name, labels = labels, _named(columns, labels, "labels")
        columns = [column for column in columns if column[0] != name]
    if layout is None:
        blocks = [_numbers(name, cells) for name, cells in columns]
        if not by_name and blocks and all(x is not None and x.ndim == 1 for x in blocks):
            matrix = np.stack([x for x in blocks if x is not None], 1)
            return matrix if columns[0][0] else matrix[:, 0], labels, None
        layout = _choose(columns, blocks)
    return _features(columns, layout), labels, layout


def warn_of_levels_beyond(frame: Any, layout: Layout) -> bool:
    """Say so if a batch has a category's value that `layout` does not know; return whether."""
    known = {name: levels for name, levels in layout or () if isinstance(levels, tuple)}
    return any(
        warn_of_new_levels(name, _texts(cells), known[name], "the stream's first batch")
        for name, cells in (_columns(frame) if known else ())
        if name in known
    )


def _columns(frame: Any) -> list[tuple[str, Any]]:
    """Each column's name and cells: an array, or a sequence that decodes pictures on demand."""
    if isinstance(frame, Columns):
        return frame.named
    library = {kind.__module__.split(".")[0] for kind in type(frame).__mro__}
    named: Iterable[tuple[Any, Any]] = [("", frame)]
    if "datasets" in library:
        kinds = frame.features
        pictures = [name for name in kinds if type(kinds[name]).__name__ == "Image"]
        rest = frame.remove_columns(pictures).with_format("arrow")[:]
        return [*_columns(rest), *((name, _Pictures(frame, name)) for name in pictures)]
    if "pyarrow" in library and hasattr(frame, "columns"):
        named = zip(frame.column_names, frame.columns, strict=True)
    elif "polars" in library and hasattr(frame, "columns"):
        named = zip(frame.columns, frame.get_columns(), strict=True)
    elif "pandas" in library and frame.ndim == 2:
        named = frame.items()
    return [(str(name), cells_of(column)) for name, column in named]


class _Pictures:
    """A column of a Hugging Face dataset that is decoded one cell at a time."""

    def __init__(self, dataset: Any, name: str) -> None:
        self.dataset, self.name = dataset.select_columns(name).with_format(None), name

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> Any:
        return self.dataset[index][self.name]


def _named(columns: list[tuple[str, Any]], name: str, purpose: str) -> Any:
    found = [cells for own, cells in columns if own == name]
    if len(found) != 1:
        raise ValueError(
            f"{purpose} needs one column named {name!r}, and the columns are "
            f"{[own for own, _ in columns]!r:.200}"
        )
    return found[0]


def _numbers(name: str, cells: Any) -> np.ndarray | None:
    """(n,) for numbers and booleans, (n, ...) for lists of them, and otherwise None."""
    if not isinstance(cells, np.ndarray) or cells.dtype != object:
        return cells if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf" else None
    values = [plain(cell) for cell in cells]
    filled = [value for value in values if value is not None]
    if filled and all(isinstance(value, numbers.Number) for value in filled):
        return np.array([np.nan if value is None else value for value in values], float)
    if not filled or not isinstance(filled[0], list | tuple | np.ndarray):
        return None
    rows = [np.asarray(value) for value in filled]
    if rows[0].dtype.kind not in "biuf":
        return None
    if len(shapes := {row.shape for row in rows}) > 1:
        raise ValueError(
            f"column {name!r} holds lists of different shapes, such as {min(shapes)} and "
            f"{max(shapes)}; pad them, or drop the column"
        )
    block = np.full((len(values), *rows[0].shape), np.nan, np.result_type(rows[0], np.float32))
    block[[value is not None for value in values]] = rows
    return block


def _texts(cells: Any) -> list[str]:
    return ["" if plain(cell) is None else str(cell).strip() for cell in cells]


def _are_pictures(cells: Any) -> bool:
    """Whether the cells hold pictures or their files' bytes, and do not only name them."""
    if isinstance(cells, _Pictures):
        return True
    kind = kind_of(cells) if cells.dtype == object else None
    first = next((x for x in cells if plain(x) is not None), None) if kind else None
    return hasattr(first, "getbands") or (
        kind == "files" and (isinstance(first, dict) or is_picture_file(first))
    )


def _name_pictures(cells: Any) -> bool:
    if kind_of(cells) != "files":
        return False
    return os.path.isfile(next(filter(None, _texts(cells))))


def _choose(columns: list[tuple[str, Any]], blocks: list[np.ndarray | None]) -> Layout:
    """The one column of embeddings or pictures; failing that, prose, or numbers and categories."""
    pairs = list(zip(columns, blocks, strict=True))
    whole = [name for (name, _), x in pairs if x is not None and x.ndim > 1]
    whole = whole or [name for name, cells in columns if _are_pictures(cells)]
    layout: list[tuple[str, tuple[str, ...] | str | None]] = []
    wordy, files = {}, []
    for (name, cells), block in () if whole else pairs:
        if block is not None:
            if not (ID_NAME.fullmatch(name) and (block % 1 == 0).all()):
                layout.append((name, None))
        elif _name_pictures(cells):
            files.append(name)
        elif not ID_NAME.fullmatch(name):
            role = role_of_texts(texts := _texts(cells))
            if role == "category":
                layout.append((name, levels_in(texts)))
            elif role in ("prose", "codes"):
                wordy[name] = texts
    whole = whole or (files if len(layout) < FEW_FEATURES else [])
    if len(whole) > 1:
        raise ValueError(
            f"samples has several columns of embeddings or pictures: keep one of {whole}"
        )
    if whole:
        return ((whole[0], _FILES if files else None),)
    prose = prose_to_embed(wordy, len(layout)) or ([""] if list(wordy) == [""] else [])
    if not layout and not prose:
        names = [name for name, _ in columns]
        raise ValueError(f"samples has no column of numbers, categories or prose: {names!r:.200}")
    return tuple((name, _PROSE) for name in prose) or tuple(layout)


def _features(columns: list[tuple[str, Any]], layout: Layout) -> Any:
    assert layout
    if len(columns) == len(layout) == 1 and not columns[0][0]:  # a bare column needs no name
        columns = [(layout[0][0], columns[0][1])]
    if layout[0][1] in (_PROSE, _FILES):
        return joined(_texts(_named(columns, name, "this selection")) for name, _ in layout)
    blocks = []
    for name, levels in layout:
        cells = _named(columns, name, "this selection")
        if _are_pictures(cells):
            return cells if isinstance(cells, _Pictures) else list(cells)
        block = _numbers(name, cells) if levels is None else one_hot(_texts(cells), levels)
        if block is None and any(_texts(cells)):
            raise ValueError(
                f"column {name!r} must hold numbers, as the rows that were read first had numbers "
                "or nothing there; give it one type throughout, or drop it"
            )
        blocks.append(np.full(len(cells), np.nan) if block is None else block)
    return blocks[0] if len(blocks) == 1 and blocks[0].ndim > 1 else np.column_stack(blocks)
