"""All that decides an encoder's features, as a saved selection holds it."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

PHOTOS = "facebook/dinov2-small"
TEXT = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
DEFAULTS = (PHOTOS, TEXT)  # by whether it takes texts, as is `PACKAGED`
EFFICIENTNET, WORDLLAMA = "efficientnet-lite0", "wordllama"
PACKAGED = (EFFICIENTNET, WORDLLAMA)


@dataclass(eq=False)
class Held:
    """A model that the user has loaded, and its first features of a fixed text or picture."""

    model: Any
    probes: dict[bool, Tensor] = field(default_factory=dict)


@dataclass(frozen=True)
class Recipe:
    """A saved selection names its runner, so what a runner computes must never change.

    The runners are "packaged", "sentence-transformers", "transformers", "timm" and "patch-mean".
    The last is "transformers" with the mean of a picture's patches, as in `Selection` format 2.
    """

    name: str  # on the hub, an absolute folder, or one of `PACKAGED`
    runner: str
    version: str | None = None  # the hub's commit or a folder's digest; None takes what is there
    side: int | None = None  # pixels of a picture, in place of the model's own
    stretch: bool = True  # as in `to_show`; false for a `Selection` up to format 4
    # The passages that are left out of a text. None reads it in one piece, as up to format 6.
    shared: tuple[str, ...] | None = field(default=None, compare=False)
    held: Held | None = field(default=None, compare=False, repr=False)

    @property
    def library(self) -> str:
        """The module that runs a model from the hub."""
        return "transformers" if self.runner == "patch-mean" else self.runner.replace("-", "_")
