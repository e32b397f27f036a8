"""`Selection`, the result of `select`, and `Scores`, its verdict on new samples."""

import os
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_rcs._curation.copies.originals import Lookup
from torch_rcs._curation.neighbours import take
from torch_rcs._curation.request.strata import from_json, to_json, unlabelled
from torch_rcs._curation.result import storage
from torch_rcs._curation.result.model import Model, moved
from torch_rcs._curation.result.subset import portable, subset_of
from torch_rcs._curation.scale.stream import Stream
from torch_rcs._curation.screen import Verdict
from torch_rcs._devices.portable import full_precision
from torch_rcs._input.columns.column import label_text
from torch_rcs._input.columns.objects import number_labels
from torch_rcs._input.containers.batches import is_stream
from torch_rcs._input.containers.source import Source
from torch_rcs._messages.checks import check_memory
from torch_rcs._messages.words import progress_bar
from torch_rcs._storage.archive import read_archive


@dataclass(frozen=True, eq=False, repr=False)
class Scores:
    """What a selection says about each of n samples.

    Attributes:
        assignments: (n,) the sample index of the pick that stands for it; -1 for an outlier.
        outlier_scores: (n,) its distance from the bulk of the data, or from its neighbours, over
            the cut; above 1 it is flagged.
        outliers: the indices of the flagged samples, worst first.
        label_scores: (n,) from -1 to 1, rising with the odds against its label; above 0.4 it is
            flagged. 0 for an unlabelled sample, and None without classes.
        mislabelled: the indices of the samples whose label is doubted, worst first. Outliers are
            not among them.
        suggested_labels: a better label for each of `mislabelled`.
        corruption: (n,) the share of its entries that are corrupted or missing.
        duplicates: (n,) the index of the selection's sample that it copies, or -1. None if the
            selection was loaded from a file that does not hold them.
    """

    assignments: Tensor
    outlier_scores: Tensor
    outliers: Tensor
    label_scores: Tensor | None
    mislabelled: Tensor
    suggested_labels: list[Hashable]
    corruption: Tensor
    duplicates: Tensor | None = field(default=None, kw_only=True)
    _offset: int = field(default=0, kw_only=True)  # samples on the lower ranks
    _streamed: int = field(default=0, kw_only=True)  # the length of a stream that was thinned
    _clean: Tensor | None = field(default=None, kw_only=True)  # (n,) as `curate` has settled it

    @property
    def clean(self) -> Tensor:
        """The indices, rising, of the samples that are no outlier, copy or doubtful label.

        A selection made by `curate` or the command also follows its leaks, splits and decisions.
        """
        if self._streamed:
            raise ValueError(
                "most of a stream that was read once is gone, so it has no clean samples to list; "
                "select from one that can be replayed: an object whose __iter__ starts it again"
            )
        kept = self.outlier_scores <= 1
        kept.index_fill_(0, self.mislabelled - self._offset, False)
        if self.duplicates is not None:
            kept &= self.duplicates < 0
        kept = kept if self._clean is None else self._clean
        return portable(kept.nonzero()[:, 0] + self._offset)

    def __repr__(self) -> str:
        return f"Scores({len(self.assignments)} samples, {self._flags()})"

    def _flags(self) -> str:
        labels = "" if self.label_scores is None else f", {len(self.mislabelled)} doubtful labels"
        copies = 0 if self.duplicates is None else int((self.duplicates >= 0).sum())
        return f"{len(self.outliers)} outliers{labels}" + (f", {copies} copies" if copies else "")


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

    @property
    def label_noise(self) -> float | None:
        """The share of wrong labels, as it was given or estimated; None without classes.

        It is 0 where the features say too little about the labels to doubt any.
        """
        model = self._model
        if model.labels is None or model.label_noise is not None:
            return None if model.labels is None else model.label_noise
        return (model.estimate or model.screen.estimate)[0]

    def __repr__(self) -> str:
        n = self._streamed or len(self.assignments)
        return f"Selection({len(self.indices)} of {n} samples, {self._flags()})"

    @torch.no_grad()
    def repair(self, samples: Any) -> Tensor:
        """Return `samples` with corrupted and missing entries replaced by the fit.

        Any samples of the original shape will do. The result is float32, or float64 if they are.
        If the selection compared embeddings, it is those that are repaired and returned. Raises
        `ValueError` for another shape, and `MemoryError` if the result would not fit.
        """
        source = self._open(samples, False if is_stream(samples) else None)
        encoder = moved(self._model.encoder, source.device)
        size = source.n * source.width * source.dtype.itemsize
        check_memory("The repaired copy", size, source.device, "Repair a slice at a time.")
        repaired = torch.empty(source.n, source.width, dtype=source.dtype, device=source.device)
        with full_precision(source.device), progress_bar("repair") as advance:
            done = 0
            for rows in source.tiles(range(source.n), advance):
                repaired[done : (done := done + len(rows))] = encoder.repair(rows)
        if (places := source.places) is not None:
            source = Source(samples, source.device, layout=())
            whole = torch.cat(list(source.tiles(range(source.n)))).to(repaired)
            whole[:, places] = repaired
            return whole
        return repaired.reshape(source.n, *(source.shape or ()))

    @torch.no_grad()
    def score(self, samples: Any, labels: Any = None) -> Scores:
        """Return the `Scores` of new samples, against the data that this selection was made from.

        Raises `ValueError` if their shape, columns or labels do not fit that data.
        """
        source = self._open(samples, labels)
        names = None if source.labels is None else self._model.labels
        classes = self._classes(source.labels, source)
        is_there = source.device == self._model.picks.device  # a copy would fit its screen again
        model = self._model if is_there else moved(self._model, source.device)
        stream = Stream(source, model.encoder)
        verdict, corruption = stream.blank_scores()
        ranks = torch.empty_like(verdict.suggestion)
        duplicates = None if model.originals is None else torch.empty_like(ranks)
        with full_precision(source.device), progress_bar("score") as advance:
            kept = model.originals
            lookup = None if kept is None else Lookup(kept, model.references, source, classes)
            for rows in stream.blocks(advance):
                encoded = stream.take(rows)
                verdict.put(rows, model.screen.judge(encoded, classes[rows])[0])
                if duplicates is not None and lookup is not None:
                    duplicates[rows] = lookup.copied_by(rows, encoded)
                corruption[rows] = encoded.corruption
                ranks[rows] = model.assign(encoded.features, classes[rows], take(verdict, rows))
        picks = self.indices.to(ranks)
        return Scores(**summarise(verdict, corruption, duplicates, ranks, picks, names))

    def subset(self, dataset: Any) -> Any:
        """The picks: of a frame or a Hugging Face dataset as one, and otherwise as a `Subset`."""
        if is_stream(dataset):
            raise ValueError("a stream cannot be indexed: pass the Dataset that it reads, in order")
        if len(dataset) <= (last := int(self.indices.max())):
            raise ValueError(f"the dataset has {len(dataset)} samples, and sample {last} is a pick")
        return subset_of(dataset, self.indices.tolist())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically: a NumPy `.npz` archive that holds no pickle."""
        results = {name: getattr(self, name) for name in storage.RESULTS}
        storage.write(path, results, self._model)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Selection":
        """Return what `save` wrote, on the CPU. Raises `ValueError` for any other file."""
        results, model = read_archive(path, "Selection", storage.VERSION, storage.upgraded)
        return cls(**results, _model=model)

    def _open(self, samples: Any, labels: Any = None) -> Source:
        source = self._model.open(samples, labels)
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
                "this selection was made without labels, or with tags or a continuous target, so "
                "it cannot judge them"
            )
        places = {from_json(to_json(label)): place for place, label in enumerate(names)}
        given, codes = number_labels(labels, source.n)
        given = [from_json(to_json(label)) for label in given]
        places = dict.fromkeys(unlabelled({*places, *given}), -1) | places
        # `curate` reads labels as text, and the user may still hold them as numbers.
        known = [places.get(x, places.get(label_text(x), len(names))) for x in given]
        if names and known and min(known) == len(names):
            raise ValueError(
                f"none of these labels, such as {given[0]!r}, is among the selection's, such as "
                f"{names[0]!r}; pass labels=None to score a new class"
            )
        return codes.new_tensor(known)[codes].to(source.device)


def worst_first(scores: Tensor, flagged: Tensor) -> Tensor:
    """The order in which the `flagged` samples are listed."""
    return scores[flagged].argsort(descending=True, stable=True)


def summarise(
    verdict: Verdict,
    corruption: Tensor,
    duplicates: Tensor | None,
    ranks: Tensor,
    picks: Tensor,
    labels: list[Hashable] | None,
    offset: int = 0,
) -> dict[str, Any]:
    """The fields of `Scores`. `ranks` are places in `picks`, and `offset` makes indices global."""
    outliers, doubted = (mask.nonzero()[:, 0] for mask in (verdict.outlier > 1, verdict.doubted()))
    doubted = doubted[worst_first(verdict.label, doubted)]
    return {
        "assignments": portable(picks[ranks].masked_fill_(ranks < 0, -1)),
        "outlier_scores": verdict.outlier,
        "outliers": portable(outliers[worst_first(verdict.outlier, outliers)] + offset),
        "label_scores": None if labels is None else verdict.label,
        "mislabelled": portable(doubted + offset),
        "suggested_labels": [(labels or [])[c] for c in verdict.suggestion[doubted].tolist()],
        "corruption": corruption,
        "duplicates": None if duplicates is None else portable(duplicates),
        "_offset": offset,
    }
