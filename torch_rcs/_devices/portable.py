"""Computing alike on every device: the precision, and the operations that some device lacks.

A device without float64 is Apple's MPS, which also lacks most factorisations. Ours are small, so
they go to the CPU there, and gradients follow.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

_ACCELERATOR_BLOCK = 2**25  # entries: more need fewer launches, and more of its memory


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


def at_once(entries: int, device: torch.device, width: int = 1) -> int:
    """Rows of this `width` in the `entries` that fit a CPU's cache, or that keep a GPU busy."""
    return max(1, (entries if device.type == "cpu" else _ACCELERATOR_BLOCK) // width)


def _anywhere(function: Callable[..., Any]) -> Callable[..., Any]:
    def portable(first: Tensor, *rest: Tensor) -> Any:
        if widest(first.device) == torch.float64:
            return function(first, *rest)
        result = function(*(x.cpu().double() for x in (first, *rest)))
        if isinstance(result, Tensor):
            return result.to(first.dtype).to(first.device)
        return tuple(part.to(first.dtype).to(first.device) for part in result)

    return portable


qr = _anywhere(torch.linalg.qr)
triangle = _anywhere(lambda A: torch.linalg.qr(A, "r").R)
eigh = _anywhere(torch.linalg.eigh)
svd = _anywhere(lambda A: torch.linalg.svd(A, full_matrices=False))
svdvals = _anywhere(torch.linalg.svdvals)
normal_quantile = _anywhere(torch.special.ndtri)
# These take matrices that a ridge makes definite, so they need no synchronising check.
inverse = _anywhere(lambda A: torch.linalg.inv_ex(A).inverse)
solve = _anywhere(lambda A, B: torch.linalg.solve_ex(A, B).result)
solve_definite = _anywhere(lambda A, B: torch.cholesky_solve(B, torch.linalg.cholesky_ex(A).L))


@_anywhere
def inverse_root(A: Tensor) -> Tensor:
    """The inverse of the Cholesky factor."""
    identity = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)
    factor = torch.linalg.cholesky_ex(A).L
    inverted: Tensor = torch.linalg.solve_triangular(factor, identity, upper=False)
    return inverted


def running_sum(values: Tensor, dim: int) -> Tensor:
    """`cumsum` along a negative `dim`; older CUDA builds have no deterministic one for floats."""
    if values.device.type == "cpu" or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(dim)
    values, shift = values.transpose(dim, -1), 1
    while shift < values.shape[-1]:
        values, shift = values + F.pad(values[..., :-shift], (shift, 0)), 2 * shift
    return values.transpose(dim, -1)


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
