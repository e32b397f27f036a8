"""Draw the pool and the sketch from the samples of every rank, and give each rank all of them."""

import torch
from torch import Tensor

from torch_rcs._curation.neighbours import tally
from torch_rcs._curation.pool import WIDTH, Encoded, Pool
from torch_rcs._curation.request import Request
from torch_rcs._curation.request.strata import share_out
from torch_rcs._curation.rng import SMALL_SAMPLE, Rng, large_sample
from torch_rcs._messages.checks import check_memory
from torch_rcs._storage.blocks import Sizes

PER_PICK = 8  # candidates for each pick
PER_CLASS = 24  # references for each class, enough to vote on its labels
_BYTES = 20  # for each coordinate of the pool, with its copies in the stages


def draw_pool(request: Request) -> tuple[Tensor, Tensor | None]:
    """This rank's part of the pool: all of a small dataset, else a stratified random sample.

    Also its part of the candidates, if the budget needs too many of those for the pool to hold.
    """
    budget, sizes, available, kept, even, _ = request.budget
    n = int(sizes.sum())
    fair = (Sizes.POOL * (sizes / n)).ceil().long().clamp_(min=PER_CLASS)
    fair = sizes if n <= Sizes.POOL else fair.minimum(sizes)
    if isinstance(budget, int):
        shares = (torch.ones_like(sizes) if even else sizes).float()
        budget = share_out(budget, shares, kept, available)
    wanted = fair.maximum(PER_PICK * (kept if budget is None else budget + 1)).minimum(sizes)
    least, most = torch.stack([fair.sum(), wanted.sum()]).tolist()
    is_wide = most > least + Sizes.POOL
    with request.peers.together():
        check_memory(
            f"A pool of {(total := least if is_wide else most):,} samples",
            total * min(max(request.source.width, WIDTH // 2), WIDTH) * _BYTES,
            sizes.device,
            "Use fewer classes, or select from one part of the data at a time.",
        )
    rows = _draw(request, wanted, request.forced > 0)
    if not is_wide:
        return rows, None
    return _draw(request, fair, torch.zeros_like(request.excluded)), rows


def _draw(request: Request, wanted: Tensor, forced: Tensor) -> Tensor:
    """This rank's share of the `wanted` samples of each stratum, and all that are `forced`."""
    sizes, available, peers = request.budget.sizes, request.budget.available, request.peers
    strata = request.strata
    order = Rng(request.seed + 1 + peers.rank, strata.device).order(len(strata))
    # Picks to extend come first and excluded samples last, so that every quota can be met.
    last = request.excluded if request.spare is None else request.excluded | request.spare
    key = 3 * strata + 1 + last.long() - forced.long()
    key, position = key[order].sort(stable=True)
    order, strata = order[position], key // 3
    here = tally(strata, len(sizes))
    free = tally(strata, len(sizes), key % 3 < 2)
    share = torch.maximum(
        -(-wanted * here // sizes),
        (-(-wanted * free // available.clamp(min=1))).minimum(free),
    )
    rank = torch.arange(len(order), device=order.device) - (here.cumsum(0) - here)[strata]
    return order[(rank < share[strata]) | (key % 3 == 0)].sort().values


def sketch_size(width: int) -> int:
    """How many samples of `width` entries the encoder is fitted to."""
    return min(large_sample(width), max(SMALL_SAMPLE, Sizes.SKETCH // width))


def read_sketch(request: Request, rows: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
    """Raw samples to fit the encoder to, and their classes, from every rank's `rows`."""
    source, peers = request.source, request.peers
    counts = peers.each(len(rows))
    chosen = rng.subset(sum(counts), sketch_size(source.width)) - sum(counts[: peers.rank])
    rows = rows[chosen[(chosen >= 0) & (chosen < len(rows))]]
    with peers.together():
        none = torch.empty(0, source.width, dtype=source.dtype, device=source.device)
        sketch = torch.cat([none, *source.tiles(rows)]).to(source.dtype)
    return peers.concatenate(sketch), peers.concatenate(request.classes(request.strata[rows]))


def gather_pool(request: Request, rows: Tensor, encoded: Encoded) -> Pool:
    """Join every rank's `rows`, which `encoded` describes."""
    join = request.peers.concatenate
    indices = join(rows + request.offset)
    return Pool(
        indices,
        join(request.strata[rows]),
        join(request.excluded[rows]),
        join(request.forced[rows]),
        encoded.log_size.new_ones(len(indices)),
        Encoded(*map(join, encoded)),
    )
