"""Pick the few samples that explain a dataset, despite corruption, outliers and wrong labels."""

import importlib as _importlib
import typing as _typing

from torch_rcs._version import __version__

__all__ = [
    "Curation",
    "Decomposition",
    "Fit",
    "Scores",
    "Selection",
    "Sketch",
    "SketchRPCA",
    "Unrolled",
    "UnrolledADMM",
    "UnrolledRPCA",
    "__version__",
    "curate",
    "plot",
    "sample_columns",
    "sample_columns_and_rows",
    "select",
    "solve",
    "topk_mask",
]

if _typing.TYPE_CHECKING:
    from torch_rcs._admm.fit import Fit
    from torch_rcs._admm.report import Unrolled
    from torch_rcs._admm.solve import solve
    from torch_rcs._admm.topk import topk_mask
    from torch_rcs._admm.unrolled import UnrolledADMM
    from torch_rcs._curation.result.selection import Scores, Selection
    from torch_rcs._curation.select import select
    from torch_rcs._dataset.curate import curate
    from torch_rcs._dataset.curation import Curation
    from torch_rcs._report.figure import plot
    from torch_rcs._rpca.module import SketchRPCA
    from torch_rcs._rpca.result import Decomposition
    from torch_rcs._rpca.unrolled import UnrolledRPCA
    from torch_rcs._sampling.drivers import Sketch, sample_columns, sample_columns_and_rows
else:  # the same on first use, so that `torch-rcs --help` need not load torch
    _MODULES = {
        "_admm.fit": ["Fit"],
        "_admm.report": ["Unrolled"],
        "_admm.solve": ["solve"],
        "_admm.topk": ["topk_mask"],
        "_admm.unrolled": ["UnrolledADMM"],
        "_curation.result.selection": ["Scores", "Selection"],
        "_curation.select": ["select"],
        "_dataset.curate": ["curate"],
        "_dataset.curation": ["Curation"],
        "_report.figure": ["plot"],
        "_rpca.module": ["SketchRPCA"],
        "_rpca.result": ["Decomposition"],
        "_rpca.unrolled": ["UnrolledRPCA"],
        "_sampling.drivers": ["Sketch", "sample_columns", "sample_columns_and_rows"],
    }

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                globals()[name] = getattr(_importlib.import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
