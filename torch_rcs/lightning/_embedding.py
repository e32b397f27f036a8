"""One pass of the model over the data that leaves no trace in the model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import BatchSampler, DataLoader

from torch_rcs._devices.peers import Peers
from torch_rcs._input.content.encoders.network import evaluating
from torch_rcs._messages.checks import real_tensor
from torch_rcs._messages.words import progress_bar
from torch_rcs.lightning._internals import SHARDED, as_in_training, isolate_rng

if TYPE_CHECKING:
    from lightning.pytorch import Trainer
    from lightning.pytorch.strategies import Strategy

Embed = Callable[[Any, Any], Any]

_SHARED = (  # settings that are taken from the train loader
    *("collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context"),
    *("prefetch_factor", "pin_memory", "timeout"),
)
_BATCH_SIZE = 32  # for a batch sampler that states no size: small enough for most models


def require_whole_model(strategy: Strategy) -> None:
    """Refuse sharded models: their forward pass would wait for ranks with fewer batches."""
    if isinstance(strategy, SHARDED) or getattr(strategy, "zero_stage_3", False):
        raise ValueError(
            f"embed needs the whole model on every rank, which {type(strategy).__name__} does not "
            "keep; use DDP, or leave embed out and give ExemplarSampler precomputed features"
        )


def embed_rows(
    trainer: Trainer, embed: Embed, dataset: Any, like: DataLoader, rows: range, peers: Peers
) -> Tensor:
    """Return the features of `dataset[rows]` on the CPU, `(len(rows), ...)`, batched as `like`."""
    module = trainer.lightning_module
    # Not `module.device`, which names the accelerator before the weights have moved there.
    device = next((weight.device for weight in module.parameters()), module.device)
    show = trainer.is_global_zero and trainer.progress_bar_callback is not None
    features, done = torch.empty(0), 0
    with (
        isolate_rng(),
        torch.no_grad(),  # tensors that a model caches under inference_mode would break training
        # Workers start first: a fork during a broadcast can deadlock the child on Python 3.11.
        nullcontext(iter(_batches(dataset, like, rows))) as batches,
        _first_ranks_statistics(module, peers),
        peers.together(),
        evaluating(module),
        progress_bar("embedding", show) as advance,
    ):
        for batch in (as_in_training(trainer, each, device) for each in batches):
            with trainer.precision_plugin.forward_context():
                part = embed(module, batch)
            if not isinstance(part, Tensor | np.ndarray) or part.ndim == 0:
                got = "a scalar" if isinstance(part, Tensor | np.ndarray) else type(part).__name__
                raise ValueError(f"embed must return a tensor of shape (batch, ...), got {got}")
            part = real_tensor("the result of embed", part)
            if not done:
                features = torch.empty(len(rows), *part.shape[1:], dtype=part.dtype, device="cpu")
            if part.shape[1:] != features.shape[1:]:
                raise ValueError(
                    f"embed must return features of one shape, got {tuple(features.shape[1:])} "
                    f"and then {tuple(part.shape[1:])} per sample; pool over the axis that varies"
                )
            if done + len(part) <= len(rows):
                features[done : done + len(part)] = part
            done += len(part)
            advance(done / len(rows))
        if done != len(rows):
            raise ValueError(
                f"embed must return one row per sample, got {done} rows for {len(rows)} samples"
            )
        if features.isinf().any() or (done and features.isnan().all()):
            raise ValueError("embed returned infinite values, or only NaN; has training diverged?")
    return features


def _batches(dataset: Any, like: DataLoader, rows: range) -> DataLoader:
    """A loader of `rows` in order, none dropped, with batches built as `like` builds them."""
    order: dict[str, Any] = {"sampler": rows, "batch_size": None}
    if like.batch_sampler is not None:
        order["batch_size"] = getattr(like.batch_sampler, "batch_size", None) or _BATCH_SIZE
    elif isinstance(like.sampler, BatchSampler):  # the dataset is indexed by whole batches
        order["sampler"] = BatchSampler(rows, like.sampler.batch_size, drop_last=False)
    return DataLoader(dataset, **order, **{name: getattr(like, name) for name in _SHARED})


@contextmanager
def _first_ranks_statistics(module: nn.Module, peers: Peers) -> Iterator[None]:
    """Lend every rank the running statistics of rank 0, then put its own back.

    Under DDP they differ by the last batch, which would shift each rank's features apart.
    """
    statistics = [
        buffer
        for part in module.modules()
        if getattr(part, "track_running_stats", False)
        for buffer in part.buffers(recurse=False)
        if not nn.parameter.is_lazy(buffer)
    ]
    originals = [buffer.clone() for buffer in statistics]
    try:
        for buffer in statistics:
            buffer.copy_(peers.from_first(buffer.flatten()).view_as(buffer))
        yield
    finally:
        for buffer, original in zip(statistics, originals, strict=True):
            buffer.copy_(original)
