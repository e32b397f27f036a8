"""Decisions, test sets and bad pictures: into the selection as a `Review`, and out as findings."""

from dataclasses import replace

from torch_rcs._curation.copies.search import Copies
from torch_rcs._curation.result.selection import Selection
from torch_rcs._curation.review import Review
from torch_rcs._dataset.decisions import WORDS, Decisions
from torch_rcs._input.containers.streams import Opened
from torch_rcs._input.content.items import DEFECTS
from torch_rcs._input.formats.input import NO_LABEL, Input
from torch_rcs._input.reading.held_out import held_out
from torch_rcs._messages.words import counted, listed, option
from torch_rcs._report.findings import Findings, Outside

Defects = list[str] | None  # what is wrong with each sample, or ""


def review_of(
    source: Input, decided: Decisions, other: Input | None, defects: Defects
) -> tuple[Input, Review]:
    """Also the input, with its notes on the test set."""
    kept, dropped, relabelled = map(decided.indices, WORDS)
    review = Review(kept, relabelled, dropped, [at for at, x in enumerate(defects or ()) if x])
    if other is not None:
        notes = [
            f"Not compared, in the other set: {x}: {why}" for x, why in other.origin.skipped[:3]
        ]
        opened = Opened(other.samples, None, other.labels, content=other.content)
        return source.updated(*notes), review._replace(other=opened)
    if tests := held_out(source):
        split = counted(len(tests), source.noun)
        note = f"Test and validation splits: {split}, which the others must not repeat."
        return source.updated(note), review._replace(held_out=tests)
    return source, review


def labels_of(source: Input, review: Review, rows: slice) -> list[str | None] | None:
    """This rank's labels. That of a dropped sample has no say in the others'."""
    if not source.labels:
        return None
    dropped, own = set(review.dropped), enumerate(source.labels[rows], rows.start)
    return [None if label == NO_LABEL or at in dropped else label for at, label in own]


def findings_of(
    source: Input, chosen: Selection, review: Review, copies: Copies, defects: Defects
) -> tuple[Input, Findings]:
    """Also the input, with its notes on how the samples were compared."""
    notes, in_classes = [f"Compared by {chosen.compare}."], chosen.label_scores is not None
    if source.labels and not in_classes:
        notes.append("The labels are a continuous target: the picks cover its range.")
    if (misses := copies.near_misses) is not None:
        rows, names = counted(misses.rows, source.noun), listed(misses.columns)
        way_out = f"; {option('ignore', misses.columns)} would count them" * bool(
            source.schema.used
        )
        notes.append(f"Not counted as copies: {rows} differing only in {names}{way_out}.")
    leaks = bad = None
    if copies.leaks is not None and (review.other is not None or review.held_out):
        leaks = dict(copies.leaks.tolist())
    if defects is not None:
        unsettled = sorted({*review.defective} - {*review.kept, *review.dropped})
        bad = {at: defects[at] for at in sorted(unsettled, key=lambda x: DEFECTS.index(defects[x]))}
    withheld = chosen.weights.new_tensor([*review.dropped, *(leaks or ())])
    chosen, labels = replace(chosen, _withheld=withheld), source.labels if in_classes else None
    outside = Outside(review.dropped, leaks, bad, source.holds == "files")
    return source.updated(*notes), Findings(chosen, source.samples, labels, outside)
