"""What the scores mean for the budget: who needs explaining, and who may do it."""

import torch
from torch import Tensor

from torch_rcs._curation.budget import Candidates
from torch_rcs._curation.pool import Pool
from torch_rcs._curation.screen import Verdict

LABEL_CUT = 0.4  # the label score above which a sample is flagged
P=dict(lab0=0.,lab1=.4,labt=.1,out0=.65,out1=1.1,outt=.08,cor=.03,dam=1.,wcor=0.,sat=.06)


def weigh(pool: Pool, verdict: Verdict, original: Tensor) -> Candidates:
    """Turn the pool's scores into weights and trust."""
    encoded = pool.encoded
    dirt = min(1,float(((verdict.outlier>1)|(verdict.label>LABEL_CUT))[original].float().mean())/P['sat'])
    dirt=dirt**2
    belongs = torch.sigmoid((P['out1']+dirt*(P['out0']-P['out1']) - verdict.outlier) / P['outt'])
    belongs *= torch.sigmoid((P['lab1']+dirt*(P['lab0']-P['lab1']) - verdict.label) / P['labt'])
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
        pool.weights < 1,
        pool.urgency,
    )
