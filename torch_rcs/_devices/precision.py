"""Which floating-point precision the work runs in."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor


def without_autocast(device: torch.device) -> torch.autocast:
    """Switch autocast off on `device`: the solvers need the precision that they ask for."""
    # Older versions of torch cannot compile the question, so the usual devices are spared it.
    has_it = device.type in ("cpu", "cuda") or torch.amp.is_autocast_available(device.type)
    return torch.autocast(device.type if has_it else "cpu", enabled=False)


class _Holders:
    """The precision of products is one setting for all threads: the last to leave restores it."""

    lock, count, undo = threading.Lock(), 0, ExitStack()


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast, and no TF32 or bfloat16 inside float32 products, until the block ends."""
    with _Holders.lock:
        if not _Holders.count:
            _switch_off_short_products(_Holders.undo)
        _Holders.count += 1
    try:
        with without_autocast(device):
            yield
    finally:
        with _Holders.lock:
            _Holders.count -= 1
            if not _Holders.count:
                _Holders.undo.close()


def _switch_off_short_products(undo: ExitStack) -> None:
    """From 2.9 torch has a setting for each backend beside the old one, and wants them to agree."""
    newer = getattr(torch.backends.mkldnn, "matmul", None)
    backends = [] if newer is None else [torch.backends.cuda.matmul, newer]
    for backend in backends:
        undo.callback(_restore, backend, backend.fp32_precision)
    with suppress(RuntimeError):  # the user has set only the new ones
        if (old := torch.get_float32_matmul_precision()) != "highest":
            undo.callback(torch.set_float32_matmul_precision, old)
            torch.set_float32_matmul_precision("highest")
    for backend in backends:
        backend.fp32_precision = "ieee"


def _restore(backend: Any, precision: str) -> None:
    backend.fp32_precision = "none"  # which inherits, as it may have done before
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision


def widest(device: torch.device) -> torch.dtype:
    """The most precise float on `device`, for small factorisations and long sums."""
    if device.type not in ("cpu", "cuda", "meta"):
        try:
            torch.empty(0, dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):  # Apple's MPS
            return torch.float32
    return torch.float64


def moved_to(values: Tensor, device: torch.device) -> Tensor:
    """`values` on `device`, in single precision if that is all it has."""
    return values.to(device, widest(device) if values.dtype == torch.float64 else values.dtype)
