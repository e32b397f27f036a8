"""Whatever a stream yields, as batches of numbers with their labels."""

import copy
import itertools
import numbers
import os
from collections.abc import Iterator, Mapping
from collections.abc import Set as AbstractSet
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, default_collate

from torch_rcs._input.columns.objects import number_labels
from torch_rcs._input.containers.frames import Columns, Frame, Layout, is_frame, open_frame
from torch_rcs._input.containers.source import Content, Source, are_features
from torch_rcs._input.content.embed import Embedded
from torch_rcs._input.content.encoders.recipe import Recipe
from torch_rcs._input.roles.choice import label_key
from torch_rcs._input.roles.samples import warn_of_new_levels
from torch_rcs._storage.blocks import Sizes

_MOST_FIELDS = 4  # of a record like (samples, labels, ids); a longer list holds samples


class SampleBatch(NamedTuple):
    """On the CPU, where it can be compared with a replay or written to a file."""

    rows: np.ndarray  # (b, ...)
    labels: np.ndarray | None  # (b,) of objects
    content: Content = Content()


def is_stream(samples: Any) -> bool:
    """Whether `samples` can only be iterated. A list holds samples, and not batches."""
    can_index = hasattr(samples, "__getitem__") and hasattr(samples, "__len__")
    is_iterable = hasattr(samples, "__iter__") and not isinstance(samples, AbstractSet | type)
    return isinstance(samples, IterableDataset) or (is_iterable and not can_index)


class Batches:
    """Iterates `stream` anew each time. The first item decides how all are read.

    `labels` is None for those that the items hold, the key or column of those, or False for none.
    Samples of the shape `features` are taken for a named encoder's output.
    """

    def __init__(
        self, stream: Any, labels: Any, device: Any, layout: Layout, embed: Any, features: Any
    ) -> None:
        self.stream, self.labels, self.layout, self.embed = stream, labels, layout, embed
        self.device, self.shape, self._features = device, tuple[int, ...](), features
        self.embedded: Embedded | None = None
        self._dtype: np.dtype | None = None
        self._has_warned = False

    def __iter__(self) -> Iterator[SampleBatch]:
        for number, (data, labels) in enumerate(
            _with_a_long_start(split_items(self.stream, self.labels))
        ):
            try:
                batch = self._read(data, labels)
            except ValueError as error:
                raise ValueError(f"batch {number} of the stream: {error}") from None
            if batch is not None:
                yield batch

    def _read(self, data: Any, labels: Any) -> SampleBatch | None:
        if isinstance(self.labels, str) and labels is None:
            if not is_frame(data):
                raise ValueError(f"labels={self.labels!r} names a column, and it has none")
            labels = self.labels
        has_levels = any(isinstance(use, tuple) for _, use in self.layout or ())
        if has_levels and is_frame(data) and not self._has_warned:
            used = Frame(data).used(self.layout)
            self._has_warned = warn_of_new_levels(used, "the stream's first rows")
        data, labels, self.layout, digests = open_frame(data, labels, self.layout, self.embed)
        data = data if self.embedded is None else self.embedded.like(data)
        is_encoded = isinstance(self.embed, Recipe) and are_features(data, self._features)
        source = Source(data, self.device, None, self.layout, None if is_encoded else self.embed)
        if not source.n:
            return None
        self.device, self.shape = self.device or source.device, self.shape or source.shape or ()
        if source.shape != self.shape:
            raise ValueError(
                f"its samples have shape {source.shape}, and the earlier ones {self.shape}; "
                "pad, crop or embed them to one shape"
            )
        if isinstance(source.samples, Embedded):
            self.embedded, rows = source.samples, source.samples.vectors
        else:
            flat = torch.cat(list(source.tiles(range(source.n))))
            rows = flat.cpu().numpy().reshape(source.n, *self.shape)
        self._dtype = rows.dtype if self._dtype is None else self._dtype
        content = source.content._replace(digests=digests)
        return SampleBatch(
            np.ascontiguousarray(rows, self._dtype), _objects(labels, source.n), content
        )


def _with_a_long_start(batches: Iterator[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
    """The first batches of records as one, so that the batch size does not decide their roles."""
    head, rows = list[tuple[Any, Any]](), 0
    for data, labels in batches:
        columns = Frame(data).columns if isinstance(data, Columns) else []
        is_small = columns and all(x.kind != "pictures" and len(x.shape) < 2 for x in columns)
        if not is_small or (head and data.keys() != head[0][0].keys()):
            batches = itertools.chain([(data, labels)], batches)
            break
        head.append((copied(data), copied(labels)))
        if (rows := rows + len(next(iter(data.values())))) >= Sizes.HEAD:
            break
    if head:
        table = Columns({name: _joined([part[name] for part, _ in head]) for name in head[0][0]})
        yield table, None if head[0][1] is None else _joined([labels for _, labels in head])
    yield from batches


def _joined(parts: list[Any]) -> Any:
    forms = {(x.dtype, x.shape[1:]) if hasattr(x, "dtype") else None for x in parts}
    if len(forms) == 1 and None not in forms:
        return torch.cat(parts) if torch.is_tensor(parts[0]) else np.concatenate(parts)
    return [cell for part in parts for cell in part]


def _objects(labels: Any, n: int) -> np.ndarray | None:
    if labels is None:
        return None
    try:
        distinct, codes = number_labels(labels, n)
    except ValueError as error:
        raise ValueError(f"{error} (labels=False ignores the stream's labels)") from None
    return np.fromiter(distinct, object, len(distinct))[codes.numpy()]


def unwrapped(stream: Any) -> Any:
    """What a progress bar shows the progress of; any other stream as it is."""
    return stream.iterable if type(stream).__module__.startswith("tqdm") else stream


def split_items(stream: Any, labels: Any) -> Iterator[tuple[Any, Any]]:
    """Batches of data and their labels. The first item decides how all are read."""
    # Whether a DataLoader, or its iterator, makes the batches; and whether in the default way.
    is_batched = bool(getattr(loader := unwrapped(stream), "_auto_collation", False))
    collate = loader.collate_fn if isinstance(loader, DataLoader) else None
    is_collated = is_batched and getattr(loader, "_collate_fn", collate) is default_collate
    items = map(_stacked, stream) if is_collated else iter(stream)
    for first in items:
        if not is_collated and _holds_records(first):
            first, items = _unzipped(first), map(_unzipped, items)
        keys = _keys_of(first, labels, is_collated)
        pairs = (_parts(item, *keys) for item in itertools.chain([first], items))
        if is_batched or not _is_single(*_parts(first, *keys)):
            yield from ((_as_data(data), label) for data, label in pairs)
            return
        while group := [tuple(map(copied, pair)) for pair in itertools.islice(pairs, Sizes.BATCH)]:
            rows, given = map(list, zip(*group, strict=True))
            data = Columns.of_rows(rows) if isinstance(rows[0], Mapping) else rows
            yield data, None if keys[1] is None else given


def _stacked(value: Any) -> Any:
    """A collated item. Rows that were lists have become a list of their columns."""
    if isinstance(value, Mapping):
        fields = {key: _stacked(part) for key, part in value.items()}
        worded = [key for key, x in fields.items() if isinstance(x, list) and len(_shape_of(x)) > 2]
        return fields | {key: list(zip(*fields[key], strict=True)) for key in worded}
    if not isinstance(value, list) or not value:
        return value
    parts = [_stacked(part) for part in value]
    were_lists = all(part is not before for part, before in zip(parts, value, strict=True))
    forms = {(x.shape, x.dtype) if isinstance(x, Tensor) else None for x in parts}
    are_columns = len(forms) == 1 and None not in forms and (were_lists or parts[0].ndim == 1)
    return torch.stack(parts, 1) if are_columns else parts


def _holds_records(item: Any) -> bool:
    """Whether `item` is a list of (sample, label, ...), as a loader gives that does not collate."""
    if not isinstance(item, list) or not item or _is_record(item, False):
        return False
    return isinstance(item[0], tuple) and _is_record(item[0], False)


def _unzipped(records: Any) -> tuple[list[Any], ...]:
    if not isinstance(records, list) or not all(isinstance(each, tuple) for each in records):
        raise _unlike_the_first(records)
    return tuple(map(list, zip(*records, strict=False))) or ([], [])


def _keys_of(item: Any, labels: Any, is_collated: bool) -> tuple[Any, Any]:
    """Of the data and the labels. The data may be all of the item, or a list of its columns."""
    if not isinstance(item, Mapping):
        if not _is_record(item, is_collated):
            return None, None
        return 0, 1 if len(item) > 1 and labels is None else None
    label = labels if isinstance(labels, str) else label_key(item)
    if label is not None and label not in item:
        raise ValueError(f"labels={label!r}: the stream's items have only {list(item)}")
    return [key for key in item if key != label], None if labels is False else label


def _parts(item: Any, data: Any, label: Any) -> tuple[Any, Any]:
    if data is None:
        return item, None
    try:
        if isinstance(item, Mapping | tuple | list):
            part = {key: item[key] for key in data} if isinstance(data, list) else item[data]
            return part, None if label is None else item[label]
    except (LookupError, TypeError):
        pass
    raise _unlike_the_first(item)


def _unlike_the_first(item: Any) -> ValueError:
    return ValueError(f"the stream's items must be alike, and {item!r:.60} is not like the first")


def _as_data(data: Any) -> Any:
    """A batch's dict as a table, without what is said of the batch as a whole."""
    if not isinstance(data, Mapping):
        return data
    rows = _shape_of(_deepest(data))[:1]
    return Columns({k: x for k, x in data.items() if not _is_raw(x) and _shape_of(x)[:1] == rows})


def _deepest(fields: Mapping[Any, Any]) -> Any:
    return max(fields.values(), key=lambda x: getattr(x, "ndim", int(isinstance(x, list | tuple))))


def copied(value: Any) -> Any:
    """A copy, as a generator may fill one buffer again and again."""
    if isinstance(value, Mapping):
        return {key: copied(part) for key, part in value.items()}
    if isinstance(value, Tensor):
        return value.clone()
    return copy.copy(value) if isinstance(value, np.ndarray | list) else value


def _is_raw(value: Any) -> bool:
    """Whether `value` is one text or picture."""
    return isinstance(value, str | bytes | os.PathLike) or hasattr(value, "getbands")


def _shape_of(value: Any) -> tuple[int, ...]:
    """As an array would have it; a text or a picture counts as a vector."""
    if isinstance(value, tuple | list):
        return len(value), *(_shape_of(value[0]) if value else ())
    return (1,) if _is_raw(value) else tuple(getattr(value, "shape", ()))


def _is_record(item: Any, is_collated: bool) -> bool:
    """Whether `item` is (data, labels, ...), and not a list of numbers or of samples."""
    if not isinstance(item, tuple | list) or not 0 < len(item) <= _MOST_FIELDS:
        return False
    if isinstance(item[0], numbers.Number) or (is_collated and _is_raw(item[0])):
        return False
    if isinstance(item, tuple) or is_collated:
        return True
    # A list of texts may have gaps, while a tuple with anything else in it is a text and its label.
    cells = item[0][:1] if isinstance(item[0], list) else item[0]
    if isinstance(cells, tuple | list) and cells and all(map(_is_raw, cells)):
        return all(len(_shape_of(field)) and len(field) == len(item[0]) for field in item)
    is_wrapped = len(item) == 1 and isinstance(item[0], Tensor) and item[0].ndim > 1
    return is_wrapped or len({(_is_raw(field), _shape_of(field)) for field in item}) > 1


def _is_single(data: Any, labels: Any) -> bool:
    """Whether an item is one sample: a vector, a text, a picture, or anything with one label."""
    if labels is not None and (_is_raw(labels) or not _shape_of(labels)):
        return True
    if isinstance(data, Mapping) and getattr(_deepest(data), "ndim", 0) > 1:
        data = _deepest(data)
    if isinstance(data, Mapping):
        cells = list(data.values())
        is_row = any(_is_raw(cell) or not _shape_of(cell) for cell in cells)
        return is_row or (len(cells) == 1 and _is_single(cells[0], None))
    if is_frame(data) or len(shape := _shape_of(data)) < 2:
        return not is_frame(data)
    if not isinstance(data, Tensor | np.ndarray) or len(shape) != 3:
        return False
    is_picture = shape[0] in (1, 3) or (shape[2] in (3, 4) and str(data.dtype).endswith("uint8"))
    return is_picture and (labels is None or len(labels) != len(data))  # or it is one-hot
