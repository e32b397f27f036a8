"""What the scores mean for the budget: who needs explaining, and who may do it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._curation.pool import Pool
from torch_rcs._curation.screen import Verdict
from torch_rcs._curation.screen.labels import LABEL_CUT
from torch_rcs._quantiles import quantiles

# Scores at which trust is halved, on clean data and on dirty data. On clean data an odd sample is
# more likely valuable than junk, so doubt starts later.
_ISOLATION_DOUBT, _LABEL_DOUBT = (1.05, 0.85), (LABEL_CUT, 0.0)
_ISOLATION_STEP, _LABEL_STEP = 0.05, 0.2  # the widths of those two sigmoids
_DIRTY = 0.06  # the share of evident junk from which the data counts as dirty
# Picks per class beyond which the preference for sure labels fades: a model trained on more gains
# from the hard samples near a boundary.
_FEW = 15
_CORRUPTION_STEP = 0.03  # trust falls by e for each such share of entries beyond the usual
_TIGHT = 0.4  # isolation score over outlier score, below which an outlier is one of a rare group
_RARE_GROUP = 0.25  # the weight of its members: enough for a pick, seldom for several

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


def weigh(pool: Pool, verdict: Verdict, repeats: Tensor, per_class: float) -> Candidates:
    """Turn the pool's scores into weights and trust; `per_class` is the mean number of picks."""
    original, corruption = repeats == 0, pool.encoded.corruption
    excess = (corruption - quantiles(corruption, 0.5)[0]).clamp_(min=0) / _CORRUPTION_STEP
    far = verdict.outlier > 1
    lone = far & (verdict.isolation > (_TIGHT * verdict.outlier).clamp_(max=1))
    junk = lone | (verdict.label > LABEL_CUT)
    dirt = ((junk | (excess > 1))[original].float().mean() / _DIRTY).clamp_(max=1).square_()

    def step(scores: Tensor, halves: tuple[float, float], width: float) -> Tensor:
        return torch.sigmoid((halves[0] + dirt * (halves[1] - halves[0]) - scores) / width)

    belongs = step(verdict.isolation, _ISOLATION_DOUBT, _ISOLATION_STEP)
    sure = step(verdict.label, _LABEL_DOUBT, _LABEL_STEP) ** (2 * min(1, _FEW / per_class) ** 2)
    intact, sound = excess.neg_().exp_(), original & ~junk
    trust = (belongs * sure * intact).clamp_(min=torch.finfo(sure.dtype).eps)
    flaws = (1 - 1 / (1 + verdict.outlier)) + (1 + verdict.label) / 2 + (1 - intact)
    return Candidates(
        pool.encoded.features,
        pool.strata,
        torch.where(verdict.doubted(), verdict.suggestion, pool.strata),
        pool.weights * torch.where(far, _RARE_GROUP * belongs, belongs) * sound,
        trust * (sound & ~pool.excluded),
        pool.encoded.damage,
        (flaws.tanh_() + repeats).masked_fill_(pool.excluded, torch.inf),
        (pool.weights < 1) | (pool.forced > 0),
        pool.forced,
    )
