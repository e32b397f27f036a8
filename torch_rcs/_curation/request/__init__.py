"""The arguments of `select`, checked and agreed between the ranks."""

import numbers
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.neighbours import tally
from torch_rcs._curation.request.strata import Budget, as_number, check_k, read_budget, stratify
from torch_rcs._devices.peers import Peers
from torch_rcs._input.columns.objects import number_labels
from torch_rcs._input.containers.signals import Signal
from torch_rcs._input.containers.source import Source
from torch_rcs._input.containers.streams import Opened
from torch_rcs._input.content.encoders.recipe import Recipe
from torch_rcs._messages.checks import index_tensor, one_of, whole

Balance = Literal["proportional", "even"]
Compare = Literal["auto", "direction", "position"]
BALANCES = get_args(Balance)
_LEAST_ODDS = 0.01  # over a class's mean probability: lower believes an overconfident model more


@dataclass(frozen=True)
class Request:
    """What to select from. Per-sample fields cover this rank; counts cover all ranks."""

    source: Source
    peers: Peers
    offset: int  # how many samples the lower ranks hold
    seed: int
    compare: str
    labels: list[Hashable] | None  # the names of the classes
    strata: Tensor  # (n,) the group that shares a quota; those below len(labels) are the classes
    excluded: Tensor  # (n,) bool
    forced: Tensor  # (n,) above 0 for the picks to extend, falling along their order
    budget: Budget
    label_noise: float | None
    targets: np.ndarray | None  # (n,) the labels, if they are a continuous target
    quality: Tensor | None  # of all ranks' samples: its percentile, from 0 to 1
    evidence: Tensor | None  # (n, classes + 1) log odds, from the user's probabilities
    tags: np.ndarray | None  # of all ranks' samples: a set of them, if some have several labels
    spare: Tensor | None = None  # (n,) bool: kept for being unusual, and so no fair draw

    @property
    def own(self) -> slice:
        """This rank's samples among all."""
        return slice(self.offset, self.offset + self.source.n)

    def classes(self, strata: Tensor) -> Tensor:
        """The class of each of `strata`, or -1 if it is none."""
        return strata.masked_fill(strata >= len(self.labels or ()), -1)

    def locate(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Which of the global `indices` this rank holds, and as which of its rows."""
        rows = indices - self.offset
        places = ((rows >= 0) & (rows < self.source.n)).nonzero()[:, 0]
        return places, rows[places]

    def fetch(self, indices: Tensor, *fields: Tensor) -> list[Tensor]:
        """The rows at global `indices`, of `fields` that each rank has for its own samples."""
        places, rows = self.locate(indices)
        own = (
            x.new_zeros(len(indices), *x.shape[1:]).index_put_((places,), x[rows]) for x in fields
        )
        return list(map(self.peers.sum_, own))


class Arguments(NamedTuple):
    """Those of `select` that do not describe the samples, as they were given."""

    k: Any
    seed: int
    balance: str = "proportional"
    compare: str = "auto"
    label_noise: float | None = None
    exclude: Any = None
    extend: Any = None
    solver: Any = None
    quality: Any = None
    probabilities: Any = None

    def check(self) -> None:
        """Refuse what is wrong for any samples, before a stream is used up."""
        whole("seed", self.seed, least=-(2**63))
        one_of("balance", self.balance, BALANCES)
        one_of("compare", self.compare, get_args(Compare))
        check_solver(self.solver)
        check_k(self.k)
        noise = self.label_noise
        is_number = isinstance(noise, numbers.Real) and not isinstance(noise, bool)
        if noise is not None and not (is_number and 0 <= noise < 1):
            raise ValueError(
                "label_noise must be the share of wrong labels, from 0 to below 1, or None to "
                f"estimate it; got {noise!r}"
            )


def read_request(given: Opened, arguments: Arguments, peers: Peers) -> Request:
    """Check everything else that can be checked without reading the samples."""
    k, seed, balance, compare, label_noise, exclude, extend, solver, *signals = arguments
    seed = int(seed)
    with peers.together():
        source = Source(*given)
        names, codes = None, torch.zeros(source.n, dtype=torch.int64, device=source.device)
        if source.labels is not None:
            distinct, codes = number_labels(source.labels, source.n)
            names = dict(zip(distinct, codes.bincount().tolist(), strict=True))
    encoder = replace(source.embed, held=None) if isinstance(source.embed, Recipe) else None
    shards = peers.each((source.n, source.shape, source.dtype, names, encoder))
    n, offset = (sum(shard[0] for shard in part) for part in (shards, shards[: peers.rank]))
    if not n:
        raise ValueError("samples is empty: there are no samples to select from")
    filled = [shard for shard in shards if shard[0]]
    if len({(shape, names is None) for _, shape, _, names, _ in filled}) > 1:
        raise ValueError(
            "all ranks must pass samples of one shape, and all or none labels; got "
            + ", ".join(f"{s[1]} {'without' if s[3] is None else 'with'} labels" for s in filled)
        )
    source.shape = filled[0][1]
    if (encoder := filled[0][4]) is not None:
        source.embed = source.embed or encoder
        compare = "direction" if compare == "auto" else compare
    if any(shard[2] == torch.float64 for shard in filled):
        source.dtype = torch.float64
    elif not source.n:
        source.dtype = torch.float32

    counts: Counter[Hashable] = Counter()
    for shard in filled:
        counts.update(shard[3])
    groups, strata = stratify(None if filled[0][3] is None else counts, k), codes.to(source.device)
    targets = tags = None
    if names:
        strata = strata.new_tensor([groups.places[label] for label in names])[strata]
    if groups.tags:
        own = np.fromiter(map(groups.tags.get, names or ()), object)[codes.numpy()]
        tags = np.concatenate(peers.each(own))
    elif names and groups.classes is None:
        targets = np.array(list(map(as_number, names)))[codes.numpy()]

    with peers.together():
        extend = index_tensor("extend", [] if extend is None else extend, n)
        exclude = index_tensor("exclude", [] if exclude is None else exclude, n)
        if len(both := extend[torch.isin(extend, exclude)]):
            raise ValueError(f"sample {int(both[0])} is in both extend and exclude")
    settings = {"k": k, "seed": seed, "balance": balance, "compare": compare}
    settings["label_noise"] = label_noise = None if label_noise is None else float(label_noise)
    settings["embed"] = shards[peers.rank][4] if source.n else encoder
    settings["the columns and their categories"] = source.layout or None
    settings["having quality and probabilities"] = [x is not None for x in signals]
    peers.require_same(**settings, extend=extend.tolist(), exclude=int(exclude.sum()))
    forced, excluded = (_priorities(indices - offset, strata) for indices in (extend, exclude))
    sizes, available, kept = (
        peers.sum_(tally(strata, groups.count, mask)) for mask in (None, excluded == 0, forced > 0)
    )
    wanted = read_budget(k, groups, n, available, kept)
    budget = Budget(wanted, sizes, available, kept, balance == "even", solver, groups.has_gaps)
    return Request(
        source,
        peers,
        offset,
        seed,
        compare,
        groups.classes,
        strata,
        excluded > 0,
        forced,
        budget,
        label_noise,
        targets,
        None if signals[0] is None else _percentiles(signals[0], source, peers),
        None if signals[1] is None else _evidence(signals[1], groups.classes, source, peers),
        tags,
    )


def _percentiles(quality: Any, source: Source, peers: Peers) -> Tensor:
    """Equal scores share theirs, and a missing one is in the middle."""
    with peers.together():
        own = Signal.of("quality", quality, source.n).values.ravel()
    known = np.sort((scores := np.concatenate(peers.each(own)))[~np.isnan(scores)])
    ranks = (known.searchsorted(scores) + known.searchsorted(scores, "right")) / 2
    shares = np.where(np.isnan(scores), 0.5, ranks / max(1, len(known)))
    return torch.tensor(shares, dtype=torch.float32, device=source.device)


def _evidence(probabilities: Any, labels: Any, source: Source, peers: Peers) -> Tensor:
    """The log of each probability over its class's mean, as all classes weigh alike. NaN is 0."""
    in_order = labels and sorted(labels, key=str if str in map(type, labels) else None)
    with peers.together():
        own = Signal.of("probabilities", probabilities, source.n).for_labels(in_order).values
    values = torch.from_numpy(own[:, [*map(in_order.index, labels)]].astype("f4")).to(source.device)
    means = peers.sum_(values.nansum(0)) / peers.sum_(values.isfinite().sum(0))
    return F.pad((values / means).add_(_LEAST_ODDS).log_().nan_to_num_(0), (0, 1))


def check_solver(solver: Any) -> None:
    """Refuse what cannot be a `solver`, before any work is done."""
    if solver is not None and (not callable(solver) or isinstance(solver, type)):
        raise ValueError(
            f"solver must be callable as solver(D, k=k), like UnrolledADMM(), got {solver!r}"
        )


def _priorities(indices: Tensor, like: Tensor) -> Tensor:
    """Falling positive values at those `indices` that lie within `like`, and 0 elsewhere."""
    priorities = torch.zeros_like(like, dtype=torch.float32)
    values = torch.arange(len(indices), 0, -1, device="cpu", dtype=torch.float32)
    if (here := (indices >= 0) & (indices < len(like))).any():
        priorities[indices[here].to(like.device)] = values[here].to(like.device)
    return priorities
