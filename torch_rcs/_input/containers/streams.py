"""A stream as something to index: a temporary file of it, or its replays."""

import tempfile
import weakref
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils import data

from torch_rcs._input.containers.batches import Batches, SampleBatch, unwrapped
from torch_rcs._input.containers.frames import Layout
from torch_rcs._input.containers.source import Collected, Content, LazyRows
from torch_rcs._storage.blocks import Sizes

_SHUFFLERS = (data.RandomSampler, data.SubsetRandomSampler, data.WeightedRandomSampler)
_WAY_OUT = (
    "Indices need a fixed order: switch off shuffling and augmentation, or pass iter(stream) to "
    "have it read once"
)


class Spool:
    """Samples in a temporary file, and their labels."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        """Start a new file. Arrays from `held` stay as they are."""
        self._file, self._labels = tempfile.TemporaryFile(), list[Any]()  # noqa: SIM115
        self.count = self.size = 0
        self._close = weakref.finalize(self, self._file.close)

    def make_room(self) -> None:
        """Let samples go, if this kind of spool may."""

    def add(self, batch: SampleBatch) -> None:
        self._file.write(batch.rows.data)
        self._labels.append(batch.labels)
        self._form = batch.rows.dtype, batch.rows.shape[1:]
        self.count, self.size = self.count + len(batch.rows), self.size + batch.rows.nbytes

    def held(self) -> SampleBatch:
        """All that was added. Nothing more can be, before `clear`."""
        self._file.flush()
        rows = np.memmap(self._file, self._form[0], "r", shape=(self.count, *self._form[1]))
        self._close()
        return SampleBatch(rows, _joined(self._labels))

    def finish(self) -> SampleBatch:
        """What there is to select from, now that the stream has ended."""
        return self.held()


class Opened(NamedTuple):
    """What `Source` takes."""

    samples: Any
    device: Any
    labels: Any
    layout: Layout = None
    embed: Any = None
    content: Content | None = None  # if the samples do not show it


def are_beside(labels: Any) -> bool:
    """Whether `labels` are values, as opposed to a word on the stream's own."""
    return labels is not None and not isinstance(labels, bool | str)


@torch.no_grad()
def open_stream(
    stream: Opened, spool: Spool, features: tuple[int, ...] | None = None
) -> tuple[Opened, bool]:
    """Read a stream to its end into `spool`. If that cannot hold it, replay it if possible.

    Also returns whether all of its samples are there. `features` is as in `Batches`.
    """
    samples, device, labels, layout, embed, _ = stream
    wanted = False if are_beside(labels) else None if labels is True else labels
    batches = Batches(samples, wanted, device, layout, embed, features)
    samples = unwrapped(samples)
    is_loader = isinstance(samples, data.DataLoader) and _has_fixed_order(samples)
    is_once = isinstance(samples, Iterator) and not isinstance(samples, data.IterableDataset)
    checks, every_label, first, n = [], [], None, 0
    collected = Collected()
    for batch in batches:
        if not is_once or spool.count == n:  # or else it is thinned, and lists no copies
            collected.add(batch.content, len(batch.rows))
        first, n = batch.rows[:1].copy() if first is None else first, n + len(batch.rows)
        if not is_once:
            checks.append(_checksum(batch))
            every_label.append(batch.labels)
        if batches.embedded is None:  # embedding is too dear to do twice, so all of that is kept
            if is_loader and spool.size > Sizes.HELD:
                continue
            if not is_loader:  # whether it has a replay shows only after its end
                spool.make_room()
        spool.add(batch)
    if first is None:
        return Opened([], device, None, layout, None), True
    rows: Any = None
    if not is_once and batches.embedded is None:
        replayed = _Replayed(batches, checks, first, n)
        if is_loader or replayed.has_replay():
            if spool.count == n:
                replayed.part_with(n - 1)  # compares every batch
            else:
                rows, own = replayed, _joined(every_label)
    if rows is None:
        rows, own, _ = spool.finish()
    is_whole = len(rows) == n
    content = collected.content() if is_whole else None
    rows = rows if batches.embedded is None else batches.embedded.made(rows)
    labels = labels if are_beside(labels) else own
    return Opened(rows, batches.device, labels, batches.layout, None, content), is_whole


def _has_fixed_order(loader: data.DataLoader) -> bool:
    """Whether a loader is sure to have a replay. One that shuffles is refused before it is read."""
    samplers = (loader.sampler, getattr(loader.batch_sampler, "sampler", None))
    if any(isinstance(sampler, _SHUFFLERS) for sampler in samplers):
        raise ValueError(f"the DataLoader shuffles, so every replay would differ. {_WAY_OUT}")
    return not isinstance(loader.dataset, data.IterableDataset)


def _joined(labels: list[Any]) -> np.ndarray | None:
    return None if labels[0] is None else np.concatenate(labels)


def _checksum(batch: SampleBatch) -> int:
    labels = None if batch.labels is None else tuple(batch.labels)
    return hash((zlib.crc32(batch.rows.data), labels))


class _Replayed(LazyRows):
    """Reads forwards, and starts the stream again to go back."""

    def __init__(self, batches: Batches, checks: list[int], first: np.ndarray, n: int) -> None:
        super().__init__((n, *first.shape[1:]), first.dtype)
        self._batches, self._checks, self._first = batches, checks, first
        self._rewind()

    def has_replay(self) -> bool:
        """Whether the stream yields anything a second time."""
        try:
            batch = next(self._rest)
        except Exception:  # one that wraps an iterator has ended, or refuses in its own way
            return False
        self._accept(batch)
        return True

    def part_with(self, index: int) -> tuple[int, np.ndarray]:
        if index == 0 and len(self) > 1:
            return 0, self._first
        if index < self._start:
            self._rewind()
        while index >= self._start + len(self._rows):
            self._accept(next(self._rest, None))
        return self._start, self._rows

    def _rewind(self) -> None:
        self._rest = iter(self._batches)
        self._number, self._start, self._rows = 0, 0, self._first[:0]

    def _accept(self, batch: SampleBatch | None) -> None:
        if batch is None or _checksum(batch) != self._checks[self._number]:
            raise self._differs("ends before" if batch is None else "differs in")
        self._number, self._start = self._number + 1, self._start + len(self._rows)
        self._rows = batch.rows
        if self._number == len(self._checks) and next(self._rest, None) is not None:
            raise self._differs("goes on with")

    def _differs(self, how: str) -> ValueError:
        return ValueError(f"a replay of the stream {how} batch {self._number}. {_WAY_OUT}")
