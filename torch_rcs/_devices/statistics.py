"""Robust statistics of rows and columns, at any size and on any device."""

import torch
from torch import Tensor


def quantiles(values: Tensor, *shares: float) -> tuple[Tensor, ...]:
    """For each share, the value of nearest rank along dimension 0; NaN if there is none."""
    ordered = values.sort(0).values  # NaN sorts last
    last = ((values == values).sum(0, keepdim=True) - 1).clamp_(min=0).float()
    return ordered.gather(0, torch.cat([share * last for share in shares]).round_().long()).unbind()


def lower_median(values: Tensor) -> Tensor:
    """(n, 1) for each row. A GPU's own `nanmedian` is not deterministic, and it sorts quickly."""
    if values.device.type == "cpu":
        return values.nanmedian(1, keepdim=True).values
    last = ((values == values).sum(1, keepdim=True) - 1).clamp_(min=0)
    return values.sort(1).values.gather(1, last // 2)


def clipped_sum(
    magnitudes: Tensor, bound: Tensor, out: Tensor | None = None, weights: Tensor | None = None
) -> Tensor:
    """(..., n, 1) each row's `magnitudes`, added up with none above `bound`. `out` is scratch."""
    clipped = torch.minimum(magnitudes, bound, out=out)
    return (clipped if weights is None else clipped.mul_(weights)).sum(-1, keepdim=True)


def clipped_mean(
    magnitudes: Tensor, mean: Tensor, counts: Tensor, clip: float, steps: int, **more: Tensor
) -> Tensor:
    """Improve the `mean` of rows of `counts` entries, each of which counts up to `clip` means."""
    for _ in range(steps):
        mean = clipped_sum(magnitudes, clip * mean, **more).div_(counts)
    return mean
