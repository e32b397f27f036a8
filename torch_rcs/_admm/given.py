"""A setting of `UnrolledADMM` as it is given: a number, one for each layer, or a tensor."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_rcs._messages.checks import positive

Given = float | Sequence[float] | Tensor
NAMES = ("gamma", "gamma_ratio", "mu", "lam")
# In a state_dict a number stands for itself, 0 for None, and these for the other kinds.
_BY_LAYER, _TRAINED = -1, -2


def checked(name: str, value: Any, layers: int) -> Any:
    """A float, a tuple of one for each layer, or the tensor itself if it may be trained."""
    if value is None:
        return None
    trained = isinstance(value, torch.nn.Parameter) or getattr(value, "requires_grad", False)
    if isinstance(value, Tensor) and value.is_meta:
        return value
    values = value.tolist() if isinstance(value, Tensor | np.ndarray) else value
    if not isinstance(values, list | tuple | range):
        values = [values]
    elif np.prod(getattr(value, "shape", 0)) == 1:
        values = [value.item()]
    elif len(values) != layers:
        raise ValueError(
            f"{name} must be one value, or one for each of {layers} layers; got {len(values)}"
        )
    if any(getattr(each, "requires_grad", False) for each in values):
        raise ValueError(f"to train {name}, pass one Parameter that has a value for each layer")
    numbers = tuple(positive(name, each) for each in values)
    return value if trained else numbers if len(numbers) > 1 else numbers[0]


def varies(value: Any) -> bool:
    """Whether the layers may get different values."""
    return value.numel() > 1 if isinstance(value, Tensor) else isinstance(value, (tuple, list))


def at_layer(value: Any, layer: int, D: Tensor) -> Any:
    """One layer's value. A tensor counts by its magnitude, as training may take it past zero."""
    if not isinstance(value, Tensor):
        return value[layer] if varies(value) else value
    own = value.reshape(-1)[layer if varies(value) else 0].to(D)
    return own.abs().clamp(min=torch.finfo(D.dtype).tiny ** 0.5)


def shown(value: Any) -> str:
    """For a `repr`."""
    return f"<tensor of {value.numel()}>" if isinstance(value, Tensor) else str(value)


def packed(values: Sequence[Any]) -> tuple[list[float], list[float]]:
    """One number for each setting, and for those that vary their count and their values."""
    codes = [
        _TRAINED if isinstance(x, Tensor) else _BY_LAYER if varies(x) else x or 0 for x in values
    ]
    lists = [x for x, code in zip(values, codes, strict=True) if code == _BY_LAYER]
    return codes, [number for x in lists for number in (len(x), *x)]


def unpacked(name: str, code: float, rest: Iterator[float], own: Any, layers: int) -> Any:
    """What `packed` stored, for a module that now has `own`. Tensors load by their own keys."""
    if code == _TRAINED:
        if not isinstance(own, Tensor):
            raise ValueError(
                f"this state_dict is of a module that trains {name}; build this one with a "
                f"Parameter as {name} too"
            )
        return own
    if code == _BY_LAYER:
        return checked(name, [next(rest) for _ in range(int(next(rest)))], layers)
    return code or None
