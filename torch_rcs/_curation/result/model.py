"""What a selection keeps in order to repair, score and assign other samples."""

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_rcs._curation.copies.originals import Originals
from torch_rcs._curation.neighbours import Index, build_index, members_of
from torch_rcs._curation.pool import Rng
from torch_rcs._curation.represent import Encoder
from torch_rcs._curation.screen import Screen, Verdict, fit_screen
from torch_rcs._curation.screen.references import References
from torch_rcs._devices.portable import moved_to
from torch_rcs._input.containers.batches import is_stream
from torch_rcs._input.containers.frames import Layout
from torch_rcs._input.containers.source import Source, are_features
from torch_rcs._input.containers.streams import Opened, Spool, open_stream
from torch_rcs._input.content.encoders import Embed
from torch_rcs._storage.scratch import gathered

CALLABLE = ""  # as `Model.embed`, for a callable or a loaded model that was left behind when saving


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
    embed: Embed | str
    originals: Originals | None  # None if a file does not say which samples its references are
    label_noise: float | None  # as given
    estimate: tuple[float, bool] | None  # as `Screen.estimate`; None if a file does not hold it

    @cached_property
    def screen(self) -> Screen:
        count = len(self.labels or ())
        return fit_screen(self.references, self.encoder, count, self.seed, self.label_noise)[0]

    @cached_property
    def _index(self) -> Index:
        return build_index(self.picks, self.encoder.signless, Rng(self.seed, self.picks.device))

    def open(self, samples: Any, labels: Any) -> Source:
        """Samples, read as those selected from were. With a named encoder, its features will do."""
        device = (
            self.picks.device if self.embed is not None and not hasattr(samples, "device") else None
        )
        is_features = are_features(samples, self.shape)
        is_features |= self.embed == CALLABLE and is_stream(samples)  # or its shape is refused
        embed = None if is_features and not callable(self.embed) else self.embed
        if self.embed == CALLABLE and not is_features:
            raise ValueError(
                "this selection was made with a callable or a loaded model as embed, which a "
                "file cannot hold: pass its features, of shape "
                f"(n, {', '.join(map(str, self.shape))})"
            )
        given = Opened(samples, device, labels, self.layout or (), embed)
        if is_stream(samples):
            labels = False if labels is None and self.labels is None else labels
            given = open_stream(given._replace(labels=labels), Spool(), self.shape)[0]
        return Source(*given)

    def assign(self, features: Tensor, classes: Tensor, verdict: Verdict) -> Tensor:
        """The rank of each sample's nearest pick, or -1 for an outlier.

        With a label the pick is of the sample's class, or of the suggested one if that is doubted.
        """
        count = len(self.labels or ()) + 1
        classes = torch.where(verdict.doubted(), verdict.suggestion, classes) % count
        ranks = classes.new_empty(len(classes), 1)
        for place, rows in enumerate(members_of(classes, count)):
            if len(rows):
                own, index = self._class_indexes.get(place) or (None, self._index)
                found = index.search(gathered(features, rows), 1)[1]
                ranks[rows] = found if own is None else own[found]
        return ranks[:, 0].masked_fill_(verdict.outlier > 1, -1)

    @cached_property
    def _class_indexes(self) -> dict[int, tuple[Tensor, Index]]:
        """For each class with picks, their ranks and an index of them."""
        count, rng = len(self.labels or ()), Rng(self.seed, self.picks.device)
        *ranks, unlabelled = members_of(self.pick_classes % (count + 1), count + 1)
        parts = gathered(self.picks, torch.cat([*ranks, unlabelled[:0]])).split([*map(len, ranks)])
        return {
            place: (own, build_index(part, self.encoder.signless, rng))
            for place, (own, part) in enumerate(zip(ranks, parts, strict=True))
            if len(own)
        }


def moved(value: Any, device: torch.device) -> Any:
    """Nested dataclasses and references with their tensors on `device`."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: moved(getattr(value, f.name), device) for f in dataclasses.fields(value)}
        return dataclasses.replace(value, **fields)
    if isinstance(value, References):
        return type(value)(*(moved(field, device) for field in value))
    return moved_to(value, device) if isinstance(value, Tensor) else value
