"""Grow the pool by the samples that it explains worst, if they explain each other."""

from torch import Tensor

from torch_rcs._curation.neighbours import build_index
from torch_rcs._curation.pool import Pool
from torch_rcs._curation.request import Request
from torch_rcs._curation.rng import Rng
from torch_rcs._curation.scale.draw import gather_pool
from torch_rcs._curation.scale.stream import Stream
from torch_rcs._curation.screen import Screen, look_around
from torch_rcs._curation.screen.references import References, count_merged
from torch_rcs._storage.blocks import Sizes

_AGREEMENT = 0.6  # they join if they leave at most this share of the isolation that the pool left
# A rare sample weighs the pool's sampling rate to this power. At 1 its group would seldom get a
# pick, and at 0 as many as a large one.
_TEMPERING = 1 / 3


def find_rare_groups(
    request: Request, stream: Stream, screen: Screen, isolation: Tensor, pooled: Tensor, rng: Rng
) -> Pool | None:
    """Return the rare samples among those outside the pool, or None."""
    peers, radius = request.peers, screen.references.radius
    outside = isolation.index_fill(0, pooled, -1)
    rows = outside.topk(min(Sizes.SUSPECTS, len(isolation) - len(pooled))).indices.sort().values
    with peers.together():
        encoded = stream.take(rows)
    suspects, scores = gather_pool(request, rows, encoded), peers.concatenate(isolation[rows])
    if not len(scores):
        return None
    worst = peers.from_first(scores.topk(min(Sizes.SUSPECTS, len(scores))).indices.sort().values)
    suspects, scores = suspects.take(worst), scores[worst]
    points, sizes = suspects.encoded.features, suspects.encoded.log_size
    counts = count_merged(suspects.encoded, suspects.strata, scores, radius)
    distinct = counts > 0
    fields = (field[distinct] for field in (points, sizes, suspects.strata, counts))
    others = References._make([*fields, 0, radius, 0.0, True])
    index = build_index(others.features, screen.index.signless, rng)
    before = look_around(screen.index, screen.references, points, sizes)[0]
    after = look_around(index, others, points, sizes)[0]
    rare = distinct & (after > 0) & (after < _AGREEMENT * before) & (after * scores**2 < before)
    if not (rare := peers.from_first(rare)).any():
        return None
    found = suspects.take(rare)
    return found._replace(weights=found.weights * rare_weight(request, pooled))


def rare_weight(request: Request, drawn: Tensor) -> float:
    """What a sample from the search weighs beside those `drawn` at random on each rank."""
    return (sum(request.peers.each(len(drawn))) / int(request.budget.sizes.sum())) ** _TEMPERING
