"""What there is to show of a selection: its flags, and what `clean` leaves out."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_rcs._curation.request.strata import unlabelled
from torch_rcs._curation.result.selection import Selection
from torch_rcs._input.columns.column import NO_LABEL, label_order
from torch_rcs._input.columns.objects import number_labels
from torch_rcs._input.content.embed import Embedded
from torch_rcs._input.content.items import channels_last, item_of, kind_of
from torch_rcs._messages.words import counted, listed, option
from torch_rcs._report.tsne import tsne
from torch_rcs._storage.blocks import Sizes, batches

_MAP_POINTS = 1200  # more make a fuller map, and t-SNE costs their square
_MAP_ENTRIES = 2048  # of each sample; more barely move the points
_THUMBNAIL = 160  # half the pixels on the longer side of a photograph that is shown
_OF_A_CLASS, _OF_ALL = 1 / 3, 1 / 5  # shares lost, beyond which the user is warned
NOUNS = {  # in this order: a sample with several reasons counts under the first
    "dropped": "dropped sample",
    "held_out": "test sample",
    "leaks": "leak",
    "duplicates": "duplicate",
    "outliers": "outlier",
    "doubtful_labels": "doubtful label",
}
BAD = ("bad_pictures", "bad_texts")  # picked last, but not left out; by whether they are texts
_MEANT = [*NOUNS].index("leaks")  # the reasons before this one are no cause for a warning


class Flag(NamedTuple):
    """The samples with one kind of finding."""

    noun: str
    indices: np.ndarray  # the worst first
    details: Mapping[str, list[Any]] = {}  # what more is known of each, by its column's heading

    def without(self, settled: set[int]) -> "Flag":
        kept = [at for at, index in enumerate(self.indices.tolist()) if index not in settled]
        details = {heading: [x[at] for at in kept] for heading, x in self.details.items()}
        return Flag(self.noun, self.indices[kept], details)


def flags_of(chosen: Selection) -> dict[str, Flag]:
    """The kinds that a selection has, by the names of their tables in the results."""
    scores = chosen.outlier_scores[chosen.outliers].tolist()
    flags = {"outliers": Flag("outlier", chosen.outliers.cpu().numpy(), {"score": scores})}
    if chosen.label_scores is not None:
        scores = chosen.label_scores[chosen.mislabelled].tolist()
        details = {"suggested_label": chosen.suggested_labels, "score": scores}
        flags["doubtful_labels"] = Flag("doubtful label", chosen.mislabelled.cpu().numpy(), details)
    originals = (
        (chosen.indices[:0] if chosen.duplicates is None else chosen.duplicates).cpu().numpy()
    )
    copies = np.flatnonzero(originals >= 0)
    return flags | {
        "duplicates": Flag("duplicate", copies, {"original": originals[copies].tolist()})
    }


class Outside(NamedTuple):
    """What `curate` knows beyond a selection."""

    flags: Mapping[str, Flag] = {}
    dropped: Sequence[int] = ()
    held_out: Sequence[int] = ()  # the samples of the test and validation splits
    new: Mapping[str, set[int]] = {}  # by kind, those that only the decisions brought to light
    of_pictures: bool = False  # whether samples that are features alone were made from pictures


class Findings:
    """A `Selection` beside its samples. Only the samples that are shown are ever read."""

    def __init__(self, chosen: Selection, samples: Any, labels: Any, outside: Outside) -> None:
        if chosen._streamed:
            raise ValueError("a stream that was read once left no score for each sample to show")
        self.chosen, self._source = chosen, chosen._model.open(samples, labels)
        further, self.dropped, self.held_out, self.new, self._of_pictures = outside
        self.flags = flags_of(chosen) | dict(further)
        self.shape = self._source.shape or ()
        self.picks = chosen.indices.cpu().numpy()
        self.assignments = chosen.assignments.cpu().numpy()
        self.weights = chosen.weights.cpu().numpy()
        self.explained = chosen.explained.cpu().numpy()
        self.outliers = chosen.outliers.cpu().numpy()
        self.outlier_scores = chosen.outlier_scores.cpu().numpy()
        self.mislabelled = chosen.mislabelled.cpu().numpy()
        self.corruption = chosen.corruption.cpu().numpy()
        self.count = len(self.assignments)
        self.original_of = self.details("duplicates")
        self.bad = self.details(BAD[0]) | self.details(BAD[1])
        self.clean = chosen.clean.cpu().numpy()
        self.is_embedded = chosen._model.embed is not None
        self.has_cells = len(self.shape) == 1 and not self.is_embedded  # that a user could mend
        if (given := self._source.n) != self.count:
            raise ValueError(
                f"samples must be the {self.count} that the selection was made from, got {given}"
            )
        self.labels: list[Hashable] | None = None
        if self._source.labels is not None:
            names, codes = number_labels(self._source.labels, self.count)
            self.labels = [names[code] for code in codes.tolist()]

    def details(self, kind: str) -> dict[int, Any]:
        """The samples with this kind of flag, the worst first, and the first detail of each."""
        _, indices, details = self.flags.get(kind, Flag("", self.picks[:0]))
        return dict(zip(indices.tolist(), next(iter(details.values()), indices), strict=True))

    @cached_property
    def conflicts(self) -> list[int]:
        """The copies that have another label than their original, and so equal it otherwise."""
        if (labels := self.labels) is None:
            return []
        gaps = {NO_LABEL, *unlabelled(set(labels))}
        pairs = {at: {labels[at], labels[first]} for at, first in self.original_of.items()}
        return [at for at, pair in pairs.items() if len(pair - gaps) > 1]

    @property
    def label_remark(self) -> str | None:
        """How many labels are taken to be wrong, or why none is doubted."""
        model, share = self.chosen._model, self.chosen.label_noise
        if share is None or model.label_noise is not None:
            return None if share is None else f"Wrong labels: {share:.1%}, as given."
        if (model.estimate or model.screen.estimate)[1]:
            return f"Wrong labels: about {share:.1%}, by estimate."
        return (
            "The features say too little about the labels to doubt any "
            f"({option('label_noise')} gives the share of wrong ones, if you know it)."
        )

    def take(self, indices: list[int] | np.ndarray) -> np.ndarray:
        """The samples at `indices`, as floats of shape (len(indices), ...)."""
        rows = torch.cat(list(self._source.tiles(torch.as_tensor(indices))))
        return rows.cpu().numpy().reshape(-1, *self.shape)

    @cached_property
    def classes(self) -> list[Hashable]:
        """The distinct labels: numbers by size, then the others by their text."""
        return sorted(set(self.labels or ()), key=label_order)

    @cached_property
    def has_pictures(self) -> bool:
        if self._of_pictures and self.is_embedded:
            return True
        if isinstance(embedded := self._source.samples, Embedded):
            return not embedded.is_text and kind_of(embedded.raw) is not None
        return not self.is_embedded and channels_last(self.shape) is not None

    def pictures_of(self, indices: list[int] | np.ndarray) -> list[np.ndarray]:
        """The samples at `indices` as uint8 RGB, each (height, width, 3)."""
        if not isinstance(embedded := self._source.samples, Embedded):
            return list(self.pictures(self.take(indices)))
        from torch_rcs._input.content.decode import as_rgb

        return [np.asarray(as_rgb(item_of(embedded.raw, int(at)), _THUMBNAIL)) for at in indices]

    @cached_property
    def groups(self) -> list[list[int]]:
        """The groups of copies, the largest first, and in each its original first."""
        groups = {first: [first] for first in sorted(set(self.original_of.values()))}
        for at, first in self.original_of.items():
            groups[first].append(at)
        return sorted(groups.values(), key=len, reverse=True)

    def pictures(self, values: np.ndarray) -> np.ndarray:
        """Samples (m, ...) as uint8 RGB (m, height, width, 3); missing entries are pink."""
        axes = channels_last(self.shape)
        assert axes is not None
        values = values[..., None] if len(self.shape) == 2 else values
        values = values.transpose(0, *(1 + axis for axis in axes))[..., :3]
        low, high = self._range
        levels = np.nan_to_num((values - low) / (high - low)).clip(0, 1)
        rgb = np.broadcast_to(255 * levels, (*levels.shape[:3], 3)).round().astype(np.uint8)
        rgb[np.isnan(values).any(-1)] = (255, 105, 180)
        return rgb

    @cached_property
    def _range(self) -> tuple[float, float]:
        """Black and white, set by typical samples so that a spike does not darken them all."""
        values = self.take(evenly(np.arange(self.count), 32))
        values = values[np.isfinite(values)]
        low, high = np.percentile(values, [1, 99]) if values.size else (0, 1)
        return (float(low), float(high)) if high > low else (float(low), float(low) + 1)

    def repairs(self, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the samples that are not outliers, the most changed: indices, before and after."""
        shares = np.where(self.assignments >= 0, self.corruption, 0)
        tried = np.argsort(-shares, kind="stable")[: max(most, Sizes.BLOCK // self._source.width)]
        tried = tried[(shares[tried] > 0) & (not self.is_embedded)]  # features are not shown
        if not tried.size:
            return tried, np.empty((0, *self.shape)), np.empty((0, *self.shape))
        before = self.take(tried)
        after = self.chosen.repair(before).cpu().numpy()
        gaps = np.nan_to_num(np.abs(before - after), nan=np.abs(after).max())
        changes = gaps.reshape(len(tried), -1).sum(1, float)
        worst = np.argsort(-changes, kind="stable")[:most]
        return tried[worst], before[worst], after[worst]

    @cached_property
    def corrupted_cells(self) -> tuple[np.ndarray, ...]:
        """Row, column, value and repair of each entry of flat samples that is found corrupted."""
        damaged = np.flatnonzero(self.corruption)
        parts: list[tuple[np.ndarray, ...]] = [(damaged[:0], damaged[:0], *np.empty((2, 0), "f4"))]
        for rows in batches(damaged, max(1, Sizes.BLOCK // self._source.width)):
            before = self.take(rows)
            after = self.chosen.repair(before).cpu().numpy()
            cells = ((before != after) & ~np.isnan(before)).nonzero()
            parts.append((rows[cells[0]], cells[1], before[cells], after[cells]))
        return tuple(np.concatenate(field) for field in zip(*parts, strict=True))

    @cached_property
    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        """Sorted indices of the samples on the map, and their positions (m, 2)."""
        others = np.random.default_rng(0).permutation(self.count)[:_MAP_POINTS]
        shown = np.union1d(self.picks[: _MAP_POINTS // 4], others)
        entries = self._source.width
        kept = np.random.default_rng(0).permutation(entries)[:_MAP_ENTRIES]
        blocks = np.array_split(shown, min(len(shown), 1 + len(shown) * entries // Sizes.BLOCK))
        mend = torch.from_numpy if self.is_embedded else self.chosen.repair
        rows = [mend(self.take(block)).reshape(len(block), -1) for block in blocks]
        return shown, tsne(torch.cat([block[:, kept].cpu() for block in rows]).double()).numpy()


def evenly(values: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of `values`, evenly spaced."""
    count = min(most, len(values))
    return values[((np.arange(count) + 0.5) * len(values) / max(count, 1)).astype(int)]


class LeftOut:
    """`reasons` has each sample's place in `NOUNS`, or the one past it if the sample is clean.

    `counts` has a row for each of the findings' classes, and a column for each reason.
    """

    def __init__(self, found: Findings) -> None:
        groups = {name: {*x.indices.tolist()} for name, x in found.flags.items()}
        groups |= {"dropped": {*found.dropped}, "held_out": {*found.held_out}}
        self.reasons = reasons = np.full(found.count, len(NOUNS))
        for reason, name in reversed([*enumerate(NOUNS)]):
            reasons[list(groups.get(name, set()) - found.new.get(name, set()))] = reason
        reasons[found.clean] = len(NOUNS)
        self.classes: list[Hashable] = found.classes
        places = {label: place for place, label in enumerate(self.classes)}
        rows = [places[label] for label in found.labels] if found.labels else 0 * reasons
        width, height = len(NOUNS) + 1, len(self.classes) or 1
        table = np.bincount(width * np.array(rows) + reasons, minlength=width * height)
        table = table.reshape(height, width)
        self.counts, self.sizes = table[:, :-1], table.sum(1)

    def facts(self) -> dict[str, Any]:
        """For the summary."""
        classes = [
            {"label": label, "samples": int(size), **_by_reason(counts)}
            for label, size, counts in zip(self.classes, self.sizes, self.counts, strict=False)
        ]
        return {**_by_reason(self.counts.sum(0)), "classes": classes}

    def lines(self) -> list[str]:
        """The totals, and the classes that lose the largest share."""
        lost, n = self.counts.sum(1), int(self.sizes.sum())
        if not lost.any():
            return ["Clean data: nothing is left out"]
        total = f"{lost.sum():,} of {n:,} left out ({lost.sum() / n:.1%})"
        worst = [self._loss_of(at) for at in self._worst_first(lost) if lost[at]]
        by_class = [f"  By class: {listed(worst)}"] if worst else []
        totals = zip(NOUNS.values(), self.counts.sum(0).tolist(), strict=True)
        reasons = (counted(x, noun) for noun, x in totals if x)
        return [f"Clean data: {total}: {', '.join(reasons)}", *by_class]

    def warning(self) -> str | None:
        lost, n = self.counts[:, _MEANT:].sum(1), self.sizes.sum()
        hit = [at for at in self._worst_first(lost) if lost[at] > _OF_A_CLASS * self.sizes[at]]
        is_much = lost.sum() > _OF_ALL * n
        if not is_much and not hit:
            return None
        parts = [f"{lost.sum() / n:.0%} of all samples"] * bool(is_much)
        parts += [f"over a third of a class: {listed([*map(self._loss_of, hit)])}"] * bool(hit)
        cause = [*NOUNS][_MEANT + self.counts[... if is_much else hit, _MEANT:].sum(0).argmax()]
        return (
            f"the clean data leaves out {', and '.join(parts)}. The main cause is "
            f"{NOUNS[cause]}s. {_way_out(cause)}"
        )

    def _worst_first(self, lost: np.ndarray) -> list[int]:
        return np.argsort(-lost / self.sizes, kind="stable").tolist() if self.classes else []

    def _loss_of(self, at: int) -> str:
        return f"{self.classes[at]!s:.40} ({self.counts[at].sum():,} of {self.sizes[at]:,})"


def _way_out(cause: str) -> str:
    keep = f"keep those that you want in review.html, and pass its file as {option('decisions')}"
    columns, noise = f"{option('columns')} and {option('ignore')}", option("label_noise")
    return {
        "leaks": f"Check leaks.csv, and {keep}",
        "duplicates": f"Check that {columns} leave what tells samples apart, or {keep}",
        "outliers": f"Give a rare kind a label of its own, or {keep}",
        "doubtful_labels": f"If fewer labels are wrong, give their share as {noise}; 0 trusts all",
    }.get(cause, f"Check {cause}.csv")


def _by_reason(counts: np.ndarray) -> dict[str, int]:
    return dict(zip(NOUNS, counts.tolist(), strict=True))
