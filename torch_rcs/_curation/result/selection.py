"""`Selection`, the result of `select`, and `Scores`, its verdict on new samples."""

import os
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, Subset

from torch_rcs._checks import check_memory
from torch_rcs._curation.inputs.labels import from_json, number_labels, to_json, unlabelled
from torch_rcs._curation.inputs.source import Source, without_frame
from torch_rcs._curation.result import storage
from torch_rcs._curation.result.model import Model, moved
from torch_rcs._curation.scale.stream import Stream
from torch_rcs._curation.screen import Verdict
from torch_rcs._precision import without_autocast
from torch_rcs._progress import progress_bar


@dataclass(frozen=True, eq=False, repr=False)
class Scores:
    """What a selection says about each of n samples.

    Attributes:
        assignments: (n,) the sample index of the pick that stands for it; -1 for an outlier.
        outlier_scores: (n,) its distance from the others over the cut; above 1 it is flagged.
        outliers: the indices of the flagged samples, worst first.
        label_scores: (n,) from -1 to 1, rising with the odds against its label; above 0.4 it is
            flagged. 0 for an unlabelled sample, and None without classes.
        mislabelled: the indices of the samples whose label is doubted, worst first. Outliers are
            not among them.
        suggested_labels: a better label for each of `mislabelled`.
        corruption: (n,) the share of its entries that are corrupted or missing.
    """

    assignments: Tensor
    outlier_scores: Tensor
    outliers: Tensor
    label_scores: Tensor | None
    mislabelled: Tensor
    suggested_labels: list[Hashable]
    corruption: Tensor

    def __repr__(self) -> str:
        return f"Scores({len(self.assignments)} samples, {self._flags()})"

    def _flags(self) -> str:
        labels = "" if self.label_scores is None else f", {len(self.mislabelled)} doubtful labels"
        return f"{len(self.outliers)} outliers{labels}"


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Scores):
    """The picks, with the `Scores` of the samples that they were picked from.

    Attributes:
        indices: (k,) int64, unique, best first, so that every prefix is a good selection.
        weights: (k,) how many samples each pick stands for.
        explained: (k,) the share of the trusted samples' energy that each prefix explains.
    """

    indices: Tensor
    weights: Tensor
    explained: Tensor
    _model: Model = field(kw_only=True)

    @property
    def compare(self) -> str:
        """How the samples were compared: by "direction" or by "position"."""
        return self._model.encoder.compare

    def __repr__(self) -> str:
        return f"Selection({len(self.indices)} of {len(self.assignments)} samples, {self._flags()})"

    @torch.no_grad()
    def repair(self, samples: Any) -> Tensor:
        """Return `samples` with corrupted and missing entries replaced by the fit.

        Any samples of the original shape will do. The result is float32, or float64 if they are.
        """
        source = self._open(samples)
        encoder = moved(self._model.encoder, source.device)
        size = source.n * source.width * source.dtype.itemsize
        check_memory("The repaired copy", size, source.device, "Repair a slice at a time.")
        repaired = torch.empty(source.n, source.width, dtype=source.dtype, device=source.device)
        with without_autocast(source.device), progress_bar("repair") as advance:
            done = 0
            for rows in source.tiles(range(source.n)):
                repaired[done : done + len(rows)] = encoder.repair(rows)
                advance((done := done + len(rows)) / source.n)
        return repaired.reshape(source.n, *(source.shape or ()))

    @torch.no_grad()
    def score(self, samples: Any, labels: Any = None) -> Scores:
        """Judge new samples against the data that this selection was made from."""
        source, names = self._open(samples, labels), None if labels is None else self._model.labels
        classes = self._classes(source.labels, source)
        model = self._model.on(source.device)
        stream = Stream(source, model.encoder)
        verdict, corruption = stream.blank_scores()
        ranks = torch.empty_like(verdict.suggestion)
        with without_autocast(source.device), progress_bar("score") as advance:
            for rows in stream.blocks(advance):
                encoded = stream.take(rows)
                verdict.put(rows, model.screen.judge(encoded, classes[rows]))
                corruption[rows] = encoded.corruption
                ranks[rows] = model.assign(encoded.features, classes[rows], verdict.take(rows))
        return Scores(**summarise(verdict, corruption, ranks, self.indices.to(ranks), names))

    def subset(self, dataset: Any) -> Dataset[Any]:
        """The picks of `dataset`, or of a tensor or array, ready for a DataLoader."""
        if len(dataset) <= (last := int(self.indices.max())):
            raise ValueError(f"the dataset has {len(dataset)} samples, and sample {last} is a pick")
        return Subset(without_frame(dataset), self.indices.tolist())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically: a NumPy `.npz` archive that holds no pickle."""
        results = {name: getattr(self, name) for name in storage.RESULTS}
        storage.write(path, results, self._model)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Selection":
        """Read a file that `save` wrote, onto the CPU."""
        results, model = storage.read(path)
        return cls(**results, _model=model)

    def _open(self, samples: Any, labels: Any = None) -> Source:
        source = Source(samples, None, labels, self._model.layout)
        width = torch.Size(self._model.shape).numel()
        if source.shape is not None and source.width != width:
            raise ValueError(
                f"samples must have shape (n, {', '.join(map(str, self._model.shape))}) like those "
                f"selected from, got {(source.n, *source.shape)}"
            )
        return source

    def _classes(self, labels: Any, source: Source) -> Tensor:
        """Class numbers for `labels`: -1 for none, and the one past the last for a new one."""
        names = self._model.labels
        if labels is None:
            return torch.full((source.n,), -1, device=source.device)
        if names is None:
            raise ValueError(
                "this selection was made without labels, or with a continuous target, so it "
                "cannot judge them"
            )
        places = {from_json(to_json(label)): place for place, label in enumerate(names)}
        given, codes = number_labels(labels, source.n)
        given = [from_json(to_json(label)) for label in given]
        places = dict.fromkeys(unlabelled({*places, *given}), -1) | places
        known = [places.get(label, len(names)) for label in given]
        if names and known and min(known) == len(names):
            raise ValueError(
                f"none of these labels, such as {given[0]!r}, is among the selection's, such as "
                f"{names[0]!r}; pass labels=None to score a new class"
            )
        return codes.new_tensor(known)[codes].to(source.device)


def summarise(
    verdict: Verdict,
    corruption: Tensor,
    ranks: Tensor,
    picks: Tensor,
    labels: list[Hashable] | None,
    offset: int = 0,
) -> dict[str, Any]:
    """The fields of `Scores`. `ranks` are places in `picks`, and `offset` makes indices global."""

    def worst_first(scores: Tensor, flagged: Tensor) -> Tensor:
        rows = flagged.nonzero()[:, 0]
        return rows[scores[rows].argsort(descending=True, stable=True)]

    doubted = worst_first(verdict.label, verdict.doubted())
    return {
        "assignments": picks[ranks].masked_fill_(ranks < 0, -1),
        "outlier_scores": verdict.outlier,
        "outliers": worst_first(verdict.outlier, verdict.outlier > 1) + offset,
        "label_scores": None if labels is None else verdict.label,
        "mislabelled": doubted + offset,
        "suggested_labels": [(labels or [])[c] for c in verdict.suggestion[doubted].tolist()],
        "corruption": corruption,
    }
