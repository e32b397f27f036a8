"""`torch-rcs select`."""

import argparse
import math
import os
import re
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch_rcs
from torch_rcs._cli import export, launch, output, results
from torch_rcs._cli.reading import Input, Options, add_labels, read_share
from torch_rcs._cli.reading.ranks import Shares
from torch_rcs._curation.result.selection import Selection
from torch_rcs._devices.peers import Peers
from torch_rcs._formats.input import NO_LABEL
from torch_rcs._messages.words import counted
from torch_rcs._report.findings import Findings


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
    with peers.together():
        early = check if peers.size == 1 else partial(export.check_formats, options)
        own = read_share(path, reading, peers, early)
        _fold_pixels(own)
    if helpers.peers.rank:  # it has embedded its part, and the rest is quick
        return {}, []
    shares = Shares(own, peers) if peers.size > 1 else None
    source, rows = (own, slice(None)) if shares is None else (shares.whole, shares.rows)
    with peers.together():
        add_labels(source, reading)
        check(source)  # again, as unreadable images are now left out
    chosen = torch_rcs.select(
        own.samples,
        options.k,
        source.labels and [None if label == NO_LABEL else label for label in source.labels[rows]],
        options.seed,
        compare="position" if source.columns and source.scale is not None else "auto",
        balance=options.balance,
        label_noise=options.label_noise,
        device=options.device,
        group=peers.group,
    )
    chosen = launch.joined(chosen, peers)
    with nullcontext() if shares is None else shares.serving():
        return ({}, []) if peers.rank else _write(options, title, folder, source, chosen)


def _write(
    options: argparse.Namespace, title: str, folder: Path, source: Input, chosen: Selection
) -> tuple[dict[str, Any], list[str]]:
    path = options.input
    source.notes.append(f"Compared by {chosen.compare}.")
    in_classes = chosen.label_scores is not None
    if source.labels and not in_classes:
        source.notes.append("The labels are a continuous target: the picks cover its range.")
    labels = source.labels if in_classes else None
    found = Findings(chosen, source.samples, labels, of_pictures=source.holds == "files")
    with (  # everything is complete before anything is moved into place
        export.exported(options, source, chosen) as exported,
        output.staged(folder, results.FILES, options.overwrite) as draft,
    ):
        facts = results.write_results(draft, title, source, found)
        summary = output.write_summary(
            draft, "select", input=str(path), output=str(folder), seed=options.seed, **facts
        )
    lines = results.input_lines(path, source, in_classes)
    lines += results.selection_lines(source, found)
    return summary, lines + exported + results.written_lines(summary)


def _fold_pixels(source: Input) -> None:
    """Columns pixel0 to pixel783 are a square picture, and are better shown as one."""
    names = source.columns or []
    side = math.isqrt(len(names))
    are_pixels = all(re.fullmatch(r"(?i)(pixel|pix|px)[\d_]+|\d+x\d+", name) for name in names)
    if are_pixels and side**2 == len(names) > 16 and source.scale is None:
        source.samples = source.samples.reshape(-1, side, side)
        source.notes.append(f"The rows are shown as pictures of {side} x {side} pixels.")
