"""Taking the picks from the user's container, on whichever device the indices are."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Subset

from torch_rcs._input.containers.frames import is_frame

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


def subset_of(dataset: Any, rows: list[int]) -> Any:
    """A frame for a frame, and otherwise a `Subset`."""
    if not is_frame(dataset):
        return Subset(without_frame(dataset), rows)
    if hasattr(dataset, "features") and hasattr(dataset, "with_format"):  # Hugging Face
        return dataset.select(rows)
    if hasattr(dataset, "to_pylist"):  # Arrow
        from torch_rcs._input.formats.arrow.edit import take

        return take(dataset, rows) if hasattr(dataset, "schema") else dataset.take(rows)
    part = dataset.iloc[rows] if hasattr(dataset, "iloc") else dataset[rows]
    try:
        without_frame(part)
    except ValueError:  # not all numbers
        return part
    # subset[0] gives the first pick's numbers, so it cannot also be a column or a label named 0.
    if not hasattr(part, "columns") or any(
        isinstance(name, int | np.integer) for name in part.columns
    ):
        return Subset(without_frame(dataset), rows)
    return _loadable(part)


def without_frame(samples: Any) -> Any:
    """A data frame's rows as an array; anything else as it is."""
    if not hasattr(samples, "to_numpy"):
        return samples
    if (array := samples.to_numpy()).dtype != object:
        return array
    try:  # flags beside numbers, or nullable columns
        return samples.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"samples must hold numbers; drop or encode other columns: {error}"
        ) from None


def _loadable(frame: Any) -> Any:
    kind = next(kind for kind in reversed(type(frame).__mro__) if kind.__name__ == "DataFrame")
    return _with_rows(kind)(frame)


@cache
def _with_rows(kind: Any) -> Any:
    class Picks(kind):
        """A frame of numbers whose rows a DataLoader can take by position."""

        def __getitem__(self, key: Any) -> Any:
            if isinstance(key, int | np.integer) and key not in list(self.columns):
                return self.__getitems__([int(key)])[0]
            return super().__getitem__(key)

        def __getitems__(self, rows: list[int]) -> list[np.ndarray]:
            part = self.iloc[rows] if hasattr(self, "iloc") else super().__getitem__(rows)
            return list(np.array(without_frame(part)))

        def __reduce_ex__(self, _: Any) -> Any:
            return _loadable, (kind(self),)

    return Picks
