"""A sampler whose indices are the exemplars of its dataset."""

import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset, Sampler, Subset

from torch_rcs._checks import index_tensor, one_of, whole
from torch_rcs._curation.inputs.k import read_budget
from torch_rcs._curation.inputs.labels import number_labels, stratify
from torch_rcs._curation.inputs.request import BALANCES, check_solver
from torch_rcs._curation.result.selection import Selection
from torch_rcs._curation.select import select
from torch_rcs._peers import Peers
from torch_rcs.lightning._packages import isolate_rng

_STATE_VERSION = 1


class _Pass(Iterator[int]):
    """One pass over the exemplars, whose place torchdata's `StatefulDataLoader` saves."""

    def __init__(self, start: Callable[[], Tensor]) -> None:
        self._start, self._position = start, 0
        self._order: Tensor | None = (
            None  # a DataLoader also makes iterators that it never advances
        )
        self._values: list[int] | None = None

    def __next__(self) -> int:
        if self._values is None:
            self._order = self._start() if self._order is None else self._order
            self._values = self._order.tolist()
        if self._position >= len(self._values):
            raise StopIteration
        self._position += 1
        return self._values[self._position - 1]

    def state_dict(self) -> dict[str, Any]:
        return {"version": _STATE_VERSION, "order": self._order, "position": self._position}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        check_state("ExemplarSampler's position", state_dict, _STATE_VERSION)
        self._order, self._position = state_dict["order"], state_dict["position"]
        self._values = None


# Not a RandomSampler: under DDP, Lightning replaces those by one over the whole dataset.
class ExemplarSampler(Sampler[int]):
    """Yield the indices of `k` exemplars of `dataset`; give it to a `DataLoader` as `sampler`.

    Unless `select` or a `SelectExemplars` callback gets there first, it selects from the samples
    themselves when it is first used.

    Args:
        dataset: A map-style Dataset, tensor or array, in the order of the loader's dataset.
        k: A count, a fraction, `{label: count}`, or `None`, as for `torch_rcs.select`.
        labels: One hashable value per sample, to select by class and leave out wrong labels.
        shuffle: Whether each epoch has its own order; otherwise the best exemplar comes first.
        seed: Fixes the selection and the orders. It must be the same on all ranks.
        balance: How classes share `k`, as for `torch_rcs.select`.
        solver: An `UnrolledADMM` or the like that makes the picks, as for `torch_rcs.select`. To
            have its weights in checkpoints, make it an attribute of the `LightningModule` too.

    Attributes:
        selection: The latest `Selection` that this object made, or `None`.

    >>> samples = torch.randn(50, 8, generator=torch.Generator().manual_seed(0))
    >>> sampler = ExemplarSampler(samples, k=10)
    >>> [len(batch) for batch in torch.utils.data.DataLoader(samples, 4, sampler=sampler)]
    [4, 4, 2]
    """

    def __init__(
        self,
        dataset: Any,
        k: int | float | Mapping[Any, int] | None,
        labels: Any = None,
        *,
        shuffle: bool = True,
        seed: int = 0,
        balance: str = "proportional",
        solver: Callable[..., Any] | None = None,
    ) -> None:
        indexable = hasattr(dataset, "__getitem__") and hasattr(dataset, "__len__")
        if not indexable or isinstance(dataset, IterableDataset):
            raise ValueError(
                "dataset must be a map-style Dataset, a tensor or an array, "
                f"got {type(dataset).__name__}"
            )
        if len(dataset) == 0:
            raise ValueError("dataset is empty")
        one_of("balance", balance, BALANCES)
        check_solver(solver)
        self.dataset = dataset
        self.selection: Selection | None = None
        self._length = len(dataset)
        self._k, self._balance, self._solver = k, balance, solver
        self._labels, self._size = _read_labels_and_size(labels, k, self._length)
        self._shuffle = shuffle
        self._seed = whole("seed", seed, least=0)
        self._indices: Tensor | None = None
        self._epoch = 0
        self._epoch_is_set = False
        self._warming_up = self._resuming = False  # set by the callback

    @property
    def indices(self) -> Tensor:
        """The samples of an epoch, best first: `(k,)` int64, or all of them during warm-up."""
        if self._warming_up:
            return torch.arange(self._length)
        if self._indices is None:
            self.select()
        assert self._indices is not None
        return self._indices.clone()

    def select(self, features: Any = None) -> Selection:
        """Choose the exemplars anew, for every pass over the loader that starts from now on.

        Args:
            features: `(n, ...)`, one row per sample in dataset order. `None` uses the dataset.
        """
        if features is not None and len(features) != self._length:
            raise ValueError(
                f"features must have one row for each of the {self._length} samples, "
                f"got {len(features)}"
            )
        return self._choose(features, Peers(), None)

    def set_epoch(self, epoch: int) -> None:
        """Use the order of `epoch` until the next call. Without calls, every pass counts as one."""
        self._epoch = whole("epoch", epoch, least=0)
        self._epoch_is_set = True

    def __len__(self) -> int:
        if self._indices is None and self._size is not None and not self._warming_up:
            return self._size
        return len(self.indices)

    def __iter__(self) -> Iterator[int]:
        return _Pass(self._next_order)

    def _next_order(self) -> Tensor:
        indices = self.indices.numpy()
        if self._shuffle:
            indices = np.random.default_rng([self._seed, self._epoch]).permutation(indices)
        if not self._epoch_is_set:
            self._epoch += 1
        return torch.from_numpy(indices)

    def state_dict(self) -> dict[str, Any]:
        """The subset and the epoch, in a form that loads with `weights_only=True`."""
        return {
            "version": _STATE_VERSION,
            "dataset_length": self._length,
            "indices": None if self._indices is None else self._indices.clone(),
            "epoch": self._epoch,
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue with a saved subset, without selecting."""
        # A StatefulDataLoader's copy may date from before the callback's last selection.
        if not self._resuming:
            self._load(state_dict)

    def _load(self, state_dict: Mapping[str, Any]) -> None:
        check_state("ExemplarSampler", state_dict, _STATE_VERSION)
        if state_dict["dataset_length"] != self._length:
            raise ValueError(
                f"the checkpoint's exemplars are from a dataset of {state_dict['dataset_length']} "
                f"samples, but this one has {self._length}; resume with the original data, or "
                "load only the model's weights"
            )
        indices = state_dict["indices"]
        if indices is not None:
            indices = index_tensor("the checkpoint's subset", indices, self._length)
            if self._size not in (None, len(indices)):
                warnings.warn(
                    f"the checkpoint holds {len(indices)} exemplars, but k asks for {self._size}; "
                    "k applies from the next selection",
                    stacklevel=2,
                )
        self._epoch = whole("the checkpoint's epoch", state_dict["epoch"], least=0)
        self._indices, self.selection = indices, None

    def _rows_of(self, peers: Peers) -> range:
        """This rank's share of the dataset; in rank order the shares are the dataset."""
        start, stop = (self._length * rank // peers.size for rank in (peers.rank, peers.rank + 1))
        return range(start, stop)

    def _choose(self, features: Any, peers: Peers, device: torch.device | None) -> Selection:
        """Select from `features` of this rank's rows, or from those rows themselves."""
        rows = self._rows_of(peers)
        if features is None and isinstance(self.dataset, Tensor | np.ndarray):
            features = self.dataset[rows.start : rows.stop]
        elif features is None:
            features = self.dataset if peers.size == 1 else Subset(self.dataset, rows)
        labels = None if self._labels is None else self._labels[rows.start : rows.stop]
        with isolate_rng():  # reading a dataset may draw augmentations
            chosen = select(
                features,
                self._k,
                labels,
                self._seed,
                solver=self._solver,
                balance=self._balance,
                device=device,
                group=peers.group,
            )
        self.selection, self._indices = chosen, chosen.indices.cpu()
        return chosen

    def _take_over(self, other: "ExemplarSampler") -> None:
        self.selection, self._indices = other.selection, other._indices

    def _settings(self) -> dict[str, Any]:
        """What ranks must agree on to split one list of indices between them."""
        return {
            "dataset_length": self._length,
            "k": self._k,
            "seed": self._seed,
            "shuffle": self._shuffle,
        }


def _read_labels_and_size(labels: Any, k: Any, n: int) -> tuple[list[Hashable] | None, int | None]:
    """Check both now, not after the warm-up. The size is `None` if only selecting can tell."""
    strata, counts = stratify(None, k), torch.tensor([n])
    if labels is not None:
        names, codes = number_labels(labels, n)
        labels = [names[place] for place in codes.tolist()]
        strata = stratify(Counter(labels), k)
        counts = torch.tensor([strata.places[name] for name in names])[codes].bincount()
    size = read_budget(k, strata, n, counts, torch.zeros_like(counts))
    return labels, int(size.sum()) if isinstance(size, Tensor) else size


def check_state(owner: str, state: Mapping[str, Any], newest: int) -> None:
    """Refuse a state that this release cannot read."""
    version = state.get("version")
    if not isinstance(version, int):
        raise ValueError(f"this is not a state of {owner}: it has no version number")
    if version > newest:
        raise ValueError(
            f"the saved {owner} has version {version}, and this release reads up to {newest}; "
            "upgrade torch-rcs"
        )
