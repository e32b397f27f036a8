"""The reduced precision that an encoder computes in, where a device has instructions for it."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcs._input.content.encoders.recipe import DEFAULTS, Recipe

# The largest levels of weights and of inputs, and the level of an input of zero. AVX2 adds two
# products in 16 bits, which larger weights would overflow.
_WEIGHT, _INPUT, _ZERO = 63, 127, 128


def precision_for(recipe: Recipe, device: torch.device) -> str:
    """One of "float32", "bfloat16", "int8" and "half", which is autocast on a GPU.

    A CPU shortens only the default models, whose picks were measured that way.
    """
    if recipe.runner in ("packaged", "patch-mean") or recipe.held is not None:
        return "float32"
    if device.type == "cuda":
        return "half"
    if device.type == "cpu" and recipe.name in DEFAULTS and torch.backends.mkldnn.is_available():
        if getattr(torch.cpu, "_is_avx512_bf16_supported", bool)():
            return "bfloat16"
        if multiplies_int8():
            return "int8"
    return "float32"


@cache
def multiplies_int8() -> bool:
    """Whether this is an x86 processor from AVX2 on, and this torch gets a product right on it."""
    if not torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        return False
    try:
        ones = torch.ones(32, 64, dtype=torch.float32, device="cpu")
        return torch.allclose(_Int8Linear(ones, None)(ones), ones @ ones.T)
    except (AttributeError, RuntimeError):  # torch does not promise these operators
        return False


def convert(model: nn.Module, precision: str) -> None:
    """Bring a model to `precision`, in place."""
    model.to(torch.bfloat16 if precision == "bfloat16" else torch.float32)
    if precision == "int8":
        for module in list(model.modules()):
            for name, child in module.named_children():
                if isinstance(child, nn.Linear):
                    setattr(module, name, _Int8Linear(child.weight, child.bias))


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

    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        super().__init__()
        scales = _peaks(weight).div_(_WEIGHT)
        packed = torch.ops.onednn.qlinear_prepack((weight / scales).round_().to(torch.int8), None)
        self.levels = packed, scales[:, 0], torch.zeros_like(scales[:, 0], dtype=torch.int64)
        self.bias = torch.zeros_like(scales[:, 0]) if bias is None else bias

    def forward(self, x: Tensor) -> Tensor:
        rows = x.flatten(0, -2)
        scales = _peaks(rows).div_(_INPUT)
        # The conversion rounds down, and by way of int16 it is vectorised.
        levels = torch.addcmul(rows.new_tensor(_ZERO + 0.5), rows, 1 / scales).short().byte()
        y = torch.ops.onednn.qlinear_pointwise(
            levels, 1.0, _ZERO, *self.levels, None, 1.0, 0, torch.float32, "none", [], ""
        )
        return torch.addcmul(self.bias, y, scales, out=y).unflatten(0, x.shape[:-1])


def _peaks(rows: Tensor) -> Tensor:
    peaks = torch.maximum(rows.amax(1, keepdim=True), -rows.amin(1, keepdim=True))
    return peaks.clamp_(min=torch.finfo(rows.dtype).eps)
