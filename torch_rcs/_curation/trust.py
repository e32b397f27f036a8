"""What the scores mean for the budget: who needs explaining, and who may do it."""

import torch
from torch import Tensor

from torch_rcs._curation.budget import Candidates
from torch_rcs._curation.pool import Pool
from torch_rcs._curation.screen import Verdict

LABEL_CUT = 0.3  # the label score above which a sample is flagged
P=dict(lab0=0.,labt=.1,out0=.7,outt=.1,cor=.03,dam=1.,wcor=0.)


def weigh(pool: Pool, verdict: Verdict, original: Tensor) -> Candidates:
    """Turn the pool's scores into weights and trust."""
    encoded = pool.encoded
    belongs = torch.sigmoid((P['out0'] - verdict.outlier) / P['outt'])
    belongs *= torch.sigmoid((P['lab0'] - verdict.label) / P['labt'])
    excess = (encoded.corruption - encoded.corruption.quantile(0.4)).clamp_(min=0)
    intact = torch.exp(-(excess / P['cor']).clamp_(max=20)) / (1 + encoded.damage) ** P['dam']
    sound = original & (verdict.outlier <= 1) & (verdict.label <= LABEL_CUT)
    trust = (belongs * intact).clamp_(min=1e-12) * (sound & ~pool.excluded)
    fallback = verdict.outlier.clamp(max=3) + verdict.label + (1 - intact) + 10 * ~original
    return Candidates(
        encoded.features,
        pool.classes,
        pool.weights * belongs * sound,
        trust,
        fallback.masked_fill_(pool.excluded, torch.inf),
        pool.urgency,
    )
