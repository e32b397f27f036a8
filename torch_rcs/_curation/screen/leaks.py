"""Which samples copy one of another set, such as a test set. Every sample is looked up."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_rcs._curation.neighbours import Index, build_index, nearest, search_lists
from torch_rcs._curation.rng import Rng
from torch_rcs._curation.screen.duplicates import distances_around

_PROBES = 3  # cells searched for each sample: more miss fewer distant copies, at their cost
_CANDIDATES = 3  # from each, measured exactly, as the search's rounding hides the closest
_SEARCHED = 2**23  # entries at a time


def find_leaks(
    marks: Tensor, rows: Tensor, others: Tensor, radius: Callable[[Tensor], Tensor]
) -> Tensor:
    """(m, 2) those `rows` of `marks` that have one of `others` within their `radius`, and that one.

    The closest pairs come first.
    """
    if not len(others) or not len(rows):
        return rows.new_empty(0, 2)
    index, found = build_index(others, False, Rng(0, marks.device)), []
    for block in rows.split(max(1, _SEARCHED // marks.shape[1])):
        points = marks.index_select(0, block).float()
        candidates = _candidates(index, points)
        least, place = distances_around(points, others, candidates).min(1)
        pairs = torch.stack([block, candidates.gather(1, place[:, None])[:, 0]], 1)
        is_near = least <= radius(block)
        found.append((pairs[is_near], least[is_near]))
    pairs, distances = map(torch.cat, zip(*found, strict=True))
    return pairs[distances.argsort(stable=True)]


def _candidates(index: Index, points: Tensor) -> Tensor:
    if (count := len(index.centres)) == 1:
        return index.search(points, _CANDIDATES)[1]
    lists = index.references, index.homes, count, _CANDIDATES, False
    probes = nearest(points, index.centres, _PROBES, False)[1].unbind(1)
    return torch.cat([search_lists(points, cells, *lists)[1] for cells in probes], 1)
