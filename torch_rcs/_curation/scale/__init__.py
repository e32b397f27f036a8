"""Scale: fit the other stages on a pool, stream every sample past it, and grow it.

The entries are `survey`, `candidates` and `assign`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.neighbours import build_index, take
from torch_rcs._curation.pool import COPY, Encoded, Pool, Rng
from torch_rcs._curation.represent import fit_encoder
from torch_rcs._curation.request import Request
from torch_rcs._curation.scale.stream import Stream, Vectors, draw_pool, gather_pool, read_sketch
from torch_rcs._curation.screen import Screen, Verdict, fit_screen, look_around
from torch_rcs._curation.screen.references import References, count_merged, find_references
from torch_rcs._input.geometry import two_valued
from torch_rcs._storage.blocks import Sizes

Advance = Callable[[float], object]
_RECHECK = 0.7  # the isolation score from which a sample is judged again once the pool has grown
_AGREEMENT = 0.6  # they join if they leave at most this share of the isolation that the pool left
# A rare sample weighs the pool's sampling rate to this power. At 1 its group would seldom get a
# pick, and at 0 as many as a large one.
_TEMPERING = 1 / 3


class Survey(NamedTuple):
    """What is known once every sample has been screened."""

    stream: Stream
    screen: Screen
    verdict: Verdict  # of this rank's samples
    corruption: Tensor  # likewise
    pool: Pool  # the same on every rank
    is_reference: Tensor  # of the pool; the others are too near a reference to be one
    drawn: Tensor | None  # this rank's candidates, if the budget needs more than the pool holds
    rare: Pool | None  # what the search has added to the pool


def survey(request: Request, rng: Rng, advance: Advance) -> tuple[Survey, Vectors]:
    """Fit on a pool, screen everything against it, and add the rare groups that it missed."""
    peers, count = request.peers, len(request.labels or ())
    pooled, drawn = draw_pool(request)
    sketch = read_sketch(request, pooled, rng)
    source = request.source
    is_embedded = any(peers.each(source.embed is not None))  # a rank may have no samples
    encoder = fit_encoder(*sketch, source.shape or (), request.compare, rng, is_embedded)
    stream = Stream(source, encoder)
    with peers.together():
        stream.prefetch(lambda share: advance(share / 2))
        encoded = stream.take(pooled)
    pool = gather_pool(request, pooled, encoded)
    flaws = pool.encoded.corruption
    flaws = flaws if request.quality is None else request.quality[pool.indices].neg()
    classes, evidence = request.classes(pool.strata), request.evidence
    references, original = find_references(pool.encoded, encoder, classes, flaws, rng)

    def fit() -> Screen:
        given = None if evidence is None else request.fetch(pool.indices[original], evidence)[0]
        return fit_screen(references, encoder, count, request.seed, request.label_noise, given)

    screen = fit()
    verdict, corruption = stream.blank_scores()
    # Rows of flags may be compared by direction, and one flag still makes another row.
    is_flat = len(source.shape or ()) == 1
    is_table = encoder.compare == "position" or (is_flat and bool(two_valued(sketch[0]).all()))
    vectors = Vectors(
        stream, int(request.budget.sizes.sum()), is_table, Rng(request.seed, rng.device)
    )

    def judge(rows: Tensor | slice) -> tuple[Encoded, Tensor]:
        encoded, given = stream.take(rows), None if evidence is None else evidence[rows]
        scores, around = screen.judge(encoded, request.classes(request.strata[rows]), given)
        verdict.put(rows, scores)
        corruption[rows] = encoded.corruption
        return encoded, around

    with peers.together():
        for block in stream.blocks(lambda share: advance((1 + share) / 2)):
            vectors.put(block, *judge(block), source.appearance(block))
    rare = find_rare_groups(request, stream, screen, verdict.isolation, pooled, rng)
    if rare is not None:
        references = references._replace(
            features=torch.cat([references.features, rare.encoded.features]),
            log_sizes=torch.cat([references.log_sizes, rare.encoded.log_size]),
            classes=torch.cat([references.classes, request.classes(rare.strata)]),
            counts=F.pad(references.counts, (0, len(rare.indices)), value=1),
        )
        pool, original = pool.join(rare), F.pad(original, (0, len(rare.indices)), value=True)
        screen = fit()
        again = (verdict.isolation > _RECHECK).index_fill_(0, request.locate(rare.indices)[1], True)
        with peers.together():
            for rows in again.nonzero()[:, 0].split(stream.height):
                judge(rows)
    return Survey(stream, screen, verdict, corruption, pool, original, drawn, rare), vectors


def candidates(request: Request, found: Survey, last: Tensor) -> tuple[Pool, Verdict, Tensor]:
    """Those for the budget, with their scores and redundancy. `last` masks all ranks' samples.

    The redundancy is COPY for those to pick `last`, 1 if too near another to be a reference, or 0.
    """
    pool, original, verdict = found.pool, found.is_reference, found.verdict
    if found.drawn is not None:
        pool = _wide_pool(request, found.stream, found.drawn, found.rare)
        original = torch.ones_like(pool.excluded)
    redundancy = (~original).long().masked_fill_(last[pool.indices], COPY)
    return pool, Verdict(*request.fetch(pool.indices, *verdict)), redundancy


def _wide_pool(request: Request, stream: Stream, drawn: Tensor, rare: Pool | None) -> Pool:
    """For a large budget: the `drawn` samples and the rare ones, held outside memory if need be."""
    found = drawn[:0] if rare is None else request.locate(rare.indices)[1]
    rows = torch.cat([drawn, found]).unique()
    total = sum(request.peers.each(len(rows)))
    with request.peers.together():
        encoded = stream.encode(rows, total)
    pool = gather_pool(request, rows, encoded)
    is_rare = request.peers.concatenate(torch.isin(rows, found))
    pool.weights.masked_fill_(is_rare, rare_weight(request, drawn))
    return pool


def assign(
    request: Request,
    found: Survey,
    picks: Tensor,
    nearest_pick: Callable[[Tensor, Tensor, Verdict], Tensor],
    advance: Advance,
) -> Tensor:
    """For each of this rank's samples, its place among `picks`, or -1."""
    places, own = request.locate(picks)
    ranks = torch.full_like(request.strata, -1).index_fill_(0, own, 0)
    with request.peers.together():
        # A search among many picks pays for itself only with as many samples at a time.
        for block in found.stream.blocks(advance, len(picks) // 2):
            rows = (ranks[block] < 0).nonzero()[:, 0] + block.start  # a pick stands for itself
            features = found.stream.encode(rows).features
            classes = request.classes(request.strata[rows])
            if len(classes):
                ranks[rows] = nearest_pick(features, classes, take(found.verdict, rows))
    ranks[own] = places.masked_fill(found.verdict.outlier[own] > 1, -1)
    return ranks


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
    suspects, scores = take(suspects, worst), scores[worst]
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
    found = take(suspects, rare)
    return found._replace(weights=found.weights * rare_weight(request, pooled))


def rare_weight(request: Request, drawn: Tensor) -> float:
    """What a sample from the search weighs beside those `drawn` at random on each rank."""
    return (sum(request.peers.each(len(drawn))) / int(request.budget.sizes.sum())) ** _TEMPERING
