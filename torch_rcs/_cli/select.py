"""`torch-rcs select`."""

import argparse
import math
import os
import re
import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch_rcs
from torch_rcs._cli import output, results
from torch_rcs._cli.arguments import reading_options
from torch_rcs._readers import Source, read
from torch_rcs._readers.source import NO_LABEL, counted
from torch_rcs._report.findings import Findings


def run(options: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    path, picked = options.input, options.copy_to or options.link_to
    title = Path(os.path.abspath(path)).name
    folder = output.claim(options.output, Path(title).stem, results.FILES, options.overwrite, path)
    if picked is not None:
        _check_new(picked, folder)
    source = read(path, reading_options(options))
    if options.link_to and source.folder is None:
        raise ValueError("--link-to needs a folder of images")
    if options.copy_to and source.pictures is None:
        raise ValueError("--copy-to needs a folder of images or a video")
    if isinstance(options.k, int) and options.k > len(source.samples):
        raise ValueError(
            f"-k {options.k}: {path} has only {counted(len(source.samples), source.noun)}"
        )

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
    with ExitStack() as stack:  # both folders are complete before either is moved into place
        if picked is not None:
            _export(
                stack.enter_context(output.staged(picked)), source, found, bool(options.link_to)
            )
        draft = stack.enter_context(output.staged(folder, results.FILES, options.overwrite))
        facts = results.write_results(draft, title, source, found)
        summary = output.write_summary(
            draft, "select", input=str(path), output=str(folder), seed=options.seed, **facts
        )
    lines = results.input_lines(path, source, in_classes)
    lines += results.selection_lines(source, found)
    if picked is not None:
        lines.append(f"{'Linked' if options.link_to else 'Copied'} the picks into {picked}")
    return summary, lines + results.written_lines(summary)


def _fold_pixels(source: Source) -> None:
    """Columns pixel0 to pixel783 are a square picture, and are better shown as one."""
    names = source.columns or []
    side = math.isqrt(len(names))
    are_pixels = all(re.fullmatch(r"(?i)(pixel|pix|px)[\d_]+|\d+x\d+", name) for name in names)
    if are_pixels and side**2 == len(names) > 16 and source.scale is None:
        source.samples = source.samples.reshape(-1, side, side)
        source.notes.append(f"The rows are shown as pictures of {side} x {side} pixels.")


def _check_new(picked: Path, folder: Path) -> None:
    output.check_writable(picked)
    if picked.exists() and any(picked.iterdir()):
        raise FileExistsError(f"{picked} is not empty: the picks go into a new folder")
    if folder.resolve().is_relative_to(picked.resolve()):
        raise ValueError(f"the picks need a folder of their own, and {picked} gets the results")


def _export(draft: Path, source: Source, found: Findings, link: bool) -> None:
    """Images keep their subfolders, and so their labels. Frames are saved at full size."""
    assert source.names is not None
    assert source.pictures is not None
    if source.folder is None:
        from PIL import Image

        for index, pixels in source.pictures(found.picks.tolist(), None):
            time = source.names[index].replace(":", "-")
            Image.fromarray(pixels).save(draft / f"frame-{index:06}_{time}.png")
        return
    for name in (source.names[index] for index in found.picks):
        (draft / name).parent.mkdir(parents=True, exist_ok=True)
        if link:
            (draft / name).symlink_to((source.folder / name).resolve())
        else:
            shutil.copyfile(source.folder / name, draft / name)
