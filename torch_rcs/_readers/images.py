"""A folder of images, whose subfolders are labels."""

import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps, UnidentifiedImageError

from torch_rcs._checks import check_memory
from torch_rcs._progress import progress_bar
from torch_rcs._readers.labels import from_folders
from torch_rcs._readers.source import Options, Source, counted, fitted, listed

# Formats that Pillow decodes by itself. Its full list has some that start other programs.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "JPEG2000", "AVIF")
_PROBES = 64  # images that set the common size
_BATCH = 256  # images between updates of the progress bar


def read_images(folder: Path, names: list[str], others: list[str], options: Options) -> Source:
    """Read the images `names` at one size; `others` are the folder's other files."""
    if not names:
        hint = f", only {listed(others, 4)}: give one file" if others else ""
        raise ValueError(f"{folder} holds no images{hint}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # odd metadata does not matter here
        warnings.simplefilter("error", Image.DecompressionBombWarning)
        size = _common_size(folder, names, options.size)
        samples, failures = _decode_all(folder, names, size)
    skipped = [(names[index], reason) for index, reason in failures.items()]
    if not len(samples):
        raise ValueError(f"no image in {folder} can be read; {': '.join(skipped[0])}")
    names = [name for index, name in enumerate(names) if index not in failures]
    if all((image == image[..., :1]).all() for image in samples):
        samples = samples[..., 0].copy()
    source = Source(samples, "image", names=names, name_title="file", skipped=skipped)
    source.folder, source.pictures = folder, partial(_pictures, folder, names)
    tone = "grey" if samples.ndim == 3 else "colour"
    source.notes.append(f"Images compared at {size[0]} x {size[1]} pixels, in {tone} (--size).")
    if others:
        source.notes.append(f"Not images: {counted(len(others), 'file')} ({listed(others, 4)}).")
    labels = from_folders(names)
    if not options.no_labels and len(set(labels)) > 1:
        source.labels = labels
        source.notes.append("Labels: the subfolders (--no-labels ignores them).")
    return source


def _common_size(folder: Path, names: list[str], longest: int) -> tuple[int, int]:
    sizes = []
    for name in names[:: max(1, len(names) // _PROBES)]:
        try:
            with open_image(folder / name) as image:
                turned = image.getexif().get(0x0112, 1) in (5, 6, 7, 8)
                sizes.append(image.size[::-1] if turned else image.size)
        except Exception:  # reported when it is decoded
            continue
    width, height = np.median(sizes or [(longest, longest)], 0)
    return fitted(width, height, longest)


def _decode_all(
    folder: Path, names: list[str], size: tuple[int, int]
) -> tuple[np.ndarray, dict[int, str]]:
    """The readable images as (n, height, width, 3), and the reason for each of the others."""
    shape = (len(names), size[1], size[0], 3)
    what = f"holding {counted(len(names), 'image')} of {size[0]} x {size[1]}"
    check_memory(what, 3.0 * np.prod(shape), torch.device("cpu"), "Lower --size.")
    samples, failures, count = np.empty(shape, np.uint8), {}, 0

    def attempt(name: str) -> np.ndarray | str:
        try:
            return pixels_of(_upright(folder / name, max(size)), size)
        except UnidentifiedImageError:
            return "not an image in a supported format"
        except Exception as error:  # decoders raise many kinds, and one file must not end the run
            return getattr(error, "strerror", None) or str(error) or type(error).__name__

    with (
        progress_bar("Reading images") as advance,
        ThreadPoolExecutor(torch.get_num_threads()) as pool,
    ):
        for start in range(0, len(names), _BATCH):
            for index, result in enumerate(pool.map(attempt, names[start : start + _BATCH]), start):
                if isinstance(result, str):
                    failures[index] = result
                    continue
                if result.dtype.itemsize > samples.dtype.itemsize:
                    samples = samples.astype(result.dtype)
                samples[count] = result
                count += 1
            advance((start + _BATCH) / len(names))
    return samples[:count], failures


def open_image(path: Path) -> Image.Image:
    if not path.is_file():
        raise ValueError("a broken link, or not a regular file")
    Image.init()
    return Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN])


def _upright(path: Path, longest: int | None) -> Image.Image:
    with open_image(path) as file:
        if longest is not None:
            file.draft(None, (2 * longest, 2 * longest))  # JPEG decodes much faster when shrunk
        return as_shown(file)


def as_shown(file: Image.Image) -> Image.Image:
    """The image as a viewer shows it: RGB on white or, with more than 8 bits, floats to 255."""
    image = ImageOps.exif_transpose(file)
    if image.mode.startswith(("I", "F")):
        levels = np.nan_to_num(np.asarray(image, np.float32), posinf=0, neginf=0)
        white = max(1.0 if image.mode == "F" else 65535.0, float(np.abs(levels).max()))
        return Image.fromarray(levels / np.float32(white / 255))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def pixels_of(image: Image.Image, size: tuple[int, int]) -> np.ndarray:
    """(height, width, 3) uint8; or (height, width, 1) float16, which keeps a dim 12-bit image."""
    pixels = np.asarray(image.resize(size, Image.Resampling.BILINEAR))
    return pixels[..., None].astype(np.float16) if image.mode == "F" else pixels


def _pictures(
    folder: Path, names: list[str], indices: Sequence[int], longest: int | None
) -> Iterator[tuple[int, np.ndarray]]:
    for index in indices:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            image = _upright(folder / names[index], longest)
        yield index, picture_of(image, longest)


def picture_of(image: Image.Image, longest: int | None) -> np.ndarray:
    """(height, width, 3) uint8 for showing; a deep image is stretched to the whole range."""
    pixels = pixels_of(image, fitted(*image.size, longest))
    if image.mode != "F":
        return pixels
    levels = pixels.astype(np.float32).clip(0).repeat(3, -1)
    return (255 * levels / (levels.max() or 1)).astype(np.uint8)
