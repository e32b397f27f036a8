"""Pick the few samples that explain a dataset, despite corruption, outliers and wrong labels."""

from torch_rcs._version import __version__

__all__ = [
    "__version__",
]
