"""Do the ranks share a fixed subset as they should?

They should hold one subset and each train on a part of it. Only some ranks may be using a sampler,
so none can wait for another. Each leaves a digest of its subset in the process group's store, and
reads its neighbour's if that is there.
"""

import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import torch.distributed as dist

from torch_rcs.lightning._internals import Consumer, default_store

SAME_BATCHES = (
    "the ranks train on the same batches, as nothing splits the sampler's subset between them. "
    "Let Lightning do so (use_distributed_sampler=True), or pass redraw=True, which splits itself"
)
_OTHER_SUBSETS = (
    "the ranks have selected different subsets, and each trains on a part of its own. Add "
    "SelectExemplars to the Trainer's callbacks, or give every rank the same seed and features"
)
_PASSES = 2**10  # that are compared, which bounds what the store holds


class Agreement:
    """Compares each pass of one sampler with the same pass on the next rank, until one is amiss."""

    _started = 0  # samplers of this process; ranks that run one program start theirs in one order

    def __init__(self) -> None:
        self.is_settled = False
        self._name: int | None = None
        self._digests: list[str] = []

    def check(self, indices: np.ndarray, seed: int, consumer: Consumer) -> None:
        """Warn if this pass or the one before it shows a fault."""
        is_shared = dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
        if self.is_settled or not is_shared or not (consumer.splits or consumer.is_loader):
            return
        if self._name is None:
            self._name, Agreement._started = Agreement._started, Agreement._started + 1
        self._digests.append(f"{zlib.crc32(indices.tobytes())} {seed}")
        with suppress(dist.DistError):  # the store ends with rank 0, which may have finished
            if any(are_equal != consumer.splits for are_equal in self._compare()):
                self.is_settled = True
                warnings.warn(_OTHER_SUBSETS if consumer.splits else SAME_BATCHES, stacklevel=1)
        self.is_settled |= len(self._digests) >= _PASSES

    def _compare(self) -> Iterator[bool]:
        """Whether the neighbour's subset equals ours, in those of the last two passes it began."""
        store, rank = default_store(), dist.get_rank()
        now, neighbour = len(self._digests) - 1, (rank + 1) % dist.get_world_size()
        store.set(f"torch_rcs/{self._name}/{now}/{rank}", self._digests[now])
        for turn in range(max(0, now - 1), now + 1):
            if store.check([key := f"torch_rcs/{self._name}/{turn}/{neighbour}"]):
                yield store.get(key).decode() == self._digests[turn]
