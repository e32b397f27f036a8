"""Algorithm 1's search: add to the pool the samples that it fails to explain, if they agree."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_rcs._curation.chance import Chance
from torch_rcs._curation.duplicates import find_originals
from torch_rcs._curation.neighbours import build_index
from torch_rcs._curation.pool import Pool, gather_pool
from torch_rcs._curation.request import Request
from torch_rcs._curation.screen import Screen
from torch_rcs._curation.stream import Stream

_SUSPECTS = 2560  # the worst-explained samples that are compared with each other
_AGREEMENT = 0.6  # they join if they leave at most this share of the isolation that the pool left


def find_rare_groups(
    request: Request, stream: Stream, screen: Screen, scores: Tensor, pooled: Tensor, chance: Chance
) -> Pool | None:
    """Return the rare samples among those with high outlier `scores`, or None."""
    peers = request.peers
    rate = sum(peers.each(len(pooled))) / int(request.sizes.sum())
    outside = scores.index_fill(0, pooled, -1)
    rows = outside.topk(min(_SUSPECTS, len(scores) - len(pooled))).indices.sort().values
    with peers.together():
        encoded = stream.take(rows)
    suspects, before = gather_pool(request, rows, encoded), peers.concatenate(scores[rows])
    if not len(before):
        return None
    worst = peers.from_first(before.topk(min(_SUSPECTS, len(before))).indices.sort().values)
    suspects, before = suspects.take(worst), before[worst]
    points, sizes = suspects.encoded.features, suspects.encoded.log_size
    distinct = find_originals(points, sizes, suspects.classes, before, screen.radius)
    among_themselves = with_references(screen, suspects.take(distinct), chance, keep=False)
    after = among_themselves.judge(suspects.encoded, None).outlier
    rare = distinct & (after < _AGREEMENT * before) & (after < 1)
    rare = peers.from_first(rare)
    if not rare.any():
        return None
    # Between their true share of the data and their share of the pool: rare groups should get
    # a pick, but not as many as a large one.
    found = suspects.take(rare)
    return found._replace(weights=found.weights * rate ** (1 / 3))


def with_references(screen: Screen, pool: Pool, chance: Chance, keep: bool) -> Screen:
    """The screen with `pool` as references, beside its own if `keep`."""
    old = slice(None if keep else 0)
    points = torch.cat([screen.index.references[old], pool.encoded.features])
    return replace(
        screen,
        index=build_index(points, screen.index.signless, chance),
        log_sizes=torch.cat([screen.log_sizes[old], pool.encoded.log_size]),
        classes=None if screen.classes is None else torch.cat([screen.classes[old], pool.classes]),
    )
