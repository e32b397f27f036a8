"""What is noted of every sample on its way past the pool, so that copies can be found later."""

from typing import Any

import torch
from torch import Tensor

from torch_rcs._containers.source import Source
from torch_rcs._curation.pool import Pool
from torch_rcs._curation.represent import Encoder
from torch_rcs._curation.represent.encoded import Encoded
from torch_rcs._curation.request import Request
from torch_rcs._curation.review import Review
from torch_rcs._curation.rng import Rng
from torch_rcs._curation.scale.stream import Stream
from torch_rcs._curation.screen.duplicates import (
    AROUND,
    CopyTest,
    Originals,
    distances_around,
    find_duplicates,
    fit_copy_test,
    marks_of,
    search_around,
)
from torch_rcs._curation.screen.leaks import find_leaks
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
        self.values[rows], self.around[rows] = self._of(encoded, surfaces), around.int()

    def of_others(self, samples: Any, encoder: Encoder) -> Tensor:
        """The marks of another set, made in the same way."""
        stream = Stream(Source(samples, self.values.device), encoder)
        shape = (stream.source.n, self.values.shape[1])
        values = room(shape, self.values.dtype, self.values.device)
        for block in stream.blocks(id):
            values[block] = self._of(stream.take(block), stream.source.surfaces(block))
        return values

    def _of(self, encoded: Encoded, surfaces: Tensor) -> Tensor:
        marks = marks_of(encoded.features, encoded.log_size, surfaces)
        return (marks if self.projection is None else marks @ self.projection).to(self.values.dtype)


def find_copies(
    request: Request,
    marks: Marks,
    flaws: Tensor,
    pool: Pool,
    is_reference: Tensor,
    encoder: Encoder,
) -> tuple[Tensor, Originals, Tensor | None]:
    """What each sample of any rank copies, or -1; and under review, the leaks.

    Every rank compares them all.
    """
    peers, source, kept = request.peers, request.source, is_reference.nonzero()[:, 0]
    references = pool.indices[kept]
    values, around, flaws = map(peers.concatenate, (marks.values, marks.around, flaws))
    if source.surface_width:  # the screen knew nothing of those
        around = search_around(values, values[references])
    places, rows = request.locate(pool.indices)
    surfaces = peers.concatenate(source.surfaces(rows))[peers.concatenate(places).argsort()]
    features, log_sizes = pool.encoded.features, pool.encoded.log_size
    whole = marks_of(features.index_select(0, kept), log_sizes[kept], surfaces[kept])
    test = fit_copy_test(whole, around[references], len(around), encoder.compare)
    leaks = None
    if (review := request.review) is not None:
        theirs = None
        with peers.together():
            if review.other is not None:
                theirs = marks.of_others(review.other, encoder)
            leaks = _leaks(review, values, around, values[references], test, theirs)
        leaks = peers.concatenate(leaks[:0] if peers.rank else leaks)
        # The original of a group is one that will be written, and a test sample before any other.
        flaws = flaws + 2 * review.spoiled - 4 * review.held_out + 16 * review.dropped
        flaws = flaws.index_add_(0, leaks[:, 0], flaws.new_full((len(leaks),), 4))
    found = peers.from_first(find_duplicates(values, around, references, flaws, test))

    is_known = torch.zeros_like(found, dtype=torch.bool).index_fill_(0, references, True)
    others = (~is_reference & ~is_known[found[pool.indices]]).nonzero()[:, 0]
    bare = marks_of(features[others], log_sizes[others], surfaces[others, :0])
    known = torch.cat([kept, others])
    originals = Originals(found[pool.indices[known]], surfaces[known], bare, test)
    stays = found == torch.arange(len(found), device=found.device)
    stays = stays if review is None else stays | review.kept | review.dropped
    return found.masked_fill(stays, -1), originals, leaks


def _leaks(
    review: Review,
    values: Tensor,
    around: Tensor,
    known: Tensor,
    test: CopyTest,
    theirs: Tensor | None,
) -> Tensor:
    """(m, 2) samples and their likes among `theirs`, or else among those that are held out."""

    def radius(rows: Tensor) -> Tensor:
        return test.radius(distances_around(values[rows], known, around[rows].long()))

    tested = (~(review.kept | review.dropped | review.held_out)).nonzero()[:, 0]
    if theirs is not None:
        return find_leaks(values, tested, theirs, radius)
    held = (review.held_out & ~review.dropped).nonzero()[:, 0]
    own, places = find_leaks(values, tested, values[held], radius).unbind(1)
    return torch.stack([own, held[places]], 1)
