"""A folder of images, whose subfolders are labels: read, and written."""

import re
import shutil
from collections.abc import Sequence
from functools import partial
from itertools import chain, count
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from torch_rcs._input.columns.column import label_text, tidy_label
from torch_rcs._input.columns.digests import of_text
from torch_rcs._input.containers.frames import Columns
from torch_rcs._input.formats.folders import from_folders
from torch_rcs._input.formats.input import Input, Job, Origin, Relabelled, Schema, Writer
from torch_rcs._input.formats.pictures.metadata import Metadata, read_metadata
from torch_rcs._input.roles.choice import is_id
from torch_rcs._messages.words import counted, listed, option

_FOLDERS = "/"  # in place of a column's name, for labels that are subfolders


def read(job: Job) -> Input:
    """List the images, and find their labels."""
    folder, options, others = job.path, job.options, job.others
    names = [file.relative_to(folder).as_posix() for file in job.files]
    if not names:
        hint = f", only {listed(others, 4)}: give one file" if others else ""
        raise ValueError(f"{folder} holds no images{hint}")
    metadata, notes, digests = read_metadata(folder, others), [], {}
    if others := [name for name in others if name not in {x.name for x in metadata}]:
        notes.append(f"Not images: {counted(len(others), 'file')} ({listed(others, 4)}).")
    cells = {name: row for each in metadata for name, (row, _) in each.rows.items()}
    column, labels, place = options.labels or "label", from_folders(names), None
    if cells:  # one picture with two captions is two samples
        said = [{**cells.get(name, {}), "file_name": "", column: ""} for name in names]
        for key, values in Columns.of_rows(said).items():
            if not is_id(str(key)):
                digests[str(key)] = np.array([of_text(str(x)) for x in values], np.uint64)
    values = [cells.get(name, {}).get(column) for name in names]
    is_declared = any(column in row for row in cells.values()) and not options.no_labels
    are_single = not any(isinstance(value, list | dict) for value in values)
    if is_declared and are_single and (options.labels or len(set(labels)) == 1):
        labels, place = [label_text(value) for value in values], (column, 0)
        notes.append(f"Labels: the column {column} of {metadata[0].name}.")
    elif options.labels:
        raise ValueError(
            f"{option('labels', column)}: {folder} has no metadata.csv with such a column of "
            "single labels; give a file of labels, or use subfolders"
        )
    elif not options.no_labels and len(set(labels)) > 1:
        place = _FOLDERS, 0
        notes.append(f"Labels: the subfolders ({option('no_labels', True)} ignores them).")
    copy = partial(_copy, folder, names, metadata)
    origin = Origin(Writer((), copy, link=partial(copy, link=True)), place, folder)
    source = Input(job.files, "image", place and labels, names, "file", notes, "files")
    return source.updated(origin=origin, schema=Schema(digests=digests))


def _copy(
    folder: Path,
    names: list[str],
    metadata: list[Metadata],
    rows: Sequence[int],
    target: Path,
    new: Relabelled,
    link: bool = False,
) -> None:
    """The images keep their subfolders, and so their labels, unless those are `new`."""
    target.mkdir(exist_ok=True)
    places = {names[row]: names[row] for row in rows}
    labels = {names[row]: new.labels[row] for row in rows if row in new.labels}
    if labels and new.column == _FOLDERS:
        places |= _moved(names, labels)
    for name, place in places.items():
        (target / place).parent.mkdir(parents=True, exist_ok=True)
        if link:
            (target / place).symlink_to((folder / name).resolve())
        else:
            shutil.copyfile(folder / name, target / place)
    for each in metadata:
        each.write(places, target, "label" if new.column == _FOLDERS else new.column, labels)


def _moved(names: list[str], labels: dict[str, str]) -> dict[str, str]:
    """Where relabelled images go: to their class's folder, under a name that is free there."""
    old = dict(zip(names, from_folders(names), strict=True))
    spelled = {tidy_label(label): label for label in set(old.values())}
    taken, places = {name.casefold() for name in names}, {}
    for name, label in labels.items():
        if label not in spelled and (label.startswith(".") or re.search(r"[/\\\0]", label)):
            raise ValueError(f"the new label {label!r} cannot be the name of a folder")
        *folders, file = name.split("/")
        at = len(folders) - 1 - folders[::-1].index(old[name]) if old[name] else len(folders)
        place = PurePosixPath(*folders[:at], spelled.get(label, label), *folders[at + 1 :], file)
        others = (place.with_stem(f"{place.stem}-{number}") for number in count(2))
        places[name] = next(
            x for x in map(str, chain([place], others)) if x.casefold() not in taken
        )
        taken.add(places[name].casefold())
    return places


def save_frames(names: Any, render: Any, rows: Sequence[int], target: Path, _: Relabelled) -> None:
    """At full size, named by their index and their name."""
    from PIL import Image

    target.mkdir(exist_ok=True)
    for index, pixels in render(rows, None):
        time = names[index].replace(":", "-")
        Image.fromarray(pixels).save(target / f"frame-{index:06}_{time}.png")
