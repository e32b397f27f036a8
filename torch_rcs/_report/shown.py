"""A sample in the forms that the pages show."""

import base64
import io
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from torch_rcs._input.content.items import fitted
from torch_rcs._input.formats.input import Input
from torch_rcs._report.findings import Findings

_TRACE_POINTS = 96


def name_of(source: Input, index: int) -> str:
    return (source.names and source.names[index]) or f"#{index}"


def pictures_of(
    source: Input, found: Findings, indices: list[int], side: int
) -> Iterator[tuple[int, np.ndarray]]:
    """These samples of the input or of a set like it, as sharp as they can be had."""
    if source.pictures.render is not None:
        return source.pictures.render(indices, side) if indices else iter(())
    if source.pictures.item_at is not None:
        from torch_rcs._input.content.decode import as_rgb

        return ((at, np.asarray(as_rgb(source.pictures.item_at(at), side))) for at in indices)
    pictures = (found.pictures(x.reshape(1, *found.shape))[0] for x in source.rows(indices))
    return zip(indices, pictures, strict=True)


def as_address(pixels: np.ndarray, longest: int) -> str:
    """A picture as a `data:` address."""
    from PIL import Image

    image = Image.fromarray(pixels)
    image = image.resize(fitted(*image.size, longest), Image.Resampling.LANCZOS)
    kind = "png" if max(image.size) <= 64 else "jpeg"  # JPEG would smear single bad pixels
    buffer = io.BytesIO()
    image.save(buffer, kind, quality=82)
    return address_of(buffer, kind)


def address_of(buffer: io.BytesIO, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def as_number(value: float) -> str:
    if math.isnan(value):
        return "missing"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def cells_of(source: Input, values: np.ndarray) -> list[dict[str, Any]]:
    """A row's cells in their own units; standardised ones are shaded by their deviation."""
    shades = np.zeros(len(values)) if source.schema.scale is None else np.nan_to_num(values / 4)
    return [
        {"text": as_number(value), "shade": float(shade)}
        for value, shade in zip(source.schema.in_units(values), shades.clip(-1, 1), strict=True)
    ]


def repairs_of(source: Input, found: Findings, most: int, side: int) -> list[dict[str, Any]]:
    """Pictures before and after or, for other data, each sample's largest changes."""
    repairs = []
    for index, before, after in zip(*found.repairs(most), strict=True):
        repair: dict[str, Any] = {"name": name_of(source, index), "share": found.corruption[index]}
        if found.has_pictures:
            repair["pair"] = [
                as_address(each, side) for each in found.pictures(np.stack([before, after]))
            ]
        else:
            change = np.nan_to_num(np.abs(before - after).ravel(), nan=np.inf)
            old, new = source.schema.in_units(before).ravel(), source.schema.in_units(after).ravel()
            names = source.schema.columns or range(len(change))
            repair["changes"] = [
                (names[at], as_number(old[at]), as_number(new[at]))
                for at in np.argsort(-change, kind="stable")[:2]
                if change[at] > 0
            ]
        repairs.append(repair)
    return repairs


def trace_of(values: np.ndarray) -> str:
    """The points of a line through a sample's values, in a box of 100 by 20."""
    values = np.nan_to_num(values.ravel().astype(float))
    parts = np.array_split(values, min(len(values), _TRACE_POINTS))
    heights = np.array([part[np.abs(part).argmax()] for part in parts])
    heights = 19 - 18 * (heights - heights.min()) / (np.ptp(heights) or 1)
    places = np.linspace(0, 100, len(heights))
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(places, heights, strict=True))
