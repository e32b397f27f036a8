"""The first picks: typical samples, each of which is near many that no earlier pick is near.

This is the greedy solution of facility location. The search that follows wants what is least
explained, which is wasted on a model that has not yet seen the usual case.
"""

import torch

from torch_rcs._curation.budget.greedy import CellBatch


def typical_first(cells: CellBatch, counts: list[int]) -> CellBatch:
    """Force so many first picks in each cell, counting those that are forced already."""
    kernel, weights, trust, _, forced = cells
    batch, is_forced = torch.arange(len(kernel), device=kernel.device)[:, None], forced > 0
    covered, trust = (kernel * is_forced[..., None]).amax(1, keepdim=True), trust * ~is_forced
    others, nearer, found = kernel.clone(), torch.empty_like(kernel), []
    others.diagonal(dim1=1, dim2=2).zero_()  # or an outlier would gain by covering itself
    for _ in range(max(counts)):
        torch.sub(others, covered, out=nearer).clamp_(min=0)
        found.append(torch.bmm(nearer, weights[..., None])[..., 0].mul_(trust).max(1, keepdim=True))
        covered = covered.maximum(kernel[batch, found[-1].indices])
    # All that a pick is near is covered, so it gains nothing if it is found again.
    gains, places = (torch.cat(field, 1) for field in zip(*found, strict=True))
    turns = torch.arange(len(found), device=kernel.device).to(forced)
    wanted = turns < forced.new_tensor(counts)[:, None] - is_forced.sum(1, keepdim=True)
    # Below 1, so that they follow those that were forced before.
    return cells._replace(
        forced=forced.scatter_add(1, places, (wanted & (gains > 0)) / (turns + 2))
    )
