"""Whether a table's columns share a unit and, if not, robust standardising."""

import numpy as np
import torch

from torch_rcs._input.formats.input import Input, Options, Schema
from torch_rcs._input.geometry import choose_geometry
from torch_rcs._messages.checks import real_tensor
from torch_rcs._messages.words import option

_ROWS, _SKETCH = 20_000, 2048  # enough for quartiles, and to choose a geometry
_WIDE = 32  # columns; from here on, a table may be pixels or an embedding
_NARROW_RATIO = 3.0  # between the largest and smallest column of a narrow table in one unit
_WIDE_RATIO = 8.0  # the same between the deciles of a wide one: it may have dim border pixels
_PEAK_RATIO = 50.0  # over the median column; embeddings have a few strong dimensions


def standardise_array(source: Input, options: Options) -> Input:
    """An array is left alone unless the user asks."""
    if not options.standardise:
        return source
    if len(shape := source.samples.shape) != 2:
        wanted = option("standardise", True)
        raise ValueError(f"{wanted} needs rows and columns, got shape {tuple(shape)}")
    samples = real_tensor("samples", source.samples).cpu().double().numpy().copy()
    schema = Schema(columns=[str(column) for column in range(shape[1])])
    return standardise(source.updated(samples=samples, schema=schema), True)


def standardise(source: Input, wanted: bool | None, to_select: bool = False) -> Input:
    """Standardise if `wanted`, or if None and the units differ. It overwrites the samples.

    The decision rests on the numbers alone, so that a header cannot change the picks. Nor can the
    format: what `select` would compare by direction in a frame is left alone in a file.
    """
    rows = source.samples[:: -(-len(source.samples) // _ROWS)]
    centre, spread, size = np.array([_statistics(column) for column in rows.T]).T
    is_left = wanted is None and _share_a_unit(spread, size)
    if wanted is None and to_select and not is_left:
        sketch = torch.tensor(rows[:: -(-len(rows) // _SKETCH)])
        is_left = choose_geometry(sketch, rows.shape[1:]) == "direction"
    if is_left or wanted is False:
        reason = ": the columns share a scale" if is_left else ", as asked"
        return source.updated(f"Values left as they are{reason}.")
    samples, scale = source.samples, np.where(spread > 0, spread, 1.0)
    samples -= centre
    samples /= scale
    reason = (
        "asked" if wanted else f"their scales differ ({option('standardise', False)} keeps them)"
    )
    note = f"Columns standardised by median and quartiles, as {reason}."
    return source.updated(note, schema=source.schema._replace(centre=centre, scale=scale))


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
