"""The first picks: typical samples, each of which is near many that no earlier pick is near.

This is the greedy solution of facility location. The search that follows wants what is least
explained, which is wasted on a model that has not yet seen the usual case.
"""

import torch

from torch_rcs._curation.budget.greedy import Cells


def typical_first(cells: Cells, counts: list[int]) -> Cells:
    """Force so many first picks in each cell, counting those that are forced already."""
    kernel, weights, trust, _, forced = cells
    batch = torch.arange(len(kernel), device=kernel.device)[:, None]
    forced, open_ = forced.clone(), (trust > 0) & (forced == 0)
    covered = (kernel * (forced > 0)[..., None]).amax(1, keepdim=True)
    nearer = torch.empty_like(kernel)
    left = forced.new_tensor(counts)[:, None] - (forced > 0).sum(1, keepdim=True)
    for step in range(max(counts)):
        torch.sub(kernel, covered, out=nearer).clamp_(min=0)
        nearer.diagonal(dim1=1, dim2=2).zero_()  # or a lone sample would gain by being lone
        gains = (nearer @ weights[..., None])[..., 0] * trust
        gain, place = gains.masked_fill_(~open_, -1).max(1, keepdim=True)
        forced.scatter_add_(
            1, place, ((gain > 0) & (step < left)).to(forced) / (step + 2)
        )  # all below 1
        open_.scatter_(1, place, False)
        covered = torch.maximum(covered, kernel[batch, place])
    return cells._replace(forced=forced)
