"""Datasets of records, and the frames of libraries that are never imported here, as samples."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import IterableDataset

from torch_rcs._input.columns.column import Column
from torch_rcs._input.columns.digests import Digests
from torch_rcs._input.columns.objects import cells_of, columns_in, plain, printed
from torch_rcs._input.content.items import NO_RECORDINGS, item_of, names_recordings
from torch_rcs._input.roles.choice import Requested, Roles, choose, label_key, unused_content
from torch_rcs._input.roles.samples import PROSE, Use, digests_of, samples_of
from torch_rcs._messages.words import listed, say

# The columns that are the data, and their uses; a saved selection holds it. None is for `choose` to
# decide, and () for all the columns of a frame of numbers, by position.
Layout = tuple[tuple[str, Use], ...] | None
UNUSED = "unused"  # of a frame of numbers: no feature, but `repair` gives it back
PRINTED = "prose"  # as selections up to format 3 read text, and lists too: by `str`

_TABLES = ("DataFrame", "Series", "Table", "RecordBatch", "Array", "ChunkedArray")
_NUMBERS = ("numbers", "flags")
_LIBRARIES = ("pandas", "polars", "pyarrow", "datasets")
_HEAD = 16  # records that show whether one field holds arrays or pictures


class Columns(dict[str, Any]):
    """A table from a dict of columns, each a list, an array or a tensor."""

    @classmethod
    def of_rows(cls, rows: Sequence[Mapping[Any, Any]]) -> "Columns":
        keys = dict.fromkeys(key for row in rows for key in row)
        return cls({key: [row.get(key) for row in rows] for key in keys})


class Field:
    """One field of a dataset's records, fetched when it is asked for."""

    def __init__(self, dataset: Any, key: Any) -> None:
        self.dataset, self.key = dataset, key

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> Any:
        return self.dataset[index][self.key]


def _library(samples: Any) -> str | None:
    for kind in type(samples).__mro__:
        library, name = kind.__module__.split(".")[0], kind.__name__
        if library in _LIBRARIES and name in (("Dataset",) if library == "datasets" else _TABLES):
            return library
    return None


def is_frame(samples: Any) -> bool:
    """Whether `samples` is a table, or one column of a table."""
    return isinstance(samples, Columns) or _library(samples) is not None


class Frame:
    """A container's own columns as `raw`, by name, and as typed `columns`."""

    def __init__(self, frame: Any) -> None:
        library, pictures, self.hidden = _library(frame), [], set[str]()
        if library == "datasets":
            if (shown := frame.format["columns"]) and not frame.format["output_all_columns"]:
                self.hidden = set(frame.column_names) - set(shown)
            lazy = [name for name, x in frame.features.items() if type(x).__name__ == "Image"]
            pictures = [Field(frame.select_columns(x).with_format(None), x) for x in lazy]
            frame, library = frame.remove_columns(lazy).with_format("arrow")[:], "pyarrow"
        named: Any = [("", frame)]
        if library is None or (library == "pandas" and frame.ndim == 2):
            named = frame.items()
        elif library == "pyarrow" and hasattr(frame, "columns"):
            named = zip(frame.column_names, frame.columns, strict=True)
        elif library == "polars" and hasattr(frame, "columns"):
            named = zip(frame.columns, frame.get_columns(), strict=True)
        self.raw = [(str(name), cells) for name, cells in named]
        if library == "pyarrow" and hasattr(frame, "columns"):
            import pyarrow as pa

            from torch_rcs._input.columns.arrow import columns_of

            self.columns = columns_of(pa.table(frame))
        else:
            self.columns = [
                x for name, cells in self.raw for x in columns_in(name, cells_of(cells))
            ]
        self.columns += [Column(field.key, "pictures", field) for field in pictures]

    def cells(self, name: str, purpose: str = "this selection") -> Any:
        """Those of the one column of that name, as they came."""
        found = [cells for own, cells in self.raw if own == name]
        fields = [x for x in self.columns if x.name == name and x.kind != "pictures"]
        found = found or [x.texts() if x.values is None else x.values for x in fields]
        if len(found) != 1:
            raise ValueError(
                f"{purpose} needs one column named {name!r}, and the columns are "
                f"{[column.name for column in self.columns]!r:.200}"
            )
        return cells_of(found[0])

    def used(self, layout: Layout) -> list[tuple[Column, Use]]:
        """The columns that `layout` names. A bare column needs no name."""
        found, is_bare = [], [name for name, _ in self.raw] == [""] and len(layout or ()) == 1
        by_name: dict[str, Column | None] = {}
        for each in self.columns:  # a name that is there twice is refused below
            name = each.name.removesuffix(".bytes")
            by_name[name] = None if name in by_name else each
        for name, use in (entry for entry in layout or () if entry[1] != UNUSED):
            column = by_name.get(name := "" if is_bare else name.removesuffix(".bytes"))
            is_printed = isinstance(use, tuple) and column and column.kind != "text"
            if column is None or is_printed or use == PRINTED:
                column = Column(name, "text", texts=printed(self.cells(name)).copy)
            found.append((column, PROSE if use == PRINTED else use))
        return found


class Read(NamedTuple):
    """A container's data, and what else its columns gave."""

    samples: Any
    labels: Any
    layout: Layout
    digests: Callable[[], Digests] = dict  # as in `Content`


def open_frame(samples: Any, labels: Any, layout: Layout, embed: Any) -> Read:
    """A frame's data, its labels if `labels` names a column or is True, and its layout.

    Anything but a frame is returned as it is.
    """
    is_asked = type(samples).__name__ == "Column" and hasattr(samples, "column_name")
    if is_asked:  # dataset["text"]
        source, name = samples.source, samples.column_name
        samples = source.select_columns(name) if is_frame(source) else list(samples)
    if not is_frame(samples):
        return Read(cells_of(samples), labels, layout)
    frame = Frame(samples)
    name = (label_key(x for x, _ in frame.raw) or "label") if labels is True else labels
    if by_name := isinstance(name, str):
        labels = frame.cells(name, "labels")
    columns = [x for x in frame.columns if not by_name or x.name != name]
    is_matrix = not by_name and bool(columns) and all(x.kind in _NUMBERS for x in columns)
    names = {column.name.removesuffix(".bytes") for column in columns}
    is_renamed = names.isdisjoint(name.removesuffix(".bytes") for name, _ in layout or ())
    if layout is None:
        is_positional = not frame.hidden and all(not name or name.isdecimal() for name in names)
    else:
        is_in_order = is_renamed or [x.name for x in columns] == [name for name, _ in layout]
        is_positional = not layout or (is_in_order and any(use == UNUSED for _, use in layout))
    if is_matrix and is_positional:
        matrix = np.stack([column.values for column in columns], 1)
        return Read(matrix if any(names) else matrix[:, 0], labels, layout or ())
    # A stream's one array may come under another key.
    if layout and not (is_renamed and isinstance(samples, Columns) and len(layout) == 1):
        used = frame.used(layout)
        taken = {column.name for column, _ in used}
        others = [x for x in columns if x.name not in taken and x.kind != "pictures"]
        return Read(samples_of(used), labels, layout, partial(digests_of, used, others))
    roles = decide([x for x in columns if x.name not in frame.hidden], embed, by_name, is_asked)
    used = roles.used
    layout = tuple((column.name, use) for column, use in used)
    if is_matrix and not frame.hidden:
        uses = dict(used)
        layout = tuple((x.name, uses.get(x, UNUSED)) for x in columns)
        layout = () if len(used) == len(columns) else layout
    # Labels that were given are compared as such, and a column of them that was not, as any other.
    others = unused_content(roles) + ([roles.label] if roles.label and labels is None else [])
    return Read(samples_of(used), labels, layout, partial(digests_of, used, others))


def decide(columns: list[Column], embed: Any, has_labels: bool, is_asked: bool = False) -> Roles:
    """The columns that are the data. What else might have been is logged."""
    is_named = embed not in (None, "auto", "fast", "none")
    requested = Requested(
        label=Column("", "unread") if has_labels else None,
        asked=columns if is_asked or [column.name for column in columns] == [""] else (),
        embed="callable" if callable(embed) else "named" if is_named else "auto",
    )
    roles = choose(columns, requested)
    if not roles.used:
        reasons = listed([f"{column.name} ({why})" for column, why in roles.unused.items()], 16)
        is_heard = any(names_recordings(column.texts()) for column in columns)
        raise ValueError(
            f"samples has no column of numbers, categories or prose: {reasons}; "
            + (NO_RECORDINGS if is_heard else "to insist on one, pass that column alone")
        )
    if roles.rivals:
        own, other = (listed([x.name for x in part]) for part in (dict(roles.used), roles.rivals))
        advice = "to choose, pass only the one that you want"
        say(f"comparing the column {own}, and not {other}; {advice}")
    return roles


def open_records(samples: Any, labels: Any, layout: Layout, embed: Any) -> Read:
    """Dicts as a frame, or as their one large field, which is not held; and their labels.

    Anything else is returned as it is, with the second items of its tuples if `labels` is True.
    """
    can_index = hasattr(samples, "__getitem__") and hasattr(samples, "__len__")
    is_other = isinstance(samples, str | bytes | Mapping | IterableDataset) or is_frame(samples)
    if is_other or not can_index or hasattr(samples, "shape") or not len(samples):
        return Read(samples, labels, layout)
    rows, first = range(len(samples)), samples[0]
    axes = [getattr(x, "ndim", 0) for x in first] if isinstance(first, tuple) else []
    if any(axes) and not axes[0] and isinstance(plain(first[0]), int):
        raise ValueError("the first item of each tuple must be the sample, and these have an index")
    is_record = isinstance(item_of([first], 0), Mapping)
    if not is_record or not isinstance(first, Mapping):
        if labels is True and isinstance(first, tuple | list) and len(first) > 1:
            labels = [samples[row][1] for row in rows]
        if not is_record:
            return Read(samples, labels, layout)
        samples = Field(samples, 0)
    head = Columns.of_rows([samples[row] for row in rows[:_HEAD]])
    key = (label_key(head) or "label") if labels is True else labels
    key = key if isinstance(key, str) else None
    frame = Frame(Columns({name: cells for name, cells in head.items() if name != key}))
    if key not in (None, *head, *(column.name for column in frame.columns)):
        raise ValueError(f"labels needs a field named {key!r}, and the items have {list(head)}")
    if key in (None, *head) and any(x.kind in ("arrays", "pictures") for x in frame.columns):
        roles = None if layout else decide(frame.columns, embed, bool(key))
        column, use = (roles.used if roles else frame.used(layout))[0]
        if column.kind in ("arrays", "pictures") and column.name in head:
            labels = labels if key is None else [samples[row].get(key) for row in rows]
            others = unused_content(roles) if roles else frame.columns
            names = {x.name for x in others if x.kind != "pictures"} - {column.name}
            digests = partial(_digests, samples, [x for x in head if x in names])
            return Read(Field(samples, column.name), labels, ((column.name, use),), digests)
    return Read(Columns.of_rows([samples[row] for row in rows]), key or labels, layout)


def _digests(records: Any, fields: list[str]) -> Digests:
    """It takes one more pass over the records, if there are such `fields`."""
    rows = (records[row] for row in range(len(records)) if fields)
    table = Columns.of_rows([{name: row.get(name) for name in fields} for row in rows])
    return digests_of([], Frame(table).columns)
