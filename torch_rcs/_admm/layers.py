"""The loop over the layers of `UnrolledADMM`: schedule, step, prune, report."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rcs._admm.batch import Batch
from torch_rcs._admm.prox import take
from torch_rcs._admm.pruning import Budget, Contest, prune, quota
from torch_rcs._admm.report import report, report_picks
from torch_rcs._admm.schedule import Memory
from torch_rcs._admm.step import Problem, Settings, State, step


class Plan(NamedTuple):
    """What stays fixed over the layers."""

    depth: int
    batch: Batch
    base: Settings
    gain: Tensor | None  # of the least-squares update, if all layers share it
    budget: Budget | None
    history: bool


class Carry(NamedTuple):
    """What one layer hands to the next."""

    state: State
    memory: Memory | None
    contest: Contest | None


def run_layers(
    layers: range, plan: Plan, carry: Carry, schedule: Callable[..., Any] | None
) -> tuple[Carry, list[dict[str, Any]]]:
    """Run some of the layers, and report on those that are asked for."""
    (state, memory, contest), reports = carry, []
    rounds = max(1, plan.depth - 1)  # so that the last layer fits the picks alone
    for layer in layers:
        batch = plan.batch if contest is None else _restricted(plan.batch, contest)
        start, settings = state, plan.base
        if schedule is not None:
            start, settings, memory = schedule(layer, batch, plan.base, state, memory)
        state = step(batch.problem, start, settings, plan.gain)
        if plan.budget is not None and contest is not None and layer < rounds:
            counts = quota(layer + 1, rounds, plan.budget.atoms.shape[-1], plan.budget.k)
            prices = (settings.gamma / batch.gamma)[..., 0]
            contest, kept = prune(contest, plan.budget, state.B, prices, *counts)
            state, memory = _rows_of(state, kept), memory and _remembered(memory, kept)
        if plan.history or layer == plan.depth - 1:
            reports.append(
                report(batch, state, settings)
                if plan.budget is None or contest is None
                else report_picks(plan.batch, state, settings, plan.budget, contest)
            )
    return Carry(state, memory, contest), reports


def _restricted(batch: Batch, contest: Contest) -> Batch:
    """The same programs on the atoms that are left."""
    D, _, observed, allowed = batch.problem
    if allowed is not None:
        allowed = contest.columns[..., None] != torch.arange(D.shape[-1], device=D.device)
    X = take(D, contest.columns, -1)
    return batch._replace(problem=Problem(D, X, observed, allowed))


def _rows_of(state: State, kept: Tensor) -> State:
    return state._replace(B=take(state.B, kept, -2), Y1=take(state.Y1, kept, -2))


def _remembered(memory: Memory, kept: Tensor) -> Memory:
    hidden = {side: take(x, kept, -2) if side == "rows" else x for side, x in memory.hidden.items()}
    return Memory(_rows_of(memory.state, kept), hidden)
