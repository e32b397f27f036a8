"""Indices that live on the compute device, and also index the samples where those stayed."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

_INDEXING = (Tensor.__getitem__, Tensor.__setitem__)


def portable(indices: Tensor) -> Tensor:
    """The same tensor, which goes to the CPU when it indexes a CPU tensor or an array."""
    if indices.device.type == "cpu" or hasattr(indices, "_plain"):
        return indices
    indices = indices.detach()
    indices.__class__ = _portable_kind(type(indices))
    return indices


@cache
def _portable_kind(kind: Any) -> Any:
    class Indices(kind):
        @classmethod
        def __torch_function__(
            cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            with torch._C.DisableTorchFunctionSubclass():
                if func is Tensor.__array__:
                    args = (args[0].cpu(), *args[1:])
                elif func in _INDEXING and args[0].device.type == "cpu":
                    key = args[1] if isinstance(args[1], tuple) else (args[1],)
                    key = tuple(x.cpu() if isinstance(x, cls) else x for x in key)
                    args = (args[0], key, *args[2:])
                result = func(*args, **(kwargs or {}))
            is_part = func is Tensor.__getitem__ and isinstance(args[0], cls)
            return portable(result) if is_part else result

        def _plain(self) -> Any:
            return self.detach()

        # What is stored or shown is an ordinary tensor.
        def __reduce_ex__(self, protocol: Any) -> Any:
            return self._plain().__reduce_ex__(protocol)

        def __deepcopy__(self, memo: Any) -> Any:
            return portable(self.clone())

        def __repr__(self) -> str:
            return repr(self._plain())

    return Indices
