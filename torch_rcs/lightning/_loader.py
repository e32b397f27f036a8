"""The sampler in the Trainer's loaders: finding it, and keeping it there."""

import math
import warnings
from collections.abc import Callable
from typing import Any

from torch.utils.data import BatchSampler, DataLoader, DistributedSampler

from torch_rcs.lightning import _internals
from torch_rcs.lightning._internals import COMBINED_LOADERS, SPLITTER, samplers_of
from torch_rcs.lightning._sampler import ExemplarSampler


def find_sampler(loaders: Any, wanted: Any) -> tuple[ExemplarSampler, DataLoader]:
    """Return `wanted`, or else the only `ExemplarSampler` in `loaders`, and its loader."""
    combined = loaders if isinstance(loaders, COMBINED_LOADERS) else COMBINED_LOADERS[0](loaders)
    found = {
        sampler: loader
        for loader in combined.flattened
        if isinstance(loader, DataLoader)
        for sampler in samplers_of(loader)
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
    if length != sampler._epochs.length:
        raise ValueError(
            f"the sampler was made for a dataset of {sampler._epochs.length} samples, "
            f"but the train loader's dataset has {length}"
        )
    return sampler, loader


def keep_in_batch_sampler(trainer: Any, loader: DataLoader, sampler: Any) -> Callable[[], None]:
    """Split a sampler that is given through `batch_sampler=`, and return how to undo that.

    The Trainer looks at `loader.sampler` alone, which such a loader never uses. Unless it finds a
    `DistributedSampler` there, it replaces the batch sampler's by one over all the data.
    """
    chain, unused = list(samplers_of(loader)), loader.sampler
    places = trainer.distributed_sampler_kwargs
    is_injected = places is not None and _internals.injects_samplers(trainer)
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
    loaders = _internals.running_loaders(trainer)
    if loaders is None or trainer.overfit_batches:
        return
    chains = (list(samplers_of(x)) for x in loaders.flattened if hasattr(x, "batch_sampler"))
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
        warnings.warn(
            "the ranks train on the same batches, as nothing splits the sampler's subset. Let "
            "Lightning do so (use_distributed_sampler=True), or pass redraw=True",
            stacklevel=1,
        )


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
    for shard in samplers_of(loader):
        if isinstance(shard, DistributedSampler) and not isinstance(shard, ExemplarSampler):
            settings = shard.num_replicas, shard.rank, shard.shuffle, shard.seed, shard.drop_last
            DistributedSampler.__init__(shard, shard.dataset, *settings)
