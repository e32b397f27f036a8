"""Pictures that are bad as pictures: blank, nearly black or white, tiny or blurry."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from torch_rcs._input.content.cache import remembered
from torch_rcs._input.content.decode import decode, to_show
from torch_rcs._input.content.items import DEFECTS, LUMINANCE
from torch_rcs._messages.progress import progress_bar
from torch_rcs._storage.blocks import batches

_MEASURES = "picture measures 3"  # names what `_measured` returns, in the cache
_SIDE = 224  # pixels at which a picture is judged, since a model sees no more
_BLANK = 8  # levels between its darkest and brightest thousandth, below which it shows nothing
_BLACK, _WHITE = 64, 235  # the level that 99% of a picture stays under, or 95% over
_TINY = 1 / 3  # of the usual picture's side
_BLURRY = 0.55  # sharpness: sound photographs have 0.7 or more, and 0.5 after a blur of 2 pixels
_EDGES = 0.002  # the share of the pixels that sharpness rests on, so a soft background is no blur
_USUAL = 0.5  # a fault of so many pictures is their nature, as with night skies or documents
_LEVELS = 512  # above any difference of differences of 8-bit levels
_LUMINANCE = np.array(LUMINANCE, np.float32)

Held = tuple[np.ndarray, np.ndarray]  # pictures that are decoded already, and which kept their size


def find_defects(item_at: Callable[[int], Any], count: int, held: Held | None = None) -> list[str]:
    """What is wrong with each picture, or an empty text."""
    rows, left = np.full((count, 6), np.nan, np.float32), np.arange(count)
    if held is not None and held[0].dtype == np.uint8 and max(held[0].shape[1:3]) <= _SIDE:
        pixels, is_whole = held
        whole, left = left[is_whole], left[~is_whole]
        for batch in batches(whole):
            rows[batch] = _measured(pixels[batch])
    with progress_bar("Checking pictures") as advance:
        for batch in batches(left.tolist(), advance=advance):
            measures = remembered(_MEASURES, _decoded, list(map(item_at, batch)))
            for at, values in zip(batch, measures, strict=True):  # NaN if it can no longer be read
                rows[at] = np.nan if values is None else values
    side, darkest, dim, bright, brightest, sharpness = rows.T
    tests = [  # in the order of DEFECTS
        brightest - darkest < _BLANK,
        (bright < _BLACK) & (brightest < 2 * _BLACK),  # a thin object may be all that there is
        (dim > _WHITE) & (brightest - darkest < _BLACK),
        side < _TINY * np.median(np.nan_to_num(side)),
        sharpness < _BLURRY,
    ]
    kinds: list[str] = np.select(tests, DEFECTS, "").tolist()
    counts = Counter(kinds)
    return [kind if counts[kind] <= _USUAL * count else "" for kind in kinds]


def _decoded(item: Any) -> np.ndarray:
    return _measured(to_show(decode(item, _SIDE // 2), _SIDE)[None])[0]


def _measured(pixels: np.ndarray) -> np.ndarray:
    """(n, 6) for uint8 pictures: the side, four quantiles of the levels, and the sharpness."""
    grey = (pixels if pixels.ndim == 3 else pixels @ _LUMINANCE + 0.5).astype(np.int16)
    slopes = [np.diff(grey, axis=axis) for axis in (1, 2)]
    bends = [np.diff(slope, axis=axis) for axis, slope in enumerate(slopes, 1)]
    (slope,), (bend,) = (_quantiles(parts, 1 - _EDGES) for parts in (slopes, bends))
    # An edge bends as much as it rises, unless it is smeared. One level of a bend is rounding.
    sharpness = (bend - 1) / slope.clip(1)
    side = np.full(len(grey), grey[0].size ** 0.5)
    levels = _quantiles([grey], 0.001, 0.05, 0.99, 0.999)
    return np.stack([side, *levels, sharpness], 1).astype(np.float32)


def _quantiles(parts: list[np.ndarray], *shares: float) -> list[np.ndarray]:
    """Of the magnitudes, for each picture; by counting them."""
    n = len(parts[0])
    bins = (np.abs(part) + _LEVELS * np.arange(n)[:, None, None] for part in parts)
    counts = np.sum([np.bincount(x.ravel(), minlength=_LEVELS * n) for x in bins], 0)
    below = counts.reshape(n, _LEVELS).cumsum(1)
    return [(below < share * below[:, -1:]).sum(1) for share in shares]
