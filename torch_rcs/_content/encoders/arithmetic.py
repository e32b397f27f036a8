"""The short numbers that an encoder computes in, where a device has instructions for them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcs._content.encoders.recipe import DEFAULTS, Recipe


def precision_for(recipe: Recipe, device: torch.device) -> str:
    """One of "float32", "bfloat16", "int8" and "half", which is autocast on a GPU.

    A CPU shortens only the default models, whose picks were measured that way.
    """
    if recipe.runner in ("packaged", "patch-mean") or recipe.held is not None:
        return "float32"
    if device.type == "cuda":
        return "half"
    if device.type == "cpu" and recipe.name in DEFAULTS and torch.backends.mkldnn.is_available():
        if _cpu_has("avx512_bf16"):
            return "bfloat16"
        if _cpu_has("vnni") and torch.__version__ >= "2.6":
            return "int8"
    return "float32"


def _cpu_has(instructions: str) -> bool:
    return bool(getattr(torch.cpu, f"_is_{instructions}_supported", bool)())


def convert(model: nn.Module, precision: str) -> None:
    """Bring a model to `precision`, in place."""
    model.to(torch.bfloat16 if precision == "bfloat16" else torch.float32)
    if precision == "int8":
        for module in list(model.modules()):
            for name, child in module.named_children():
                if isinstance(child, nn.Linear):
                    setattr(module, name, _Int8Linear(child))


def run(
    features: Callable[[list[Any]], Tensor], items: list[Any], precision: str, device: torch.device
) -> Tensor:
    """`features(items)` as float32. A batch that overflows in half precision is run again."""
    if precision == "half":
        with torch.autocast(device.type, torch.float16):
            if (short := features(items)).isfinite().all():
                return short.float()
    return features(items).float()


class _Int8Linear(nn.Module):
    """Each token and each output has a scale of its own.

    One scale for a whole batch, as in torch's dynamic quantisation, is set by the few huge tokens
    of a transformer, and loses ten times as much.
    """

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        self.levels, scales = _levels(layer.weight)
        self.scales = scales[:, 0]
        self.bias = torch.zeros_like(self.scales) if layer.bias is None else layer.bias

    def forward(self, x: Tensor) -> Tensor:
        levels, scales = _levels(x.flatten(0, -2))
        y = torch._int_mm(levels, self.levels.T).float().mul_(scales)
        return torch.addcmul(self.bias, y, self.scales, out=y).unflatten(0, x.shape[:-1])


def _levels(rows: Tensor) -> tuple[Tensor, Tensor]:
    peaks = torch.maximum(rows.amax(1, keepdim=True), -rows.amin(1, keepdim=True))
    scales = peaks.clamp_(min=torch.finfo(rows.dtype).eps).div_(127)
    return (rows / scales).round_().to(torch.int8), scales
