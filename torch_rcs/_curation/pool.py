"""The pool: the samples held in memory, on every rank, as references and candidates."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._checks import check_memory
from torch_rcs._curation.chance import Chance
from torch_rcs._curation.encoder import Encoded
from torch_rcs._curation.quotas import share_out
from torch_rcs._curation.request import Request

_LEAST = 12_288  # samples: a larger pool screens and picks a little better, at a linear cost
_PER_PICK = 8  # candidates for each pick
_PER_CLASS = 24  # references for each class, enough to vote on its labels
_SKETCH = 2048  # samples that the repair model is fitted to
_SKETCH_ENTRIES = 2**24  # fewer of them when they are long, down to an eighth


class Pool(NamedTuple):
    """One row per sample."""

    indices: Tensor  # global
    classes: Tensor
    excluded: Tensor
    urgency: Tensor
    weights: Tensor  # 1, or less for a sample that the search found and so over-represents
    encoded: Encoded

    def take(self, rows: Tensor) -> "Pool":
        """Some of the pool."""
        return Pool._make([*(field[rows] for field in self[:-1]), self.encoded.take(rows)])

    def join(self, other: "Pool") -> "Pool":
        """Both pools as one."""
        encoded = Encoded(*map(torch.cat, zip(self.encoded, other.encoded, strict=True)))
        return Pool._make([*map(torch.cat, zip(self[:-1], other[:-1], strict=True)), encoded])


def draw_pool(request: Request) -> Tensor:
    """This rank's part of the pool: all of a small dataset, else a stratified random sample."""
    sizes, budget, peers = request.sizes, request.budget, request.peers
    n = int(sizes.sum())
    wanted = (_LEAST * (sizes / n)).ceil().long().clamp_(min=_PER_CLASS)
    if isinstance(budget, int):
        shares = (torch.ones_like(sizes) if request.even else sizes).float()
        budget = share_out(budget, shares, request.kept, request.available)
    wanted = wanted.maximum(_PER_PICK * (request.kept if budget is None else budget + 1))
    wanted = sizes if n <= _LEAST else wanted.minimum(sizes)
    with peers.together():
        check_memory(
            f"A pool of {int(wanted.sum()):,} candidates",
            int(wanted.sum()) * min(max(request.source.width, 128), 256) * 4 * 5,
            sizes.device,
            "Lower k, or select from one part of the data at a time.",
        )
    classes = request.classes
    order = Chance(request.seed + 1 + peers.rank, classes.device).order(len(classes))
    # Picks to extend come first and excluded samples last, so that every quota can be met.
    key = 3 * classes + 1 + request.excluded.long() - (request.urgency > 0).long()
    key, position = key[order].sort(stable=True)
    order, classes = order[position], key // 3
    here = classes.bincount(minlength=len(sizes))
    free = classes[key % 3 < 2].bincount(minlength=len(sizes))
    share = torch.maximum(
        -(-wanted * here // sizes),
        (-(-wanted * free // request.available.clamp(min=1))).minimum(free),
    )
    rank = torch.arange(len(order), device=order.device) - (here.cumsum(0) - here)[classes]
    return order[(rank < share[classes]) | (key % 3 == 0)].sort().values


def read_sketch(request: Request, rows: Tensor, chance: Chance) -> Tensor:
    """Raw samples to fit the encoder to, drawn from every rank's `rows` of the pool."""
    source, peers = request.source, request.peers
    counts = peers.each(len(rows))
    most = min(_SKETCH, max(_SKETCH // 8, _SKETCH_ENTRIES // source.width))
    chosen = chance.subset(sum(counts), most) - sum(counts[: peers.rank])
    with peers.together():
        none = torch.empty(0, source.width, dtype=source.dtype, device=source.device)
        sketch = torch.cat(
            [none, *source.tiles(rows[chosen[(chosen >= 0) & (chosen < len(rows))]])]
        )
    return peers.concatenate(sketch.to(source.dtype))


def gather_pool(request: Request, rows: Tensor, encoded: Encoded) -> Pool:
    """Join every rank's `rows`, which `encoded` describes."""
    join = request.peers.concatenate
    indices = join(rows + request.offset)
    return Pool(
        indices,
        join(request.classes[rows]),
        join(request.excluded[rows]),
        join(request.urgency[rows]),
        encoded.log_size.new_ones(len(indices)),
        Encoded(*map(join, encoded)),
    )
