"""The arguments of `select`, checked and agreed between the ranks."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_rcs._checks import index_tensor, whole
from torch_rcs._curation.labels import number_labels
from torch_rcs._curation.quotas import read_budget
from torch_rcs._curation.source import Source
from torch_rcs._peers import Peers


@dataclass(frozen=True)
class Request:
    """What to select from. Per-sample fields cover this rank; counts cover all ranks."""

    source: Source
    peers: Peers
    offset: int  # how many samples the lower ranks hold
    seed: int
    labels: list[Hashable] | None  # the distinct ones
    classes: Tensor  # (n,) places in `labels`; all 0 without them
    excluded: Tensor  # (n,) bool
    urgency: Tensor  # (n,) above 0 for the picks to extend, falling along their order
    sizes: Tensor  # (classes,) samples
    available: Tensor  # (classes,) samples that may be picked
    kept: Tensor  # (classes,) samples that must be picked
    budget: int | Tensor | None  # a total, a count per class, or None
    even: bool

    def known(self, classes: Tensor) -> Tensor | None:
        """`classes`, if the request has labels."""
        return None if self.labels is None else classes

    def locate(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Which of the global `indices` this rank holds, and as which of its rows."""
        rows = indices - self.offset
        places = ((rows >= 0) & (rows < self.source.n)).nonzero()[:, 0]
        return places, rows[places]


def read_request(
    samples: Any,
    k: Any,
    labels: Any,
    seed: int,
    balance: str,
    extend: Any,
    exclude: Any,
    device: torch.device | str | None,
    peers: Peers,
) -> Request:
    """Check everything that can be checked without reading the samples."""
    with peers.together():
        source, seed = Source(samples, device), whole("seed", seed, least=-(2**63))
        if balance not in ("proportional", "even"):
            raise ValueError(f'balance must be "proportional" or "even", got {balance!r}')
        names, classes = None, torch.zeros(source.n, dtype=torch.int64, device=source.device)
        if labels is not None:
            names, classes = number_labels(labels, source.n)
    shards = peers.each((source.n, source.shape, source.dtype, names))
    n, offset = (sum(shard[0] for shard in part) for part in (shards, shards[: peers.rank]))
    if not n:
        raise ValueError("samples is empty: there are no samples to select from")
    filled = [shard for shard in shards if shard[0]]
    if len({(shape, names is None) for _, shape, _, names in filled}) > 1:
        raise ValueError(
            "all ranks must pass samples of one shape, and all or none labels; got "
            + ", ".join(f"{s[1]} {'without' if s[3] is None else 'with'} labels" for s in filled)
        )
    source.shape = filled[0][1]
    if any(shard[2] == torch.float64 for shard in filled):
        source.dtype = torch.float64
    elif not source.n:
        source.dtype = torch.float32

    everyone = None
    classes = classes.to(source.device)
    if filled[0][3] is not None:
        everyone = list(dict.fromkeys(label for shard in filled for label in shard[3]))
        places = {label: place for place, label in enumerate(everyone)}
        classes = classes.new_tensor([places[label] for label in names or []])[classes]

    with peers.together():
        extend = index_tensor("extend", [] if extend is None else extend, n)
        exclude = index_tensor("exclude", [] if exclude is None else exclude, n)
        if len(both := extend[torch.isin(extend, exclude)]):
            raise ValueError(f"sample {int(both[0])} is in both extend and exclude")
    peers.require_same(
        k=k, seed=seed, balance=balance, extend=extend.tolist(), exclude=int(exclude.sum())
    )
    urgency, excluded = (_marks(indices - offset, classes) for indices in (extend, exclude))
    sizes, available, kept = (
        peers.sum_(classes[mask].bincount(minlength=len(everyone or [0])))
        for mask in (slice(None), excluded == 0, urgency > 0)
    )
    budget = read_budget(k, everyone, n, available, kept)
    return Request(
        source, peers, offset, seed, everyone, classes, excluded > 0, urgency,
        sizes, available, kept, budget, balance == "even",
    )  # fmt: skip


def _marks(indices: Tensor, like: Tensor) -> Tensor:
    """Falling positive values at those `indices` that lie within `like`, and 0 elsewhere."""
    indices = indices.to(like.device)
    values = torch.arange(len(indices), 0, -1, device=like.device, dtype=torch.float32)
    here = (indices >= 0) & (indices < len(like))
    return values.new_zeros(len(like)).index_put_((indices[here],), values[here])
