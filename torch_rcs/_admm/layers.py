"""The loop over the layers of `UnrolledADMM`: schedule, step, prune, report."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rcs._admm.batch import Batch
from torch_rcs._admm.prox import masked, take
from torch_rcs._admm.pruning import ActiveAtoms, PickProblem, prune
from torch_rcs._admm.report import report, report_picks
from torch_rcs._admm.schedule import Memory
from torch_rcs._admm.step import Settings, State, step


class Plan(NamedTuple):
    """What stays fixed over the layers."""

    depth: int
    batch: Batch
    bases: tuple[Settings, ...]  # for each layer, or one for all
    gain: Tensor | None  # of the least-squares update, if all layers share it
    budget: PickProblem | None
    history: bool


class Carry(NamedTuple):
    """What one layer hands to the next."""

    state: State
    memory: Memory | None
    active: ActiveAtoms | None


def run_layers(
    layers: range,
    plan: Plan,
    carry: Carry,
    schedule: Callable[..., Any] | None,
    prox: Callable[..., Any] | None,
) -> tuple[Carry, list[dict[str, Any]]]:
    """Run some of the layers, and report on those that are asked for."""
    (state, memory, active), reports = carry, []
    rounds = max(1, plan.depth - 1)  # so that the last layer fits the picks alone
    batch = plan.batch if active is None else _restricted(plan.batch, active)
    for layer in layers:
        start, settings = state, plan.bases[layer % len(plan.bases)]
        if schedule is not None:
            start, settings, memory = schedule(layer, batch, settings, state, memory)
        priced = settings._replace(gamma=masked(settings.gamma, batch.prices))  # type: ignore
        shrink = None if prox is None else _guarded(prox, batch, layer)
        state = step(batch.problem, start, priced, plan.gain, shrink)
        if plan.budget is not None and active is not None and layer < rounds:
            markups = (settings.gamma / batch.gamma)[..., 0]
            active, kept = prune(active, plan.budget, state.B, markups, layer + 1, rounds)
            state = _rows_of(state, kept, active.live)
            memory = memory and _remembered(memory, kept, active.live)
            batch = _restricted(plan.batch, active)
        if plan.history or layer == plan.depth - 1:
            if plan.budget is None or active is None:
                fields = report(batch, state, priced)
            else:
                fields = report_picks(plan.batch, state, priced, plan.budget, active)
            reports.append(fields | {"_bounds": batch.bounds(state)})
    return Carry(state, memory, active), reports


def _guarded(
    prox: Callable[..., Any], batch: Batch, layer: int
) -> Callable[[Tensor, Tensor], Tensor]:
    """The user's operator for one layer; whatever it returns, padding stays zero."""

    def shrink(target: Tensor, threshold: Tensor) -> Tensor:
        B = prox(target, threshold, layer)
        if not isinstance(B, Tensor) or B.shape != target.shape:
            got = tuple(B.shape) if isinstance(B, Tensor) else type(B).__name__
            raise ValueError(
                f"prox must return a tensor of its target's shape, {tuple(target.shape)}; got {got}"
            )
        return masked(masked(B.to(target), batch.live), batch.real)

    return shrink


def _restricted(batch: Batch, active: ActiveAtoms) -> Batch:
    """The same programs on the atoms that are left."""
    D, allowed, live = batch.problem.D, batch.problem.allowed, active.live
    if allowed is not None:
        allowed = active.columns[..., None] != torch.arange(D.shape[-1], device=D.device)
    X = masked(take(D, active.columns, -1), None if live is None else live.mT)
    prices = None if batch.prices is None else take(batch.prices, active.places, -2)
    problem = batch.problem._replace(X=X, allowed=allowed)
    return batch._replace(problem=problem, live=live, prices=prices)


def _rows_of(state: State, kept: Tensor, live: Tensor | None) -> State:
    B, Y1 = (masked(take(part, kept, -2), live) for part in (state.B, state.Y1))
    return state._replace(B=B, Y1=Y1)


def _remembered(memory: Memory, kept: Tensor, live: Tensor | None) -> Memory:
    hidden = {side: take(x, kept, -2) if side == "rows" else x for side, x in memory.hidden.items()}
    return Memory(_rows_of(memory.state, kept, live), hidden)
