"""The user's `k` as a total, or as a number of picks for each class."""

import numbers
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from torch_rcs._curation.request.strata import Strata
from torch_rcs._input.columns.labels import plain
from torch_rcs._messages.checks import whole


class Budget(NamedTuple):
    """How many samples to pick, and from how many. The counts are (strata,), over all ranks."""

    k: int | Tensor | None  # a total, a count per stratum, or None for the program to decide
    sizes: Tensor
    available: Tensor  # samples that may be picked
    kept: Tensor  # samples that must be picked
    even: bool  # whether the strata share a total evenly
    solver: Callable[..., Any] | None  # replaces the greedy search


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
