"""Pick the few samples that explain a dataset, despite corruption, outliers and wrong labels."""

import importlib as _importlib
import typing as _typing

from torch_rcs._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from torch_rcs._admm.fit import Fit as Fit
    from torch_rcs._admm.report import Unrolled as Unrolled
    from torch_rcs._admm.solve import solve as solve
    from torch_rcs._admm.topk import topk_mask as topk_mask
    from torch_rcs._admm.unrolled import UnrolledADMM as UnrolledADMM
    from torch_rcs._curation.result.selection import Scores as Scores
    from torch_rcs._curation.result.selection import Selection as Selection
    from torch_rcs._curation.select import select as select
    from torch_rcs._dataset.curate import curate as curate
    from torch_rcs._dataset.curation import Curation as Curation
    from torch_rcs._report.charts import plot as plot
    from torch_rcs._rpca.module import SketchRPCA as SketchRPCA
    from torch_rcs._rpca.result import Decomposition as Decomposition
    from torch_rcs._rpca.unrolled import UnrolledRPCA as UnrolledRPCA
    from torch_rcs._sampling.drivers import Sketch as Sketch
    from torch_rcs._sampling.drivers import sample_columns as sample_columns
    from torch_rcs._sampling.drivers import sample_columns_and_rows as sample_columns_and_rows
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
        "_report.charts": ["plot"],
        "_rpca.module": ["SketchRPCA"],
        "_rpca.result": ["Decomposition"],
        "_rpca.unrolled": ["UnrolledRPCA"],
        "_sampling.drivers": ["Sketch", "sample_columns", "sample_columns_and_rows"],
    }
    __all__ = sorted(["__version__", *(name for names in _MODULES.values() for name in names)])

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                globals()[name] = getattr(_importlib.import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
