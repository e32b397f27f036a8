"""`Unrolled`, and its fields from the variables of a layer."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torch_rcs._admm.batch import Batch
from torch_rcs._admm.prox import masked, or_one, safe_norm, take
from torch_rcs._admm.pruning import ActiveAtoms, PickProblem, unexplained
from torch_rcs._admm.readout import Bounds, Explained
from torch_rcs._admm.step import Settings, State


@dataclass(frozen=True, eq=False, repr=False)
class Unrolled:
    """The iterate after some layers. Rows follow the order of `atoms`, or of D's columns.

    Attributes:
        coefficients: (..., m, N2): D is approximately `D[..., atoms] @ coefficients`.
        row_norms: (..., m) the l2 norms of their rows, exactly 0 for an atom that is not selected.
        scores: (..., m) `row_norms`, continued below 0 by how far an atom is from being selected;
            -inf for padding and for a masked atom.
        objective: (...,) the objective of the stated program, whatever the layers have learned.
        gamma: (...,) the absolute gamma of that program, before prices.
        state: the named tuple (B, Q, Y1, Y2), from which another call can start.
        settings: the named tuple (gamma, mu_rows, mu_residual, lam, relax_rows, relax_residual)
            that the last layer used, each (..., 1, 1), or (..., rows, 1) where it adapts.
        history: one `Unrolled` per layer if that was asked for, else empty.
        columns: (..., k) distinct columns of D, best first; None without `k`.
        mask: (..., N2) 1 at those and 0 elsewhere, with a smooth gradient; None without `k`.

    `gap`, `dual`, `sparse` and `outlier_part` are computed each time that they are read.

    With `k`, the layers work on standardised columns, which `gamma`, `state` and `settings` refer
    to, and so do `gap` and `dual`, for the atoms still held. The rows of dropped atoms are zero,
    the k highest `scores` are those of `columns`, and `objective` is the share of the other
    columns' energy that the picks leave unexplained.
    """

    coefficients: Tensor
    row_norms: Tensor
    scores: Tensor
    objective: Tensor
    gamma: Tensor
    state: State
    settings: Settings
    history: tuple["Unrolled", ...] = ()
    columns: Tensor | None = None
    mask: Tensor | None = None
    _bounds: Any = field(default=None, kw_only=True)
    _explained: Any = field(default=None, kw_only=True)

    @property
    def gap(self) -> Tensor:
        """(...,) an upper bound on (objective - optimum) / optimum; infinite if there is none."""
        return self._bounds.gap()

    @property
    def dual(self) -> Tensor:
        """(..., N1, N2) a feasible point Y of the dual program: no objective is below `<Y, D>`."""
        return self._bounds.dual()

    @property
    def sparse(self) -> Tensor:
        """(..., N1, N2) the part of the residual that the l1 norm pays for; 0 where missing."""
        return self._explained.parts(self.coefficients)[0]

    @property
    def outlier_part(self) -> Tensor:
        """(..., N1, N2) the rest of the residual, the paper's -E; all 0 without `lam`."""
        return self._explained.parts(self.coefficients)[1]

    def __repr__(self) -> str:
        shape = tuple(self.coefficients.shape)
        picks = "" if self.columns is None else f"{self.columns.shape[-1]} columns, "
        return (
            f"Unrolled({picks}coefficients of shape {shape}, objective={self.objective.detach()!r})"
        )


def _present(fields: dict[str, Any]) -> dict[str, Any]:
    """`vmap` refuses a leaf that is None."""
    return {name: value for name, value in fields.items() if value is not None}


def _flatten(out: Unrolled) -> tuple[list[Any], list[str]]:
    fields = _present(vars(out))
    fields |= {name: _present(fields[name]._asdict()) for name in _TUPLES if name in fields}
    return list(fields.values()), list(fields)


def _flatten_with_keys(out: Unrolled) -> tuple[list[Any], list[str]]:
    values, names = _flatten(out)
    return list(zip(map(pytree.GetAttrKey, names), values, strict=True)), names


def _unflatten(values: Iterable[Any], names: list[str]) -> Unrolled:
    fields = dict(zip(names, values, strict=True))
    for name, kind in _TUPLES.items():
        if name in fields:
            fields[name] = kind._make(map(fields[name].get, kind._fields))
    return Unrolled(**fields)


# DDP, `torch.export` and `vmap` look for tensors in a result only if it is a pytree.
_TUPLES: dict[str, Any] = {
    "state": State,
    "settings": Settings,
    "_bounds": Bounds,
    "_explained": Explained,
}
pytree.register_pytree_node(
    Unrolled,
    _flatten,
    _unflatten,
    serialized_type_name="torch_rcs.Unrolled",
    flatten_with_keys_fn=_flatten_with_keys,
)


def report(batch: Batch, state: State, settings: Settings) -> dict[str, Any]:
    """The fields of `Unrolled`, without a budget."""
    norms = safe_norm(state.B, -1)
    shortfall = (safe_norm(state.Y1, -1) - settings.gamma) / settings.mu_rows
    if batch.live is not None:
        shortfall = shortfall.masked_fill(~batch.live, -torch.inf)
    return _common(batch, state, settings) | {
        "coefficients": state.B,
        "row_norms": norms[..., 0],
        "scores": torch.where(norms > 0, norms, shortfall.clamp(max=0))[..., 0],
        "objective": batch.bounds(state).objective() * (batch.scale * batch.worth)[..., 0, 0],
    }


def report_picks(
    batch: Batch, state: State, settings: Settings, budget: PickProblem, active: ActiveAtoms
) -> dict[str, Any]:
    """The fields of `Unrolled`, from the rows of the atoms that `active` holds."""
    k, atoms, sizes = budget.k, budget.atoms, budget.sizes
    held, m = active.places.shape[-1], atoms.shape[-1]

    def in_place(rows: Tensor) -> Tensor:
        blank = rows.new_zeros(*rows.shape[:-2], m, rows.shape[-1])
        return blank.scatter(-2, active.places[..., None].expand_as(rows), rows)

    state = state._replace(B=in_place(state.B), Y1=in_place(state.Y1))
    coefficients = state.B * sizes / or_one(take(sizes, atoms, -1)).mT
    ranks = torch.arange(held, 0, -1, device=atoms.device).to(sizes).expand_as(active.places)
    columns, odds = active.columns[..., :k], active.odds
    blank = torch.zeros_like(sizes[..., 0, :])
    ones, scores = torch.ones_like(ranks[..., :k]), ranks / held
    if active.live is not None:  # where there are too few atoms, the first pick repeats
        live, dead = active.live[..., 0], (~active.live).sum(-2)
        scores = (ranks - dead) * live / (held - dead).clamp(min=1)
        columns, ones = columns.where(live[..., :k], columns[..., :1]), ones * live[..., :1]
        odds = masked(odds, active.live[..., : odds.shape[-2], :])
    chances = odds.sum(-2)
    return _common(batch, state, settings) | {
        "coefficients": coefficients,
        "row_norms": safe_norm(coefficients, -1)[..., 0],
        "scores": in_place(scores[..., None])[..., 0],
        "objective": unexplained(budget, active),
        "columns": columns,
        "mask": blank.scatter(-1, columns, ones).scatter_add(-1, atoms, chances - chances.detach()),
    }


def _common(batch: Batch, state: State, settings: Settings) -> dict[str, Any]:
    state, settings = batch.unscaled(state, settings)
    gamma = batch.gamma * batch.scale * batch.worth
    return {"gamma": gamma[..., 0, 0], "state": state, "settings": settings}
