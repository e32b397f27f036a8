"""Whatever a stream yields, as batches of numbers with their labels."""

import itertools
import numbers
import os
from collections.abc import Iterator, Mapping
from collections.abc import Set as AbstractSet
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from torch_rcs._content.embed import Embedded
from torch_rcs._curation.inputs.frames import Layout, is_frame, open_frame
from torch_rcs._curation.inputs.labels import number_labels
from torch_rcs._curation.inputs.source import Source

_GROUP = 256  # single samples that make a batch
_MOST_FIELDS = 4  # of a record like (samples, labels, ids); a longer list holds samples
_LABEL_KEYS = ("label", "labels", "target", "targets", "y")


class Batch(NamedTuple):
    """On the CPU, where it can be compared with a replay or written to a file."""

    rows: np.ndarray  # (b, ...)
    labels: np.ndarray | None  # (b,) of objects


def is_stream(samples: Any) -> bool:
    """Whether `samples` can only be iterated. A list holds samples, and not batches."""
    can_index = hasattr(samples, "__getitem__") and hasattr(samples, "__len__")
    is_iterable = hasattr(samples, "__iter__") and not isinstance(samples, AbstractSet | type)
    return isinstance(samples, IterableDataset) or (is_iterable and not can_index)


class Batches:
    """Iterates `stream` anew each time. The first item decides how all are read.

    `labels` is None for those that the items hold, the key or column of those, or False for none.
    """

    def __init__(self, stream: Any, labels: Any, device: Any, layout: Layout, embed: Any) -> None:
        self.stream, self.labels, self.layout, self.embed = stream, labels, layout, embed
        self.device, self.shape = device, tuple[int, ...]()
        self.embedded: Embedded | None = None
        self._dtype: np.dtype | None = None
        self._is_collated = isinstance(stream, DataLoader) and stream.batch_sampler is not None

    def __iter__(self) -> Iterator[Batch]:
        for number, (data, labels) in enumerate(self._grouped()):
            try:
                batch = self._read(data, labels)
            except ValueError as error:
                raise ValueError(f"batch {number} of the stream: {error}") from None
            if batch is not None:
                yield batch

    def _grouped(self) -> Iterator[tuple[Any, Any]]:
        items = iter(self.stream)
        for first in items:
            fields = self._fields_of(first)
            pairs = (_parts(item, *fields) for item in itertools.chain([first], items))
            if self._is_collated or not _is_single(*_parts(first, *fields)):
                yield from pairs
                return
            while group := list(itertools.islice(pairs, _GROUP)):
                data, labels = map(list, zip(*group, strict=True))
                yield data, None if fields[1] is None else labels

    def _fields_of(self, item: Any) -> tuple[Any, Any]:
        """The keys of the data and of the labels. Without the first, the item is the data."""
        if isinstance(item, Mapping):
            usual = next((key for key in _LABEL_KEYS if key in item), None)
            label = self.labels if isinstance(self.labels, str) else usual
            if label is not None and label not in item:
                raise ValueError(f"labels={label!r}: the stream's items have only {list(item)}")
            return _data_key(item, label), None if self.labels is False else label
        if not _is_record(item, self._is_collated):
            return None, None
        return 0, 1 if len(item) > 1 and self.labels is not False else None

    def _read(self, data: Any, labels: Any) -> Batch | None:
        if isinstance(self.labels, str) and labels is None:
            if not is_frame(data):
                raise ValueError(f"labels={self.labels!r} names a column, and it has none")
            labels = self.labels
        data, labels, self.layout = open_frame(data, labels, self.layout)
        data = data if self.embedded is None else self.embedded.like(data)
        source = Source(data, self.device, embed=self.embed)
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
        return Batch(np.ascontiguousarray(rows, self._dtype), _objects(labels, source.n))


def _objects(labels: Any, n: int) -> np.ndarray | None:
    if labels is None:
        return None
    try:
        distinct, codes = number_labels(labels, n)
    except ValueError as error:
        raise ValueError(f"{error} (labels=False ignores the stream's labels)") from None
    return np.fromiter(distinct, object, len(distinct))[codes.numpy()]


def _parts(item: Any, data: Any, label: Any) -> tuple[Any, Any]:
    if data is None:
        return item, None
    try:
        if isinstance(item, Mapping | tuple | list):
            return item[data], None if label is None else item[label]
    except LookupError:
        pass
    raise ValueError(f"the stream's items must be alike, and {item!r:.60} is not like the first")


def _first_of(item: Any) -> Any:
    return item[0] if isinstance(item, tuple | list) and item else item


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
    differ = len({(_is_raw(field), _shape_of(field)) for field in item}) > 1
    return isinstance(item, tuple) or is_collated or differ


def _is_single(data: Any, labels: Any) -> bool:
    """Whether an item is one sample: a vector, a text, a picture, or anything with one label."""
    shape = _shape_of(data)
    if is_frame(data) or len(shape) < 2:
        return not is_frame(data)
    if labels is not None:
        return _is_raw(labels) or not _shape_of(labels)
    return isinstance(data, Tensor | np.ndarray) and len(shape) == 3 and shape[0] in (1, 3)


def _data_key(item: Mapping[Any, Any], label: Any) -> Any:
    """The key of the values with the most axes, numbers before texts."""

    def rank(key: Any) -> tuple[int, bool]:
        value = item[key]
        return len(_shape_of(value)), not isinstance(_first_of(value), str)

    keys = [key for key in item if key != label]
    best = [key for key in keys if rank(key) == max(map(rank, keys))]
    if len(best) != 1:
        raise ValueError(
            f"the stream's items have the keys {list(item)}, and it is unclear which holds the "
            "samples; yield those alone, or (samples, labels)"
        )
    return best[0]
