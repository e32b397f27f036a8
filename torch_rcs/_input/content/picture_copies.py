"""Is one picture a copy of another? Laid over each other, they must agree in every part.

Resizing, compression and a change of brightness leave small errors all over a picture. Another
entry on a form, or a moved object, leaves a large one in one place.
"""

import os
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._input.content import items
from torch_rcs._input.content.items import LUMINANCE, channels_last, fitted

VERDICTS = "picture pairs 1"  # names them in the cache; raise it when they change
_SIDE = 768  # pixels on the longer side, which show the print on a page
LEAST_SIDE = 64  # pixels, below which different pictures may well agree
_PATCH = 8  # pixels on a side of the parts that must agree
_CROP = 0.15  # of a side, the most that may be cut off at an edge
_FLAT = 0.15  # of the picture's contrast, which is added to that of each patch
_ERROR = 0.5  # the most that a patch may be off, over its contrast
_UNEVEN = 8.0  # and over the usual patch's error
_STEPS = 3  # of Gauss-Newton at each size


def compare_pictures(first: Any, second: Any, is_embedded: bool) -> int:
    """The likeness of two paths, files' bytes, PIL images or arrays.

    Unless the pair `is_embedded`, its pixels proposed it. They are in line then, and are no second
    witness: they can refute the pair, but not confirm it.
    """
    pair = [_levels(first), _levels(second)]
    if torch.equal(*pair):
        return items.EQUAL
    size = [min(sides) for sides in zip(*(each.shape[2:] for each in pair), strict=True)]
    one, other = torch.broadcast_tensors(*(_resized(each, size) for each in pair))
    if _agree(one, other) or (is_embedded and (moved := _aligned(one, other)) and _agree(*moved)):
        return items.NEAR if is_embedded and min(size) >= LEAST_SIDE else items.UNCLEAR
    return items.DIFFERENT


def _levels(item: Any) -> Tensor:
    """(1, channels, height, width) on the CPU, where pictures are decoded."""
    if isinstance(item, str | bytes | os.PathLike) or hasattr(item, "getbands"):
        from torch_rcs._input.content.decode import decode, to_show

        item = to_show(decode(item, _SIDE // 2), _SIDE)
    values = item if isinstance(item, Tensor) else torch.from_numpy(np.array(item, np.float32))
    axes = channels_last(tuple(values.shape)) or ()
    values = torch.atleast_3d(values.cpu().float().nan_to_num()).permute(axes).permute(2, 0, 1)
    values = values[: len(LUMINANCE)]
    return _resized(values[None], fitted(values.shape[1], values.shape[2], _SIDE))


def _resized(picture: Tensor, size: Any) -> Tensor:
    is_done = list(picture.shape[2:]) == list(size)
    return picture if is_done else F.interpolate(picture, size, mode="bilinear", antialias=True)


def _standardised(picture: Tensor) -> Tensor:
    return (picture - picture.mean()) / picture.std().clamp(min=torch.finfo(picture.dtype).tiny)


def _agree(one: Tensor, other: Tensor) -> bool:
    """Light must agree in detail. Colour, which files hold more coarsely, only on the whole."""
    one, other = sorted((one, other), key=lambda picture: float(picture.mean()))
    gain = (other / one).nan_to_num(1, 1, 1).median().clamp(min=1)
    one = (gain * one).clamp_(max=torch.maximum(one.max(), other.max()))  # highlights are lost
    greys = [_grey(x) for x in (one, other)]
    coarse = (F.avg_pool2d(x, _PATCH // 2, ceil_mode=True) for x in (one, other))
    for _ in range(2):  # takes out what resampling changes
        greys = [F.avg_pool2d(x, 2, 1) for x in greys]
    return _patches_agree(*greys) and _patches_agree(*coarse)


def _grey(picture: Tensor) -> Tensor:
    if picture.shape[1] != len(LUMINANCE):
        return picture.mean(1, keepdim=True)
    return (picture * picture.new_tensor(LUMINANCE)[:, None, None]).sum(1, keepdim=True)


def _patches_agree(one: Tensor, other: Tensor) -> bool:
    """Whether no patch stands out by its error, at one brightness and contrast."""
    one, other = _standardised(one), _standardised(other)
    side = min(_PATCH, *one.shape[2:])

    def patches(values: Tensor) -> Tensor:
        return F.avg_pool2d(values, side, max(1, side // 2), ceil_mode=True)

    spreads = [(patches(x * x) - patches(x).square()).mean(1) for x in (one, other)]
    contrast = torch.maximum(*spreads).clamp_(min=0).sqrt_() + _FLAT
    errors = patches((one - other).square_()).mean(1).sqrt_()
    usual = (errors * contrast).sum() / contrast.square().sum()
    return bool((errors / contrast).max() <= (_UNEVEN * usual + _FLAT).clamp(max=_ERROR))


def _aligned(one: Tensor, other: Tensor) -> tuple[Tensor, Tensor] | None:
    """The part that both show, once `other` is scaled and shifted to fit; None if that is far."""
    warp, side = torch.eye(2, len(one.shape) - 1, dtype=one.dtype, device=one.device), _PATCH
    (height, width), greys = one.shape[2:], (_grey(one), _grey(other))
    while (side := 2 * side) < 2 * min(max(height, width), _SIDE // 2):
        size = fitted(height, width, side)
        fixed, moving = (_resized(grey, size) for grey in greys)
        for _ in range(_STEPS if min(size) > 2 else 0):
            warp += _step(fixed, moving, warp)
        if not ((warp.diagonal() - 1).abs() + warp[:, 2].abs()).max() < 2 * _CROP:
            return None
    moved, places = _warped(other, warp)
    columns, rows = _inside(places[0, :, 0]), _inside(places[:, 0, 1])
    if min(int(rows.sum()), int(columns.sum())) < _PATCH:
        return None
    return one[:, :, rows][..., columns], moved[:, :, rows][..., columns]


def _warped(picture: Tensor, warp: Tensor) -> tuple[Tensor, Tensor]:
    """Also the places (height, width, 2) that were read, from -1 to 1."""
    places = F.affine_grid(warp[None], list(picture.shape), align_corners=False)
    return F.grid_sample(picture, places, "bicubic", "border", align_corners=False), places[0]


def _inside(places: Tensor) -> Tensor:
    return places.abs() <= 1 - 1 / len(places)


def _step(fixed: Tensor, moving: Tensor, warp: Tensor) -> Tensor:
    """The change of the scales and shifts in `warp` that best explains the difference."""
    moved, places = _warped(moving, warp)
    fixed, moved = _standardised(fixed)[0, 0], _standardised(moved)[0, 0]
    steps = [2 / side for side in fixed.shape]
    down, across = torch.gradient((fixed + moved) / 2, spacing=steps)
    terms = [across * places[..., 0], down * places[..., 1], across, down, moved, 1 + 0 * moved]
    is_inside = _inside(places[0, :, 0]) & _inside(places[:, 0, 1])[:, None]
    design = (torch.stack(terms) * is_inside).flatten(1)
    gram = design @ design.T
    gram.diagonal().add_(1)  # for a picture without edges in some direction
    change = torch.linalg.solve(gram, design @ (fixed - moved).flatten())
    return torch.cat([change[:2].diag(), change[2:-2, None]], 1)
