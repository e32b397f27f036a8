"""How many picks each stratum gets, now that it is known what can be trusted."""

import torch
from torch import Tensor

from torch_rcs._admm.solve import solve_quietly
from torch_rcs._curation.budget.trust import Candidates, Vectors
from torch_rcs._curation.neighbours import group_sums, members_of, tally
from torch_rcs._curation.pool import COPY
from torch_rcs._curation.request.k import Budget
from torch_rcs._curation.rng import Rng
from torch_rcs._curation.shares import share_out
from torch_rcs._devices import portable

_PROGRAM_COLUMNS = 768  # samples per class that the program sees when it sets k
_PROGRAM_RATIO = 0.2  # its gamma_ratio: lower gives a larger k
_PROGRAM_TOL, _PROGRAM_ITERATIONS = 0.02, 100  # only the rank of its result is used
_IN_USE = 0.3  # a direction that it explains fully has singular value 1


def set_quotas(pool: Candidates, total: int, budget: Budget) -> Tensor:
    """Split `total` by the strata's true shares, or evenly."""
    sizes, kept = budget.sizes, budget.kept
    count = len(sizes)
    trusted = tally(pool.strata, count, pool.trust > 0)
    present = tally(pool.strata, count, ~pool.fallback.isinf())
    # A class gets no junk while another has trusted samples to spare, but for one pick to show it.
    # A label that is doubted wherever it occurs is a slip of the pen, and does not get that one.
    believed = tally(pool.strata, count, pool.likely == pool.strata).clamp_(max=1)
    least, most = kept, trusted.maximum(believed).maximum(kept).minimum(present)
    for wider in (tally(pool.strata, count, pool.fallback < COPY), present):  # copies come last
        if int(most.sum()) >= total:
            break
        least, most = most, wider.maximum(most)
    # A pooled sample stands for so many of its stratum, and counts where it likely belongs.
    stands_for = (sizes / tally(pool.strata, count).clamp_(min=1))[pool.strata]
    counted = stands_for * ((pool.weights > 0) | (pool.likely != pool.strata))
    shares = group_sums(counted[:, None], pool.likely, count)[:, 0] + 1
    return share_out(total, torch.ones_like(shares) if budget.even else shares, least, most)


def program_quotas(pool: Candidates, vectors: Vectors, kept: Tensor, rng: Rng) -> Tensor:
    """For each stratum, how many directions the convex program uses to explain it.

    This is the rank of its coefficients. Its columns are many more on noisy data, where it
    averages several that say the same.
    """
    ranks = []
    for members in members_of(pool.strata, len(kept)):
        rank = int((pool.likely[members] == pool.strata[members]).any())
        members = members[pool.weights[members] > 0]
        if len(members) > 1:
            members = members[rng.subset(len(members), _PROGRAM_COLUMNS)]
            fit = solve_quietly(
                vectors(members).T,
                gamma_ratio=_PROGRAM_RATIO,
                zero_diagonal=True,
                tol=_PROGRAM_TOL,
                max_iterations=_PROGRAM_ITERATIONS,
            )
            rank = max(1, int((portable.svdvals(fit.coefficients) > _IN_USE).sum()))
        ranks.append(rank)
    present = tally(pool.strata, len(kept), ~pool.fallback.isinf())
    quotas = present.new_tensor(ranks).maximum(kept).minimum(present)
    return quotas if quotas.any() else share_out(1, present + 1.0, kept, present)
