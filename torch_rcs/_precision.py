"""Which floating-point precision the work runs in."""

import torch


def without_autocast(device: torch.device) -> torch.autocast:
    """Switch autocast off on `device`: the solvers need the precision that they ask for."""
    kind = device.type if torch.amp.is_autocast_available(device.type) else "cpu"
    return torch.autocast(kind, enabled=False)


def widest(device: torch.device) -> torch.dtype:
    """The most precise float on `device`, for small factorisations and long sums."""
    return torch.float32 if device.type == "mps" else torch.float64
