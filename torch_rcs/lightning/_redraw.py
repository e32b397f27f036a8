"""The sampler that draws other samples for each epoch, and splits them over the ranks."""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import DistributedSampler

from torch_rcs._curation.neighbours import members_of
from torch_rcs._curation.request.strata import share_out, stratify
from torch_rcs._curation.result.selection import Scores
from torch_rcs._curation.screen.labels import odds_over_cut
from torch_rcs._curation.select import screen
from torch_rcs._devices.peers import Peers
from torch_rcs._input.content.items import item_of
from torch_rcs._messages.checks import index_tensor, whole
from torch_rcs.lightning._consumer import Consumer, find_consumer
from torch_rcs.lightning._ledger import Cursor, Ledger, Seat, check_indices
from torch_rcs.lightning._memory import Draw, Losses, Opinion, Screening, draw, first_credit
from torch_rcs.lightning._packages import isolate_rng
from torch_rcs.lightning._sampler import (
    POSITION_VERSION,
    ExemplarSampler,
    check_losses,
    check_state,
)


class _RedrawnPass(Iterator[int]):
    """One pass over a rank's share, whose place torchdata's `StatefulDataLoader` saves."""

    def __init__(self, sampler: "Redrawing") -> None:
        self._sampler = sampler
        self._position: int | None = None
        self._cursor: Cursor | None = None  # a DataLoader also makes iterators that it never uses

    def __next__(self) -> int:
        if self._cursor is None:
            self._values, self._cursor = self._sampler._begin(find_consumer(), self._position)
        if self._cursor.fetched >= len(self._values):
            raise StopIteration
        self._cursor.fetched += 1
        return self._values.item(self._cursor.fetched - 1)

    def state_dict(self) -> dict[str, Any]:
        position = self._position if self._cursor is None else self._cursor.fetched
        return {"version": POSITION_VERSION, "order": None, "position": position}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        check_state("ExemplarSampler's position", state_dict, POSITION_VERSION)
        if not self._sampler._resuming:
            self._position, self._cursor = state_dict["position"], None


# As a DistributedSampler it is left alone by the Trainer and by Fabric, which wrap any other.
class Redrawing(ExemplarSampler, DistributedSampler):
    """What `ExemplarSampler(..., redraw=True)` becomes."""

    _STATE_VERSION = 2

    def _set_up(self) -> None:
        if self._size is None:
            raise ValueError("redraw=True needs k, the samples of an epoch: a count or a fraction")
        if self._solver is not None:
            raise ValueError("a solver makes fixed picks; leave it out, or use redraw=False")
        self._groups = self._share_out(self._size)
        self._forget()
        self._place: tuple[int, int] | None = None  # the Trainer's rank and replicas of the data
        self._device: torch.device | None = None  # and its device
        self._axes: int | None = None  # of a sample

    def _forget(self) -> None:
        self._findings: Screening | None = None
        self._unshared = False  # whether the other ranks have yet to hear of those
        self._losses = Losses.nothing(self._length)
        self._credit = first_credit(self._length, self._seed)
        self._draws = 0
        self._ledger: Ledger | None = None
        self._drawn_for: int | None = None  # the epoch that a new pass would repeat
        self._unfinished: tuple[int, int] | None = None  # a loaded epoch, and its samples done
        self._batches_done: int | None = None  # of that epoch, if the Trainer has said so
        self._cursor: Cursor | None = None
        self._passing = 0  # the epoch of the latest draw or pass
        self._weights = self._credit[:0]  # of this rank's share
        self._report: dict[str, float] = {}

    def _share_out(self, size: int) -> list[tuple[Tensor | slice, int]]:
        """The rows that share a count: all, unless `k` or `balance` sets one for each class."""
        quotas = self._quotas()
        if self._labels is None or (self._balance != "even" and not isinstance(quotas, Tensor)):
            return [(slice(None), size)]
        strata = stratify(Counter(self._labels), self._k)
        places = torch.tensor([strata.places[label] for label in self._labels], device="cpu")
        if not isinstance(quotas, Tensor):
            sizes = places.bincount(minlength=strata.count)
            quotas = share_out(size, torch.ones_like(sizes).float(), 0 * sizes, sizes)
        members = members_of(places, strata.count)
        return [
            (rows, count) for rows, count in zip(members, quotas.tolist(), strict=True) if count
        ]

    @property
    def indices(self) -> Tensor:
        """The samples of the latest epoch, over all ranks."""
        if self._ledger is None:
            self._draw()
        assert self._ledger is not None
        return self._ledger.draw.indices.clone()

    @property
    def distrusted(self) -> Tensor:
        """The samples that have lost over half their turns for faults of their own, worst first."""
        trust = self._opinion(self._with_latest(Peers())).own()
        indices = (trust < 0.5).nonzero()[:, 0]
        return indices[trust[indices].argsort(stable=True)]

    def __len__(self) -> int:
        return -(-self._total() // self._seat().replicas)

    def __iter__(self) -> Iterator[int]:
        return _RedrawnPass(self)

    def observe(self, losses: Tensor, indices: Any = None) -> Tensor:
        """Remember the losses of a batch, and return their weighted mean."""
        losses = check_losses(losses)
        if self._ledger is None or (self._cursor is None and indices is None):
            raise ValueError(
                "observe was called before this sampler gave out a sample. Is it the sampler of "
                "the train loader? With batch_sampler=, a distributed Trainer replaces it unless "
                "SelectExemplars is among its callbacks, and Fabric unless it is told "
                "use_distributed_sampler=False"
            )
        noted = losses.detach().float()
        if indices is not None:
            weights = self._ledger.record_at(noted, self._read(indices, len(losses)))
            if self._cursor is not None:
                self._cursor.by_index += len(losses)
            return (losses * weights).mean()
        assert self._cursor is not None
        start = self._cursor.advance(len(losses))
        self._ledger.record(noted, start, self._seat())
        if self._weights.device != losses.device:
            self._weights = self._weights.to(losses.device, non_blocking=True)
        return (losses * self._weights[start : start + len(losses)]).mean()

    def _read(self, indices: Any, count: int) -> Tensor:
        given = indices if isinstance(indices, Tensor) else torch.tensor(indices, device="cpu")
        if given.shape != (count,) or given.is_floating_point() or given.dtype == torch.bool:
            raise ValueError(
                f"indices must be {count} whole numbers, one for each loss, got shape "
                f"{tuple(given.shape)} of {given.dtype}"
            )
        if given.device.type == "cpu":  # checking others now would synchronise with the GPU
            check_indices(given, self._length)
        return given.long()

    def _total(self) -> int:
        assert self._size is not None
        return self._length if self._warming_up else self._size

    def _peers(self) -> Peers:
        is_shared = dist.is_available() and dist.is_initialized()
        return Peers(dist.group.WORLD if is_shared else None, self._device)

    def _seat(self) -> Seat:
        peers = self._peers()
        return Seat(*(self._place or (peers.rank, peers.size)), peers)

    def _begin(self, consumer: Consumer, position: int | None) -> tuple[np.ndarray, Cursor]:
        """Start a pass: this rank's samples, and where among them it stands."""
        if consumer.splits:
            raise ValueError(
                "a sampler with redraw=True splits itself over the ranks, and must not be split "
                "again; pass it as sampler=, or set use_distributed_sampler=False"
            )
        seat = self._seat()
        replicas = seat.replicas
        position = self._resumed(consumer, replicas) if position is None else position
        self._unfinished = self._batches_done = None
        if position is not None and self._ledger is not None:
            self._ledger.forget_from(position * replicas)
        else:
            if self._drawn_for != self._epoch:
                self._draw()
            self._epoch, position = self._epoch + (not self._epoch_is_set), 0
        assert self._ledger is not None
        places = self._ledger.share(seat)
        self._weights = self._ledger.draw.weights[places]
        self._cursor = Cursor(consumer, position, len(places))
        self._passing = self._epoch - (not self._epoch_is_set)
        return self._ledger.draw.indices[places].numpy(), self._cursor

    def _resumed(self, consumer: Consumer, replicas: int) -> int | None:
        """Where a loaded epoch goes on in this rank's share, or None if it is over."""
        if self._batches_done is not None:
            return consumer.place_of(self._batches_done, len(self))
        if self._unfinished is None or (self._epoch_is_set and self._epoch > self._unfinished[0]):
            return None
        return self._unfinished[1] // replicas

    def _go_on(self, epoch: int, batches: int | None) -> None:
        """After a checkpoint, be where the Trainer is: `batches` into its draw, or past that."""
        if self._ledger is not None and (
            batches is not None or epoch == self._epoch == self._passing
        ):
            self._batches_done, self._drawn_for = batches, epoch
        self._unfinished = None
        self.set_epoch(epoch)

    def _with_latest(self, peers: Peers) -> Losses:
        return (
            self._losses if self._ledger is None else self._losses.after(*self._ledger.read(peers))
        )

    def _opinion(self, losses: Losses) -> Opinion:
        return Opinion.of(self._findings or Screening.nothing(self._length), losses)

    def _settle(self, peers: Peers) -> None:
        """Take in what all ranks have observed."""
        self._losses = self._with_latest(peers)
        if self._ledger is not None:
            self._ledger = Ledger(self._ledger.draw, self._length)

    def _draw(self) -> None:
        peers = self._peers()
        settings = self._settings() | {"seed": None, "the number of epochs drawn": self._draws}
        peers.require_same(**settings)  # rank 0's seed serves all
        self._settle(peers)
        self._share_findings(peers)
        if self._findings is None and not self._warming_up:
            self._look_if_worthwhile(peers)
        opinion, before = self._opinion(self._losses), self._ledger
        if self._warming_up:
            drawn = Draw(torch.arange(self._length, device="cpu"), torch.ones_like(self._credit))
        else:
            drawn, credit = draw(opinion, self._losses.need(), self._credit, self._groups)
            self._credit = peers.from_first(credit)
        if self._shuffle:
            rng = np.random.default_rng([self._seed, self._draws])
            order = torch.from_numpy(rng.permutation(len(drawn.indices)))
            drawn = Draw(*(field[order] for field in drawn))
        self._ledger = Ledger(Draw(*map(peers.from_first, drawn)), self._length)
        self._draws, self._drawn_for, self._passing = self._draws + 1, self._epoch, self._epoch
        is_new = torch.ones_like(opinion.copies)
        if before is not None:
            is_new[before.draw.indices] = False
        turnover = float(is_new[self._ledger.draw.indices].float().mean())
        # How many samples each kind of evidence has cost over half their turns.
        left_out = {name: float((trust < 0.5).sum()) for name, trust in opinion._asdict().items()}
        self._report = {"turnover": turnover, **left_out}

    def _share_findings(self, peers: Peers) -> None:
        """`select` may have run on one rank, or on features that differ: the lowest rank's hold."""
        if any(news := peers.each(self._unshared)):
            own = self._findings or Screening.nothing(self._length)
            speaks = peers.rank == news.index(True)
            self._findings = Screening(*(peers.concatenate(x if speaks else x[:0]) for x in own))
        self._unshared = False

    def _look_if_worthwhile(self, peers: Peers) -> None:
        """Screen the samples themselves, if they are features already or nothing better came.

        Pixels say less than losses or a model's features, and take long to read. So they wait
        until the data has been covered once without either. Tokens and records say nothing.
        """
        is_blind = self._draws * self._total() >= self._length and not self._losses.visits.any()
        if self._axes is None:
            with peers.together(), isolate_rng():
                self._axes = _axes_of(item_of(self.dataset, 0))
        if self._axes == 1 or (self._axes > 1 and is_blind):
            try:
                self._choose(None, peers, self._device)
            except ValueError as error:
                self._findings = Screening.nothing(self._length)
                warnings.warn(
                    f"the samples cannot be screened as they are ({error}). The sampler goes on "
                    "without; give it features through embed or select(features)",
                    stacklevel=1,
                )

    def _choose(self, features: Any, peers: Peers, device: torch.device | None) -> Scores:
        samples, labels = self._own_rows(features, peers)
        with isolate_rng():
            scores, isolated = screen(samples, labels, self._seed, device, peers)
        assert scores.duplicates is not None
        doubts = 0 * scores.outlier_scores if scores.label_scores is None else scores.label_scores
        own = odds_over_cut(doubts).float(), isolated, scores.duplicates >= 0
        self._findings = Screening(*(peers.concatenate(field).cpu() for field in own))
        self.selection, self._unshared = scores, peers.size == 1
        return scores

    def _take_over(self, other: ExemplarSampler) -> None:
        if isinstance(other, Redrawing) and other is not self:
            self._load(other.state_dict())
            self.selection, self._drawn_for = other.selection, other._drawn_for
            self._unshared, self._batches_done = other._unshared, other._batches_done

    def _progress(self) -> tuple[int, int] | None:
        """The epoch under way and its samples that are done, over all ranks; None between two."""
        if self._cursor is None:
            is_waiting = self._drawn_for == self._epoch
            return self._unfinished or ((self._epoch, 0) if is_waiting else None)
        if (done := self._cursor.trained()) is None:
            return None
        has_moved_on = self._epoch_is_set and self._epoch != self._passing
        return None if has_moved_on else (self._passing, done * self._seat().replicas)

    def state_dict(self) -> dict[str, Any]:
        """All that it has learned, and its place. Like a module's, it holds no copies."""
        ledger = self._ledger
        return {
            "version": self._STATE_VERSION,
            "dataset_length": self._length,
            "epoch": self._epoch,
            "draws": self._draws,
            "credit": self._credit,
            "losses": self._losses._asdict(),
            "findings": self._findings and self._findings._asdict(),
            "draw": ledger and ledger.draw._asdict(),
            "notes": ledger and ledger.notes,
            "rank": self._peers().rank,
            "progress": self._progress(),
            "drawn_for": self._passing,
            "report": dict(self._report),
        }

    def _load(self, state_dict: Mapping[str, Any]) -> None:
        self._check(state_dict)
        epoch = whole("the checkpoint's epoch", state_dict["epoch"], least=0)
        if state_dict["version"] < self._STATE_VERSION:
            warnings.warn(
                "the checkpoint holds a fixed subset; with redraw=True the sampler starts afresh",
                stacklevel=2,
            )
            self._forget()
            self._epoch, self.selection = epoch, None
            return

        def restored(kind: Any, name: str) -> Any:
            fields = state_dict[name]
            return fields and kind(**{key: value.cpu() for key, value in fields.items()})

        findings, losses, drawn = (
            restored(*each)
            for each in ((Screening, "findings"), (Losses, "losses"), (Draw, "draw"))
        )
        ledger = None
        if drawn is not None:
            index_tensor("the checkpoint's subset", drawn.indices, self._length)
            notes, is_own = state_dict["notes"], state_dict["rank"] == self._peers().rank
            notes = notes | {"by_index": list(notes["by_index"]) if is_own else []}
            ledger = Ledger(drawn, self._length, notes)
        self._forget()
        self._findings, self._losses, self._ledger = findings, losses, ledger
        self._credit, self._draws = state_dict["credit"].cpu(), state_dict["draws"]
        self._passing = state_dict["drawn_for"]
        self._unfinished, self._report = state_dict["progress"], dict(state_dict["report"])
        self._epoch, self.selection = epoch, None


def _axes_of(item: Any) -> int:
    """1 for a vector of measurements, more for a picture or the like, and 0 for anything else."""
    if hasattr(item, "getbands"):
        return 2
    if isinstance(item, list) and item and isinstance(item[0], float):
        return 1
    if not isinstance(item, Tensor | np.ndarray):
        return 0
    is_real = item.is_floating_point() if isinstance(item, Tensor) else item.dtype.kind == "f"
    return item.ndim if is_real or item.ndim > 1 else 0


@cache
def redrawing(kind: type) -> type[Redrawing]:
    """The class of a sampler with `redraw=True`, also for a user's subclass."""
    return Redrawing if kind is ExemplarSampler else type(kind.__name__, (kind, Redrawing), {})
