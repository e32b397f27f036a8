"""Whether a table's columns share a unit and, if not, robust standardising."""

import numpy as np
import torch

from torch_rcs._curation.represent.geometry import choose_geometry
from torch_rcs._curation.rng import LARGE_SAMPLE
from torch_rcs._formats.input import Input, Options
from torch_rcs._messages.checks import real_tensor

_ROWS = 20_000  # enough for quartiles
_WIDE = 32  # columns; from here on, a table may be pixels or an embedding
_NARROW_RATIO = 3.0  # between the largest and smallest column of a narrow table in one unit
_WIDE_RATIO = 8.0  # the same between the deciles of a wide one: it may have dim border pixels
_PEAK_RATIO = 50.0  # over the median column; embeddings have a few strong dimensions


def standardise_array(source: Input, options: Options) -> Input:
    """An array is left alone unless the user asks."""
    if options.standardise:
        if len(shape := source.samples.shape) != 2:
            raise ValueError(f"--standardise needs rows and columns, got shape {tuple(shape)}")
        source.samples = real_tensor("samples", source.samples).double().numpy().copy()
        source.columns = [str(column) for column in range(shape[1])]
        standardise(source, True)
    return source


def standardise(source: Input, wanted: bool | None, to_select: bool = False) -> None:
    """Standardise `source.samples` in place if `wanted`, or if None and the units differ.

    The decision rests on the numbers alone, so that a header cannot change the picks. Nor can the
    format: what `select` would compare by direction in a frame is left alone in a file.
    """
    rows = source.samples[:: -(-len(source.samples) // _ROWS)]
    centre, spread, size = np.array([_statistics(column) for column in rows.T]).T
    is_left = wanted is None and _share_a_unit(spread, size)
    if wanted is None and to_select and not is_left:
        sketch = torch.tensor(rows[:: -(-len(rows) // LARGE_SAMPLE)])
        is_left = choose_geometry(sketch, rows.shape[1:]) == "direction"
    if is_left:
        source.notes.append("Values left as they are: the columns share a scale.")
    elif wanted is False:
        source.notes.append("Values left as they are, as asked.")
    else:
        source.centre, source.scale = centre, np.where(spread > 0, spread, 1.0)
        source.samples -= source.centre
        source.samples /= source.scale
        reason = (
            ", as asked" if wanted else ", as their scales differ (--no-standardise keeps them)"
        )
        source.notes.append(f"Columns standardised by median and quartiles{reason}.")


def _statistics(column: np.ndarray) -> tuple[float, float, float]:
    """Centre, spread and magnitude, none of them moved by a few wild cells."""
    column = column[~np.isnan(column)].astype(np.float64)
    if not column.size:
        return 0.0, 0.0, 0.0
    low, centre, high = np.percentile(column, [25, 50, 75])
    spread = (high - low) / 1.349  # the standard deviation, if the column is normal
    away = np.abs(column - centre)
    if spread == 0 and away.any():  # mostly one value, as in a flag or a count
        spread = np.median(away[away > 0])
    return centre, spread, np.percentile(np.abs(column), 90) or spread


def _share_a_unit(spread: np.ndarray, size: np.ndarray) -> bool:
    spread, size = spread[spread > 0], size[spread > 0]
    if not size.size:
        return True
    if size.size < _WIDE:
        return all(each.max() <= _NARROW_RATIO * each.min() for each in (spread, size))
    low, middle, high = np.percentile(size, [25, 50, 90])
    return bool(high <= _WIDE_RATIO * low and size.max() <= _PEAK_RATIO * middle)
