"""Short fingerprints, by which a decision is tied to its sample.

They rest on what was read and not on how it is compared, so they outlast a change of encoder, seed,
labels or folder. Saved decisions hold them, so their definition is part of that format.
"""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_rcs._input.columns.objects import on_host
from torch_rcs._input.formats.input import Input

_DIGITS = 4  # of a number: few enough to survive standardising and back
_ENTRIES = 64  # of a long sample


def fingerprints_of(source: Input, indices: Sequence[int]) -> list[str]:
    """The first letter is the version, and keeps a spreadsheet from reading them as numbers."""
    return [f"s{hashlib.sha256(x).hexdigest()[:8]}" for x in _contents(source, list(indices))]


def _contents(source: Input, indices: list[int]) -> list[bytes]:
    if source.holds == "texts":
        return [source.texts[at].encode(errors="replace") for at in indices]
    if source.pictures.item_at is not None or source.holds == "files":  # the latter before `load`
        item_at = source.pictures.item_at or source.samples.__getitem__
        return [_of_picture(item_at(at)) for at in indices]
    if source.pictures.render is not None and source.names:  # frames, whose size is an option
        return [f"{len(source.names)} {source.names[at]}".encode() for at in indices]
    return [_of_numbers(source, row) for row in source.rows(indices)]


def _of_picture(item: Any) -> bytes:
    if isinstance(item, str | Path):
        return Path(item).read_bytes()
    return item if isinstance(item, bytes) else on_host(item).tobytes()


def _of_numbers(source: Input, row: np.ndarray) -> bytes:
    """Zeros are passed over, since sparse samples are alike in those."""
    row = source.schema.in_units(row.astype(np.float64))
    if source.schema.scale is not None:
        row = np.where(np.abs(row) < 1e-5 * source.schema.scale, 0, row)
    places = np.flatnonzero(row)
    places = places[:: max(1, len(places) // _ENTRIES)]
    # Times an irrational number, since round values lie on the boundaries of rounding.
    return " ".join(f"{at}:{row[at] * np.pi:.{_DIGITS}g}" for at in places).encode()
