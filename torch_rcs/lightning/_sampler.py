"""A sampler whose indices are the exemplars of its dataset."""

import copy
import copyreg
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor
from torch.utils.data import DistributedSampler, IterableDataset, Sampler

from torch_rcs._curation.request import BALANCES, Balance, check_solver
from torch_rcs._devices.peers import Peers
from torch_rcs._input.columns.objects import number_labels
from torch_rcs._messages.checks import one_of, whole
from torch_rcs.lightning import _internals, _redraw
from torch_rcs.lightning._epochs import Fixed, Pass, Progress
from torch_rcs.lightning._redraw import Redrawn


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

    >>> import torch
    >>> samples = torch.randn(50, 8, generator=torch.Generator().manual_seed(0))
    >>> sampler = ExemplarSampler(samples, k=10)
    >>> [len(batch) for batch in torch.utils.data.DataLoader(samples, 4, sampler=sampler)]
    [4, 4, 2]
    >>> sampler = ExemplarSampler(samples, k=10, redraw=True)
    >>> set(sampler) & set(sampler)
    set()
    """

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
        if labels is not None:
            names, codes = number_labels(labels, len(dataset))
            labels = [names[place] for place in codes.tolist()]
        settings = len(dataset), k, labels, shuffle, whole("seed", seed, least=0), balance, solver
        self._epochs = Redrawn(self, *settings) if redraw else Fixed(self, *settings)

    @property
    def indices(self) -> Tensor:
        """The latest epoch's samples over all ranks: `(k,)` int64, or all during warm-up.

        Those of a fixed subset come best first.
        """
        return self._epochs.indices()

    @property
    def distrusted(self) -> Tensor:
        """The samples that are left out for faults of their own, as int64 indices.

        With `redraw`, those that have lost over half their turns, worst first.
        """
        return self._epochs.distrusted()

    def observe(self, losses: Tensor, indices: Any = None) -> Tensor:
        """Tell the sampler the losses of a batch, and get the scalar to minimise.

        With `redraw` that is a weighted mean, and otherwise the plain one.

        Args:
            losses: `(batch,)`, one for each sample of the batch that was just drawn.
            indices: The samples' places in the dataset, if the batches do not come as drawn.
        """
        losses = _checked(losses)
        if isinstance(self._epochs, Redrawn):
            losses = losses * self._epochs.observe(losses.detach().float(), indices)
        return losses.mean()

    def attach(self, loader: Any) -> None:
        """Hand over the `DataLoader` that reads this sampler, which then inspects no callers."""
        self._epochs.consumer = _internals.consumer_of(loader, self)

    def select(self, features: Any = None) -> Any:
        """Choose the exemplars anew, for every pass over the loader that starts from now on.

        With `redraw`, only judge which samples to trust. Returns the new `selection`.

        Args:
            features: `(n, ...)`, one row per sample in dataset order. `None` uses the dataset.
        """
        if features is not None and len(features) != self._epochs.length:
            raise ValueError(
                f"features must have one row for each of the {self._epochs.length} samples, "
                f"got {len(features)}"
            )
        self._epochs.choose(features, Peers(), None)
        return self.selection

    def set_epoch(self, epoch: int) -> None:
        """Use the order of `epoch` until the next call. Without calls, every pass counts as one."""
        epoch = whole("epoch", epoch, least=0)
        self._epochs.position = self._epochs.position._replace(epoch=epoch, is_set=True)

    def state_dict(self) -> dict[str, Any]:
        """All that it has learned, and its place, in a form that loads with `weights_only=True`."""
        return self._epochs.state()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue from a saved state, without selecting."""
        # A StatefulDataLoader's copy may date from before the callback's last selection.
        if not self._epochs.resuming:
            self._epochs.load(state_dict)

    def __len__(self) -> int:
        if isinstance(epochs := self._epochs, Redrawn):
            return epochs.yielded(epochs.consumer or _internals.find_consumer())
        return epochs.total()

    def __iter__(self) -> Iterator[int]:
        return Pass(self._epochs)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """The Trainer and Fabric split a sampler again, unless it passes for a distributed one."""
        return DistributedSampler if isinstance(vars(self).get("_epochs"), Redrawn) else type(self)

    def __reduce__(self) -> Any:
        return vars(copyreg)["_reconstructor"], (type(self), object, None), self.__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        epochs: Any = copy.copy(state.get("_epochs"))
        if epochs is None:  # an earlier release kept all of that in the sampler itself
            old = {name.removeprefix("_"): value for name, value in state.items()}
            epochs, epoch = object.__new__(Redrawn if "ledger" in old else Fixed), old["epoch"]
            drawn = old.get("passing", 0), old.get("drawn_for") is not None
            vars(epochs).update(old, position=Progress(epoch, old["epoch_is_set"], *drawn))
            epochs.subset = vars(epochs).pop("indices")
        epochs.owner, epochs.consumer = self, None
        vars(self).update(state, _epochs=epochs)


vars(_redraw)["Redrawing"] = ExemplarSampler  # the names in those earlier pickles
sys.modules[f"{__package__}._consumer"] = _internals
sys.modules[f"{__package__}._agreement"] = sys.modules[Fixed.__module__]


def _checked(losses: Any) -> Tensor:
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
