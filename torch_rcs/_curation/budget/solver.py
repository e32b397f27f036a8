"""Let a user's solver, such as `UnrolledADMM`, choose the picks of a cell."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcs._curation.budget.cells import Cell, Kernel
from torch_rcs._curation.budget.trust import Candidates, Vectors
from torch_rcs._curation.rng import Rng
from torch_rcs._devices import portable
from torch_rcs._messages.checks import index_tensor

_TRUSTED = 0.5  # of a cell's mean trust: a solver without prices sees no sample below this
_COORDINATES = 256  # that stand for the kernel: more are truer, and cost in proportion
_RESOLVED = 1e-6  # of the largest eigenvalue: float32 knows nothing of a smaller one


def restrict_trust(
    solver: Callable[..., Any],
    vectors: Vectors,
    kernel: Kernel,
    pool: Candidates,
    cells: list[Cell],
    rng: Rng,
) -> Candidates:
    """Trust the solver's picks alone, so that the greedy search has only to put them in order.

    A solver that takes prices gets the problem of that search: the samples in its kernel's space,
    their trust and their weights. Any other gets the trusted samples as they are.
    """
    names, function = set[str](), solver.forward if isinstance(solver, nn.Module) else solver
    with suppress(ValueError):  # compiled code states no parameters
        names = set(inspect.signature(function).parameters)
    # Principal coordinates put most of a sample in a few entries, which would pass for spikes.
    width = vectors(pool.strata.new_zeros(1)).shape[1]
    rotation = portable.qr(rng.normal(width, width))[0]
    picked = torch.zeros_like(pool.trust)
    for cell in cells:
        trust, order = pool.trust[cell.rows].sort(descending=True, stable=True)
        k = min(cell.steps, int((trust > 0).sum()))
        least = 0 if "prices" in names else _TRUSTED * trust.mean()
        rows = cell.rows[order[: max(k, int((trust > least).sum()))]].sort().values
        if k < len(rows) and "prices" in names:
            D, terms = _priced(kernel, pool, cell._replace(rows=rows), rng)
            rows = rows[_ask(solver, D, k, {name: terms[name] for name in terms.keys() & names})]
        elif k < len(rows):
            rows = rows[_ask(solver, (vectors(rows) @ rotation).T, k, {})]
        picked.index_fill_(0, rows, 1)
    return pool._replace(trust=picked)


def _priced(
    kernel: Kernel, pool: Candidates, cell: Cell, rng: Rng
) -> tuple[Tensor, dict[str, Tensor]]:
    """Columns whose inner products are the cell's kernel, by Nystrom's method, and their terms."""
    rows = cell.rows
    (K,), (ridge,) = kernel.matrices(pool.features[rows][None], cell.spacing[None])
    probes = rng.normal(_COORDINATES, len(rows))
    sketch = probes @ K
    values, axes = portable.eigh(sketch @ probes.T)
    roots = values.clamp(min=_RESOLVED * values[-1]).rsqrt() * (values > _RESOLVED * values[-1])
    # In the search, damage adds to the ridge, and so divides the gain of all but the first picks.
    prices = (1 + pool.damage[rows] / ridge) / pool.trust[rows]
    weights = pool.weights[rows].clamp(min=torch.finfo(K.dtype).eps)  # 0 would be padding
    return (axes * roots) @ axes.T @ sketch, {"prices": prices / prices.min(), "weights": weights}


def _ask(solver: Callable[..., Any], D: Tensor, k: int, terms: dict[str, Tensor]) -> Tensor:
    answer = solver(D, k=k, **terms)
    places = index_tensor("the solver's columns", getattr(answer, "columns", answer), D.shape[1])
    if len(places) != k:
        raise ValueError(
            f"solver(D, k={k}) must return {k} distinct column indices, or an object that has "
            f"them as .columns; got {len(places)}"
        )
    return places.to(D.device)
