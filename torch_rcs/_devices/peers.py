"""The few collective operations that sharded work needs; without a group they do nothing."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_rcs._storage.scratch import room


def _own(kind: str, given: Any) -> torch.device:
    """This rank's accelerator: the given one, the current one, or the one that torchrun means."""
    named = re.fullmatch(rf"{kind}:(\d+)", str(given))
    module = getattr(torch, kind)
    local = int(os.environ.get("LOCAL_RANK", "0")) % module.device_count()
    return torch.device(kind, int(named[1]) if named else module.current_device() or local)


class RankDone(Exception):
    """This rank has done its share of a command, and the first rank goes on alone."""


class Peers:
    """The processes of a `torch.distributed` group, or this process alone.

    Tensors on a device that the group's backend cannot reach, as the CPU is for NCCL, travel by one
    that it can. That is the one that the group is bound to, or `device` if it has an index.
    """

    def __init__(self, group: "dist.ProcessGroup | None" = None, device: Any = None) -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise ValueError(
                f"group must be a process group, like torch.distributed.group.WORLD, got {group!r}"
            )
        self.group = group
        self.rank = 0 if group is None else dist.get_rank(group)
        self.size = 1 if group is None else dist.get_world_size(group)
        pairs = "cpu:none" if self.size == 1 else dist.get_backend_config(group)
        self._reached = [pair.partition(":")[0] for pair in pairs.split(",")]
        device, kind = getattr(group, "bound_device_id", None) or device, self._reached[0]
        self._wire = torch.device("cpu") if "cpu" in self._reached else _own(kind, device)

    def _collect(self, operation: Callable[..., Any], values: Tensor, *arguments: Any) -> Tensor:
        """Run a collective on `values`, in place."""
        is_reached = self._wire.type == "cpu" and values.device.type in self._reached
        sent = values if is_reached else values.to(self._wire)
        operation(sent, *arguments, group=self.group)
        return values if sent is values else values.copy_(sent)

    def sum_(self, values: Tensor) -> Tensor:
        """Add `values` over the ranks, in place."""
        return values if self.size == 1 else self._collect(dist.all_reduce, values)

    def each(self, value: Any) -> list[Any]:
        """Return every rank's small Python `value`, in rank order."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        # It sends from the current GPU, which is the first on every rank unless the user set it.
        with torch.cuda.device(self._wire if self._wire.type == "cuda" else -1):
            dist.all_gather_object(values, value, group=self.group)
        return values

    def concatenate(self, rows: Tensor) -> Tensor:
        """Join every rank's `rows`, of any length, in rank order."""
        if self.size == 1 or self.group is None:
            return rows
        lengths = self.each(len(rows))
        joined = room((sum(lengths), *rows.shape[1:]), rows.dtype, rows.device)
        for rank, part in enumerate(joined.split(lengths)):
            if rank == self.rank:
                part.copy_(rows)
            if part.numel():
                self._collect(dist.broadcast, part, dist.get_global_rank(self.group, rank))
        return joined

    def from_first(self, values: Tensor) -> Tensor:
        """Return rank 0's `values`, so that rounding cannot make ranks disagree."""
        return self.concatenate(values[:0] if self.rank else values)

    def require_same(self, **values: Any) -> None:
        """Raise on every rank unless all passed equal values."""
        everyone = self.each(values)
        for rank, theirs in enumerate(everyone):
            for name, first in everyone[0].items():
                if theirs[name] != first:
                    raise ValueError(
                        f"all ranks must agree on {name}: rank 0 has {first}, "
                        f"rank {rank} has {theirs[name]}"
                    )

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank if the block, which must hold no collective, raises on any."""
        try:
            yield
        except Exception as error:
            self.each((isinstance(error, ValueError), f"{type(error).__name__}: {error}"))
            raise
        for rank, failure in enumerate(self.each(None)):
            if failure is not None:
                bad_input, message = failure
                raise (ValueError if bad_input else RuntimeError)(f"rank {rank} failed: {message}")

    @contextmanager
    def serving(self, answer: Callable[..., Any]) -> Iterator[None]:
        """The first rank runs the block, while the others `answer` it. All fail if it does."""
        with self.together():
            try:
                yield
            finally:
                while (question := self.each(None)[0]) is not None:
                    self.each(answer(*question))

    def ask(self, answer: Callable[..., Any], *question: Any) -> list[Any]:
        """For the first rank, while the others are `serving`: every rank's `answer`."""
        return self.each(answer(*self.each(question)[0]))
