"""Represent: choose a geometry once, repair each sample, and give it short coordinates.

The entry is `fit_encoder`. Later stages only see distances between those coordinates.
"""

from torch import Tensor

from torch_rcs._curation.pool import LARGE_SAMPLE, Rng
from torch_rcs._curation.represent.direction import Direction, fit_direction
from torch_rcs._curation.represent.position import Position, fit_position
from torch_rcs._input.geometry import choose_geometry

Encoder = Direction | Position


def fit_encoder(
    rows: Tensor,
    classes: Tensor,
    shape: tuple[int, ...],
    compare: str,
    rng: Rng,
    intact: bool = False,
) -> Encoder:
    """Fit to a sketch (n, d) of samples of the given `shape`.

    `intact` samples, such as a network's features, may lack entries but have no corrupted ones.
    """
    if rows.isnan().all():
        raise ValueError("samples hold no values: every entry is missing")
    if (choose_geometry(rows, shape) if compare == "auto" else compare) == "position":
        return fit_position(rows, rng, intact)
    drawn = rng.subset(len(rows), LARGE_SAMPLE)  # only the tails of a table's columns need more
    return fit_direction(rows[drawn], classes[drawn], rng, intact)
