"""Raw samples one at a time: what they are, and what tells one from another."""

import os
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_rcs._input.formats.registry import RECORDING_SUFFIXES

DEFECTS = ("blank", "nearly black", "nearly white", "tiny", "blurry", "empty", "loops")
IMAGE_SUFFIXES = (
    *(".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".jp2", ".avif"),
    *(".pgm", ".ppm", ".pbm", ".pnm", ".heic", ".heif"),
    *(".dng", ".cr2", ".nef", ".dcm"),  # not decoded, but listed as skipped
)
# What comparing two samples gives. UNCLEAR: too little is seen to tell, so the features decide.
# NEAR: one is the other with a small edit, or with the losses of saving it again.
DIFFERENT, UNCLEAR, NEAR, EQUAL = range(4)
LUMINANCE = (0.299, 0.587, 0.114)  # of red, green and blue
NO_RECORDINGS = "sound and video files are not read; embed them, and pass the embeddings"
_MAGIC = re.compile(
    rb"\xff\xd8\xff|\x89PNG|GIF8|BM....\0\0\0\0|II\*\0|MM\0\*|RIFF....WEBP"
    rb"|....ftyp(hei|avi|mif)|....jP  ",
    re.DOTALL,
)
_PROBES = 100  # samples that are looked at
_LEAST_SIDE = 5  # pixels; a shorter axis holds channels


def item_of(samples: Any, index: int) -> Any:
    """A sample without its label; of Hugging Face's `{"bytes", "path"}`, whichever is set."""
    item = samples[index]
    is_sequence = isinstance(item, tuple | list) and item
    if is_sequence and not isinstance(item[0], int | float | np.number | np.bool_):
        # (sample, label, ...), unless it is a nested list of numbers
        item = item if isinstance(item, list) and isinstance(item[-1], list) else item[0]
    if isinstance(item, Mapping) and item and set(item) <= {"bytes", "path"}:
        return item.get("bytes") or item.get("path")
    missing = type(item).__name__ == "NAType" or (isinstance(item, float) and item != item)
    return None if missing else item


def kind_of(samples: Any) -> str | None:
    """One of "text", "files" and "pixels", going by a few samples; None for other numbers."""
    if isinstance(samples, Tensor) or (
        isinstance(samples, np.ndarray) and samples.dtype.kind in "biufc"
    ):
        return "pixels" if channels_last(tuple(samples.shape[1:])) else None
    items = (item_of(samples, at) for at in range(min(len(samples), _PROBES)))
    item = next((x for x in items if x is not None and not (isinstance(x, str) and not x)), None)
    if isinstance(item, str):
        places = range(0, len(samples), -(-len(samples) // _PROBES))
        texts = [x for at in places if isinstance(x := item_of(samples, at), str) and x] or [item]
        names = [x for x in texts if x.lower().endswith(IMAGE_SUFFIXES)]
        found = sum(" " not in name or os.path.isfile(name) for name in names)
        return "files" if 3 * found >= len(texts) else "text"  # strays and captions may be many
    if isinstance(item, os.PathLike | bytes):
        return "files"
    is_array = isinstance(item, Tensor | np.ndarray) and channels_last(tuple(item.shape))
    return "pixels" if is_array or hasattr(item, "getbands") else None


def names_pictures(texts: list[str]) -> bool:
    return next(filter(None, texts), "").partition("?")[0].lower().endswith(IMAGE_SUFFIXES)


def names_recordings(samples: Any) -> bool:
    """Whether most of these are the paths or addresses of sound files or videos."""
    places = range(0, len(samples), max(1, len(samples) // _PROBES))
    items = (item_of(samples, at) for at in places)
    names = [str(x) for x in items if isinstance(x, str | os.PathLike) and x]
    found = sum(x.partition("?")[0].lower().endswith(RECORDING_SUFFIXES) for x in names)
    return 2 * found > len(names)


def is_picture_file(data: Any) -> bool:
    """Whether `data` is bytes that start as an image file does."""
    return isinstance(data, bytes) and bool(_MAGIC.match(data))


def channels_last(shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """The order that puts a picture's channels last, adding one if need be; None for no picture."""
    shape = (*shape, 1) if len(shape) == 2 else shape
    if len(shape) == 3 and shape[2] in (1, 3, 4) and min(shape[:2]) >= _LEAST_SIDE:
        return 0, 1, 2
    if len(shape) == 3 and shape[0] in (1, 3, 4) and min(shape[1:]) >= _LEAST_SIDE:
        return 1, 2, 0
    return None


def fitted(width: float, height: float, longest: int | None) -> tuple[int, int]:
    """The size shrunk, never enlarged, until no side is longer than `longest`."""
    factor = 1 if longest is None else min(1, longest / max(width, height))
    return max(1, round(width * factor)), max(1, round(height * factor))


class Failure(str):
    """Why a picture could not be read."""


def attempt(work: Callable[[Any], Any], item: Any) -> Any:
    """The result, or a `Failure`: decoders raise many kinds, and one file must not end a run."""
    try:
        return work(item)
    except Exception as error:
        return Failure(getattr(error, "strerror", None) or str(error) or type(error).__name__)


def attempt_each(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """The same for many pictures."""
    return in_threads(partial(attempt, work), items)


def in_threads(work: Callable[..., Any], *items: Iterable[Any]) -> list[Any]:
    """As `map`, for work on pictures, whose odd metadata is no cause for a warning."""
    with (
        warnings.catch_warnings(action="ignore"),
        ThreadPoolExecutor(torch.get_num_threads()) as pool,
    ):
        return list(pool.map(work, *items))
