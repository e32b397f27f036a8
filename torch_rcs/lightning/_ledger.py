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
from torch_rcs.lightning._internals import Consumer
from torch_rcs.lightning._memory import Draw

_ADVICE = "Call it once for each batch, in order, or pass indices="


class Seat(NamedTuple):
    """A process among the replicas of a model, each of which may span several `peers`."""

    rank: int
    replicas: int
    peers: Peers
    run: int  # successive samples that a reader deals to each replica
    drops: bool  # whether it leaves out an incomplete round of those

    def padded(self, size: int) -> int:
        """The length of an epoch that is dealt out evenly."""
        step = self.replicas * self.run
        return size - size % step if self.drops else size + -size % step


class Ledger:
    """Rank r of R trains on `draw.indices[r::R]`, which wrap around until all have as many."""

    _weights: Tensor | None = None  # those of the draw, on the device of the losses

    def __init__(self, draw: Draw, n: int, notes: dict[str, Any] | None = None) -> None:
        self.draw, self._n = draw, n
        # States share this dictionary: a StatefulDataLoader takes them before its batch is trained.
        self.notes = notes or {"by_position": None, "by_index": []}
        self._table: Tensor | None = None  # every sample's weight

    def order(self, seat: Seat, whole: bool) -> Tensor:
        """A rank's samples; or the `whole` epoch, so that dealing it out gives each rank those."""
        size = len(self.draw.indices)
        places = torch.arange(seat.padded(size), device="cpu").view(-1, seat.run, seat.replicas)
        return self.draw.indices[(places.mT if whole else places[..., seat.rank]).flatten() % size]

    def record(self, losses: Tensor, start: int, seat: Seat) -> Tensor:
        """Note the losses of a rank's samples from its `start`-th on, and return their weights."""
        (rank, replicas, peers, *_), weights = seat, self.draw.weights
        size, held = max(len(weights), seat.padded(len(weights))), self.notes["by_position"]
        if held is None or held.device != losses.device or len(held) != size:
            self.notes["by_position"] = losses.new_full((size,), math.nan)
            if held is not None:  # from a checkpoint
                self.notes["by_position"][: len(held)] = held[:size].to(losses.device)
        known = self._weights
        if known is None or known.device != losses.device or len(known) != size:
            # The source is kept, as Apple's GPUs read it only later.
            self._source = weights.repeat(-(-size // len(weights)))[:size]
            self._weights = known = self._source.to(losses.device, non_blocking=True)
        here = slice(start * replicas, (start + len(losses)) * replicas)
        rows = self.notes["by_position"][here]
        if peers.size == 1:
            rows.copy_(losses)
        else:
            rows.zero_()[rank::replicas] = losses * (replicas / peers.size)
            peers.sum_(rows)
        return known[here][rank::replicas]

    def record_at(self, losses: Tensor, indices: Any) -> Tensor:
        """The same for the samples with these `indices`."""
        given = indices if isinstance(indices, Tensor) else torch.tensor(indices, device="cpu")
        if given.shape != losses.shape or given.is_floating_point() or given.dtype == torch.bool:
            raise ValueError(
                f"indices must be {len(losses)} whole numbers, one for each loss, got shape "
                f"{tuple(given.shape)} of {given.dtype}"
            )
        if given.device.type == "cpu":  # checking others now would synchronise with the GPU
            _check_indices(given, self._n)
        self.notes["by_index"].append((kept := given.to(torch.int64, copy=True), losses))
        if self._table is None or self._table.device != losses.device:
            drawn, weights = self.draw
            self._table = weights.new_ones(self._n).index_put_((drawn,), weights).to(losses.device)
        return self._table[kept.to(losses.device, non_blocking=True).clamp(0, self._n - 1)]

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
        _check_indices(indices, self._n)
        if held is None:
            return indices, losses
        return torch.cat([drawn, indices]), torch.cat([held[: len(drawn)].cpu(), losses])


def _check_indices(indices: Tensor, n: int) -> None:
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
