"""One epoch's samples, and their losses as they come in.

Losses stay on their device until the next draw. Those that are matched by position reach all ranks
at once, so any one rank's checkpoint is complete. Those with indices are exchanged at the draw.
"""

import math
import threading
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rcs._devices.peers import Peers
from torch_rcs.lightning._consumer import Consumer
from torch_rcs.lightning._memory import Draw

_ADVICE = "Call it once for each batch, in order, or pass indices="


class Seat(NamedTuple):
    """A process among the replicas of a model, each of which may span several `peers`."""

    rank: int
    replicas: int
    peers: Peers


class Ledger:
    """Rank r of R trains on `draw.indices[r::R]`, which wrap around until all have as many."""

    def __init__(self, draw: Draw, n: int, notes: dict[str, Any] | None = None) -> None:
        self.draw, self._n = draw, n
        # States share this dictionary: a StatefulDataLoader takes them before its batch is trained.
        self.notes = notes or {"by_position": None, "by_index": []}
        self._table: Tensor | None = None  # every sample's weight

    def share(self, seat: Seat) -> Tensor:
        """The places in the draw that a rank trains on."""
        size, step = len(self.draw.indices), seat.replicas
        return torch.arange(seat.rank, size + -size % step, step, device="cpu") % size

    def record(self, losses: Tensor, start: int, seat: Seat) -> None:
        """Note the losses of a rank's samples from its `start`-th on."""
        (rank, replicas, peers), size = seat, len(self.draw.indices)
        size, held = size + -size % replicas, self.notes["by_position"]
        if held is None or held.device != losses.device or len(held) != size:
            self.notes["by_position"] = losses.new_full((size,), math.nan)
            if held is not None:  # from a checkpoint
                self.notes["by_position"][: len(held)] = held[:size].to(losses.device)
        rows = self.notes["by_position"][start * replicas : (start + len(losses)) * replicas]
        if peers.size == 1:
            rows.copy_(losses)
        else:
            rows.zero_()[rank::replicas] = losses * (replicas / peers.size)
            peers.sum_(rows)

    def record_at(self, losses: Tensor, indices: Tensor) -> Tensor:
        """Note the losses of the samples with these `indices`, and return their weights."""
        self.notes["by_index"].append((indices.clone(), losses.clone()))
        if self._table is None or self._table.device != losses.device:
            table = self.draw.weights.new_ones(self._n)
            self._table = table.index_put_((self.draw.indices,), self.draw.weights).to(
                losses.device
            )
        return self._table[indices.to(losses.device, non_blocking=True).clamp(0, self._n - 1)]

    def forget_from(self, place: int) -> None:
        """Drop what was noted from this place of the draw on, as it is to be trained on again."""
        if (held := self.notes["by_position"]) is not None:
            self.notes["by_position"] = held = held.clone()
            held[place:] = math.nan

    def read(self, peers: Peers) -> tuple[Tensor, Tensor]:
        """All samples with a loss, and those losses, on the CPU."""
        drawn, held = self.draw.indices, self.notes["by_position"]
        indices, losses = drawn[:0], self.draw.weights[:0]
        if noted := self.notes["by_index"]:
            fields = ([x.to(parts[-1].device) for x in parts] for parts in zip(*noted, strict=True))
            indices, losses = (torch.cat(parts).cpu() for parts in fields)
        indices, losses = peers.concatenate(indices), peers.concatenate(losses)
        check_indices(indices, self._n)
        if held is None:
            return indices, losses
        return torch.cat([drawn, indices]), torch.cat([held[: len(drawn)].cpu(), losses])


def check_indices(indices: Tensor, n: int) -> None:
    """Refuse indices that are not the dataset's."""
    if len(outside := indices[(indices < 0) | (indices >= n)]):
        raise ValueError(f"observe got index {int(outside[0])}, but the dataset has {n} samples")


class Cursor:
    """How far one pass has been observed. It refuses losses that cannot be the next samples'."""

    def __init__(self, consumer: Consumer, start: int, length: int) -> None:
        self.consumer, self._start, self._length = consumer, start, length
        self._end = start + consumer.usable(length - start)
        self.fetched = self._observed = start
        self.by_index = 0  # losses that came with indices
        self._lead: int | None = None  # of the loader over the losses, at the first of them

    def trained(self) -> int | None:
        """The samples of this pass that are done, as far as can be told; None if all are."""
        if self.consumer.reorders:
            return None
        done = self._observed
        if self._lead is None:
            done = self._start + self.by_index if self.by_index else self._handed_out()
        return None if done >= self._end else done

    def seek(self, batch: int) -> None:
        """Expect this batch of the epoch next."""
        self._observed = max(self._observed, self.consumer.place_of(batch, self._length))

    def advance(self, count: int) -> int:
        """Claim the next `count` samples, and return the place of the first."""
        if self.consumer.reorders:
            raise ValueError(
                f"observe cannot tell whose losses these are, as {self.consumer.reorders} may "
                "change the order of the samples; pass indices="
            )
        start, stop, handed = self._observed, self._observed + count, self._handed_out()
        if stop > handed:
            raise ValueError(
                f"observe got {count} losses, but only {max(0, handed - start)} drawn samples are "
                f"waiting for theirs. {_ADVICE}"
            )
        size = self.consumer.batch_size or 1
        first, last = (start - self._start) % size, (stop - self._start) % size
        if first + count > size and (first or (last and stop < self._end)):
            raise ValueError(
                f"observe got {count} losses, which do not line up with the loader's batches of "
                f"{size}. {_ADVICE}"
            )
        # A loader may run ahead, but only by a fixed amount, unless a thread of its own drives it.
        self._lead = handed - stop if self._lead is None else self._lead
        if handed - stop > self._lead and self.consumer.thread == threading.get_ident():
            raise ValueError(
                f"observe got {count} losses, and {handed - stop - self._lead} samples were drawn "
                f"without any; was a batch skipped? {_ADVICE}"
            )
        self._observed = stop
        return start

    def _handed_out(self) -> int:
        delivered = self.consumer.delivered()
        return min(self.fetched, self._end if delivered is None else self._start + delivered)
