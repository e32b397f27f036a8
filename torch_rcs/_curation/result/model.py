"""What a selection keeps in order to repair, score and assign other samples."""

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_rcs._curation.inputs.frames import Layout
from torch_rcs._curation.neighbours import Index, build_index, members_of, search_lists
from torch_rcs._curation.represent import Encoder
from torch_rcs._curation.rng import Rng
from torch_rcs._curation.screen import References, Screen, Verdict, fit_screen


@dataclass(frozen=True)
class Model:
    """The encoder, and samples in its coordinates. All else is fitted to those when needed."""

    shape: tuple[int, ...]  # of one sample
    layout: Layout
    labels: list[Hashable] | None
    seed: int
    encoder: Encoder
    references: References
    picks: Tensor  # (k, p)
    pick_classes: Tensor  # (k,) -1 where there is no label

    @cached_property
    def screen(self) -> Screen:
        return fit_screen(self.references, self.encoder, len(self.labels or ()), self.seed)

    @cached_property
    def _index(self) -> Index:
        return build_index(self.picks, self.encoder.signless, Rng(self.seed, self.picks.device))

    def on(self, device: torch.device) -> "Model":
        """This model, or a copy on another `device`."""
        return self if device == self.picks.device else moved(self, device)

    def assign(self, features: Tensor, classes: Tensor, verdict: Verdict) -> Tensor:
        """The rank of each sample's nearest pick, or -1 for an outlier.

        With a label the pick is of the sample's class, or of the suggested one if that is doubted.
        """
        if (classes < 0).all():
            ranks = self._index.search(features, 1)[1]
        else:
            count = len(self.labels or ()) + 1
            classes = torch.where(verdict.doubted(), verdict.suggestion, classes) % count
            # The last list, for no label or a new one, is left empty and so stands for all picks.
            *lists, rest = members_of(self.pick_classes % count, count)
            signless = self.encoder.signless
            ranks = search_lists(features, classes, self.picks, (*lists, rest[:0]), 1, signless)[1]
        return ranks[:, 0].masked_fill_(verdict.outlier > 1, -1)


def moved(value: Any, device: torch.device) -> Any:
    """Nested dataclasses and references with their tensors on `device`."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: moved(getattr(value, f.name), device) for f in dataclasses.fields(value)}
        return dataclasses.replace(value, **fields)
    if isinstance(value, References):
        return References._make(moved(field, device) for field in value)
    return value.to(device) if isinstance(value, Tensor) else value
