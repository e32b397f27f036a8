"""What a sampler's epochs hold: the base of both kinds, and the fixed subset.

The public names of `Epochs` are all that the sampler and the callback use of it.
"""

import warnings
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Subset

from torch_rcs._curation.request.strata import read_budget, stratify
from torch_rcs._curation.select import select
from torch_rcs._devices.peers import Peers
from torch_rcs._messages.checks import check_version, index_tensor, whole
from torch_rcs.lightning._internals import Consumer, find_consumer, isolate_rng

_POSITION_VERSION = 1
_NEWEST_STATE = 2  # a fixed subset is saved as version 1, and a redrawing sampler as 2


class Progress(NamedTuple):
    """Where a sampler stands among its epochs."""

    epoch: int = 0  # of the next pass
    is_set: bool = False  # by `set_epoch`; otherwise each pass counts as one
    drawn: int = 0  # the epoch of the samples that are held
    repeats: bool = False  # whether another pass in that epoch takes them again
    done: int | None = None  # of them over all ranks, if a loaded epoch is to go on

    @property
    def is_waiting(self) -> bool:
        return self.repeats and self.drawn == self.epoch

    @property
    def has_moved_on(self) -> bool:
        return self.is_set and self.epoch > self.drawn

    def begun(self, epoch: int) -> "Progress":
        """Once a pass over the samples of that `epoch` has started."""
        epoch = self.epoch if self.is_set else epoch
        return Progress(epoch + (not self.is_set), self.is_set, epoch, True)


class Pass(Iterator[int]):
    """One pass over an epoch, whose place torchdata's `StatefulDataLoader` saves."""

    def __init__(self, epochs: "Epochs") -> None:
        self._epochs, self.position = epochs, 0
        self.order: Tensor | None = None  # of a fixed subset
        self.is_loaded = False
        self._rest: Iterator[int] | None = None  # a DataLoader makes some iterators in vain

    def __next__(self) -> int:
        if self._rest is None:
            self._rest = self._epochs.begin(self, self._epochs.consumer or find_consumer())
        index = next(self._rest)
        self.position += 1
        return index

    def state_dict(self) -> dict[str, Any]:
        position = self.position if self._rest or self.is_loaded else None
        return {"version": _POSITION_VERSION, "order": self.order, "position": position}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        check_state("ExemplarSampler's position", state_dict, _POSITION_VERSION)
        if state_dict["order"] is not None or not self._epochs.resuming:
            self.order, self.position = state_dict["order"], state_dict["position"] or 0
            self.is_loaded, self._rest = state_dict["position"] is not None, None


class Agreement:
    """Named by the pickles of earlier releases."""


@dataclass(eq=False, repr=False)
class Epochs:
    """The settings of a sampler, its `owner`, whose public methods a subclass may override."""

    VERSION: ClassVar[int]
    owner: Any
    length: int
    k: Any
    labels: list[Hashable] | None
    shuffle: bool
    seed: int
    balance: Any
    solver: Any
    position: Progress = field(default_factory=Progress)
    consumer: Consumer | None = None  # if a loader was handed over
    warming_up: bool = False  # whether an epoch has all samples
    resuming: bool = False  # whether the callback's checkpoint overrules a loader's

    def __post_init__(self) -> None:
        quotas = self._quotas()  # now, and not after the warm-up
        self.size = int(quotas.sum()) if isinstance(quotas, Tensor) else quotas

    def settings(self) -> dict[str, Any]:
        """What ranks must agree on to split one list of indices between them."""
        shared = {name: getattr(self, name) for name in ("k", "seed", "shuffle")}
        return {"dataset_length": self.length, **shared, "redraw": self.VERSION > 1}

    def rows_of(self, peers: Peers) -> range:
        """This rank's share of the dataset; in rank order the shares are the dataset."""
        return range(*(self.length * (peers.rank + x) // peers.size for x in (0, 1)))

    def begin(self, reading: Pass, consumer: Consumer) -> Iterator[int]:
        """The indices from the position of `reading` on."""
        raise NotImplementedError

    def _quotas(self) -> int | Tensor | None:
        """`k` as a total or a count for each stratum; None if only selecting can tell."""
        given = None if self.labels is None else Counter(self.labels)
        strata = stratify(given, self.k)
        counts = [0 if given else self.length] * strata.count
        for label, count in (given or {}).items():
            counts[strata.places[label]] += count
        sizes = torch.tensor(counts, device="cpu")
        return read_budget(self.k, strata, self.length, sizes, torch.zeros_like(sizes))

    def _own_rows(self, features: Any, peers: Peers) -> tuple[Any, list[Hashable] | None]:
        """The `features` of this rank's rows, or else those rows themselves; and their labels."""
        rows, dataset = self.rows_of(peers), self.owner.dataset
        if features is None and isinstance(dataset, Tensor | np.ndarray):
            features = dataset[rows.start : rows.stop]
        elif features is None:
            features = dataset if peers.size == 1 else Subset(dataset, rows)
        return features, None if self.labels is None else self.labels[rows.start : rows.stop]

    def _state(self, **own: Any) -> dict[str, Any]:
        return {
            "version": self.VERSION,
            "dataset_length": self.length,
            "epoch": self.position.epoch,
            **own,
        }

    def _loaded(self, state: Mapping[str, Any]) -> Progress:
        """Refuse a `state` that is not for this sampler, and return its epoch."""
        check_state("ExemplarSampler", state, _NEWEST_STATE)
        if state["version"] > self.VERSION:
            raise ValueError("the checkpoint's sampler had redraw=True; pass that to this one too")
        if state["dataset_length"] != self.length:
            raise ValueError(
                f"the checkpoint's exemplars are from a dataset of {state['dataset_length']} "
                f"samples, but this one has {self.length}; resume with the original data, or "
                "load only the model's weights"
            )
        return Progress(
            whole("the checkpoint's epoch", state["epoch"], least=0), self.position.is_set
        )


class Fixed(Epochs):
    """One subset, until it is selected anew. Whoever reads it splits it over the ranks."""

    VERSION = 1
    subset: Tensor | None = None

    def indices(self) -> Tensor:
        if self.warming_up:
            return torch.arange(self.length)
        if self.subset is None:
            self.owner.select()
        assert self.subset is not None
        return self.subset.clone()

    def distrusted(self) -> Tensor:
        if (chosen := self.owner.selection) is None:
            return torch.empty(0, dtype=torch.int64, device="cpu")
        return torch.cat([chosen.outliers, chosen.mislabelled]).cpu()

    def total(self) -> int:
        """The samples of an epoch, over all ranks."""
        is_known = self.subset is None and not self.warming_up
        return self.size if is_known and self.size is not None else len(self.owner.indices)

    def begin(self, reading: Pass, consumer: Consumer) -> Iterator[int]:
        if reading.order is None:
            indices, epoch = self.owner.indices.numpy(), self.position.epoch
            if self.shuffle:
                indices = np.random.default_rng([self.seed, epoch]).permutation(indices)
            reading.order, self.position = torch.from_numpy(indices), self.position.begun(epoch)
        return iter(reading.order[reading.position :].tolist())

    def choose(self, features: Any, peers: Peers, device: torch.device | None) -> None:
        """Select together with the `peers`, each of which passes the features of its own rows."""
        features, labels = self._own_rows(features, peers)
        settings = {"solver": self.solver, "balance": self.balance, "device": device}
        with isolate_rng():  # reading a dataset may draw augmentations
            chosen = select(features, self.k, labels, self.seed, **settings, group=peers.group)
        self.owner.selection, self.subset = chosen, chosen.indices.cpu()

    def state(self) -> dict[str, Any]:
        return self._state(indices=None if self.subset is None else self.subset.clone())

    def load(self, state: Mapping[str, Any]) -> None:
        position = self._loaded(state)
        if (indices := state["indices"]) is not None:
            indices = index_tensor("the checkpoint's subset", indices, self.length)
            if self.size not in (None, len(indices)):
                warnings.warn(
                    f"the checkpoint holds {len(indices)} exemplars, but k asks for {self.size}; "
                    "k applies from the next selection",
                    stacklevel=3,
                )
        self.position, self.subset, self.owner.selection = position, indices, None

    def take_over(self, other: Epochs) -> None:
        """From the sampler of an earlier loader."""
        if isinstance(other, Fixed):
            self.owner.selection, self.subset = other.owner.selection, other.subset


def check_state(owner: str, state: Mapping[str, Any], newest: int) -> None:
    """Refuse a state that this release cannot read."""
    version = state.get("version")
    if not isinstance(version, int):
        raise ValueError(f"this is not a state of {owner}: it has no version number")
    check_version(f"the saved {owner}", version, newest)
