"""The callback that decides when, and from what, the exemplars are chosen."""

from __future__ import annotations

import copy
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import DataLoader

from torch_rcs._devices.peers import Peers
from torch_rcs._messages.checks import whole
from torch_rcs.lightning import _internals, _loader
from torch_rcs.lightning._embedding import Embed, embed_rows, require_whole_model
from torch_rcs.lightning._epochs import Fixed, check_state
from torch_rcs.lightning._redraw import Redrawn
from torch_rcs.lightning._sampler import ExemplarSampler

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer

_STATE_VERSION = 1


class _Unplaced(str):
    """A key that equals the plain name and no other of its kind.

    The Trainer refuses equal keys before a callback can learn its place among the others.
    """

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other if isinstance(other, _Unplaced) else str(self) == other

    def __reduce__(self) -> Any:
        return str, (str(self),)


class SelectExemplars(_internals.Callback):
    """Drive an `ExemplarSampler`: show it the model's features, log its work and save its state.

    It logs `exemplars/size` every epoch, and `exemplars/turnover`, `exemplars/outliers`,
    `exemplars/mislabelled` and `exemplars/seconds` with the first epoch on each new subset. For a
    sampler that redraws, that is every epoch, and it adds `exemplars/stuck` and `exemplars/copies`.

    Args:
        sampler: The sampler of the train loader. `None` finds it there, which suits a DataModule
            that builds it in `setup` or `train_dataloader`; `.sampler` holds it from then on.
        embed: `embed(module, batch)` returns features of shape `(batch, ...)` to select from. It
            runs in evaluation mode, without gradients, on batches like those of `training_step`.
            `None` selects from the sampler's dataset as it is.
        every_n_epochs: Select again after this many epochs on a subset; needs `embed`.
        warmup_epochs: Train on all the data for this many epochs before the first selection.
    """

    _untuned: dict[str, Any] | None = None  # the sampler's state, while a Tuner tries things out

    def __init__(
        self,
        sampler: ExemplarSampler | None = None,
        embed: Embed | None = None,
        every_n_epochs: int | None = None,
        *,
        warmup_epochs: int = 0,
    ) -> None:
        if sampler is not None and not isinstance(sampler, ExemplarSampler):
            raise ValueError(
                "sampler must be an ExemplarSampler, or None to find it in the train loader, "
                f"got {type(sampler).__name__}"
            )
        if embed is not None and not callable(embed):
            raise ValueError(f"embed must be a function embed(module, batch), got {embed!r}")
        if every_n_epochs is not None:
            every_n_epochs = whole("every_n_epochs", every_n_epochs)
            if embed is None:
                raise ValueError(
                    "every_n_epochs needs embed: the raw samples give the same subset every time; "
                    "pass for example embed=lambda module, batch: module.encoder(batch[0])"
                )
        self.sampler = sampler
        self._given = sampler
        self._embed = embed
        self._every = every_n_epochs
        self._warmup = whole("warmup_epochs", warmup_epochs, least=0)
        self._selected_for: int | None = None  # the first epoch of the current subset
        self._unlogged: dict[str, float] = {}
        self._loaded: dict[str, Any] | None = None  # a checkpoint that waits for the loader
        self._rewind: dict[str, Any] | None = None  # its sampler, until training starts
        self._hook: _internals.LoaderHook | None = None
        self._restore_loader: Callable[[], object] = tuple
        self._loader: DataLoader | None = None
        self._evaluating = False
        self._suffix: str | None = None  # of its names, which tells it from others in the Trainer

    @property
    def state_key(self) -> str:
        """The class's name, with `_1`, `_2`, ... for the later ones of several in a Trainer."""
        name = type(self).__qualname__
        return _Unplaced(name) if self._suffix is None else name + self._suffix

    @property
    def _epochs(self) -> Fixed | Redrawn | None:
        return None if self.sampler is None else self.sampler._epochs

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        ours = [x for x in trainer.callbacks if isinstance(x, SelectExemplars)]  # type: ignore[attr-defined]
        if len({id(x._given) for x in ours}) < len(ours):
            raise ValueError("give each of several SelectExemplars a sampler of its own")
        self._suffix = f"_{ours.index(self)}".removesuffix("_0")
        self._evaluating = stage != "fit"
        if self._evaluating:
            return
        if self._embed is not None:
            require_whole_model(trainer.strategy)
        self._release()
        self._hook = _internals.LoaderHook.add(trainer, partial(self._attach, trainer))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._loader is not None and self._warmup and trainer.max_steps == -1:
            warnings.warn(
                "estimated_stepping_batches takes every epoch to be as long as the first, but "
                "epochs shrink after warmup_epochs, so a schedule based on it will not reach its "
                "end; set Trainer(max_steps=...) or step the scheduler once per epoch",
                stacklevel=1,
            )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert self._hook is not None
        if self._loaded is not None:  # the loader was requested before the checkpoint was read
            self._hook.reload_now()
        if self.sampler is None:
            return
        is_stale = self._go_on(trainer)
        if self._is_due(trainer.current_epoch):  # the checkpoint was written just before selecting
            self._select(trainer, trainer.current_epoch)
            is_stale = True
        if is_stale:
            self._hook.reload_now()
        _loader.check_running_loader(trainer, self.sampler)

    def _go_on(self, trainer: Trainer) -> bool:
        """Put a redrawing sampler where the Trainer resumes, which is known only now."""
        state, self._rewind = self._rewind, None
        if state is None or not isinstance(epochs := self._epochs, Redrawn):
            return False
        with warnings.catch_warnings(action="ignore"):  # it has been loaded once before
            epochs.load(state)  # workers may have drawn ahead
        reader = _internals.consumer_of(self._loader, self.sampler)
        epochs.resume(trainer.current_epoch, _internals.batches_done(trainer), reader)
        return True

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if isinstance(epochs := self._epochs, Redrawn) and epochs.cursor is not None:
            epochs.cursor.seek(batch_idx)  # even if a step left its own losses out

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert self.sampler is not None
        assert self._hook is not None
        epochs = self.sampler._epochs
        size, upcoming = epochs.total(), trainer.current_epoch + 1
        if isinstance(epochs, Redrawn):
            epochs.settle(_peers(trainer))
            self._unlogged |= epochs.report
        if not trainer.barebones:
            for name, value in {"size": float(size), **self._unlogged}.items():
                pl_module.log(
                    f"exemplars{self._suffix}/{name}", value, reduce_fx="max", sync_dist=True
                )
        self._unlogged, epochs.resuming = {}, False
        # Both happen here, not as the next epoch starts, so that this epoch's checkpoint has them.
        self.sampler.set_epoch(upcoming)
        if self._is_due(upcoming) and not _ends_before(trainer, upcoming):
            self._select(trainer, upcoming)
            if epochs.total() != size:
                self._hook.reload_next_epoch()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._evaluating = False
        self._release()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._loaded, self._rewind, self._evaluating = None, None, False
        self._release()

    def state_dict(self) -> dict[str, Any]:
        """The subset and its place in the schedule, as tensors and scalars."""
        if self._loaded is not None:
            return self._loaded
        if self.sampler is None:
            return {}
        return {
            "version": _STATE_VERSION,
            "selected_for": self._selected_for,
            "unlogged": dict(self._unlogged),
            "sampler": self.sampler.state_dict(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue with the subset of a checkpoint. Validation, test and prediction ignore it."""
        if self._evaluating:
            return
        check_state("SelectExemplars", state_dict, _STATE_VERSION)
        if self._given is not None:
            self._given._epochs.load(state_dict["sampler"])
        self._loaded = state_dict

    def _attach(self, trainer: Trainer, loaders: Any) -> None:
        """Give the sampler in `loaders` its subset, just before the Trainer uses it."""
        peers, loaded, reloading = _peers(trainer), self._loaded, self._loader is not None
        previous = self._after_tuning()
        with peers.together():
            sampler, loader = _loader.find_sampler(loaders, self._given)
            epochs = sampler._epochs
            if loaded is not None and self._given is None:
                epochs.load(loaded["sampler"])
        peers.require_same(**epochs.settings())
        self.sampler, self._loader, self._loaded = sampler, loader, None
        if isinstance(epochs, Redrawn):
            places = trainer.distributed_sampler_kwargs or {"rank": 0, "num_replicas": 1}
            epochs.place = places["rank"], places["num_replicas"]
            epochs.device = trainer.strategy.root_device

        epoch = trainer.current_epoch
        if loaded is not None:  # `current_epoch` may not be restored yet: see `on_train_start`
            self._selected_for, self._unlogged = loaded["selected_for"], dict(loaded["unlogged"])
            self._rewind = loaded["sampler"]
        else:
            if reloading and previous is not None and previous.length == epochs.length:
                epochs.take_over(previous)  # `train_dataloader` may build a sampler per call
            elif epochs is not previous or epoch == 0:
                self._selected_for, self._unlogged = None, {}
            sampler.set_epoch(epoch)
            if self._is_due(epoch):
                self._select(trainer, epoch)
        if isinstance(epochs, Redrawn) and self not in trainer.callbacks:  # type: ignore[attr-defined]
            self._untuned = copy.deepcopy(epochs.state())
        epochs.warming_up, epochs.resuming = self._selected_for is None, loaded is not None
        # During warm-up, check the size to come.
        size = epochs.size if epochs.warming_up else epochs.total()
        _loader.require_a_batch(loader, size, peers.size)
        self._restore_loader()
        self._restore_loader = _loader.keep_in_batch_sampler(trainer, loader, sampler)
        _loader.recount_shards(loader)

    def _after_tuning(self) -> Fixed | Redrawn | None:
        """A Tuner sets the callbacks aside and restores the model, so its losses must go too."""
        if self._untuned is not None and self._epochs is not None:
            self._epochs.load(self._untuned)
        self._untuned = None
        return self._epochs

    def _is_due(self, epoch: int) -> bool:
        if self._selected_for is None:
            return epoch >= self._warmup
        return self._every is not None and epoch >= self._selected_for + self._every

    def _select(self, trainer: Trainer, epoch: int) -> None:
        assert self.sampler is not None
        assert self._loader is not None
        sampler, peers, start = self.sampler, _peers(trainer), time.perf_counter()
        epochs, device = sampler._epochs, trainer.strategy.root_device
        before = epochs.subset if isinstance(epochs, Fixed) else None
        if self._embed is not None:
            # A bare array cannot give the batches that `embed` expects; the loader's dataset can.
            bare = isinstance(sampler.dataset, Tensor | np.ndarray)
            dataset, rows = self._loader.dataset if bare else sampler.dataset, epochs.rows_of(peers)
            features = embed_rows(trainer, self._embed, dataset, self._loader, rows, peers)
            epochs.choose(features, peers, device)
        elif before is None and isinstance(epochs, Fixed):  # otherwise its draws decide
            epochs.choose(None, peers, device)
        before, epochs.warming_up = None if self._selected_for is None else before, False
        self._selected_for, self._unlogged = epoch, {"seconds": time.perf_counter() - start}
        if isinstance(epochs, Redrawn):  # each of its draws reports the rest
            return
        kept = 0.0 if before is None else torch.isin(sampler.indices, before).double().mean().item()
        self._unlogged["turnover"] = 1 - kept
        if sampler.selection is not None:
            for flag in ("outliers", "mislabelled"):  # each rank knows those of its own rows
                self._unlogged[flag] = float(sum(peers.each(len(getattr(sampler.selection, flag)))))

    def _release(self) -> None:
        if self._hook is not None:
            self._hook.remove()
        if (epochs := self._after_tuning()) is not None:
            epochs.warming_up = epochs.resuming = False
        self._restore_loader()
        self._hook, self._loader, self._restore_loader = None, None, tuple


def _peers(trainer: Trainer) -> Peers:
    if trainer.world_size == 1:
        return Peers()
    if not dist.is_initialized():
        raise ValueError(
            "SelectExemplars shares its work through torch.distributed, which "
            f"{type(trainer.strategy).__name__} does not set up; use DDP or one device"
        )
    return Peers(dist.group.WORLD, trainer.strategy.root_device)


def _ends_before(trainer: Trainer, epoch: int) -> bool:
    """Whether training is known to stop before `epoch`, so that nobody would use its subset."""
    step = trainer.global_step
    may_stop = epoch >= (trainer.min_epochs or 0) and step >= (trainer.min_steps or 0)
    return (
        (trainer.max_epochs is not None and 0 <= trainer.max_epochs <= epoch)
        or 0 <= trainer.max_steps <= step
        or (trainer.should_stop and may_stop)
    )
