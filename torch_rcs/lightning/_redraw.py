"""Epochs that are drawn anew, and split over the ranks."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_rcs._curation.neighbours import members_of
from torch_rcs._curation.request.strata import share_out, stratify
from torch_rcs._curation.screen.labels import odds_over_cut
from torch_rcs._curation.select import screen
from torch_rcs._devices.peers import Peers
from torch_rcs._input.content.items import item_of
from torch_rcs._messages.checks import index_tensor
from torch_rcs.lightning._epochs import Epochs, Pass, Progress
from torch_rcs.lightning._internals import Consumer, isolate_rng
from torch_rcs.lightning._ledger import Cursor, Ledger, Seat
from torch_rcs.lightning._memory import Draw, Losses, Opinion, Screening, draw, first_credit


class Redrawn(Epochs):
    """What is known of the samples, the latest draw with its losses, and the pass over it."""

    VERSION = 2
    place: tuple[int, int] | None = None  # the Trainer's rank, and its replicas of the data
    device: torch.device | None = None  # and its device
    axes: int | None = None  # of a sample

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.size is None:
            raise ValueError("redraw=True needs k, the samples of an epoch: a count or a fraction")
        if self.solver is not None:
            raise ValueError("a solver makes fixed picks; leave it out, or use redraw=False")
        self.groups = self._share_out(self.size)
        self._forget()

    def _forget(self) -> None:
        self.findings: Screening | None = None
        self.unshared = False  # whether the other ranks have yet to hear of those
        self.losses, self.credit = Losses.nothing(self.length), first_credit(self.length, self.seed)
        self.draws, self.owner.selection = 0, None
        self.ledger: Ledger | None = None
        self.cursor: Cursor | None = None
        self.report: dict[str, float] = {}

    def _share_out(self, size: int) -> list[tuple[Tensor | slice, int]]:
        """The rows that share a count: all, unless `k` or `balance` sets one for each class."""
        quotas = self._quotas()
        if self.labels is None or (self.balance != "even" and not isinstance(quotas, Tensor)):
            return [(slice(None), size)]
        strata = stratify(Counter(self.labels), self.k)
        places = torch.tensor([strata.places[label] for label in self.labels], device="cpu")
        if not isinstance(quotas, Tensor):
            sizes = places.bincount(minlength=strata.count)
            quotas = share_out(size, torch.ones_like(sizes).float(), 0 * sizes, sizes)
        members = members_of(places, strata.count)
        return [
            (rows, count) for rows, count in zip(members, quotas.tolist(), strict=True) if count
        ]

    def indices(self) -> Tensor:
        if self.ledger is None:
            self._draw()
        assert self.ledger is not None
        return self.ledger.draw.indices.clone()

    def distrusted(self) -> Tensor:
        trust = self._opinion(self._with_latest(Peers())).own()
        indices = (trust < 0.5).nonzero()[:, 0]
        return indices[trust[indices].argsort(stable=True)]

    def total(self) -> int:
        """The samples of an epoch, over all ranks."""
        assert self.size is not None
        return self.length if self.warming_up else self.size

    def yielded(self, consumer: Consumer) -> int:
        """The indices that a pass gives to this reader."""
        seat = self._seat(consumer)
        return seat.padded(self.total()) // (1 if consumer.shard else seat.replicas)

    @torch.compiler.disable  # a graph would be compiled anew for each place in the epoch
    def observe(self, losses: Tensor, indices: Any) -> Tensor:
        """Remember the losses of a batch, and return their weights."""
        if self.ledger is None or (self.cursor is None and indices is None):
            raise ValueError(
                "observe was called before this sampler gave out a sample. Is it the sampler of "
                "the train loader? With batch_sampler=, a distributed Trainer replaces it unless "
                "SelectExemplars is among its callbacks, and Fabric unless it is told "
                "use_distributed_sampler=False"
            )
        losses = losses.nan_to_num(math.inf, math.inf, math.inf)  # NaN stands for none
        if indices is None:
            assert self.cursor is not None
            start = self.cursor.advance(len(losses))
            return self.ledger.record(losses, start, self._seat(self.cursor.consumer))
        weights = self.ledger.record_at(losses, indices)
        if self.cursor is not None:
            self.cursor.by_index += len(losses)
        return weights

    def begin(self, reading: Pass, consumer: Consumer) -> Iterator[int]:
        if consumer.splits and not consumer.shard:
            raise ValueError(
                "a sampler with redraw=True splits itself over the ranks, and must not be split "
                "again; pass it as sampler=, and set use_distributed_sampler=False in Lightning or "
                "dispatch_batches=False in accelerate"
            )
        seat, at = self._seat(consumer), self.position
        ranks = seat.replicas if consumer.shard else 1  # whose samples this pass gives out
        done = None if at.has_moved_on or at.done is None else at.done // seat.replicas
        done = reading.position // ranks if reading.is_loaded else done
        if done is None or self.ledger is None:
            done = 0
            if not at.is_waiting:
                self._draw()
        assert self.ledger is not None
        if consumer.skipped:  # the reader itself passes over what is done
            reading.position, done = 0, consumer.skipped * (consumer.batch_size or 1)
        else:
            reading.position = (done := done - done % seat.run) * ranks
        if at.done is not None or reading.is_loaded:
            self.ledger.forget_from(done * seat.replicas)
        self.position = self.position.begun(self.position.drawn)
        order = self.ledger.order(seat, whole=bool(consumer.shard)).numpy()
        self.cursor = cursor = Cursor(consumer, done, len(order) // ranks)
        for place in range(reading.position, len(order)):
            cursor.fetched = place // ranks + 1
            yield order.item(place)

    def resume(self, epoch: int, batches: int | None, consumer: Consumer) -> None:
        """After a checkpoint, be where the Trainer is: `batches` into its draw, or past that."""
        at, replicas = self.position, self._seat(Consumer()).replicas
        done = batches and replicas * consumer.place_of(batches, self.yielded(Consumer()))
        goes_on = self.ledger is not None and (batches or epoch == at.epoch == at.drawn)
        self.position = Progress(epoch, True, *(epoch, True, done) if goes_on else (at.drawn,))

    def settle(self, peers: Peers) -> None:
        """Take in what all ranks have observed."""
        self.losses = self._with_latest(peers)
        if self.ledger is not None:
            self.ledger = Ledger(self.ledger.draw, self.length)

    def _peers(self) -> Peers:
        is_shared = dist.is_available() and dist.is_initialized()
        return Peers(dist.group.WORLD if is_shared else None, self.device)

    def _seat(self, consumer: Consumer) -> Seat:
        peers, run = self._peers(), (consumer.shard and consumer.batch_size) or 1
        rank, replicas = consumer.shard or self.place or (peers.rank, peers.size)
        return Seat(rank, replicas, peers, run, bool(consumer.shard) and consumer.drop_last)

    def _with_latest(self, peers: Peers) -> Losses:
        return self.losses if self.ledger is None else self.losses.after(*self.ledger.read(peers))

    def _opinion(self, losses: Losses) -> Opinion:
        return Opinion.of(self.findings or Screening.nothing(self.length), losses)

    def _draw(self) -> None:
        peers = self._peers()
        settings = self.settings() | {"seed": None, "the number of epochs drawn": self.draws}
        peers.require_same(**settings)  # rank 0's seed serves all
        self.settle(peers)
        self._share_findings(peers)
        if self.findings is None and not self.warming_up:
            self._look_if_worthwhile(peers)
        opinion, before = self._opinion(self.losses), self.ledger
        if self.warming_up:
            drawn = Draw(torch.arange(self.length, device="cpu"), torch.ones_like(self.credit))
        else:
            drawn, credit = draw(opinion, self.losses.need(opinion.stuck), self.credit, self.groups)
            self.credit = peers.from_first(credit)
        if self.shuffle:
            rng = np.random.default_rng([self.seed, self.draws])
            order = torch.from_numpy(rng.permutation(len(drawn.indices)))
            drawn = Draw(*(field[order] for field in drawn))
        self.ledger = Ledger(Draw(*map(peers.from_first, drawn)), self.length)
        self.draws, at = self.draws + 1, self.position
        self.position = Progress(at.epoch, at.is_set, at.epoch, True)
        is_new = torch.ones_like(opinion.copies)
        if before is not None:
            is_new[before.draw.indices] = False
        turnover = float(is_new[self.ledger.draw.indices].float().mean())
        # How many samples each kind of evidence has cost over half their turns.
        left_out = {name: float((trust < 0.5).sum()) for name, trust in opinion._asdict().items()}
        self.report = {"turnover": turnover, **left_out}

    def _share_findings(self, peers: Peers) -> None:
        """`select` may have run on one rank, or on features that differ: the lowest rank's hold."""
        if any(news := peers.each(self.unshared)):
            own = self.findings or Screening.nothing(self.length)
            speaks = peers.rank == news.index(True)
            self.findings = Screening(*(peers.concatenate(x if speaks else x[:0]) for x in own))
        self.unshared = False

    def _look_if_worthwhile(self, peers: Peers) -> None:
        """Screen the samples themselves, if they are features already or nothing better came.

        Pixels say less than losses or a model's features, and take long to read. So they wait
        until the data has been covered once without either. Tokens and records say nothing.
        """
        is_blind = self.draws * self.total() >= self.length and not self.losses.visits.any()
        if self.axes is None:
            with peers.together(), isolate_rng():
                self.axes = _axes_of(item_of(self.owner.dataset, 0))
        if self.axes == 1 or (self.axes > 1 and is_blind):
            try:
                self.choose(None, peers, self.device)
            except ValueError as error:
                self.findings = Screening.nothing(self.length)
                warnings.warn(
                    f"the samples cannot be screened as they are ({error}). The sampler goes on "
                    "without; give it features through embed or select(features)",
                    stacklevel=1,
                )

    def choose(self, features: Any, peers: Peers, device: torch.device | None) -> None:
        samples, labels = self._own_rows(features, peers)
        with isolate_rng():
            scores, isolated = screen(samples, labels, self.seed, device, peers)
        assert scores.duplicates is not None
        doubts = 0 * scores.outlier_scores if scores.label_scores is None else scores.label_scores
        own = odds_over_cut(doubts).float(), isolated, scores.duplicates >= 0
        self.findings = Screening(*(peers.concatenate(field).cpu() for field in own))
        self.owner.selection, self.unshared = scores, peers.size == 1

    def take_over(self, other: Epochs) -> None:
        if isinstance(other, Redrawn) and other is not self:
            self.load(other.state())
            self.owner.selection, self.unshared = other.owner.selection, other.unshared
            self.position = other.position

    def _progress(self) -> tuple[int, int] | None:
        """The epoch under way and its samples that are done, over all ranks; None between two."""
        at, cursor = self.position, self.cursor
        if cursor is None:
            return (at.drawn, at.done or 0) if at.done is not None or at.is_waiting else None
        if (done := cursor.trained()) is None or (at.is_set and at.epoch != at.drawn):
            return None
        return at.drawn, done * self._seat(cursor.consumer).replicas

    def state(self) -> dict[str, Any]:
        """Like a module's, it holds no copies."""
        return self._state(
            draws=self.draws,
            credit=self.credit,
            losses=self.losses._asdict(),
            findings=self.findings and self.findings._asdict(),
            draw=self.ledger and self.ledger.draw._asdict(),
            notes=self.ledger and self.ledger.notes,
            rank=self._peers().rank,
            progress=self._progress(),
            drawn_for=self.position.drawn,
            report=dict(self.report),
        )

    def load(self, state: Mapping[str, Any]) -> None:
        position = self._loaded(state)
        if state["version"] < self.VERSION:
            warnings.warn(
                "the checkpoint holds a fixed subset; with redraw=True the sampler starts afresh",
                stacklevel=3,
            )
            self._forget()
            self.position = position
            return

        def restored(kind: Any, name: str) -> Any:
            return state[name] and kind(**{key: x.cpu() for key, x in state[name].items()})

        ledger, known = None, (restored(Screening, "findings"), restored(Losses, "losses"))
        if drawn := restored(Draw, "draw"):
            index_tensor("the checkpoint's subset", drawn.indices, self.length)
            notes, is_own = state["notes"], state["rank"] == self._peers().rank
            notes = notes | {"by_index": list(notes["by_index"]) if is_own else []}
            ledger = Ledger(drawn, self.length, notes)
        self._forget()
        (self.findings, self.losses), self.ledger = known, ledger
        self.credit, self.draws = state["credit"].cpu(), state["draws"]
        epoch, done = state["progress"] or (state["drawn_for"], None)
        self.position = position._replace(drawn=epoch, done=done)
        self.report = dict(state["report"])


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
