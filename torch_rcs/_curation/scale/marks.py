"""What is noted of every sample on its way past the pool, so that copies can be found later."""

import torch
from torch import Tensor

from torch_rcs._curation.pool import Pool
from torch_rcs._curation.represent.encoded import Encoded
from torch_rcs._curation.request import Request
from torch_rcs._curation.rng import Rng
from torch_rcs._curation.screen.duplicates import (
    AROUND,
    Originals,
    find_duplicates,
    fit_copy_test,
    marks_of,
    search_around,
)
from torch_rcs._storage.scratch import room

_WHOLE = 2**25  # entries up to which marks are kept as they are
_SHORT = 64  # half-precision coordinates kept beyond that; distances then err by about a sixth


class Marks:
    """The marks of n of `total` samples, and the references around each."""

    def __init__(self, n: int, total: int, width: int, rng: Rng) -> None:
        is_whole = total * width <= _WHOLE or 2 * width <= _SHORT
        is_long = not is_whole and width > _SHORT
        self.projection = rng.normal(width, _SHORT) / _SHORT**0.5 if is_long else None
        shape = (n, _SHORT if is_long else width)
        self.values = room(shape, torch.float32 if is_whole else torch.float16, rng.device)
        self.around = room((n, AROUND), torch.int32, rng.device)

    def put(self, rows: slice, encoded: Encoded, around: Tensor, surfaces: Tensor) -> None:
        """Note some samples. All must be placed among the same references, or copies would part."""
        marks = marks_of(encoded.features, encoded.log_size, surfaces)
        marks = marks if self.projection is None else marks @ self.projection
        self.values[rows], self.around[rows] = marks.to(self.values.dtype), around.int()


def find_copies(
    request: Request, marks: Marks, flaws: Tensor, pool: Pool, is_reference: Tensor, compare: str
) -> tuple[Tensor, Originals]:
    """What each sample of any rank copies, or -1. Every rank compares them all."""
    peers, source, kept = request.peers, request.source, is_reference.nonzero()[:, 0]
    references = pool.indices[kept]
    values, around, flaws = map(peers.concatenate, (marks.values, marks.around, flaws))
    if source.surface_width:  # the screen knew nothing of those
        around = search_around(values, values[references])
    places, rows = request.locate(pool.indices)
    surfaces = peers.concatenate(source.surfaces(rows))[peers.concatenate(places).argsort()]
    features, log_sizes = pool.encoded.features, pool.encoded.log_size
    whole = marks_of(features.index_select(0, kept), log_sizes[kept], surfaces[kept])
    test = fit_copy_test(whole, around[references], len(around), compare)
    found = peers.from_first(find_duplicates(values, around, references, flaws, test))

    is_known = torch.zeros_like(found, dtype=torch.bool).index_fill_(0, references, True)
    others = (~is_reference & ~is_known[found[pool.indices]]).nonzero()[:, 0]
    bare = marks_of(features[others], log_sizes[others], surfaces[others, :0])
    known = torch.cat([kept, others])
    originals = Originals(found[pool.indices[known]], surfaces[known], bare, test)
    return found.masked_fill(found == torch.arange(len(found), device=found.device), -1), originals
