"""Quantiles that leave out NaN, at any size and on any device."""

from torch import Tensor

QUARTILE_IN_SIGMAS = 0.6745  # from the median of a normal distribution to its upper quartile


def quantiles(values: Tensor, *shares: float) -> tuple[Tensor, ...]:
    """For each share, the value of nearest rank along dimension 0; NaN if there is none."""
    ordered = values.sort(0).values  # NaN sorts last
    last = ((values == values).sum(0, keepdim=True) - 1).clamp_(min=0).float()
    return tuple(ordered.gather(0, (share * last).round().long())[0] for share in shares)
