"""What a selection keeps in order to repair, score and assign other samples."""

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_rcs._curation.copies.originals import Originals
from torch_rcs._curation.neighbours import build_index, members_of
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
        return fit_screen(self.references, self.encoder, count, self.seed, self.label_noise)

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
        ranks, known = torch.empty_like(classes), vars(self).setdefault("_indexes", {})
        picked = *members_of(self.pick_classes % count, count)[:-1], ranks[:0]
        for at, rows in (x for x in enumerate(members_of(classes, count)) if len(x[1])):
            key = at if len(own := picked[at]) else None
            if key not in known:  # an index serves every block of samples
                picks = gathered(self.picks, own) if len(own) else self.picks
                known[key] = build_index(picks, self.encoder.signless, Rng(self.seed, own.device))
            found = known[key].search(gathered(features, rows), 1)[1][:, 0]
            ranks[rows] = own[found] if len(own) else found
        return ranks.masked_fill_(verdict.outlier > 1, -1)


def moved(value: Any, device: torch.device) -> Any:
    """Nested dataclasses and references with their tensors on `device`."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: moved(getattr(value, f.name), device) for f in dataclasses.fields(value)}
        return dataclasses.replace(value, **fields)
    if isinstance(value, References):
        return type(value)(*(moved(field, device) for field in value))
    return moved_to(value, device) if isinstance(value, Tensor) else value
