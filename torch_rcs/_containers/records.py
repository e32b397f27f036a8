"""A Dataset whose items are dicts or tuples, read as the frame of those records would be."""

from collections.abc import Mapping
from typing import Any

from torch.utils.data import IterableDataset

from torch_rcs._containers.frames import Columns, Field, Frame, Layout, decide, is_frame
from torch_rcs._content.items import item_of
from torch_rcs._roles.choice import label_key

_HEAD = 16  # records that show whether one field holds arrays or pictures


def open_records(samples: Any, labels: Any, layout: Layout, embed: Any) -> tuple[Any, Any, Layout]:
    """Dicts as a frame, or as their one large field, which is not held; and their labels.

    Anything else is returned as it is, with the second items of its tuples if `labels` is True.
    """
    can_index = hasattr(samples, "__getitem__") and hasattr(samples, "__len__")
    is_other = isinstance(samples, str | bytes | Mapping | IterableDataset) or is_frame(samples)
    if is_other or not can_index or hasattr(samples, "shape") or not len(samples):
        return samples, labels, layout
    rows, first = range(len(samples)), samples[0]
    is_record = isinstance(item_of([first], 0), Mapping)
    if not is_record or not isinstance(first, Mapping):
        if labels is True and isinstance(first, tuple | list) and len(first) > 1:
            labels = [samples[row][1] for row in rows]
        if not is_record:
            return samples, labels, layout
        samples = Field(samples, 0)
    head = Columns.of_rows([samples[row] for row in rows[:_HEAD]])
    key = (label_key(head) or "label") if labels is True else labels
    key = key if isinstance(key, str) else None
    frame = Frame(Columns({name: cells for name, cells in head.items() if name != key}))
    if key not in (None, *head, *(column.name for column in frame.columns)):
        raise ValueError(f"labels needs a field named {key!r}, and the items have {list(head)}")
    if key in (None, *head) and any(x.kind in ("arrays", "pictures") for x in frame.columns):
        column, use = (frame.used(layout) if layout else decide(frame.columns, embed, bool(key)))[0]
        if column.kind in ("arrays", "pictures") and column.name in head:
            labels = labels if key is None else [samples[row].get(key) for row in rows]
            return Field(samples, column.name), labels, ((column.name, use),)
    return Columns.of_rows([samples[row] for row in rows]), key or labels, layout
