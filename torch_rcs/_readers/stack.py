"""A TIFF file whose pages are the samples."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from torch_rcs._checks import check_memory
from torch_rcs._readers.images import as_shown, open_image, picture_of, pixels_of
from torch_rcs._readers.source import Options, Source, counted, fitted

_BYTES = 18  # for each pixel: three channels of float16, listed, stacked and compared


def read_stack(path: Path, options: Options) -> Source:
    """Read every page at the size of the first."""
    try:
        with warnings.catch_warnings(action="ignore"), open_image(path) as file:
            count, size = getattr(file, "n_frames", 1), fitted(*as_shown(file).size, options.size)
        what = f"holding {counted(count, 'page')} of {size[0]} x {size[1]}"
        check_memory(what, _BYTES * count * size[0] * size[1], torch.device("cpu"), "Lower --size.")
        pages = [pixels_of(page, size) for _, page in _pages(path, range(count))]
    except MemoryError:
        raise
    except Exception as error:  # decoders raise many kinds
        raise ValueError(f"{path} is damaged or is no TIFF file ({error})") from None
    if count == 1:
        raise ValueError(f"cannot read {path}: give the folder that holds the images")
    samples = np.stack(np.broadcast_arrays(*pages))
    samples = samples[..., 0].copy() if (samples == samples[..., :1]).all() else samples
    source = Source(samples, "page", names=[str(at + 1) for at in range(count)], name_title="page")
    source.pictures = partial(_pictures, path)
    source.notes.append(f"Pages compared at {size[0]} x {size[1]} pixels (--size).")
    return source


def _pages(path: Path, indices: Sequence[int]) -> Iterator[tuple[int, Image.Image]]:
    with warnings.catch_warnings(action="ignore"), open_image(path) as file:
        for index in indices:
            file.seek(int(index))
            yield index, as_shown(file)


def _pictures(
    path: Path, indices: Sequence[int], longest: int | None
) -> Iterator[tuple[int, np.ndarray]]:
    return ((index, picture_of(page, longest)) for index, page in _pages(path, indices))
