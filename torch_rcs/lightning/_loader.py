"""Where the Trainer gets its train loader, and what is inside that loader."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from torch.utils.data import BatchSampler, DataLoader, DistributedSampler

from torch_rcs.lightning._agreement import SAME_BATCHES
from torch_rcs.lightning._packages import COMBINED_LOADERS, SPLITTER
from torch_rcs.lightning._sampler import ExemplarSampler

# As `reload_dataloaders_every_n_epochs`, this is due even in the epoch of the last load.
_ALWAYS = -1


class LoaderHook:
    """Shows `inspect` each train loader before the Trainer measures, shards or iterates it.

    No callback hook runs at that moment: it may lie inside `configure_optimizers`, and workers
    prefetch at once. So this wraps the fit loop's data source until `remove` is called.
    """

    def __init__(self, trainer: Any) -> None:
        self._trainer, self._inspectors = trainer, list[Callable[[Any], None]]()
        self._source = trainer.fit_loop._data_source
        self._request = self._source.dataloader
        self._users_interval: int | None = None
        self._source.dataloader = self

    @classmethod
    def add(cls, trainer: Any, inspect: Callable[[Any], None]) -> "LoaderHook":
        """The Trainer's one hook, which all callbacks share."""
        hook = trainer.fit_loop._data_source.dataloader
        hook = hook if isinstance(hook, cls) else cls(trainer)
        hook._inspectors.append(inspect)
        return hook

    def reload_next_epoch(self) -> None:
        """Have the Trainer count its batches again; else validation stops or epochs are cut."""
        if self._users_interval is None:
            self._users_interval = self._trainer.reload_dataloaders_every_n_epochs
        self._trainer.reload_dataloaders_every_n_epochs = _ALWAYS

    def reload_now(self) -> None:
        """Also drop the batches that workers have fetched ahead."""
        self.reload_next_epoch()
        self._trainer.fit_loop.setup_data()

    def remove(self) -> None:
        """Undo one `add`; the last leaves the Trainer as it was."""
        self._inspectors.pop()
        if not self._inspectors:
            self._restore_interval()
            del self._source.dataloader

    def __call__(self) -> Any:
        self._restore_interval()
        loaders = self._request()
        for inspect in self._inspectors:
            inspect(loaders)
        return loaders

    def _restore_interval(self) -> None:
        if self._users_interval is not None:
            self._trainer.reload_dataloaders_every_n_epochs = self._users_interval
            self._users_interval = None


def find_sampler(
    loaders: Any, wanted: ExemplarSampler | None
) -> tuple[ExemplarSampler, DataLoader]:
    """Return `wanted`, or else the only `ExemplarSampler` in `loaders`, and its loader."""
    combined = loaders if isinstance(loaders, COMBINED_LOADERS) else COMBINED_LOADERS[0](loaders)
    found = {
        sampler: loader
        for loader in combined.flattened
        if isinstance(loader, DataLoader)
        for sampler in _samplers(loader)
        if isinstance(sampler, ExemplarSampler) and (wanted is None or sampler is wanted)
    }
    if not found:
        which = "an ExemplarSampler" if wanted is None else "the sampler given to SelectExemplars"
        raise ValueError(
            f"the train loader does not use {which}, so selecting would change nothing; "
            "build it as DataLoader(dataset, sampler=sampler, ...)"
        )
    if len(found) > 1:
        raise ValueError(
            f"the train loaders use {len(found)} ExemplarSamplers; pass SelectExemplars one of "
            "them, and add a callback for each"
        )
    sampler, loader = found.popitem()
    length = len(loader.dataset)  # type: ignore[arg-type]
    if length != sampler._length:
        raise ValueError(
            f"the sampler was made for a dataset of {sampler._length} samples, "
            f"but the train loader's dataset has {length}"
        )
    return sampler, loader


def keep_in_batch_sampler(
    trainer: Any, loader: DataLoader, sampler: ExemplarSampler
) -> Callable[[], None]:
    """Split a sampler that is given through `batch_sampler=`, and return how to undo that.

    The Trainer looks at `loader.sampler` alone, which such a loader never uses. Unless it finds a
    `DistributedSampler` there, it replaces the batch sampler's by one over all the data.
    """
    chain, unused = list(_samplers(loader)), loader.sampler
    places = trainer.distributed_sampler_kwargs
    is_injected = places is not None and trainer._accelerator_connector.use_distributed_sampler
    if not is_injected or any(unused is each for each in chain):
        return lambda: None
    holder = chain[[each is sampler for each in chain].index(True) - 1]
    split = next((each for each in chain if isinstance(each, DistributedSampler)), None)
    if is_ours := split is None:
        split = holder.sampler = SPLITTER(sampler, shuffle=False, **places)
    vars(loader)["sampler"] = split

    def undo() -> None:
        vars(loader)["sampler"] = unused
        if is_ours:
            holder.sampler = sampler

    return undo


def check_running_loader(trainer: Any, sampler: ExemplarSampler) -> None:
    """Make sure that the loader still reads `sampler`, now that the Trainer has rebuilt it."""
    loaders = trainer.fit_loop._combined_loader
    if loaders is None or trainer.overfit_batches:
        return
    chains = (list(_samplers(x)) for x in loaders.flattened if hasattr(x, "batch_sampler"))
    chain = next((x for x in chains if any(each is sampler for each in x)), None)
    if chain is None and all(isinstance(x, DataLoader) for x in loaders.flattened):
        raise ValueError(
            "the Trainer has replaced the ExemplarSampler of the train loader, and would train on "
            "all the data; pass it as sampler=, or set Trainer(use_distributed_sampler=False)"
        )
    replicas = (trainer.distributed_sampler_kwargs or {}).get("num_replicas", 1)
    if chain is None or replicas == 1 or isinstance(sampler, DistributedSampler):
        return
    if all(each is sampler or type(each).__name__ == BatchSampler.__name__ for each in chain):
        warnings.warn(SAME_BATCHES, stacklevel=1)


def require_a_batch(loader: DataLoader, size: int | None, ranks: int) -> None:
    """Refuse a subset that `drop_last` would drop whole: the Trainer would stop without error."""
    batches: Any = loader.batch_sampler
    if size is None or not getattr(batches, "drop_last", False):
        return
    if math.ceil(size / ranks) < getattr(batches, "batch_size", 0):
        raise ValueError(
            f"{size} exemplars do not fill one batch of {batches.batch_size} per process, and the "
            "loader has drop_last=True; raise k, lower the batch size or set drop_last=False"
        )


def recount_shards(loader: DataLoader) -> None:
    """Update distributed wrappers that outlive a reload: they count their samples only once."""
    for shard in _samplers(loader):
        if isinstance(shard, DistributedSampler) and not isinstance(shard, ExemplarSampler):
            settings = shard.num_replicas, shard.rank, shard.shuffle, shard.seed, shard.drop_last
            DistributedSampler.__init__(shard, shard.dataset, *settings)


def _samplers(loader: DataLoader) -> Iterator[Any]:
    """Yield the loader's sampler and those that it wraps, outermost first."""
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    while sampler is not None:
        yield sampler
        if isinstance(sampler, ExemplarSampler):
            return
        if isinstance(sampler, DistributedSampler):
            sampler = getattr(sampler.dataset, "_sampler", None)
        else:
            sampler = getattr(sampler, "sampler", None)
