"""What the scores mean for the budget: who needs explaining, and who may do it."""

import torch
from torch import Tensor

from torch_rcs._curation.budget import Candidates
from torch_rcs._curation.encoder import Encoded
from torch_rcs._curation.neighbours import Index
from torch_rcs._curation.pool import Pool
from torch_rcs._curation.screen import Verdict

LABEL_CUT = 0.4  # the label score above which a sample is flagged
# Scores at which trust is halved, on clean data and on dirty data. On clean data an odd sample is
# more likely valuable than junk, so doubt starts later.
_OUTLIER_DOUBT = (1.1, 0.65)
_LABEL_DOUBT = (0.4, 0.0)
_SOFTNESS = 0.09  # of those two steps
_DIRTY = 0.06  # the share of evident junk from which the data counts as dirty
# Picks per class over which doubt fades again: a model trained on so many gains more from hard
# samples than it loses to the little junk that comes with them.
_MANY = (300, 1500)
_CORRUPTION_SCALE = 0.03  # trust falls by e for each such share of entries beyond the usual


def weigh(
    pool: Pool, verdict: Verdict, original: Tensor, index: Index, per_class: float
) -> Candidates:
    """Turn the pool's scores into weights and trust.

    `index` holds the `original` samples, and `per_class` is the mean number of picks of a class.
    """
    encoded = pool.encoded
    excess = _excess_corruption(encoded, original, index) / _CORRUPTION_SCALE
    flagged = (verdict.outlier > 1) | (verdict.label > LABEL_CUT)
    evident = flagged if verdict.label.any() else flagged | (excess > 2)
    dirt = min(1.0, float(evident[original].float().mean()) / _DIRTY) ** 2
    if verdict.label.any():
        dirt *= min(1.0, max(0.0, (_MANY[1] - per_class) / (_MANY[1] - _MANY[0])))

    def faith(scores: Tensor, halves: tuple[float, float]) -> Tensor:
        return torch.sigmoid((halves[0] + dirt * (halves[1] - halves[0]) - scores) / _SOFTNESS)

    belongs = faith(verdict.outlier, _OUTLIER_DOUBT) * faith(verdict.label, _LABEL_DOUBT)
    intact = excess.clamp(max=20).neg_().exp_()
    sound = original & ~flagged
    trust = (belongs * intact).clamp_(min=1e-12) * (sound & ~pool.excluded)
    fallback = verdict.outlier.clamp(max=3) + verdict.label + (1 - intact) + 10 * ~original
    return Candidates(
        encoded.features,
        pool.classes,
        pool.weights * belongs * sound,
        trust,
        encoded.damage,
        fallback.masked_fill_(pool.excluded, torch.inf),
        pool.weights < 1,
        pool.urgency,
    )


def _excess_corruption(encoded: Encoded, original: Tensor, index: Index) -> Tensor:
    """Corruption beyond the usual, and beyond what all of a sample's neighbours share.

    What a whole group has in common is a trait that the repair model missed, not bad luck.
    """
    usual = encoded.corruption.quantile(0.4)
    excess = encoded.corruption - usual
    rows = (excess > _CORRUPTION_SCALE / 2).nonzero()[:, 0]
    near = index.search(encoded.features[rows], 6)[1]
    shared = encoded.corruption[original][near].amin(1)
    excess[rows] = encoded.corruption[rows] - shared.clamp_(min=usual)
    return excess.clamp_(min=0)
