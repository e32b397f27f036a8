"""All that we rely on inside torch, Lightning and accelerate. `test_internals.py` checks each name.

torch tells a sampler nothing of its loader, yet matching losses to samples depends on how that one
batches them. So unless a loop hands its loader over, a pass looks at its callers when it starts.
"""

import sys
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from importlib import import_module
from importlib.util import find_spec
from itertools import islice
from traceback import walk_stack
from typing import TYPE_CHECKING, Any

import torch
import torch.distributed as dist

_NAMES = ("lightning.pytorch", "pytorch_lightning")  # a Trainer knows only its own one's classes
_PACKAGES = [import_module(name) for name in _NAMES if find_spec(name.partition(".")[0])]
if not _PACKAGES:
    raise ModuleNotFoundError(
        "torch_rcs.lightning needs the extra torch-rcs[lightning]: pip install lightning",
        name="lightning",
    )
_DEPTH = 12  # callers of a sampler that are looked at
_LOADERS = ("torch.utils.data.dataloader", "torchdata.stateful_dataloader.stateful_dataloader")
_BATCHERS = ("torch.utils.data.sampler", "torchdata.stateful_dataloader.sampler")
_SPLITTERS = ("lightning.fabric.utilities.distributed", "lightning_fabric.utilities.distributed")
_ACCELERATE = "accelerate.data_loader"
_ALWAYS = -1  # as `reload_dataloaders_every_n_epochs`, due even in the epoch of the last load


def _every(module: str, name: str) -> tuple[Any, ...]:
    return tuple(getattr(import_module(f"{x.__name__}.{module}"), name) for x in _PACKAGES)


COMBINED_LOADERS = _every("utilities", "CombinedLoader")
SHARDED = (*_every("strategies", "FSDPStrategy"), *_every("strategies", "ModelParallelStrategy"))
SPLITTER = _every("trainer.connectors.data_connector", "DistributedSamplerWrapper")[0]

if TYPE_CHECKING:
    from lightning.pytorch import Callback
else:

    class Callback(*_every("callbacks", "Callback")):
        """A callback to either Trainer."""


@dataclass(frozen=True)
class Consumer:
    """What is known of a sampler's reader. The defaults describe a loop over the sampler itself."""

    is_loader: bool = False
    splits: bool = False  # whether each rank reads all indices, and is given a part of them
    shard: tuple[int, int] | None = None  # the rank and the ranks, if those parts are batches
    reorders: str | None = None  # the name of what may change the order of the indices
    batch_size: int | None = None  # on one rank
    drop_last: bool = False
    skipped: int = 0  # batches that are read and thrown away, on resuming
    thread: int | None = None
    _loader: "weakref.ref[Any] | None" = None

    def delivered(self) -> int | None:
        """Samples that have left the loader, whose workers run ahead; None if it does not say."""
        batches = getattr(self._loader and self._loader(), "_num_yielded", None)
        return None if batches is None or self.batch_size is None else batches * self.batch_size

    def usable(self, length: int) -> int:
        """How many of `length` samples reach a batch."""
        return length - (length % self.batch_size if self.batch_size and self.drop_last else 0)

    def place_of(self, batch: int, length: int) -> int:
        """Where a batch of the epoch starts, or 0 if unknown. A short loader may be cycled."""
        size = self.batch_size or int(self.is_loader)
        return size and batch % max(1, -(-self.usable(length) // size)) * size

    def __reduce__(self) -> Any:
        return Consumer, ()  # a copy of a sampler is not being read


def find_consumer() -> Consumer:
    """Describe the callers of the sampler's method that calls this."""
    frames = [frame for frame, _ in islice(walk_stack(sys._getframe(2)), _DEPTH)]
    return _described(
        (x.f_globals.get("__name__", ""), x.f_code.co_qualname, x.f_locals.get("self"))
        for x in frames
    )


def consumer_of(loader: Any, sampler: Any) -> Consumer:
    """Describe a loader that was handed over."""
    *wrappers, last = samplers_of(loader)
    if last is not sampler:
        raise ValueError("this loader does not read this sampler; pass it as the loader's sampler=")
    links = [(x.__iter__.__module__, type(x).__name__, x) for x in (*reversed(wrappers), loader)]
    return replace(_described([*links, (_LOADERS[0], "", loader)]), _loader=None)


def _described(links: Iterable[tuple[str, str, Any]]) -> Consumer:
    """From the module, the name and the object of each reader, the sampler's own first."""
    found, stranger = Consumer(thread=threading.get_ident()), None
    for module, name, reader in links:
        kind = name.partition(".")[0] if module == _ACCELERATE else None
        if module in _SPLITTERS:
            return Consumer(splits=True)
        if kind == "DataLoaderDispatcher" and dist.is_initialized():
            found = replace(found, splits=True)
        elif kind == "SkipBatchSampler":
            found = replace(found, skipped=reader.skip_batches)
        elif kind == "BatchSamplerShard" and found.batch_size and not found.splits:
            size = found.batch_size // (reader.num_processes if reader.split_batches else 1)
            shard = reader.process_index, reader.num_processes
            found = replace(found, splits=True, shard=shard, batch_size=size)
        elif found.is_loader or (kind and kind != "BatchSamplerShard"):
            continue
        elif module in _BATCHERS and hasattr(reader, "batch_size"):
            found = replace(found, batch_size=reader.batch_size, drop_last=reader.drop_last)
        elif module in _LOADERS:
            in_order = getattr(reader, "_in_order", getattr(reader, "in_order", True))
            found = replace(
                found, is_loader=True, reorders=stranger or (None if in_order else "in_order=False")
            )
            # torchdata's count includes the batches from before a checkpoint.
            found = replace(found, _loader=weakref.ref(reader) if module == _LOADERS[0] else None)
        elif not (kind and found.splits):
            stranger = stranger or name.removesuffix(".__iter__")
            found = replace(found, splits=found.splits or bool(kind))
    return found


def samplers_of(loader: Any) -> Iterator[Any]:
    """Yield the loader's sampler and those that it wraps, outermost first."""
    sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    while sampler is not None:
        yield sampler
        if type(sampler).__module__ in _SPLITTERS:
            sampler = getattr(sampler.dataset, "_sampler", None)
        else:
            sampler = getattr(sampler, "sampler", getattr(sampler, "batch_sampler", None))


def isolate_rng() -> Any:
    """Restore the random state afterwards. Reading a GPU's would start CUDA, and rule out forks."""
    return _every("utilities.seed", "isolate_rng")[0](torch.cuda.is_initialized())


def running_loaders(trainer: Any) -> Any:
    return trainer.fit_loop._combined_loader


def injects_samplers(trainer: Any) -> bool:
    return bool(trainer._accelerator_connector.use_distributed_sampler)


def batches_done(trainer: Any) -> int | None:
    """Those of the epoch within which the Trainer resumes, if it does."""
    loop = trainer.fit_loop.epoch_loop
    done = loop.batch_progress.current.processed
    return done if loop.restarting and 0 < done < trainer.num_training_batches else None


def as_in_training(trainer: Any, batch: Any, device: torch.device) -> Any:
    """A batch of the loader as `training_step` would get it."""
    batch = trainer.precision_plugin.convert_input(batch)
    batch = trainer.lightning_module._on_before_batch_transfer(batch)
    return trainer.strategy.batch_to_device(batch, device)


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
