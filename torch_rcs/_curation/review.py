"""What is known of samples from outside their numbers, and the set that they must not repeat."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rcs._curation.neighbours import take
from torch_rcs._curation.screen import Verdict
from torch_rcs._input.containers.streams import Opened

_SURE = 0.9  # the chance of a confirmed label; at 1, a large budget would pass over it as easy
_CONFIRMED = 0.5  # the scores of a confirmed sample, at most, as shares of their cuts


class Review(NamedTuple):
    """Lists of indices, which count through all ranks."""

    confirmed: Any = ()  # no outlier, and rightly labelled
    last: Any = ()  # picked last, and they need no explaining
    held_out: Any = ()  # the test set, if it is among the samples
    other: Opened | None = None  # or else its samples

    def masks(self, n: int, device: torch.device) -> "Review":
        """The same with a mask (n,) for each list."""
        blank = torch.zeros(n, dtype=torch.bool, device=device)
        lists = (torch.as_tensor(x, dtype=torch.int64, device="cpu").to(device) for x in self[:-1])
        return Review._make([*(blank.index_fill(0, x, True) for x in lists), self.other])


def confirm(verdict: Verdict, confirmed: Tensor) -> None:
    """Overwrite the doubts about the samples that a mask marks."""
    rows = confirmed.nonzero()[:, 0]
    own = take(verdict, rows)
    own.outlier.clamp_(max=_CONFIRMED)
    own.isolation.clamp_(max=_CONFIRMED)
    own.label.clamp_(max=0)
    own.chance.clamp_(min=_SURE)
    verdict.put(rows, own)
