"""Pictures compared pixel by pixel, and whether that makes sense for them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.nn import functional as F

from torch_rcs._input.content.decode import decode, pixels_of
from torch_rcs._input.content.items import Failure, attempt_each, fitted
from torch_rcs._messages.words import counted, option, progress_bar
from torch_rcs._storage.blocks import batches, check_host_memory

_PROBES = 64  # pictures that set the common size, and show whether they are aligned
_LEAST_PHOTO = 32  # pixels on the longer side; an encoder sees little in fewer
_GRID, _BLUR = 24, 5  # edges are compared on this grid, without their mean over so many cells
# How well a picture's edges match those of its closest twentieth. Faces, digits, clothes and
# objects on a turntable reach 0.2 to 0.3, and photographs of even one class 0.11.
_CLOSEST, _ALIGNED = 0.05, 0.16


def are_varied(pictures: Any) -> bool:
    """Whether these are photographs whose details do not line up."""

    def thumbnail(item: Any) -> tuple[int, np.ndarray]:
        picture = decode(item, _LEAST_PHOTO)
        return max(picture[0].size), pixels_of(picture, (_GRID, _GRID)).mean(-1, np.float32)

    probes = _probed(thumbnail, pictures)
    if len(probes) < 2 or np.median([side for side, _ in probes]) < _LEAST_PHOTO:
        return False
    greys = torch.from_numpy(np.stack([grey for _, grey in probes]))
    edges = torch.hypot(*torch.gradient(greys, dim=(1, 2))).sqrt()
    for axis in (1, 2):  # a horizon or a frame is no alignment
        edges = edges - edges.mean(axis, keepdim=True)
    edges = edges - F.avg_pool2d(edges, _BLUR, 1, _BLUR // 2, count_include_pad=False)
    edges = F.normalize(edges.flatten(1))
    likeness = (edges @ edges.T).fill_diagonal_(0)
    best = likeness.topk(1 + int(_CLOSEST * len(edges))).values[:, -1]
    return bool(edges.any() and best.median() < _ALIGNED)


def decode_all(files: list[Any], longest: int, like: Any) -> tuple[np.ndarray, dict[int, str]]:
    """The readable pictures, and the reason for each of the others.

    They have the shape `like`, or else their usual proportions, and are then grey if all are.
    """
    if like is None:
        sizes = _probed(lambda file: decode(file, longest)[0].size, files)
        width, height = np.median(sizes or [(longest, longest)], 0)
    size = fitted(width, height, longest) if like is None else (like[1], like[0])
    shape = (len(files), size[1], size[0], 3)
    what = f"holding {counted(len(files), 'image')} of {size[0]} x {size[1]}"
    check_host_memory(what, 3.0 * np.prod(shape, dtype=np.int64), f"Lower {option('size')}.")
    samples, failures, count = np.empty(shape, np.uint8), {}, 0
    with progress_bar("Reading images") as advance:
        for batch in batches(range(len(files)), advance=advance):
            items = [files[index] for index in batch]
            results = attempt_each(lambda file: pixels_of(decode(file, max(size)), size), items)
            for index, result in zip(batch, results, strict=True):
                if isinstance(result, Failure):
                    failures[index] = str(result)
                    continue
                if result.dtype.itemsize > samples.dtype.itemsize:
                    samples = samples.astype(result.dtype)
                samples[count] = result
                count += 1
    greys = ((image == image[..., :1]).all() for image in samples[:count])
    is_grey = all(greys) if like is None else len(like) == 2
    return samples[:count, ..., 0].copy() if is_grey else samples[:count], failures


def _probed(work: Callable[[Any], Any], pictures: Any) -> list[Any]:
    places = np.linspace(0, len(pictures) - 1, min(_PROBES, len(pictures))).astype(int)
    results = attempt_each(work, [pictures[at] for at in places])
    return [result for result in results if not isinstance(result, Failure)]
