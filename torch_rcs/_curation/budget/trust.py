"""What the scores mean for the budget: each sample's weight and trust, and each class's quota.

A candidate's gain is multiplied by its trust: the chance that it belongs and that its entries are
intact, times what its label is worth. With p the probability of that label,

    worth = (p^3)^(small (1 - large)) * (p (1 - p))^(2 large)

A small budget wants sure labels, and `small` falls from 1 once a class has tens of picks. A large
one has room for the usual cases in any event, and wants the samples near a boundary: `large` rises
from 0 to 1 with the square of the budget.
"""

import heapq
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rcs._admm.solve import solve_quietly
from torch_rcs._curation.neighbours import group_sums, members_of, tally
from torch_rcs._curation.pool import COPY, Pool, Rng
from torch_rcs._curation.request.strata import Budget, share_out
from torch_rcs._curation.screen import Verdict
from torch_rcs._curation.screen.labels import LABEL_CUT
from torch_rcs._devices import portable

_ISOLATION_STEP = 0.05  # over so much isolation score, near its cut, trust falls away
_SURENESS = 3  # the power of its label's chance: higher avoids more wrong labels, and hard samples
_CORRUPTION_STEP = 0.03  # trust falls by e for each such share of corrupted entries
_LARGE = (1 / 3, 100)  # the share of the data, and the picks a class, that make a budget large
_TENS = 15  # picks a class, beyond which that power fades
_SURE = 0.99  # a likelier label makes a sample no easier

Vectors = Callable[[Tensor], Tensor]  # rows of the pool, as the convex program takes them
_PROGRAM_COLUMNS = 768  # samples per class that the program sees when it sets k
_PROGRAM_RATIO = 0.2  # its gamma_ratio: lower gives a larger k
_PROGRAM_TOL, _PROGRAM_ITERATIONS = 0.02, 100  # only the rank of its result is used
_IN_USE = 0.3  # a direction that it explains fully has singular value 1


class Candidates(NamedTuple):
    """The pool, as the budget sees it. Every field has one row per sample."""

    features: Tensor
    strata: Tensor
    likely: Tensor  # its stratum, or the suggested class if its label is doubted
    weights: Tensor  # how much the sample needs explaining; 0 for junk and copies
    trust: Tensor  # in (0, 1] if the search may pick it, else 0
    damage: Tensor  # the energy of the sample's corruption, over its own
    fallback: Tensor  # who fills a quota that the search cannot: lowest first, never if infinite
    protected: Tensor  # rare or forced, and so never thinned out
    forced: Tensor  # above 0 for samples that must be picked, highest first


def weigh(pool: Pool, verdict: Verdict, repeats: Tensor, share: float, each: float) -> Candidates:
    """Turn the pool's scores into weights and trust, for a `share` of all and `each` a class."""
    isolated = verdict.isolated()
    sound = (repeats == 0) & ~isolated & (verdict.label <= LABEL_CUT)
    # The more samples are evidently junk, the likelier it is that a merely odd one is too.
    belongs = torch.sigmoid((1 - isolated.float().mean() - verdict.isolation) / _ISOLATION_STEP)
    intact = torch.exp(-pool.encoded.corruption / _CORRUPTION_STEP)
    sure, hard = verdict.chance**_SURENESS, (verdict.chance * (1 - _SURE * verdict.chance)) ** 2
    large = min(1, share / _LARGE[0], each / _LARGE[1]) ** 2
    trust = belongs * intact * sure ** ((1 - large) * min(1, _TENS / each)) * hard**large
    trust.clamp_(min=torch.finfo(trust.dtype).eps ** 2)
    flaws = (1 - 1 / (1 + verdict.outlier)) + (1 + verdict.label) / 2 + (1 - intact)
    return Candidates(
        pool.encoded.features,
        pool.strata,
        torch.where(verdict.doubted(), verdict.suggestion, pool.strata),
        pool.weights * belongs * sound,
        trust * (sound & ~pool.excluded),
        pool.encoded.damage,
        (flaws.tanh_() + repeats).masked_fill_(pool.excluded, torch.inf),
        (pool.weights < 1) | (pool.forced > 0),
        pool.forced,
    )


def cover_tags(pool: Candidates, tags: list[Any], total: int) -> Candidates:
    """Force picks, up to a `total`, until every tag is met: greedy set cover, weighted by trust."""
    trust = (pool.trust + torch.finfo().eps).masked_fill_(pool.fallback >= COPY, 0).tolist()
    earlier, picks = pool.forced.nonzero()[:, 0].tolist(), list[int]()
    met = set[str]().union(*(tags[at] or () for at in earlier))
    queue = sorted((-len(x) * trust[at], at) for at, x in enumerate(tags) if x and trust[at])
    while queue and len(earlier) + len(picks) < total:
        before, at = heapq.heappop(queue)
        if (gain := len(tags[at] - met) * trust[at]) == -before:  # gains only fall
            picks.append(at)
            met |= tags[at]
        elif gain:
            heapq.heappush(queue, (-gain, at))
    forced = pool.forced + len(picks) * (pool.forced > 0)
    forced[pool.strata.new_tensor(picks)] = forced.new_tensor(range(len(picks), 0, -1))
    return pool._replace(forced=forced, protected=pool.protected | (forced > 0))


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
