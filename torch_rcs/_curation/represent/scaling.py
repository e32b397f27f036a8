"""The size of a sample, measured so that spikes do not set it."""

import torch
from torch import Tensor

from torch_rcs._devices.statistics import clipped_mean

_CLIP = 3.0  # entries count up to this many sizes: lower resists more spikes, higher is steadier
_STEPS = 3  # of clipping, after which only an astronomical spike still shows
_UNSETTLED = 0.25  # a size that one step took down to this share is still falling
_LARGEST = 1e3  # sizes; beyond it an entry is just "huge", and float32 sums stay accurate


def sample_sizes(rows: Tensor) -> Tensor:
    """The clipped mean magnitude of each row's non-zero entries, (n, 1); 1 for a row of zeros."""
    magnitudes = rows.abs()
    scratch = magnitudes.sign()
    count = scratch.sum(1, keepdim=True).clamp_(min=1)
    # The mean of fourth roots is a start that spikes of any height barely move.
    torch.rsqrt(magnitudes, out=scratch).rsqrt_()  # several times as fast as `sqrt`
    size = scratch.sum(1, keepdim=True).div_(count).square_().square_()
    before = clipped_mean(magnitudes, size, count, _CLIP, _STEPS - 1, out=scratch)
    size = clipped_mean(magnitudes, before, count, _CLIP, 1, out=scratch)
    # An astronomical spike, such as a fill value, takes more rounds to shed.
    falling = (size < _UNSETTLED * before)[:, 0].nonzero()[:, 0]
    while len(falling):
        before = size[falling]
        size[falling] = clipped_mean(magnitudes[falling], before, count[falling], _CLIP, 1)
        falling = falling[(size[falling] < _UNSETTLED * before)[:, 0]]
    return size.masked_fill_(size == 0, 1)


def scale_samples(rows: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return the rows at size 1 in float32, their sizes, and where they are observed (1 or 0).

    Missing entries become zero. The mask is None if there are none.
    """
    observed = None
    if rows.sum().isnan():
        observed, rows = (rows == rows).float(), rows.nan_to_num()
    sizes = sample_sizes(rows)
    return (rows / sizes).clamp_(-_LARGEST, _LARGEST).float(), sizes, observed
