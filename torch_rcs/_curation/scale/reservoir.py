"""What is kept of a stream that is read once: a fair sample, and what that explains worst."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torch_rcs._curation.neighbours import build_index
from torch_rcs._curation.pool import Rng
from torch_rcs._curation.represent import fit_encoder
from torch_rcs._curation.request import Arguments
from torch_rcs._curation.scale.stream import PER_CLASS, PER_PICK, Stream, sketch_size
from torch_rcs._curation.screen.outliers import WITNESSES
from torch_rcs._devices.portable import full_precision
from torch_rcs._input.columns.objects import number_labels, plain
from torch_rcs._input.containers import streams
from torch_rcs._input.containers.batches import SampleBatch
from torch_rcs._input.containers.signals import SIGNALS, Signal
from torch_rcs._input.containers.source import Source
from torch_rcs._messages.checks import index_tensor
from torch_rcs._storage.blocks import Sizes

_MOST = 2**18  # samples that are kept, however short they are, unless the budget needs more
_FLOORS = 0.1  # the share of the fair sample that small classes may add to it unasked


class Reservoir(streams.Spool):
    """Holds every sample until it is twice full, and then thins them out.

    Each has a random key, and those below a falling threshold are the fair sample. So the order of
    the stream does not matter.
    """

    def __init__(self, plan: Arguments, labels: Any, device: Any) -> None:
        super().__init__()
        self.plan, self._beside, self._device = plan._replace(seed=int(plan.seed)), labels, device
        self.seen, self.rate = 0, 1.0
        self.positions, self._keys = np.empty(0, np.int64), np.empty(0)
        self._generator = np.random.default_rng([self.plan.seed % 2**63, 1])  # not the user's own
        self._extend = _listed("extend", plan.extend)
        self._exclude = _listed("exclude", plan.exclude)
        are_given = streams.are_beside(labels)
        self._given = number_labels(labels, len(labels)) if are_given else None

    def make_room(self) -> None:
        if self.count and self.count >= 2 * self._capacity():
            self._thin()

    def finish(self) -> SampleBatch:
        if self.seen:
            self._thin()  # or the end of the stream would count for more than the rest
            if self._given is not None:
                number_labels(self._beside, self.seen)  # refuses a wrong length
            for name in ("extend", "exclude"):
                if (values := getattr(self.plan, name)) is not None:
                    index_tensor(name, values, self.seen)
        return self.held()

    def arguments(self, labels: Any) -> tuple[Arguments, Any]:
        """The arguments and the labels for what is kept. No excluded sample is."""
        k, extend = self.plan.k, self.positions.searchsorted(self._extend)
        k = k if k is None or isinstance(k, Mapping) else self._picks()
        labels = self._labels_at(self.positions, labels)
        given = ((x, y) for x, y in self.plan._asdict().items() if x in SIGNALS and y is not None)
        signals: Any = {x: Signal.of(x, y, self.seen).at(self.positions) for x, y in given}
        return self.plan._replace(k=k, extend=extend, exclude=None, **signals), labels

    def _labels_at(self, positions: np.ndarray, own: Any) -> Any:
        """Those that were given beside the stream, or else its `own`."""
        if self._given is None:
            return own
        names, codes = self._given
        return np.fromiter(names, object)[codes.numpy().take(positions, mode="clip")]

    @property
    def stands_for(self) -> np.ndarray:
        """How many of the stream's samples each kept one is worth."""
        is_fair = self._keys < self.rate
        return np.where(is_fair, (self.seen - (~is_fair).sum()) / max(1, is_fair.sum()), 1)

    def _picks(self) -> int:
        k, n = plain(self.plan.k), self.seen + self.count - len(self.positions)
        if isinstance(k, Mapping):
            return sum(map(int, k.values()))
        return (
            0 if k is None else int(k) if isinstance(k, numbers.Integral) else max(1, round(k * n))
        )

    def _capacity(self) -> int:
        fitting = min(_MOST, Sizes.HELD // 2 * self.count // self.size)
        return max(fitting, 2 * Sizes.POOL, PER_PICK * max(self._picks(), len(self._extend)))

    def _thin(self) -> None:
        capacity, picks, (rows, labels, _) = self._capacity(), self._picks(), self.held()
        new = len(rows) - len(self.positions)
        positions = np.r_[self.positions, self.seen : self.seen + new]
        keys, self.seen = np.r_[self._keys, self._generator.random(new)], self.seen + new
        self.rate = min(self.rate, capacity / max(capacity, self.seen - len(self._exclude)))
        allowed = ~np.isin(positions, self._exclude)
        kept = keys < self.rate
        if (classes := self._labels_at(positions, labels)) is not None:
            kept |= self._floors(classes, np.where(allowed, keys, 2), capacity, picks)
        kept = (kept & allowed) | np.isin(positions, self._extend)
        unusual = self._worst_explained(rows, np.flatnonzero(kept), np.flatnonzero(allowed & ~kept))
        chosen = np.union1d(np.flatnonzero(kept), unusual)
        self.positions, self._keys, self.spare = positions[chosen], keys[chosen], ~kept[chosen]
        self.clear()
        for part in np.array_split(chosen, 1 + len(chosen) * rows[0].size // Sizes.BLOCK):
            self.add(SampleBatch(rows[part], None if labels is None else labels[part]))

    def _floors(
        self, labels: np.ndarray, keys: np.ndarray, capacity: int, picks: int
    ) -> np.ndarray:
        """The samples with the lowest keys of each class: enough for its picks and its label."""
        names, codes = number_labels(labels, len(labels))
        least = np.full(len(names), min(PER_CLASS, int(_FLOORS * capacity / len(names))))
        if isinstance(self.plan.k, Mapping):
            asked = {plain(label): int(count) for label, count in self.plan.k.items()}
            least = np.maximum(least, [PER_PICK * asked.get(name, 0) for name in names])
        elif self.plan.balance == "even":
            least = np.maximum(least, math.floor(PER_PICK * picks / len(names)))
        order = np.lexsort((keys, codes.numpy()))
        classes, floors = codes.numpy()[order], np.empty(len(labels), bool)
        floors[order] = np.arange(len(order)) - classes.searchsorted(classes) < least[classes]
        return floors

    def _worst_explained(self, rows: np.ndarray, kept: np.ndarray, others: np.ndarray) -> Any:
        """Those of the `others` that are furthest from a pool of the `kept`."""
        if len(others) <= Sizes.SUSPECTS or not len(kept):
            return others[: Sizes.SUSPECTS]
        source = Source(rows, self._device)
        rng = Rng(self.plan.seed, source.device)
        pooled, rest = (torch.from_numpy(x).to(source.device) for x in (kept, others))
        pooled = pooled[rng.subset(len(pooled), Sizes.POOL)]
        sketched = pooled[rng.subset(len(pooled), sketch_size(source.width))]
        with full_precision(source.device):
            sketch, classes = torch.cat(list(source.tiles(sketched))), torch.zeros_like(sketched)
            encoder = fit_encoder(sketch, classes, source.shape or (), self.plan.compare, rng)
            stream = Stream(source, encoder)
            index = build_index(stream.take(pooled).features, encoder.signless, rng)
            blocks = (stream.take(part).features for part in rest.split(stream.height))
            isolation = torch.cat([index.search(x, WITNESSES)[0].mean(1) for x in blocks])
        return others[isolation.topk(Sizes.SUSPECTS).indices.cpu().numpy()]


def _listed(name: str, values: Any) -> np.ndarray:
    """Indices, or a mask, for a stream whose length is not known yet."""
    if values is None:
        return np.empty(0, np.int64)
    is_mask = len(values) and np.asarray(plain(next(iter(values)))).dtype == bool
    return index_tensor(name, values, len(values) if is_mask else 2**62).numpy()
