"""Pictures that are bad as pictures: blank, nearly black or white, tiny or blurry."""

import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import numpy as np
import torch

from torch_rcs._content.cache import Cache
from torch_rcs._content.decode import decode, to_show
from torch_rcs._content.items import Failure, attempt, fingerprint
from torch_rcs._messages.progress import progress_bar

_MEASURES = "picture measures 1"  # names what `_measure` returns, in the cache
_SIDE = 224  # pixels at which a picture is judged, since a model sees no more
_BLANK = 8  # levels between its darkest and brightest thousandth, below which it shows nothing
_BLACK, _WHITE = 64, 235  # the level that 99% of a picture stays under, or 95% over
_TINY = 1 / 3  # of the usual picture's side
_BLURRY = 0.55  # sharpness: sound photographs have 0.7 or more, and 0.5 after a blur of 2 pixels
_EDGES = 0.002  # the share of the pixels that sharpness rests on, so a soft background is no blur
_USUAL = 0.5  # a fault of so many pictures is their nature, as with night skies or documents
_LOT = 256  # pictures looked up together


def find_defects(item_at: Callable[[int], Any], count: int) -> list[str]:
    """What is wrong with each picture, or an empty text."""
    side, darkest, dim, bright, brightest, sharpness = _measures(item_at, count).T
    tests = {
        "blank": brightest - darkest < _BLANK,
        "nearly black": bright < _BLACK,
        "nearly white": dim > _WHITE,
        "tiny": side < _TINY * np.median(np.nan_to_num(side)),
        "blurry": sharpness < _BLURRY,
    }
    kinds: list[str] = np.select([*tests.values()], [*tests], "").tolist()
    counts = Counter(kinds)
    return [kind if counts[kind] <= _USUAL * count else "" for kind in kinds]


def _measures(item_at: Callable[[int], Any], count: int) -> np.ndarray:
    """(count, 6), with NaN for a picture that can no longer be read."""
    rows = np.full((count, 6), np.nan, np.float32)
    with (
        closing(Cache(_MEASURES)) as cache,
        ThreadPoolExecutor(torch.get_num_threads()) as pool,
        warnings.catch_warnings(),
        progress_bar("Checking pictures") as advance,
    ):
        warnings.filterwarnings("ignore", module=r"PIL\.")  # on odd metadata
        for start in range(0, count, _LOT):
            items = [item_at(at) for at in range(start, min(count, start + _LOT))]
            keys = [attempt(lambda x: fingerprint(x, False), item) for item in items]
            known = cache.get([key for key in keys if isinstance(key, bytes)])
            new = {key: item for key, item in zip(keys, items, strict=True) if key not in known}
            results = zip(new, pool.map(lambda x: attempt(_measure, x), new.values()), strict=True)
            cache.put(fresh := {key: x for key, x in results if not isinstance(x, Failure)})
            known |= fresh
            for at, key in enumerate(keys, start):
                rows[at] = known.get(key, np.nan)
            advance((start + _LOT) / count)
    return rows


def _measure(item: Any) -> np.ndarray:
    """Its side, four quantiles of its levels, and its sharpness."""
    pixels = to_show(decode(item, _SIDE // 2), _SIDE)
    grey = (pixels @ np.array([0.299, 0.587, 0.114], np.float32)).astype(np.int16)
    shares = np.bincount(grey.ravel(), minlength=256).cumsum() / grey.size
    levels = shares.searchsorted([0.001, 0.05, 0.99, 0.999])
    slopes = [np.diff(grey, axis=axis) for axis in (0, 1)]
    bends = [np.diff(slope, axis=axis) for axis, slope in enumerate(slopes)]
    # An edge bends as much as it rises, unless it is smeared. One level of a bend is rounding.
    sharpness = (
        (_strongest(bends) - 1) / max(1.0, _strongest(slopes)) if min(grey.shape) > 2 else 1.0
    )
    return np.array([grey.size**0.5, *levels, sharpness], np.float32)


def _strongest(parts: list[np.ndarray]) -> float:
    """The magnitude that the strongest edges reach."""
    counts = sum(np.bincount(np.abs(part).ravel(), minlength=512) for part in parts)
    shares = np.cumsum(counts) / np.sum(counts)
    return float(shares.searchsorted(1 - _EDGES))
