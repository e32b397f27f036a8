"""Gradient checkpointing that records no graph on the way forward.

torch's own checkpoint frees the tensors but keeps every small graph node. Over hundreds of layers
those nodes pin the freed blocks in the C heap, and a CPU process grows to several times what it
holds. Its reentrant variant avoids that, but does not work with `torch.autograd.grad`.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils._pytree import tree_flatten, tree_unflatten

from torch_rcs._devices.precision import without_autocast


@torch.compiler.disable
def recomputed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)`, and run it again for the backward pass.

    Arguments and result may nest tensors in tuples, lists and dicts. The function must be
    deterministic, and get every tensor that needs a gradient through its arguments.
    """
    inputs, with_inputs = _take_tensors(arguments)
    with_outputs: Any = None

    def flat(*tensors: Tensor) -> tuple[Tensor, ...]:
        nonlocal with_outputs
        outputs, with_outputs = _take_tensors(function(*with_inputs(tensors)))
        return tuple(outputs)

    outputs = _Recompute.apply(flat, *inputs)
    return with_outputs(outputs)


def _take_tensors(tree: Any) -> tuple[list[Tensor], Callable[..., Any]]:
    """The distinct tensors in `tree`, and a function that rebuilds it around others."""
    leaves, shape = tree_flatten(tree)
    tensors = {id(leaf): leaf for leaf in leaves if isinstance(leaf, Tensor)}
    position = {key: i for i, key in enumerate(tensors)}
    slots = [(position[id(x)], None) if isinstance(x, Tensor) else (None, x) for x in leaves]

    def rebuild(others: tuple[Tensor, ...]) -> Any:
        return tree_unflatten([x if i is None else others[i] for i, x in slots], shape)

    return list(tensors.values()), rebuild


class _Recompute(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Any], *inputs: Tensor) -> Any:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return function(*inputs)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor | None) -> Any:
        needed = ctx.needs_input_grad[1:]
        inputs = [
            x.detach().requires_grad_(n) for x, n in zip(ctx.saved_tensors, needed, strict=True)
        ]
        with torch.enable_grad(), without_autocast(inputs[0].device):
            outputs = ctx.function(*inputs)
        live = [
            (output, gradient)
            for output, gradient in zip(outputs, gradients, strict=True)
            if gradient is not None and output.requires_grad
        ]
        if not live:
            return None, *(None for _ in inputs)
        ends, seeds = zip(*live, strict=True)
        wanted = [x for x in inputs if x.requires_grad]
        found = iter(torch.autograd.grad(ends, wanted, seeds, allow_unused=True))
        return None, *(next(found) if n else None for n in needed)
