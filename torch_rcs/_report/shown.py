"""A sample in the forms that the pages show."""

import base64
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from torch_rcs._input.content.items import fitted
from torch_rcs._input.formats.input import Input
from torch_rcs._messages.words import is_installed
from torch_rcs._report.findings import Findings
from torch_rcs._storage.blocks import Sizes

_TRACE_POINTS, _LETTERS = 96, 1500  # shown of a sample, at most
_DIGITS = 6  # of a cell that is restored from its feature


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


def as_number(value: float, digits: int = 4) -> str:
    if math.isnan(value):
        return "missing"
    return f"{value:,.0f}" if 10**digits <= 10 * abs(value) < 1e13 else f"{value:.{digits}g}"


def headings_of(source: Input) -> list[str]:
    """The columns in which a table's rows are shown; none for other data."""
    own = [x.name for x in source.schema.cells if x.kind in ("numbers", "flags", "text")]
    return (source.schema.columns and (own or source.schema.used or source.schema.columns)) or []


def described(
    source: Input, found: Findings, sides: Mapping[int, int], headings: Sequence[str]
) -> dict[int, dict[str, Any]]:
    """Samples of the input or of a set like it. `sides` has their indices, with sizes in pixels."""
    indices = sorted(sides)
    entries = {at: {"index": at, "name": name_of(source, at)} for at in indices}
    for at, entry in entries.items():
        if source.labels and found.labels is not None:
            entry["label"] = source.labels[at]
        if source.texts is not None:
            text = str(source.texts[at])
            entry["text"] = text[:_LETTERS] + "…" * (len(text) > _LETTERS)
    if found.has_pictures and is_installed("images"):
        for side in set(sides.values()):
            for at, picture in pictures_of(
                source, found, [x for x in indices if sides[x] == side], side
            ):
                entries[at]["picture"] = as_address(picture, side)
    elif headings and indices:
        for at, cells in zip(indices, _cells(source, indices, headings), strict=True):
            entries[at]["cells"] = cells
    elif source.texts is None:
        for at, values in zip(indices, source.rows(indices), strict=True):
            entries[at]["trace"] = trace_of(values)
    return entries


def _cells(source: Input, indices: list[int], headings: Sequence[str]) -> Iterator[Any]:
    """For each row, each cell's text and its deviation from -1 to 1, if it was standardised."""
    schema, values = source.schema, np.stack([*source.rows(indices)])
    shades = np.nan_to_num(values / 4 * (schema.scale is not None)).clip(-1, 1)
    values, places = schema.in_units(values), {x: at for at, x in enumerate(schema.columns or ())}
    own, levels = (
        {x.name: x for x in schema.cells},
        dict(zip(schema.used or (), schema.uses, strict=True)),
    )
    is_small = len(source.samples) * len(headings) <= Sizes.BLOCK  # or spelling them all is slow

    def column(name: str) -> Iterator[tuple[str, float]]:
        at, texts = places.get(name), [""] * len(indices)
        if name in own and (is_small or at is None):
            spelled = own[name].texts()
            texts = [spelled[index][:_LETTERS] for index in indices]
        elif at is not None:
            texts = [as_number(value, _DIGITS) for value in values[:, at]]
        for level in () if name in own else levels.get(name) or ():
            is_set = values[:, places[f"{name}={level}"]] > 0.5
            texts = np.where(is_set, level, texts).tolist()
        tints = np.zeros(len(indices)) if at is None else shades[:, at].astype(float).round(2)
        return zip(texts, tints.tolist(), strict=True)

    return zip(*map(column, headings), strict=True)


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
