"""Select under review: with a test set, bad pictures or texts, and a person's decisions.

Decisions are answers to the flags that the data has without them, so those are found first, and
the clean data changes by the decisions alone. A second selection, with the mended labels, makes
the picks. What only that one flags is listed as new, and stays in.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_rcs._curation.copies.search import Copies
from torch_rcs._curation.request import Arguments
from torch_rcs._curation.request.strata import tags_of
from torch_rcs._curation.result.selection import Selection, worst_first
from torch_rcs._curation.result.subset import portable
from torch_rcs._curation.review import Review
from torch_rcs._curation.select import select_reviewed
from torch_rcs._dataset.decisions import Decisions
from torch_rcs._dataset.ranks import joined, whole_selection
from torch_rcs._devices.peers import Peers
from torch_rcs._input.columns.column import NO_LABEL
from torch_rcs._input.containers.signals import SIGNALS, Signal
from torch_rcs._input.containers.streams import Opened
from torch_rcs._input.content.containment import find_contained
from torch_rcs._input.content.items import DEFECTS
from torch_rcs._input.formats.input import Input
from torch_rcs._input.reading import by_row, held_out
from torch_rcs._input.roles.samples import USED
from torch_rcs._messages.words import counted, listed, option
from torch_rcs._report.findings import BAD, NOUNS, Flag, Outside, flags_of


class Selector(NamedTuple):
    """What both selections share. Indices count through all ranks."""

    given: Opened  # this rank's samples,
    texts: Any  # their texts,
    rows: slice  # and their place
    arguments: Arguments
    peers: Peers

    def select(self, source: Input, review: Review, out: set[int]) -> tuple[Selection, Copies]:
        """Those that are `out` are never picked, and a share `k` counts the others."""
        k, rows, n = self.arguments.k, self.rows, len(source.samples)
        k = k * (1 - len(out) / n) if isinstance(k, float) else k
        boxes = "boxes" in source.beside and by_row("", source.beside["boxes"], source)
        own = (source.labels or boxes or [])[rows] or None
        given = self.given._replace(labels=own and [None if x == NO_LABEL else x for x in own])
        signals = {name: source.beside[name].at(rows) for name in SIGNALS if name in source.beside}
        if known := signals.get("probabilities"):  # a decision may add a class
            new = sorted({*(source.labels or ())} - {*known.names})
            values = np.pad(known.values, [(0, 0), (0, len(new))])
            signals["probabilities"] = Signal(values, [*known.names, *new])
        arguments = self.arguments._replace(k=k, exclude=sorted(out), **signals)
        chosen, copies = select_reviewed(given, review, arguments, self.peers)
        return whole_selection(chosen, self.peers), copies

    def contained(self, other: Input | None, tests: list[int]) -> dict[int, int]:
        """The samples that contain a text of the `other` set or of the `tests`, and which."""
        start, own = self.rows.start, range(self.rows.start, self.rows.stop)
        held = joined([self.texts[at - start] for at in tests if at in own], self.peers)
        rows = [at - start for at in sorted({*own} - {*tests})]
        found = find_contained(self.texts, rows, other.texts if other else held or [])
        pairs = [(start + at, x if other else tests[x]) for at, x in found.items()]
        return dict(joined(pairs, self.peers) or ())


def reviewed(
    selector: Selector,
    source: Input,
    decided: Decisions,
    changes: Mapping[int, str],
    other: Input | None,
    defects: Sequence[str] | None,
) -> tuple[Input, Selection, Outside]:
    """The input with its `changes` of labels and more notes, the selection, and the other flags."""
    tests, dropped, before = held_out(source), decided.indices("drop"), selector
    bad = [at for at, problem in enumerate(defects or ()) if problem]
    opened = other and Opened(other.samples, None, other.labels, content=other.content)
    if changes and isinstance(k := selector.arguments.k, Mapping):  # it counts the new labels
        before = selector._replace(arguments=selector.arguments._replace(k=sum(k.values())))
    leaks = selector.contained(other, tests) if source.holds == "texts" and (other or tests) else {}
    chosen, copies = before.select(source, Review((), [*bad, *leaks], tests, opened), set(tests))
    leaks = dict([] if copies.leaks is None else copies.leaks.tolist()) | leaks
    further = further_flags(source, leaks if other or tests else None, defects)
    further = {name: flag.without(decided.settled(name)) for name, flag in further.items()}
    flags = {name: x.without(decided.settled(name)) for name, x in flags_of(chosen).items()}
    flagged = {name: set(flag.indices.tolist()) for name, flag in (flags | further).items()}
    left = {at for name in NOUNS for at in flagged.get(name, ())}
    labels = [changes.get(at, label) for at, label in enumerate(source.labels or ())]
    new = {}
    if decided.at:
        gone = set(dropped)  # whose labels have no say in the others'
        voting = [NO_LABEL if at in gone else label for at, label in enumerate(labels)]
        confirmed = decided.settled("outliers") | decided.settled("doubtful_labels")
        faulty = (flagged.get(name, ()) for name in BAD)
        last = (left - {*chosen.indices.tolist()}).union(gone, tests, *faulty)
        review = Review(sorted(confirmed), sorted(last))
        second, _ = selector.select(source.updated(labels=voting or None), review, {*gone, *tests})
        chosen = _with_flags_of(chosen, flags, second, decided.settled("duplicates") | {*tests})
        new = {
            x: {*y.indices.tolist()} - flagged.get(x, set()) for x, y in flags_of(chosen).items()
        }
    clean = np.ones(len(source.samples), bool)
    clean[list(left)], clean[tests], clean[dropped] = False, source.keeps_splits, False
    chosen = replace(chosen, _clean=torch.from_numpy(clean).to(chosen.outlier_scores.device))
    source = source.updated(*_notes(source, other, tests, chosen), labels=labels or None)
    return source, chosen, Outside(further, dropped, tests, new, source.holds == "files")


def further_flags(
    source: Input, leaks: dict[int, int] | None, defects: Sequence[str] | None
) -> dict[str, Flag]:
    """The kinds that a `Selection` does not have. `leaks` are given if there is a test set."""
    flags = {}
    if leaks is not None:
        flags["leaks"] = Flag("leak", np.array([*leaks], np.int64), {"other": [*leaks.values()]})
    if defects is not None:
        bad = sorted(np.flatnonzero(defects).tolist(), key=lambda at: DEFECTS.index(defects[at]))
        details, name = {"problem": [defects[at] for at in bad]}, BAD[source.holds == "texts"]
        flags[name] = Flag(name[:-1].replace("_", " "), np.array(bad, np.int64), details)
    return flags


def _with_flags_of(
    first: Selection, flags: dict[str, Flag], second: Selection, no_copies: set[int]
) -> Selection:
    """The `second`, and with their scores those `flags` of the `first` that are still open."""
    assert first.duplicates is not None
    assert second.duplicates is not None
    rows = {name: first.outliers.new_tensor(flag.indices) for name, flag in flags.items()}
    far, copies, doubted = rows["outliers"], rows["duplicates"], rows.get("doubtful_labels")
    scores = second.outlier_scores.index_copy(0, far, first.outlier_scores[far])
    # Within a known group another member may now be first, which is no news.
    known = torch.cat([first.duplicates, (first.duplicates >= 0).nonzero()[:, 0]])
    known = torch.cat([known[known >= 0], known.new_tensor(sorted(no_copies))])
    duplicates = second.duplicates.index_fill(0, known, -1)
    duplicates[copies] = first.duplicates[copies]
    outliers = (scores > 1).nonzero()[:, 0]
    outliers = portable(outliers[worst_first(scores, outliers)])
    second = replace(second, outlier_scores=scores, outliers=outliers, duplicates=duplicates)
    if doubted is None or first.label_scores is None or second.label_scores is None:
        return second
    doubts = dict(zip(second.mislabelled.tolist(), second.suggested_labels, strict=True))
    doubts |= zip(
        doubted.tolist(), flags["doubtful_labels"].details["suggested_label"], strict=True
    )
    scores = second.label_scores.index_copy(0, doubted, first.label_scores[doubted])
    doubted = doubted.new_tensor(list(doubts))
    doubted = portable(doubted[worst_first(scores, doubted)])
    suggested = [doubts[at] for at in doubted.tolist()]
    return replace(second, label_scores=scores, mislabelled=doubted, suggested_labels=suggested)


def _notes(source: Input, other: Input | None, tests: list[int], chosen: Selection) -> list[str]:
    skipped = other.origin.skipped[:3] if other else ()
    notes = [f"Not compared, in the other set: {name}: {why}" for name, why in skipped]
    if tests:
        fate = "written whole" if source.keeps_splits else "left out of the rows that are written"
        split = counted(len(tests), source.noun)
        notes.append(f"Test and validation splits: {split}, never picked, and {fate}.")
    notes.append(f"Compared by {chosen.compare}.")
    if source.labels and chosen.label_scores is None:
        if tags_of(Counter(source.labels))[0]:
            notes.append("Samples have several labels: the picks cover them, and none is doubted.")
        else:
            notes.append("The labels are a continuous target: the picks cover its range.")
    if names := [name for name in source.schema.digests if name != USED]:
        way_out = f" ({option('ignore')} lets a column differ)" * bool(source.schema.used)
        notes.append(f"Copies must also agree in {listed(names)}{way_out}.")
    return notes
