"""What `clean` leaves out, by reason and by class, and a warning where that is much."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from torch_rcs._messages.words import counted, listed, option
from torch_rcs._report.findings import Findings

_OF_A_CLASS, _OF_ALL = 1 / 3, 1 / 5  # shares lost, beyond which the user is warned
NOUNS = {  # in this order: a sample with several reasons counts under the first
    "dropped": "dropped sample",
    "held_out": "test sample",
    "leaks": "leak",
    "duplicates": "duplicate",
    "outliers": "outlier",
    "doubtful_labels": "doubtful label",
}
_MEANT = [*NOUNS].index("leaks")  # the reasons before this one are no cause for a warning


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
