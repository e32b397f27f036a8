"""Labels of any hashable type as classes, gaps or a continuous target, and as JSON."""

import math
import numbers
from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_rcs._input.columns.labels import plain

_MANY_VALUES = 20  # distinct numbers from which labels may be measurements
_SEEN_ONCE = 1 / 3  # measurements keep bringing new values: at least this share occur only once
_NUMBERED = 0.9  # class numbers start at 0 or 1, and use this share of the numbers up to the last
_BINS = 10  # over which a continuous target is covered; with fewer picks, as many as those


@dataclass(frozen=True)
class Strata:
    """The groups that share a budget: the classes or a target's bins, then the unlabelled."""

    classes: list[Hashable] | None  # None without labels, and for a continuous target
    places: dict[Hashable, int]  # the stratum of each label
    count: int


def stratify(counts: Counter[Hashable] | None, k: Any) -> Strata:
    """Group labels, given how often each occurs. A count per label in `k` makes them classes."""
    if counts is None:
        return Strata(None, {}, 1)
    gaps = unlabelled(counts)
    names = [label for label in counts if label not in gaps]
    values = None if isinstance(k, Mapping) else _measurements(names, counts)
    if values is None:
        places = list(range(len(names)))
    else:
        bins = max(1, min(_BINS, int(k))) if isinstance(k, numbers.Integral) else _BINS
        places = _bins(values, bins)
    last = max(places, default=-1) + 1
    known = dict(zip(names, places, strict=True)) | dict.fromkeys(gaps, last)
    return Strata(names if values is None else None, known, last + bool(gaps))


def unlabelled(labels: Collection[Hashable]) -> list[Hashable]:
    """Those that mean "no label": None, blank text, and -1 beside whole numbers other than +1."""
    blank: list[Hashable] = [
        x for x in labels if x is None or (isinstance(x, str | bytes) and not x.strip())
    ]
    values = {label: as_number(label) for label in labels if label not in blank}
    are_ids = all(x >= -1 and x.is_integer() for x in values.values())
    if are_ids and set(values.values()) - {-1, 1}:
        return blank + [label for label, value in values.items() if value == -1]
    return blank


def as_number(label: Hashable) -> float:
    """A label's value if it is a number, or one written as text; else NaN."""
    try:
        return float(label) if isinstance(label, numbers.Real | str) else math.nan
    except (ValueError, OverflowError):
        return math.nan


def _measurements(names: list[Hashable], counts: Counter[Hashable]) -> np.ndarray | None:
    """The labels' values if they are a continuous target, or None if they name classes."""
    values = np.array([as_number(name) for name in names])
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    many = len(values) > _MANY_VALUES
    novel = sum(counts[name] == 1 for name in names) >= _SEEN_ONCE * len(names)
    if (values != values.round()).any():
        return values if many or novel else None
    numbered = values.min() in (0, 1) and len(values) >= _NUMBERED * values.max()
    return values if many and novel and not numbered else None


def _bins(values: np.ndarray, count: int) -> list[int]:
    """Bins half way between equal widths and equal shares, so that a long tail has its own."""
    ranks = values.argsort().argsort() / len(values)
    widths = (values - values.min()) / (np.ptp(values) or 1)
    bins = np.minimum(count * (ranks + widths) // 2, count - 1)
    return np.unique(bins, return_inverse=True)[1].tolist()


def to_json(label: Any) -> Any:
    """Numbers, text, bytes, None and tuples of them survive; anything else becomes its `str`."""
    label = plain(label)
    if isinstance(label, tuple):
        return [to_json(part) for part in label]
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    return label if label is None or isinstance(label, str | int | float) else str(label)


def from_json(value: Any) -> Hashable:
    """Undo `to_json`."""
    if isinstance(value, list):
        return tuple(from_json(part) for part in value)
    return bytes.fromhex(value["bytes"]) if isinstance(value, dict) else value
