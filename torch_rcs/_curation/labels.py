"""Labels of any hashable type as class numbers, and as JSON."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor


def number_labels(labels: Any, n: int) -> tuple[list[Hashable], Tensor]:
    """Return the distinct labels by first appearance, and each sample's place in that list."""
    if isinstance(labels, Tensor):
        labels = labels.detach().cpu()
        labels = (labels.double() if labels.is_floating_point() else labels).numpy()
    elif hasattr(labels, "to_numpy"):
        labels = labels.to_numpy()
    if isinstance(labels, str | bytes | dict | set) or not np.iterable(labels):
        raise ValueError(f"labels must be a sequence with one label per sample, got {labels!r:.60}")
    if isinstance(labels, np.ndarray):
        if labels.size != len(labels):
            raise ValueError(
                f"labels must hold one label per sample, got shape {labels.shape}; "
                "for one-hot labels pass labels.argmax(1)"
            )
        labels = labels.ravel().tolist()
    labels = list(labels)
    if len(labels) != n:
        cause = f"sample {len(labels)} has none" if len(labels) < n else f"label {n} has no sample"
        raise ValueError(f"labels has length {len(labels)} but there are {n} samples: {cause}")
    places: dict[Hashable, int] = {}
    codes = []
    for index, label in enumerate(labels):
        try:
            codes.append(places.setdefault(plain(label), len(places)))
        except TypeError:
            raise ValueError(
                f"the label of sample {index} is not hashable: {label!r:.60}"
            ) from None
    for label, place in places.items():
        if isinstance(label, float) and label != label:
            raise ValueError(
                f"the label of sample {codes.index(place)} is NaN; give unlabelled samples a "
                "label of their own, or pass labels=None"
            )
    return list(places), torch.tensor(codes, dtype=torch.int64, device="cpu")


def plain(label: Any) -> Any:
    """Unwrap a tensor or NumPy scalar, which would not compare as the value that it holds."""
    if type(label) in (int, str):
        return label
    if isinstance(label, Tensor | np.ndarray | np.generic) and label.ndim == 0:
        return label.item()
    return label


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
