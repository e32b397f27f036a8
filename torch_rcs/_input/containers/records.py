"""A Dataset whose items are dicts or tuples, read as the frame of those records would be."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from torch.utils.data import IterableDataset

from torch_rcs._input.columns.digests import Digests
from torch_rcs._input.containers.frames import Columns, Field, Frame, Layout, Read, decide, is_frame
from torch_rcs._input.content.items import item_of
from torch_rcs._input.roles.choice import label_key
from torch_rcs._input.roles.compared import digests_of, unused_content

_HEAD = 16  # records that show whether one field holds arrays or pictures


def open_records(samples: Any, labels: Any, layout: Layout, embed: Any) -> Read:
    """Dicts as a frame, or as their one large field, which is not held; and their labels.

    Anything else is returned as it is, with the second items of its tuples if `labels` is True.
    """
    can_index = hasattr(samples, "__getitem__") and hasattr(samples, "__len__")
    is_other = isinstance(samples, str | bytes | Mapping | IterableDataset) or is_frame(samples)
    if is_other or not can_index or hasattr(samples, "shape") or not len(samples):
        return Read(samples, labels, layout)
    rows, first = range(len(samples)), samples[0]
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
