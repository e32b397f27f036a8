"""Short fingerprints, by which a decision is tied to its sample.

They rest on what was read and not on how it is compared, so they outlast a change of encoder, seed,
labels or folder. Saved decisions hold them, so their definition is part of that format.
"""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_rcs._formats.input import Input
from torch_rcs._messages.checks import real_tensor

_DIGITS = 4  # of a number: few enough to survive standardising and back
_ENTRIES = 64  # of a long sample
_BLOCK = 256  # samples read at a time


def checks_of(source: Input, indices: Sequence[int]) -> list[str]:
    """The first letter is the version, and keeps a spreadsheet from reading them as numbers."""
    return [f"s{hashlib.sha256(x).hexdigest()[:8]}" for x in _contents(source, list(indices))]


def _contents(source: Input, indices: list[int]) -> list[bytes]:
    if source.holds == "texts":
        return [source.texts[at].encode(errors="replace") for at in indices]
    if source.item_at is not None:
        return [_of_picture(source.item_at(at)) for at in indices]
    if source.pictures is not None and source.names:  # frames, whose size is an option
        return [f"{len(source.names)} {source.names[at]}".encode() for at in indices]
    contents = []
    for start in range(0, len(indices), _BLOCK):
        rows = real_tensor("samples", source.samples[np.array(indices[start : start + _BLOCK])])
        values = source.in_units(rows.flatten(1).double().numpy())
        if source.scale is not None:
            values = np.where(np.abs(values) < 1e-5 * source.scale, 0, values)
        contents += [_of_numbers(row) for row in values]
    return contents


def _of_picture(item: Any) -> bytes:
    if isinstance(item, str | Path):
        return Path(item).read_bytes()
    return item if isinstance(item, bytes) else np.asarray(item).tobytes()


def _of_numbers(row: np.ndarray) -> bytes:
    """Zeros are passed over, since sparse samples are alike in those."""
    places = np.flatnonzero(row)
    places = places[:: max(1, len(places) // _ENTRIES)]
    # Times an irrational number, since round values lie on the boundaries of rounding.
    return " ".join(f"{at}:{row[at] * np.pi:.{_DIGITS}g}" for at in places).encode()
