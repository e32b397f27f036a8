"""`torch-rcs select`."""

import argparse
import math
import os
import re
from pathlib import Path
from typing import Any

import torch_rcs
from torch_rcs._cli import export, output, results
from torch_rcs._readers import Options, Source, read
from torch_rcs._readers.source import NO_LABEL, counted
from torch_rcs._report.findings import Findings


def run(options: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    path = options.input
    title = Path(os.path.abspath(path)).name
    folder = output.claim(options.output, Path(title).stem, results.FILES, options.overwrite, path)
    export.check_places(options, folder, results.FILES)

    def check(source: Source) -> None:
        export.check_formats(options, source)
        if isinstance(options.k, int) and options.k > len(source.samples):
            raise ValueError(
                f"-k {options.k}: {path} has only {counted(len(source.samples), source.noun)}"
            )

    source = read(path, Options.of(options), check)
    check(source)  # again, as unreadable images are now left out
    _fold_pixels(source)
    chosen = torch_rcs.select(
        source.samples,
        options.k,
        source.labels and [None if label == NO_LABEL else label for label in source.labels],
        options.seed,
        compare="position" if source.columns and source.scale is not None else "auto",
        balance=options.balance,
        device=options.device,
    )
    source.notes.append(f"Compared by {chosen.compare}.")
    in_classes = chosen.label_scores is not None
    if source.labels and not in_classes:
        source.notes.append("The labels are a continuous target: the picks cover its range.")
    found = Findings(chosen, source.samples, source.labels if in_classes else None)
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


def _fold_pixels(source: Source) -> None:
    """Columns pixel0 to pixel783 are a square picture, and are better shown as one."""
    names = source.columns or []
    side = math.isqrt(len(names))
    are_pixels = all(re.fullmatch(r"(?i)(pixel|pix|px)[\d_]+|\d+x\d+", name) for name in names)
    if are_pixels and side**2 == len(names) > 16 and source.scale is None:
        source.samples = source.samples.reshape(-1, side, side)
        source.notes.append(f"The rows are shown as pictures of {side} x {side} pixels.")
