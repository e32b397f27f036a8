"""Who reads a sampler?

torch tells a sampler nothing of its loader, yet matching losses to samples depends on how that one
batches them. So a pass looks at its callers once, when its first index is asked for.
"""

import sys
import threading
import weakref
from dataclasses import dataclass
from itertools import islice
from traceback import walk_stack
from typing import Any

_DEPTH = 8  # callers between a loader and its sampler, at most
_LOADERS = ("torch.utils.data.dataloader", "torchdata.stateful_dataloader.stateful_dataloader")
_BATCHERS = ("torch.utils.data.sampler", "torchdata.stateful_dataloader.sampler")
_SPLITTERS = ("lightning.fabric.utilities.distributed", "lightning_fabric.utilities.distributed")


@dataclass(frozen=True)
class Consumer:
    """What could be learned of the reader. The defaults describe a loop over the sampler itself."""

    is_loader: bool = False  # a DataLoader, with nothing but torch's batch sampler in between
    splits: bool = False  # Lightning's wrapper, which gives each rank a part
    reorders: str | None = None  # the name of what may change the order of the indices
    batch_size: int | None = None
    drop_last: bool = False
    thread: int | None = None
    _loader: "weakref.ref[Any] | None" = None

    def delivered(self) -> int | None:
        """Samples that have left the loader, whose workers run ahead; None if it does not say."""
        batches = getattr(self._loader and self._loader(), "_num_yielded", None)
        return None if batches is None or self.batch_size is None else batches * self.batch_size

    def usable(self, length: int) -> int:
        """How many of `length` samples reach a batch."""
        return length - (length % self.batch_size if self.batch_size and self.drop_last else 0)

    def place_of(self, batch: int, length: int) -> int:
        """Where a batch of the epoch starts, or 0 if unknown. A short loader may be cycled."""
        size = self.batch_size or int(self.is_loader)
        return size and batch % max(1, -(-self.usable(length) // size)) * size

    def __reduce__(self) -> Any:
        return Consumer, ()  # a copy of a sampler is not being read


def find_consumer() -> Consumer:
    """Describe the caller of the function that calls this."""
    thread, batcher, stranger = threading.get_ident(), None, None
    for frame, _ in islice(walk_stack(sys._getframe(2)), _DEPTH):
        module = frame.f_globals.get("__name__")
        if module in _SPLITTERS:
            return Consumer(splits=True)
        if module in _BATCHERS:
            batcher = batcher or frame.f_locals.get("self")
        elif module not in _LOADERS:
            stranger = stranger or frame.f_code.co_qualname.removesuffix(".__iter__")
        elif stranger is not None:
            return Consumer(reorders=stranger)
        else:
            loader = frame.f_locals.get("self")
            return Consumer(
                is_loader=True,
                reorders=None if getattr(loader, "_in_order", True) else "in_order=False",
                batch_size=getattr(batcher, "batch_size", None),
                drop_last=getattr(batcher, "drop_last", False),
                thread=thread,
                # torchdata's count includes the batches from before a checkpoint.
                _loader=weakref.ref(loader) if module == _LOADERS[0] else None,
            )
    return Consumer(thread=thread)
