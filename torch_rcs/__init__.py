"""Pick the few samples that explain a dataset, despite corruption, outliers and wrong labels."""

from torch_rcs._admm.report import Unrolled
from torch_rcs._admm.solve import Fit, solve
from torch_rcs._admm.topk import topk_mask
from torch_rcs._admm.unrolled import UnrolledADMM
from torch_rcs._curation.result.selection import Scores, Selection
from torch_rcs._curation.select import select
from torch_rcs._report.figure import plot
from torch_rcs._rpca.module import Decomposition, SketchRPCA
from torch_rcs._sampling.drivers import Sketch, sample_columns, sample_columns_and_rows
from torch_rcs._version import __version__

__all__ = [
    "Decomposition",
    "Fit",
    "Scores",
    "Selection",
    "Sketch",
    "SketchRPCA",
    "Unrolled",
    "UnrolledADMM",
    "__version__",
    "plot",
    "sample_columns",
    "sample_columns_and_rows",
    "select",
    "solve",
    "topk_mask",
]
