"""The loop over the layers of `UnrolledADMM`: schedule, step, prune, report.

torch's own checkpoint frees the tensors but keeps every small graph node. Over hundreds of layers
those nodes pin the freed blocks in the C heap, and a CPU process grows to several times what it
holds. Its reentrant variant avoids that, but does not work with `torch.autograd.grad`.
"""

from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils._pytree import tree_flatten, tree_unflatten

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


@torch.compiler.disable
def recomputed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)`, and run it again for the backward pass.

    Arguments and result may nest tensors in tuples, lists and dicts. The function must be
    deterministic, and get every tensor that needs a gradient through its arguments.
    """
    (inputs, given), made = tree_flatten(arguments), []

    def flat(*leaves: Any) -> tuple[Any, ...]:
        outputs, shape = tree_flatten(function(*tree_unflatten(leaves, given)))
        made.append(shape)
        return tuple(outputs)

    return tree_unflatten(_Recompute.apply(flat, *inputs), made[0])


class _Recompute(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Any], *inputs: Any) -> Any:
        ctx.function, ctx.others = function, [None if torch.is_tensor(x) else x for x in inputs]
        ctx.save_for_backward(*(x if torch.is_tensor(x) else None for x in inputs))
        ctx.set_materialize_grads(False)
        return function(*inputs)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor | None) -> Any:
        needed = ctx.needs_input_grad[1:]
        saved = zip(ctx.saved_tensors, ctx.others, needed, strict=True)
        inputs = [other if x is None else x.detach().requires_grad_(n) for x, other, n in saved]
        with torch.enable_grad():
            pairs = zip(ctx.function(*inputs), gradients, strict=True)
        if not (live := [(y, pull) for y, pull in pairs if pull is not None and y.requires_grad]):
            return None, *(None for _ in inputs)
        (ends, seeds), wanted = zip(*live, strict=True), list(compress(inputs, needed))
        found = iter(torch.autograd.grad(ends, wanted, seeds, allow_unused=True))
        return None, *(next(found) if n else None for n in needed)
