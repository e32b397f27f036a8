"""A TIFF file whose pages are the samples."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps, TiffImagePlugin

from torch_rcs._input.content.decode import open_image, pixels_of, shown_page, to_show
from torch_rcs._input.content.items import fitted
from torch_rcs._input.formats.input import Input, Job, Origin, Pictures, Relabelled, Writer
from torch_rcs._messages.words import counted, option
from torch_rcs._storage.blocks import check_host_memory

_BYTES = 18  # for each pixel: three channels of float16, listed, stacked and compared


def read(job: Job) -> Input:
    """Read every page at the size of the first."""
    path, options = job.path, job.options
    try:
        with warnings.catch_warnings(action="ignore"), open_image(path) as file:
            count = getattr(file, "n_frames", 1)
            size = fitted(*shown_page(file, path)[0].size, options.longest)
        what = f"holding {counted(count, 'page')} of {size[0]} x {size[1]}"
        check_host_memory(what, _BYTES * count * size[0] * size[1], f"Lower {option('size')}.")
        pages = [pixels_of(shown_page(page, path), size) for _, page in _pages(path, range(count))]
    except MemoryError:
        raise
    except Exception as error:  # decoders raise many kinds
        raise ValueError(f"{path} is damaged or is no TIFF file ({error})") from None
    if count == 1:
        raise ValueError(f"cannot read {path}: give the folder that holds the images")
    is_deep = any(page.shape[-1] == 3 and page.dtype != np.uint8 for page in pages)
    samples = np.stack(np.broadcast_arrays(*pages))
    samples = samples[..., 0].copy() if (samples == samples[..., :1]).all() else samples
    refusal = "pages of 16-bit colour would lose their levels" if is_deep else None
    origin = Origin(Writer((".tif", ".tiff"), partial(_write, path), refusal))
    note = f"Pages read at {size[0]} x {size[1]} pixels ({option('size')})."
    source = Input(samples, "page", None, [str(at + 1) for at in range(count)], "page", [note])
    return source.updated(origin=origin, pictures=Pictures(partial(_render, path)))


def _render(path: Path, indices: Sequence[int], longest: int | None) -> Iterator[tuple[int, Any]]:
    return ((at, to_show(shown_page(page, path), longest)) for at, page in _pages(path, indices))


def _pages(path: Path, indices: Sequence[int]) -> Iterator[tuple[int, Image.Image]]:
    """The file, standing at each of these pages in turn."""
    with warnings.catch_warnings(action="ignore"), open_image(path) as file:
        for index in indices:
            file.seek(int(index))
            yield index, file


def _write(path: Path, rows: Sequence[int], target: Path, new: Relabelled) -> None:
    with TiffImagePlugin.AppendingTiffWriter(target, new=True) as stack:
        for _, page in _pages(path, rows):
            ImageOps.exif_transpose(page).save(stack, "TIFF", compression="raw")
            stack.newFrame()
