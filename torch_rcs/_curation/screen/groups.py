"""Pairs of copies as groups, and the one member of each group that stays."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_rcs._curation.neighbours import take
from torch_rcs._curation.screen.pairs import Pairs, Placed, measured, nearest_pairs

Rule = Callable[[Pairs], Tensor]  # which pairs are copies

_ROUNDS = 32  # originals that one chain of near copies can have; its other members all stay


def find_groups(placed: Placed, reach: float, rule: Rule) -> Tensor:
    """(n,) the smallest index in each sample's connected component of copies."""
    rows = groups = torch.arange(len(placed.vectors), device=placed.vectors.device)
    # A round links each sample to its nearest other, and the next one compares the groups' firsts.
    while len(rows) > 1 and len((pairs := nearest_pairs(placed, rows, reach)).first):
        pairs = take(pairs, rule(pairs))
        groups = _joined(groups, torch.stack([pairs.first, pairs.second]))
        rows = groups[pairs.first].unique()
    return groups


def find_originals(vectors: Tensor, groups: Tensor, order: Tensor, rule: Rule) -> Tensor:
    """(n,) the earliest member of its group, in that `order`, that each sample is a copy of.

    Each is checked against its original directly, so a slow drift, as in a video, is thinned out
    and not merged into one.
    """
    originals = torch.arange(len(groups), device=groups.device)
    for _ in range(_ROUNDS):
        leaders = first_of(groups[order], order)
        if not len(rows := (leaders != order).nonzero()[:, 0]):
            break
        pairs = measured(vectors, order[rows], leaders[rows])
        is_copy = rule(pairs)
        originals[pairs.first] = pairs.second.where(is_copy, pairs.first)
        order = pairs.first[~is_copy]
    return originals


def first_of(groups: Tensor, values: Tensor) -> Tensor:
    """(n,) for each entry, the first of the `values` in its group. Any integers name the groups."""
    groups, order = groups.sort(stable=True)
    firsts = order[torch.searchsorted(groups, groups)]
    return torch.empty_like(values).scatter_(0, order, values[firsts])


def ordered_by(*keys: Tensor) -> Tensor:
    """(n,) the samples by the first key, rising; ties go by the next, and last by the index."""
    order = torch.arange(len(keys[0]), device=keys[0].device)
    for key in reversed(keys):
        order = order[key[order].float().argsort(stable=True)]
    return order


def _joined(groups: Tensor, pairs: Tensor) -> Tensor:
    """`groups`, once those of all `pairs` (2, m) are one."""
    while True:
        low, high = groups[pairs].sort(0).values
        if torch.equal(low, high):
            return groups
        groups = groups.scatter_reduce(0, high, low, "amin")
        while not torch.equal(jumped := groups[groups], groups):
            groups = jumped
