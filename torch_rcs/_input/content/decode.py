"""A picture, however it is held, as a viewer shows it."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps, JpegImagePlugin, UnidentifiedImageError

from torch_rcs._input.content.items import channels_last, fitted

# Formats that are decoded in this process. Pillow's full list has some that start other programs.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "JPEG2000", "AVIF")
_MOST_PIXELS = 178_956_970  # as decoded; where Pillow itself refuses
WHITE, _COLOURS = 255, 3
_CLIPPED = 0.001  # of the pixels of a deep picture, at each end
_TOO_LARGE = "over the limit of 179 megapixels; shrink it"

# One RGB image or, with more than 8 bits, one or three bands of floats up to 255.
Picture = list[Image.Image]


def decode(item: Any, longest: int | None = None) -> Picture:
    """From a path, a file's bytes, a PIL image or an array. A JPEG may shrink towards `longest`."""
    if item is None:
        raise ValueError("no picture")
    if isinstance(item, Image.Image):
        return _shown(item)
    if not isinstance(item, str | bytes | os.PathLike):
        return _of_array(item)
    with open_image(item) as file:
        if longest is not None:
            file.draft(None, (2 * longest, 2 * longest))
        return shown_page(file, item)


def shown_page(file: Image.Image, item: Any) -> Picture:
    """The page that `file`, which was opened from `item`, stands at."""
    if file.width * file.height > _MOST_PIXELS:
        raise ValueError(_TOO_LARGE)
    modes = {_raw_mode(tile)[:-1] for tile in getattr(file, "tile", ()) if tile[3]}
    is_deep_colour = modes and modes <= {"RGB;16", "RGBA;16", "RGBX;16"}
    if not is_deep_colour:
        return _shown(file)
    high = np.asarray(ImageOps.exif_transpose(file), np.float32)
    levels = (256 * high + _low_bytes(item, file.tell())) / np.float32(257)
    if levels.shape[-1] > _COLOURS:
        levels = WHITE + (levels[..., :_COLOURS] - WHITE) * levels[..., _COLOURS:] / WHITE
    return [Image.fromarray(band.copy()) for band in levels.transpose(2, 0, 1)]


@contextmanager
def open_image(item: Any) -> Iterator[Image.Image]:
    """Read the header of a file, given by its path or its bytes."""
    if not isinstance(item, bytes) and not Path(item).is_file():
        raise ValueError("no such file, or not a regular one")
    Image.init()
    # Given a path, Pillow maps an uncompressed TIFF into memory, and garbles a rotated one.
    with io.BytesIO(item) if isinstance(item, bytes) else open(item, "rb") as file:
        try:
            image = Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])
        except UnidentifiedImageError:
            image = _open_heif(file, item)
        except Image.DecompressionBombError:
            try:  # a JPEG can be decoded at an eighth of its size
                file.seek(0)
                image = JpegImagePlugin.JpegImageFile(file)
            except SyntaxError:
                raise ValueError(_TOO_LARGE) from None
        with image:
            yield image


def _open_heif(file: Any, item: Any) -> Any:
    """Without registering the format, which would change Pillow for the whole process."""
    try:
        import pillow_heif

        file.seek(0)
        return pillow_heif.HeifImageFile(file)
    except (ImportError, SyntaxError) as error:
        if isinstance(error, ImportError) and str(item).lower().endswith((".heic", ".heif")):
            raise ValueError("HEIC needs a decoder: pip install pillow-heif") from None
        raise ValueError("not an image in a supported format") from None


def pixels_of(picture: Picture, size: tuple[int, int]) -> np.ndarray:
    """(height, width, 3) uint8; or float16 with 1 or 3 channels, which keeps dim 12-bit levels."""
    bands = [np.asarray(band.resize(size, Image.Resampling.BILINEAR)) for band in picture]
    return np.stack(bands, -1).astype(np.float16) if picture[0].mode == "F" else bands[0]


def to_show(picture: Picture, longest: int | None, stretch: bool = True) -> np.ndarray:
    """(height, width, 3) uint8.

    A deep picture has its levels stretched between two quantiles, so that neither an offset nor a
    hot pixel takes up the range. Without `stretch`, they go from zero to the maximum.
    """
    if picture[0].mode == "F" and stretch:
        levels = np.stack([np.asarray(band) for band in picture])
        low, high = np.quantile(levels, [_CLIPPED, 1 - _CLIPPED])
        low, high = (low, high) if high > low else (levels.min(), levels.max())
        picture = [Image.fromarray(x) for x in _as_levels(levels, low, high).astype(np.float32)]
    pixels = pixels_of(picture, fitted(*picture[0].size, longest))
    if pixels.dtype == np.uint8:
        return pixels
    levels = np.broadcast_to(pixels.astype(np.float32), (*pixels.shape[:2], _COLOURS))
    levels = levels.round() if stretch else _as_levels(levels, 0, levels.max())
    return levels.astype(np.uint8, order="C")


def as_rgb(item: Any, longest: int, stretch: bool = True) -> Image.Image:
    """What an encoder is given: 8 bits, and no larger than it has use for."""
    return Image.fromarray(to_show(decode(item, longest), 2 * longest, stretch))


def _as_levels(values: np.ndarray, black: Any, white: Any) -> np.ndarray:
    return (WHITE * (values - black) / ((white - black) or 1)).clip(0, WHITE)


def _shown(file: Image.Image) -> Picture:
    image = ImageOps.exif_transpose(file)
    if image.mode.startswith(("I", "F")):
        levels = np.nan_to_num(np.asarray(image, np.float32), posinf=0, neginf=0)
        white = max(1.0 if image.mode == "F" else 65535.0, float(np.abs(levels).max()))
        return [Image.fromarray(levels / np.float32(white / WHITE))]
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return [image.convert("RGB")]


def _of_array(values: Any) -> Picture:
    """Levels up to 1 or up to 255 are taken as they are, and higher ones as a deep picture."""
    if hasattr(values, "detach"):
        values = values.detach().cpu().float()
    array = np.nan_to_num(np.asarray(values, np.float32), posinf=0, neginf=0)
    if (axes := channels_last(array.shape)) is None:
        raise ValueError(f"shape {array.shape} is not that of a picture")
    array = np.atleast_3d(array).transpose(axes)[..., :_COLOURS]
    low, high = min(0, array.min()), array.max()
    levels = _as_levels(array, low, high if low < 0 or high > WHITE else WHITE if high > 1 else 1)
    if high > WHITE:
        return [Image.fromarray(band.copy()) for band in levels.transpose(2, 0, 1)]
    levels = np.broadcast_to(levels, (*array.shape[:2], _COLOURS))
    return [Image.fromarray(levels.round().astype(np.uint8, order="C"))]


def _raw_mode(tile: Any) -> str:
    return str(tile[3][0] if isinstance(tile[3], tuple) else tile[3])


def _low_bytes(item: Any, page: int) -> np.ndarray:
    """Pillow keeps the high byte of 16-bit colour; told the other byte order, it keeps the low."""
    other = {"B": "L", "L": "B", "N": "B" if sys.byteorder == "little" else "L"}
    file: Any
    with open_image(item) as file:
        file.seek(page)
        for at, tile in enumerate(file.tile):
            mode = _raw_mode(tile)[:-1] + other[_raw_mode(tile)[-1]]
            arguments = (mode, *tile[3][1:]) if isinstance(tile[3], tuple) else mode
            file.tile[at] = tile._replace(args=arguments)
        return np.asarray(ImageOps.exif_transpose(file), np.float32)
