"""Train on exemplars: a sampler for the DataLoader and a callback for Lightning's Trainer."""

try:
    import lightning.pytorch  # noqa: F401
except ModuleNotFoundError as error:
    if (error.name or "").partition(".")[0] != "lightning":
        raise
    raise ModuleNotFoundError(
        "torch_rcs.lightning needs the extra torch-rcs[lightning]: pip install lightning",
        name="lightning",
    ) from error

from torch_rcs.lightning._callback import SelectExemplars
from torch_rcs.lightning._sampler import ExemplarSampler

__all__ = ["ExemplarSampler", "SelectExemplars"]
