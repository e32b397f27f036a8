"""A sampler whose indices are the exemplars of its dataset."""

import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset, Sampler, Subset

from torch_rcs._curation.request import BALANCES, Balance, check_solver
from torch_rcs._curation.request.strata import read_budget, stratify
from torch_rcs._curation.result.selection import Scores
from torch_rcs._curation.select import select
from torch_rcs._devices.peers import Peers
from torch_rcs._input.columns.objects import number_labels
from torch_rcs._messages.checks import check_version, index_tensor, one_of, whole
from torch_rcs.lightning._agreement import Agreement
from torch_rcs.lightning._consumer import Consumer, find_consumer
from torch_rcs.lightning._packages import isolate_rng

POSITION_VERSION = 1
_NEWEST_STATE = 2  # a fixed subset is saved as version 1, and a redrawing sampler as 2


class _Pass(Iterator[int]):
    """One pass over the exemplars, whose place torchdata's `StatefulDataLoader` saves."""

    def __init__(self, start: Callable[[Consumer], Tensor]) -> None:
        self._start, self._position = start, 0
        self._order: Tensor | None = None  # a DataLoader also makes iterators that it never uses
        self._values: list[int] | None = None

    def __next__(self) -> int:
        if self._values is None:
            self._order = self._start(find_consumer()) if self._order is None else self._order
            self._values = self._order.tolist()
        if self._position >= len(self._values):
            raise StopIteration
        self._position += 1
        return self._values[self._position - 1]

    def state_dict(self) -> dict[str, Any]:
        return {"version": POSITION_VERSION, "order": self._order, "position": self._position}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        check_state("ExemplarSampler's position", state_dict, POSITION_VERSION)
        self._order, self._position = state_dict["order"], state_dict["position"]
        self._values = None


# Not a RandomSampler: under DDP, Lightning replaces those by one over the whole dataset.
class ExemplarSampler(Sampler[int]):
    """Yield the indices of `k` samples of `dataset`; give it to a `DataLoader` as `sampler`.

    With `redraw=True` each epoch has other samples: those that can be trusted and, if the training
    step calls `observe`, that the model has yet to learn. Otherwise they are a fixed subset, which
    is selected from the samples themselves unless `select` or a callback gets there first.

    Args:
        dataset: A map-style Dataset, tensor or array, in the order of the loader's dataset.
        k: A count, a fraction, `{label: count}`, or `None`, as for `torch_rcs.select`.
        labels: One hashable value per sample, to select by class and leave out wrong labels.
        redraw: Whether to draw anew for each epoch. The sampler then splits itself over the ranks.
        shuffle: Whether each epoch has its own order; otherwise the best exemplar comes first.
        seed: Fixes the selection and the orders. It must be the same on all ranks.
        balance: How classes share `k`, as for `torch_rcs.select`.
        solver: An `UnrolledADMM` or the like that makes the picks, as for `torch_rcs.select`. To
            have its weights in checkpoints, make it an attribute of the `LightningModule` too.

    Attributes:
        selection: The latest `Selection` that this object made, or `None`. With `redraw` it has
            no picks, and is their `Scores`.

    >>> samples = torch.randn(50, 8, generator=torch.Generator().manual_seed(0))
    >>> sampler = ExemplarSampler(samples, k=10)
    >>> [len(batch) for batch in torch.utils.data.DataLoader(samples, 4, sampler=sampler)]
    [4, 4, 2]
    >>> sampler = ExemplarSampler(samples, k=10, redraw=True)
    >>> set(sampler) & set(sampler)
    set()
    """

    _STATE_VERSION = 1

    def __init__(
        self,
        dataset: Any,
        k: int | float | Mapping[Any, int] | None,
        labels: Any = None,
        *,
        redraw: bool = False,
        shuffle: bool = True,
        seed: int = 0,
        balance: Balance = "proportional",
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
        self.selection: Any = None
        self._length = len(dataset)
        self._k, self._balance, self._solver = k, balance, solver
        self._labels: list[Hashable] | None = None
        if labels is not None:
            names, codes = number_labels(labels, self._length)
            self._labels = [names[place] for place in codes.tolist()]
        quotas = self._quotas()  # now, and not after the warm-up
        self._size = int(quotas.sum()) if isinstance(quotas, Tensor) else quotas
        self._shuffle = shuffle
        self._seed = whole("seed", seed, least=0)
        self._indices: Tensor | None = None
        self._epoch = 0
        self._epoch_is_set = False
        self._warming_up = self._resuming = False  # set by the callback
        self._agreement = Agreement()
        if redraw:
            from torch_rcs.lightning._redraw import redrawing  # which imports this module

            self.__class__ = redrawing(type(self))  # type: ignore[arg-type]
        self._set_up()

    def _quotas(self) -> int | Tensor | None:
        """`k` as a total or a count for each stratum; None if only selecting can tell."""
        given = None if self._labels is None else Counter(self._labels)
        strata = stratify(given, self._k)
        counts = [0 if given else self._length] * strata.count
        for label, count in (given or {}).items():
            counts[strata.places[label]] += count
        sizes = torch.tensor(counts, device="cpu")
        return read_budget(self._k, strata, self._length, sizes, torch.zeros_like(sizes))

    def _set_up(self) -> None:
        """A fixed subset needs nothing more."""

    @property
    def indices(self) -> Tensor:
        """The samples of an epoch, best first: `(k,)` int64, or all of them during warm-up."""
        if self._warming_up:
            return torch.arange(self._length)
        if self._indices is None:
            self.select()
        assert self._indices is not None
        return self._indices.clone()

    @property
    def distrusted(self) -> Tensor:
        """The samples that are left out for faults of their own, as int64 indices."""
        if self.selection is None:
            return torch.empty(0, dtype=torch.int64, device="cpu")
        return torch.cat([self.selection.outliers, self.selection.mislabelled]).cpu()

    def observe(self, losses: Tensor, indices: Any = None) -> Tensor:
        """Tell the sampler the losses of a batch, and get the scalar to minimise.

        With `redraw` that is a weighted mean, and otherwise the plain one.

        Args:
            losses: `(batch,)`, one for each sample of the batch that was just drawn.
            indices: The samples' places in the dataset, if the batches do not come as drawn.
        """
        return check_losses(losses).mean()

    def select(self, features: Any = None) -> Any:
        """Choose the exemplars anew, for every pass over the loader that starts from now on.

        With `redraw`, only judge which samples to trust. Returns the new `selection`.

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

    def _next_order(self, consumer: Consumer) -> Tensor:
        indices = self.indices.numpy()
        self._agreement.check(indices, self._seed, consumer)
        if self._shuffle:
            indices = np.random.default_rng([self._seed, self._epoch]).permutation(indices)
        if not self._epoch_is_set:
            self._epoch += 1
        return torch.from_numpy(indices)

    def state_dict(self) -> dict[str, Any]:
        """The subset and the epoch, in a form that loads with `weights_only=True`."""
        return {
            "version": self._STATE_VERSION,
            "dataset_length": self._length,
            "indices": None if self._indices is None else self._indices.clone(),
            "epoch": self._epoch,
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue with a saved subset, without selecting."""
        # A StatefulDataLoader's copy may date from before the callback's last selection.
        if not self._resuming:
            self._load(state_dict)

    def _check(self, state_dict: Mapping[str, Any]) -> None:
        check_state("ExemplarSampler", state_dict, _NEWEST_STATE)
        if state_dict["version"] > self._STATE_VERSION:
            raise ValueError("the checkpoint's sampler had redraw=True; pass that to this one too")
        if state_dict["dataset_length"] != self._length:
            raise ValueError(
                f"the checkpoint's exemplars are from a dataset of {state_dict['dataset_length']} "
                f"samples, but this one has {self._length}; resume with the original data, or "
                "load only the model's weights"
            )

    def _load(self, state_dict: Mapping[str, Any]) -> None:
        self._check(state_dict)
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

    def _own_rows(self, features: Any, peers: Peers) -> tuple[Any, list[Hashable] | None]:
        """The `features` of this rank's rows, or else those rows themselves; and their labels."""
        rows = self._rows_of(peers)
        if features is None and isinstance(self.dataset, Tensor | np.ndarray):
            features = self.dataset[rows.start : rows.stop]
        elif features is None:
            features = self.dataset if peers.size == 1 else Subset(self.dataset, rows)
        return features, None if self._labels is None else self._labels[rows.start : rows.stop]

    def _choose(self, features: Any, peers: Peers, device: torch.device | None) -> Scores:
        """Select together with the `peers`, each of which passes the features of its own rows."""
        features, labels = self._own_rows(features, peers)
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

    def _total(self) -> int:
        """The samples of an epoch, over all ranks."""
        return len(self)

    def _settings(self) -> dict[str, Any]:
        """What ranks must agree on to split one list of indices between them."""
        return {
            "dataset_length": self._length,
            "k": self._k,
            "seed": self._seed,
            "shuffle": self._shuffle,
            "redraw": self._STATE_VERSION > 1,
        }


def check_losses(losses: Any) -> Tensor:
    """Return one loss for each sample as `(batch,)`."""
    if not isinstance(losses, Tensor) or not losses.is_floating_point():
        got = losses.dtype if isinstance(losses, Tensor) else type(losses).__name__
        raise ValueError(f"losses must be a floating-point tensor, got {got}")
    if losses.ndim == 0 or not 0 < len(losses) == losses.numel():
        raise ValueError(
            f"losses must have shape (batch,), one for each sample, got {tuple(losses.shape)}; "
            'compute them with reduction="none", and average over any other axes'
        )
    return losses.flatten()


def check_state(owner: str, state: Mapping[str, Any], newest: int) -> None:
    """Refuse a state that this release cannot read."""
    version = state.get("version")
    if not isinstance(version, int):
        raise ValueError(f"this is not a state of {owner}: it has no version number")
    check_version(f"the saved {owner}", version, newest)
