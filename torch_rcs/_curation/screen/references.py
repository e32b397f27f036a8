"""The references that all samples are judged by: the pool, with close samples counted as one.

That keeps a sample from being its own neighbour through its copies. It flags nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._curation.neighbours import distance_blocks, squared_norms, tally
from torch_rcs._curation.pool import SMALL_SAMPLE, Encoded, Rng
from torch_rcs._curation.represent import Encoder
from torch_rcs._curation.screen.groups import find_groups, find_originals, ordered_by
from torch_rcs._curation.screen.pairs import Pairs, Placed, index_of, measured, search_around

_ROUNDING = 2e-5  # of the mean squared norm: a separation that float32 cannot tell from zero
_OF_SPACING = 0.1  # the radius over the usual spacing; higher merges true neighbours
_OF_ENERGY = 0.02  # and over the mean squared norm, since a small tight class has no spacing
_PAST_COPIES = 8  # spacing is measured to this neighbour, past a sample's own few copies
_SHORT = 32  # random coordinates in which close samples are looked for


class References(NamedTuple):
    """The distinct samples that all others are judged by."""

    features: Tensor  # (m, p)
    log_sizes: Tensor  # (m,)
    classes: Tensor  # (m,) -1 where there is no label
    counts: Tensor  # (m,) of the pool's samples that each is, with its copies
    typical: int  # the first so many are a fair sample of the data; the rest are rare
    radius: float  # the separation within which two samples count as one
    blur: float  # what repair does to the usual sample; no outlier is nearer than that
    by_own_class: bool = True  # false for a `Selection` up to format 4


def find_references(
    pool: Encoded, encoder: Encoder, classes: Tensor, flaws: Tensor, rng: Rng
) -> tuple[References, Tensor]:
    """The distinct samples of the pool, those with the least `flaws`, and a mask of them."""
    points, n = pool.features, len(pool.features)
    energy = max(float(squared_norms(points).mean()), _ROUNDING**2)
    exact, rank = _ROUNDING * energy, min(_PAST_COPIES, max(1, n // _PAST_COPIES))
    vectors = torch.cat([points, pool.log_size[:, None] - pool.log_size.median()], 1)
    blocks = distance_blocks(vectors[rng.subset(n, SMALL_SAMPLE)], vectors, signless=False)
    closest = [x.masked_fill_(x < exact, torch.inf).topk(rank, 1, False)[0][:, -1] for x in blocks]
    spacing = torch.cat(closest).nan_to_num_(posinf=0).median()
    radius = max(exact, min(_OF_SPACING * float(spacing), _OF_ENERGY * energy))
    counts = count_merged(pool, classes, flaws, radius)
    rows = counts.nonzero()[:, 0]
    fields = [x.index_select(0, rows) for x in (pool.features, pool.log_size, classes, counts)]
    # Only directions are moved, and their energy is 1.
    blur = min(float(encoder.moved_by_repair(pool).median()), _OF_ENERGY)
    return References._make([*fields, len(rows), radius, blur, True]), counts > 0


def count_merged(samples: Encoded, classes: Tensor, flaws: Tensor, radius: float) -> Tensor:
    """(n,) how many close samples of its class each stands for; 0 if one with less flaws does."""

    vectors = short = torch.cat([samples.features, samples.log_size[:, None]], 1)
    if vectors.shape[1] > _SHORT:
        short = vectors @ Rng(0, vectors.device).normal(vectors.shape[1], _SHORT).div_(_SHORT**0.5)

    def rule(pairs: Pairs) -> Tensor:
        return measured(vectors, pairs.first, pairs.second).apart < radius

    landmarks = short[:: 2 * _PAST_COPIES].contiguous()
    placed = Placed(short, search_around(short, index_of(landmarks)), len(landmarks), classes)
    groups = find_groups(placed, 2 * radius, rule)  # further, as short vectors err
    originals = find_originals(short, groups, ordered_by(flaws), rule)
    return tally(originals, len(originals))
