"""`torch-rcs select`."""

import argparse
import math
import os
import re
import shlex
import warnings
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torch_rcs._cli import decisions, export, launch, output, results
from torch_rcs._cli.decisions import Decisions
from torch_rcs._cli.reading import Input, Options, add_labels, check_input, format_of, read_share
from torch_rcs._cli.reading.checks import checks_of
from torch_rcs._cli.reading.other import held_out, read_other
from torch_rcs._cli.reading.ranks import Shares
from torch_rcs._containers.streams import Opened
from torch_rcs._content.items import DEFECTS
from torch_rcs._curation.request import Arguments
from torch_rcs._curation.result.selection import Selection
from torch_rcs._curation.review import Review
from torch_rcs._curation.scale.repeats import Repeats
from torch_rcs._curation.select import select_reviewed
from torch_rcs._devices.peers import Peers
from torch_rcs._formats.input import NO_LABEL
from torch_rcs._messages.words import counted, listed
from torch_rcs._report.findings import Findings
from torch_rcs._report.review import Desk
from torch_rcs._roles.compared import USED


def run(options: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    """The summary and the lines to print; of several ranks, all but the first return none."""
    with launch.launched(options) as peers, closing(launch.Helpers(options, peers)) as helpers:
        return _run(options, peers, helpers)


def _run(
    options: argparse.Namespace, peers: Peers, helpers: launch.Helpers
) -> tuple[dict[str, Any], list[str]]:
    path, reading = options.input, replace(Options.of(options), helpers=helpers.join)
    title = Path(os.path.abspath(path)).name

    def check(source: Input) -> None:
        export.check_formats(options, source)
        if isinstance(options.k, int) and options.k > len(source.samples):
            raise ValueError(
                f"-k {options.k}: {path} has only {counted(len(source.samples), source.noun)}"
            )

    with peers.together():
        if not peers.rank:
            stem = Path(title).stem
            folder = output.claim(options.output, stem, results.FILES, options.overwrite, path)
            export.check_places(options, folder, results.FILES)
        decided = decisions.read_decisions(options.decisions) if options.decisions else {}
        if options.against:
            check_input(options.against)
            format_of(options.against, None)
    with peers.together():
        early = check if peers.size == 1 else partial(export.check_formats, options)
        own = read_share(path, reading, peers, early)
        _fold_pixels(own)
    if helpers.peers.rank:  # it has embedded its part, and the rest is quick
        return {}, []
    with peers.together():
        other = read_other(options.against, own, path, reading) if options.against else None
        if own.item_at is not None:
            from torch_rcs._content.defects import find_defects

            held = None if own.is_whole is None else (own.samples, own.is_whole)
            own.defects = find_defects(own.item_at, len(own.samples), held)
    shares = Shares(own, peers) if peers.size > 1 else None
    source, rows = (
        (own, slice(0, len(own.samples))) if shares is None else (shares.whole, shares.rows)
    )
    with peers.together():
        add_labels(source, reading)
        check(source)  # again, as unreadable images are now left out
    changes: dict[int, str] = {}
    if options.decisions:  # they are checked against every rank's samples
        with peers.together():
            mine = [at for at, x in decided.items() if x.check and rows.start <= at < rows.stop]
            checks = dict(zip(mine, checks_of(own, [at - rows.start for at in mine]), strict=True))
        checks = {at: x for part in peers.each(checks) for at, x in part.items()}
        decisions.match(options.decisions, decided, source, checks)
        changes = decisions.apply(decided, source)
    review = _review(source, decided, other)
    left = 1 - len(review.dropped) / len(source.samples)
    k = options.k * left if isinstance(options.k, float) else options.k
    compare = "position" if source.columns and source.scale is not None else "auto"
    given = Opened(own.samples, options.device, _labels(source, review, rows), content=own.content)
    arguments = Arguments(k, options.seed, options.balance, compare, options.label_noise)
    chosen, repeats = select_reviewed(given, review, arguments, peers)
    chosen = launch.joined(chosen, peers)
    with nullcontext() if shares is None else peers.serving(shares.answer):
        if peers.rank:
            return {}, []
        found = _findings(source, chosen, review, repeats)
        checks_at = partial(checks_of, own) if shares is None else partial(shares.fetch, "checks")
        labels = source.labels or []
        earlier = {at: (x.word, labels[at] if x.label else "") for at, x in decided.items()}
        desk = Desk(title, other or source, earlier, checks_at, changes)
        return _write(options, folder, source, found, desk)


def _review(source: Input, decided: Decisions, other: Input | None) -> Review:
    kept, dropped, relabelled = (
        [at for at, each in decided.items() if each.word == word] for word in decisions.WORDS
    )
    spoiled = [at for at, defect in enumerate(source.defects or ()) if defect]
    if other is not None:
        source.notes += [
            f"Not compared, in the other set: {x}: {why}" for x, why in other.skipped[:3]
        ]
        opened = Opened(other.samples, None, other.labels, None, None, other.content)
        return Review(kept, relabelled, dropped, spoiled, other=opened)
    if tests := held_out(source):
        split = counted(len(tests), source.noun)
        source.notes.append(
            f"Test and validation splits: {split}, which the others must not repeat."
        )
    return Review(kept, relabelled, dropped, spoiled, tests)


def _labels(source: Input, review: Review, rows: slice) -> list[str | None] | None:
    """This rank's labels. That of a dropped sample has no say in the others'."""
    if not source.labels:
        return None
    dropped = set(review.dropped)
    return [
        None if label == NO_LABEL or at in dropped else label
        for at, label in enumerate(source.labels[rows], rows.start)
    ]


def _findings(source: Input, chosen: Selection, review: Review, repeats: Repeats) -> Findings:
    source.notes.append(f"Compared by {chosen.compare}.")
    in_classes = chosen.label_scores is not None
    if source.labels and not in_classes:
        source.notes.append("The labels are a continuous target: the picks cover its range.")
    labels = source.labels if in_classes else None
    found = Findings(chosen, source.samples, labels, of_pictures=source.holds == "files")
    found.dropped = np.array(review.dropped, np.int64)
    if repeats.leaks is not None and (review.other is not None or review.held_out):
        found.leaks = dict(repeats.leaks.tolist())
    if (misses := repeats.near_misses) is not None:
        rows, names = counted(misses.rows, source.noun), listed(misses.columns)
        ignored = shlex.quote(",".join(misses.columns))
        flag = f"; --ignore {ignored} would count them" if source.used else ""
        source.notes.append(f"Not counted as copies: {rows} differing only in {names}{flag}.")
    if source.defects is not None:
        settled = {*review.kept, *review.dropped}
        bad = [(at, source.defects[at]) for at in review.spoiled if at not in settled]
        found.defects = dict(sorted(bad, key=lambda pair: DEFECTS.index(pair[1])))
    return found


def _write(
    options: argparse.Namespace, folder: Path, source: Input, found: Findings, desk: Desk
) -> tuple[dict[str, Any], list[str]]:
    path = options.input
    with (  # everything is complete before anything is moved into place
        export.exported(options, source, found, desk.changes) as exported,
        output.staged(folder, results.FILES, options.overwrite) as draft,
    ):
        facts = results.write_results(draft, source, found, desk)
        if desk.changes and source.label_column is None:
            results.write_labels(draft, source)
            exported.append("The labels are not in the rows: reviewed_labels.csv has them all")
        summary = output.write_summary(
            draft, "select", input=str(path), output=str(folder), seed=options.seed, **facts
        )
    lines = results.input_lines(path, source, found.labels is not None)
    lines += results.selection_lines(source, found)
    if warning := found.losses.warning():
        warnings.warn(warning, stacklevel=1)
    return summary, lines + exported + results.written_lines(summary)


def _fold_pixels(source: Input) -> None:
    """Columns pixel0 to pixel783 are a square picture, and are better shown as one."""
    names = source.columns or []
    side = math.isqrt(len(names))
    are_pixels = all(re.fullmatch(r"(?i)(pixel|pix|px)[\d_]+|\d+x\d+", name) for name in names)
    if are_pixels and side**2 == len(names) > 16 and source.scale is None:
        source.samples = source.samples.reshape(-1, side, side)
        source.digests.pop(USED, None)
        source.notes.append(f"The rows are shown as pictures of {side} x {side} pixels.")
