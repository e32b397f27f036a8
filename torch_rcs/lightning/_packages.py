"""Lightning comes as two packages with the same classes, and a Trainer knows only its own."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

_NAMES = ("lightning.pytorch", "pytorch_lightning")
_PACKAGES = [import_module(name) for name in _NAMES if find_spec(name.partition(".")[0])]
if not _PACKAGES:
    raise ModuleNotFoundError(
        "torch_rcs.lightning needs the extra torch-rcs[lightning]: pip install lightning",
        name="lightning",
    )


def _every(module: str, name: str) -> tuple[Any, ...]:
    return tuple(getattr(import_module(f"{x.__name__}.{module}"), name) for x in _PACKAGES)


COMBINED_LOADERS = _every("utilities", "CombinedLoader")
SHARDED = (*_every("strategies", "FSDPStrategy"), *_every("strategies", "ModelParallelStrategy"))
SPLITTER = _every("trainer.connectors.data_connector", "DistributedSamplerWrapper")[0]
isolate_rng = _every("utilities.seed", "isolate_rng")[0]

if TYPE_CHECKING:
    from lightning.pytorch import Callback
else:

    class Callback(*_every("callbacks", "Callback")):
        """A callback to either Trainer."""
