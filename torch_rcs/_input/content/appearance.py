"""How a sample looks or is spelled. An encoder leaves that out, and similar samples differ in it.

A saved selection holds these vectors, so their definition is part of its format.
"""

from typing import Any

import numpy as np

from torch_rcs._input.columns.digests import MIX

_SIDE = 6  # of the thumbnail: a finer one is moved further by cropping
WIDTH = 3 * _SIDE**2
_RUN = 5  # bytes in a row that two texts must share
_LONGEST = 20_000  # characters
_FLAT = 8.0  # levels added to a thumbnail's length, so that a blank picture's noise stays small


def of_picture(image: Any) -> np.ndarray:
    """An RGB image's thumbnail without its brightness and contrast, of length up to 1."""
    levels = np.asarray(image.resize((_SIDE, _SIDE), 2), np.float32).ravel()  # 2: bilinear
    levels -= levels.mean()
    return levels / (np.linalg.norm(levels) + _FLAT)


def of_text(text: str) -> np.ndarray:
    """A signed hash of the distinct runs of bytes, whose cosines are the share of common ones."""
    data = np.frombuffer(text[:_LONGEST].casefold().encode().ljust(_RUN), np.uint8)
    places = 256 ** np.arange(_RUN, dtype=np.int64)
    runs = np.unique(np.correlate(data.astype(np.int64), places, "valid"))
    codes = (runs.astype(np.uint64) * MIX >> np.uint64(32)).astype(np.int64) % (2 * WIDTH)
    signed = np.subtract(*np.bincount(codes, minlength=2 * WIDTH).reshape(2, -1)).astype(np.float32)
    return signed / (np.linalg.norm(signed) or 1)
