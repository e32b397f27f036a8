"""What the scores mean for the budget: who needs explaining, and who may do it.

A candidate's gain is multiplied by its trust: the chance that it belongs and that its entries are
intact, times what its label is worth. With p the probability of that label,

    worth = (p^3)^(small (1 - large)) * (p (1 - p))^(2 large)

A small budget wants sure labels, and `small` falls from 1 once a class has tens of picks. A large
one has room for the usual cases in any event, and wants the samples near a boundary: `large` rises
from 0 to 1 with the square of the budget.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._curation.pool import Pool
from torch_rcs._curation.screen import Verdict
from torch_rcs._curation.screen.labels import LABEL_CUT

_ISOLATION_STEP = 0.05  # over so much isolation score, near its cut, trust falls away
_SURENESS = 3  # the power of its label's chance: higher avoids more wrong labels, and hard samples
_CORRUPTION_STEP = 0.03  # trust falls by e for each such share of corrupted entries
_LARGE = (1 / 3, 100)  # the share of the data, and the picks a class, that make a budget large
_TENS = 15  # picks a class, beyond which that power fades
_SURE = 0.99  # a likelier label makes a sample no easier

Vectors = Callable[[Tensor], Tensor]  # rows of the pool, as the convex program takes them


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
