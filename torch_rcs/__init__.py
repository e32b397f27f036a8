"""Pick the few samples that explain a dataset, despite corruption, outliers and wrong labels."""

from torch_rcs._admm.solve import Fit, solve
from torch_rcs._admm.unrolled import Unrolled, UnrolledADMM
from torch_rcs._version import __version__

__all__ = [
    "Fit",
    "Unrolled",
    "UnrolledADMM",
    "__version__",
    "solve",
]
