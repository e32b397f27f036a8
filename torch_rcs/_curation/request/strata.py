"""Labels as classes, tags, gaps or a continuous target, and `k` as a number of picks for each."""

import math
import numbers
import re
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_rcs._curation.neighbours import tally
from torch_rcs._input.columns.objects import plain
from torch_rcs._messages.checks import whole

_MANY_VALUES = 20  # distinct numbers from which labels may be measurements
_SEEN_ONCE = 1 / 3  # measurements keep bringing new values: at least this share occur only once
_NUMBERED = 0.9  # class numbers start at 0 or 1, and use this share of the numbers up to the last
_BINS = 10  # over which a continuous target is covered; with fewer picks, as many as those
_SLIPS = 0.02  # with fewer joined labels, the others are still checked as classes
_LIST, _SEPARATOR = re.compile(r"\[(.*)\]"), re.compile(r"[|;,]|' '|(?<=\d) +(?=\d)")


@dataclass(frozen=True)
class Strata:
    """The groups that share a budget: classes, tags or a target's bins, then the unlabelled."""

    classes: list[Hashable] | None  # None without labels, for tags and for a continuous target
    places: dict[Hashable, int]  # the stratum of each label
    count: int
    has_gaps: bool = False
    tags: Mapping[Hashable, frozenset[str]] | None = None  # of each label


def stratify(counts: Counter[Hashable] | None, k: Any) -> Strata:
    """Group labels, given how often each occurs. A count per label in `k` makes them classes."""
    if counts is None:
        return Strata(None, {}, 1)
    gaps = unlabelled(counts)
    names = [label for label in counts if label not in gaps]
    may_join = not isinstance(k, Mapping) and any(isinstance(x, str | frozenset) for x in names)
    tags, several = tags_of({label: counts[label] for label in names if may_join})
    if not tags:
        gaps, names = [*gaps, *several], [label for label in names if label not in several]
    values = None if tags or isinstance(k, Mapping) else _measurements(names, counts)
    if tags:  # a sample goes with its rarest
        uses = Counter(tag for label in counts.elements() for tag in tags.get(label, ()))
        rarest = [min(sorted(tags[label]), key=uses.__getitem__, default="") for label in names]
        places = np.unique(rarest, return_inverse=True)[1].tolist()
    elif values is None:
        places = list(range(len(names)))
    else:
        bins = max(1, min(_BINS, int(k))) if isinstance(k, numbers.Integral) else _BINS
        places = _bins(values, bins)
    last = max(places, default=-1) + 1
    known = dict(zip(names, places, strict=True)) | dict.fromkeys(gaps, last)
    classes = names if values is None and not tags else None
    return Strata(classes, known, last + bool(gaps), bool(gaps), tags)


def tags_of(counts: Mapping[Hashable, int]) -> tuple[dict[Hashable, Any], set[Hashable]]:
    """Each label's tags, or nothing if the labels are classes; and the labels that have several.

    A set or a spelled list has. So has text with separators, if its parts recur in other labels,
    which those of "Paris, France" and of "animal|cat" do not. A few such texts make no tags.
    """
    tags = {label: _parts(label) for label in counts}
    uses = Counter(tag for each in tags.values() for tag in each)
    joined = {x for x in counts if isinstance(x, frozenset) or len(tags[x]) > 1}
    if any(isinstance(x, frozenset) or _LIST.fullmatch(str(x)) for x in joined):
        return tags, joined
    mixed = sum(counts[x] for x in joined if min(map(uses.__getitem__, tags[x])) > 1)
    if 2 * mixed <= sum(counts[x] for x in joined):
        return {}, set()
    return tags if mixed > _SLIPS * sum(counts.values()) else {}, joined


def _parts(label: Hashable) -> frozenset[str]:
    if not isinstance(label, str):
        return frozenset(map(str, label if isinstance(label, frozenset) else [label]))
    parts = _SEPARATOR.split(inner[1] if (inner := _LIST.fullmatch(label)) else label)
    return frozenset(part.strip(" '\"") for part in parts) - {""}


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


class Budget(NamedTuple):
    """How many samples to pick, and from how many. The counts are (strata,), over all ranks."""

    k: int | Tensor | None  # a total, a count per stratum, or None for the program to decide
    sizes: Tensor
    available: Tensor  # samples that may be picked
    kept: Tensor  # samples that must be picked
    even: bool  # whether the strata share a total evenly
    solver: Callable[..., Any] | None  # replaces the greedy search
    has_gaps: bool  # whether the last stratum is that of the unlabelled


def check_k(k: Any) -> None:
    """Refuse a `k` that suits no samples."""
    if isinstance(k, list | tuple) or getattr(k, "ndim", 0) > 0:
        raise ValueError("k must be a count, and got many; pass labels as labels=")
    if k is None or isinstance(k, Mapping):
        for label, count in (k or {}).items():
            whole(f"k[{label!r}]", count, least=0)
        return
    k = plain(k)
    if isinstance(k, bool) or not isinstance(k, numbers.Real):
        raise ValueError(f"k must be a count, a fraction, {{label: count}} or None, got {k!r}")
    if not isinstance(k, numbers.Integral) and not 0 < float(k) <= 1:
        raise ValueError(f"a fractional k must be in (0, 1], got {k}; pass a count as an int")
    if float(k) <= 0:
        raise ValueError(f"k must be between 1 and the number of samples, got {k}")


def read_budget(
    k: Any, strata: Strata, n: int, available: Tensor, kept: Tensor
) -> int | Tensor | None:
    """Check `k`, and return a total, a count per class, or None for the program to decide.

    `available` and `kept` count, per class, the samples that may and that must be picked.
    """
    check_k(k)
    most, least = int(available.sum()), int(kept.sum())
    if not most:
        raise ValueError("exclude leaves no sample to pick")
    if k is None:
        return None
    if isinstance(k, Mapping):
        return _per_class(k, strata, available, kept)
    k = plain(k)
    if not isinstance(k, numbers.Integral):
        k = max(1, round(float(k) * n))
    if not 1 <= int(k) <= most:
        limit = "the number of samples" if most == n else "the samples that are not excluded"
        raise ValueError(f"k must be between 1 and {most}, {limit}, got {k}")
    if int(k) < least:
        raise ValueError(f"k counts the {least} picks of extend too, so it cannot be {k}")
    return int(k)


def _per_class(k: Mapping[Any, Any], strata: Strata, available: Tensor, kept: Tensor) -> Tensor:
    if strata.classes is None:
        raise ValueError("k gives a count per label, so pass labels too")
    quotas, asked = kept.clone(), Counter[int]()
    for label, count in k.items():
        count, place = int(count), strata.places.get(plain(label))
        if place is None:
            if count:
                raise ValueError(f"k asks for label {label!r}, which no sample has")
            continue
        asked[place] = count = asked[place] + count  # several labels may mean unlabelled
        if count > available[place]:
            raise ValueError(
                f"k asks for {count} samples of label {label!r}, which has only "
                f"{int(available[place])} to pick from"
            )
        if count < kept[place]:
            raise ValueError(
                f"k counts the {int(kept[place])} picks of label {label!r} in extend too, "
                f"so it cannot be {count}"
            )
        quotas[place] = count
    if not quotas.any():
        raise ValueError("k must ask for at least 1 sample, got counts that add up to 0")
    return quotas


def share_out(total: int, shares: Tensor, least: Tensor, most: Tensor) -> Tensor:
    """Split `total` in proportion to positive `shares`, within the bounds of each class.

    Every class gets one before any gets two; then each next unit goes to the largest
    share / (count + 1/2), which is Sainte-Lague's rule.
    """
    room = (most - least).clamp(0, total)
    owner = torch.repeat_interleave(room)
    count = least[owner] + torch.arange(len(owner), device=room.device)
    count -= (room.cumsum(0) - room)[owner]
    claim = shares[owner] / (count + 0.5)
    claim += (count == 0) * 2 * shares.max()
    winners = claim.argsort(descending=True, stable=True)[: total - int(least.sum())]
    return least + tally(owner[winners], len(room))
