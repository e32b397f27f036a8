"""Budget: share the picks among the strata, choose them in each, and merge them into one order.

The entry is `spend`.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence

from torch_rcs._curation.budget import trust
from torch_rcs._curation.budget.cells import Cell, Kernel, fit_kernel, make_cells, restrict_trust
from torch_rcs._curation.budget.greedy import CellBatch, pick_greedily, typical_first
from torch_rcs._curation.budget.trust import Candidates
from torch_rcs._curation.neighbours import take, tally
from torch_rcs._curation.pool import Pool, Rng
from torch_rcs._curation.represent import Encoder
from torch_rcs._curation.request import Request
from torch_rcs._curation.screen import Verdict
from torch_rcs._devices.portable import at_once, running_sum
from torch_rcs._storage.blocks import Sizes

_PERIODS = (32, 8)  # of the search; the second on subspaces, which a few picks explain in full
_FEW = 3  # picks a class, up to which all are typical samples; beyond it, ever fewer are
_UNKNOWN_CLASSES = 10  # assumed where there are no labels


def spend(
    pool: Pool, verdict: Verdict, repeats: Tensor, request: Request, encoder: Encoder, rng: Rng
) -> tuple[Tensor, Tensor]:
    """Return the picks as rows of the pool, best first, and the share that each prefix explains."""
    k, budget = request.budget.k, request.budget
    total = 1 if k is None else k if isinstance(k, int) else int(k.sum())
    candidates = trust.weigh(
        pool, verdict, repeats, total / int(budget.sizes.sum()), total / len(budget.sizes)
    )
    if request.quality is not None:
        candidates.trust.mul_(request.quality[pool.indices])
    if request.tags is not None:
        tags = request.tags[pool.indices.cpu().numpy()].tolist()
        candidates = trust.cover_tags(candidates, tags, len(tags) if k is None else total)
        budget = budget._replace(kept=tally(pool.strata, len(budget.kept), candidates.forced > 0))

    def vectors(rows: Tensor) -> Tensor:
        encoded = take(pool.encoded, rows)
        return encoder.vectors(encoded._replace(features=encoded.features.float()))

    if k is None:
        k = trust.program_quotas(candidates, vectors, budget.kept, rng)
    elif isinstance(k, int):
        k = trust.set_quotas(candidates, k, budget)
    if budget.has_gaps:  # the unlabelled must know of the earlier picks that have labels by now
        is_moved = (k == budget.kept)[pool.strata] & (candidates.forced > 0)
        candidates = candidates._replace(strata=pool.strata.masked_fill(is_moved, len(k) - 1))
        k = k - budget.kept + tally(candidates.strata, len(k), candidates.forced > 0)
    kernel = fit_kernel(candidates.features, candidates.weights, encoder)
    energy = candidates.weights.sum().clamp(min=torch.finfo(torch.float32).tiny)
    cells = make_cells(candidates, k, kernel, budget.solver is None, rng)
    if budget.solver is not None:
        candidates = restrict_trust(budget.solver, vectors, kernel, candidates, cells, rng)
    # On subspaces, no sample is more typical than another.
    few = 0 if kernel.signless else _FEW * (len(k) if len(k) > 1 else _UNKNOWN_CLASSES)
    typical = math.ceil(few**2 / int(k.sum()) / len(k))  # in each stratum
    gains, turns, energies = _search(candidates, cells, kernel, typical)
    order = _merge(candidates, k, gains, turns)
    return order, (running_sum(energies[order], -1) / energy).clamp_(max=1)


def _search(
    pool: Candidates, cells: list[Cell], kernel: Kernel, typical: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Each sample's gain, -inf unless its cell picked it, and its turn and energy if it did."""
    gains, energies = torch.full_like(pool.weights, -torch.inf), torch.zeros_like(pool.weights)
    turns = torch.zeros_like(pool.strata)
    most = at_once(Sizes.BLOCK, turns.device)
    while cells:
        size = len(cells[0].rows)
        alike = sum(2 * len(cell.rows) >= size for cell in cells[: max(1, most // size**2)])
        batch, cells = cells[:alike], cells[alike:]
        rows = pad_sequence([cell.rows for cell in batch], batch_first=True, padding_value=-1)
        spacings = torch.stack([cell.spacing for cell in batch])
        matrices, ridge = kernel.matrices(F.embedding(rows.clamp(min=0), pool.features), spacings)
        weights, trust, forced = (
            field[rows] * (rows >= 0) for field in (pool.weights, pool.trust, pool.forced)
        )
        # Corruption is noise in what a pick tells of the others, so its energy adds to the ridge.
        prepared = CellBatch(matrices, weights, trust, ridge + pool.damage[rows], forced)
        steps = max(cell.steps for cell in batch)
        if any(firsts := [min(cell.steps, typical) * cell.is_whole for cell in batch]):
            prepared = typical_first(prepared, firsts)
        places, gained, explained = pick_greedily(prepared, steps, _PERIODS[kernel.signless])
        real = (gained > -torch.inf).nonzero().unbind(1)
        picked = rows.gather(1, places)[real]
        gains[picked], energies[picked] = gained[real], explained[real]
        turns[picked] = real[1]
    return gains, turns, energies


def _merge(pool: Candidates, quotas: Tensor, gains: Tensor, turns: Tensor) -> Tensor:
    # Within a stratum: forced samples, then the picks of the search by gain, then the fallback.
    order = torch.where(gains > -torch.inf, turns, pool.fallback).argsort(stable=True)
    for key in (-gains, -pool.forced, pool.strata):
        order = order[key[order].argsort(stable=True)]
    strata = pool.strata[order]
    rank = torch.arange(len(order), device=order.device) - torch.searchsorted(strata, strata)
    taken = (rank < quotas[strata]).nonzero()[:, 0]
    order, rank, quota = order[taken], rank[taken], quotas[strata[taken]]
    # Across strata: one of each, largest first, then each at the pace of its quota.
    order = order[torch.where(rank == 0, -quota, (rank + 0.5) / quota).argsort(stable=True)]
    return order[(-pool.forced[order]).argsort(stable=True)]
