"""Whatever a stream yields, as batches of numbers with their labels."""

import itertools
from collections.abc import Iterator
from collections.abc import Set as AbstractSet
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import IterableDataset

from torch_rcs._input.columns.labels import number_labels
from torch_rcs._input.containers.content import Content
from torch_rcs._input.containers.frames import Columns, Frame, Layout, is_frame, open_frame
from torch_rcs._input.containers.items import copied, split_items
from torch_rcs._input.containers.source import Source, are_features
from torch_rcs._input.content.embed import Embedded
from torch_rcs._input.content.encoders.recipe import Recipe
from torch_rcs._input.roles.samples import warn_of_new_levels
from torch_rcs._storage.blocks import Sizes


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
