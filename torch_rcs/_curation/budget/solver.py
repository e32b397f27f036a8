"""Let a user's solver, such as `UnrolledADMM`, choose the picks of a cell."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_rcs._curation.budget.cells import Cell
from torch_rcs._curation.budget.trust import Candidates, Vectors
from torch_rcs._curation.rng import Rng
from torch_rcs._devices import portable
from torch_rcs._messages.checks import index_tensor

_TRUSTED = 0.5  # of a cell's mean trust: a solver cannot weigh trust, so it sees none below this


def _picks(solver: Callable[..., Any], vectors: Vectors, pool: Candidates, cell: Cell) -> Tensor:
    """The rows of the pool that `solver` picks among the cell's trusted `vectors`."""
    trust, order = pool.trust[cell.rows].sort(descending=True, stable=True)
    k = min(cell.steps, int((trust > 0).sum()))
    offered = max(k, int((trust > _TRUSTED * trust.mean()).sum()))
    rows = cell.rows[order[:offered]].sort().values
    if k == offered:
        return rows
    answer = solver(vectors(rows).T, k=k)
    columns = getattr(answer, "columns", answer)
    places = index_tensor("the solver's columns", columns, offered)
    if len(places) != k:
        raise ValueError(
            f"solver(D, k={k}) must return {k} distinct column indices, or an object that has "
            f"them as .columns; got {len(places)}"
        )
    return rows[places.to(rows.device)]


def restrict_trust(
    solver: Callable[..., Any], vectors: Vectors, pool: Candidates, cells: list[Cell], rng: Rng
) -> Candidates:
    """Trust the solver's picks alone, so that the greedy search has only to put them in order."""
    # Principal coordinates put most of a sample in a few entries, which would pass for spikes.
    width = vectors(pool.strata.new_zeros(1)).shape[1]
    rotation = portable.qr(rng.normal(width, width))[0]
    trust = torch.zeros_like(pool.trust)
    for cell in cells:
        trust.index_fill_(0, _picks(solver, lambda rows: vectors(rows) @ rotation, pool, cell), 1)
    return pool._replace(trust=trust)
