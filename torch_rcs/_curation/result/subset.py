"""Some rows of a container, as one of its own kind where that can be done."""

from functools import cache
from typing import Any

import numpy as np
from torch.utils.data import Subset

from torch_rcs._input.containers.frames import is_frame


def subset_of(dataset: Any, rows: list[int]) -> Any:
    """A frame for a frame, and otherwise a `Subset`."""
    if not is_frame(dataset):
        return Subset(without_frame(dataset), rows)
    if hasattr(dataset, "features") and hasattr(dataset, "with_format"):  # Hugging Face
        return dataset.select(rows)
    if hasattr(dataset, "to_pylist"):  # Arrow
        return dataset.take(rows)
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
