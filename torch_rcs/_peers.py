"""The few collective operations that sharded work needs; without a group they do nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch.distributed as dist
from torch import Tensor


class Peers:
    """The processes of a `torch.distributed` group, or this process alone."""

    def __init__(self, group: "dist.ProcessGroup | None" = None) -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise ValueError(
                f"group must be a process group, like torch.distributed.group.WORLD, got {group!r}"
            )
        self.group = group
        self.rank = 0 if group is None else dist.get_rank(group)
        self.size = 1 if group is None else dist.get_world_size(group)

    def sum_(self, values: Tensor) -> Tensor:
        """Add `values` over the ranks, in place."""
        if self.size > 1:
            dist.all_reduce(values, group=self.group)
        return values

    def max_(self, values: Tensor) -> Tensor:
        """Take the elementwise maximum of `values` over the ranks, in place."""
        if self.size > 1:
            dist.all_reduce(values, dist.ReduceOp.MAX, group=self.group)
        return values

    def each(self, value: Any) -> list[Any]:
        """Return every rank's small Python `value`, in rank order."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value, group=self.group)
        return values

    def concatenate(self, rows: Tensor) -> Tensor:
        """Join every rank's `rows`, of any length, in rank order."""
        if self.size == 1:
            return rows
        lengths = self.each(len(rows))
        joined = rows.new_empty(sum(lengths), *rows.shape[1:])
        for rank, part in enumerate(joined.split(lengths)):
            if rank == self.rank:
                part.copy_(rows)
            if part.numel():
                dist.broadcast(part, group=self.group, group_src=rank)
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
