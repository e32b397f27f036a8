"""Pictures that are bad as pictures: blank, nearly black or white, tiny or blurry."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from torch_rcs._input.content.cache import remembered
from torch_rcs._input.content.decode import decode, to_show
from torch_rcs._input.content.items import DEFECTS, LUMINANCE
from torch_rcs._messages.words import progress_bar
from torch_rcs._storage.blocks import batches

_MEASURES = "picture measures 3"  # names what `_measured` returns, in the cache
_SIDE = 224  # pixels at which a picture is judged, since a model sees no more
_BLANK = 8  # levels between its darkest and brightest thousandth, below which it shows nothing
_BLACK, _WHITE = 64, 235  # the level that 99% of a picture stays under, or 95% over
_TINY = 1 / 3  # of the usual picture's side
_BLURRY = 0.55  # sharpness: sound photographs have 0.7 or more, and 0.5 after a blur of 2 pixels
_EDGES = 0.002  # the share of the pixels that sharpness rests on, so a soft background is no blur
_quantile = partial(np.quantile, method="inverted_cdf")
_LUMINANCE = np.array(LUMINANCE, np.float32)


def find_defects(item_at: Callable[[int], Any], count: int) -> list[str]:
    """What is wrong with each picture, or an empty text."""
    rows = np.empty((count, 6), np.float32)
    with progress_bar("Checking pictures") as advance:
        for batch in batches(range(count), advance=advance):
            measures = remembered(_MEASURES, _measured, list(map(item_at, batch)))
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
    return np.select(tests, DEFECTS[: len(tests)], "").tolist()


def _measured(item: Any) -> np.ndarray:
    """A picture's side, four quantiles of its levels, and its sharpness."""
    grey = (to_show(decode(item, _SIDE // 2), _SIDE) @ _LUMINANCE + 0.5).astype(np.int16)
    slopes = [np.diff(grey, axis=axis) for axis in (0, 1)]
    bends = [np.diff(slope, axis=axis) for axis, slope in enumerate(slopes)]
    slope, bend = (_quantile(abs(np.concatenate(x, None)), 1 - _EDGES) for x in (slopes, bends))
    # An edge bends as much as it rises, unless it is smeared. One level of a bend is rounding.
    levels, sharpness = _quantile(grey, (0.001, 0.05, 0.99, 0.999)), (bend - 1) / max(1, slope)
    return np.array([grey.size**0.5, *levels, sharpness], np.float32)
