"""A folder of images, whose subfolders are labels: read, and written."""

import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from torch_rcs._columns.column import label_text
from torch_rcs._formats.folders import from_folders
from torch_rcs._formats.input import Input, Job, Writer
from torch_rcs._formats.pictures.metadata import Metadata, read_metadata
from torch_rcs._messages.words import counted, listed


def read(job: Job) -> Input:
    """List the images, and find their labels."""
    folder, options, others = job.path, job.options, job.others
    names = [file.relative_to(folder).as_posix() for file in job.files]
    if not names:
        hint = f", only {listed(others, 4)}: give one file" if others else ""
        raise ValueError(f"{folder} holds no images{hint}")
    source = Input(job.files, "image", names=names, name_title="file")
    source.folder, source.holds = folder, "files"
    source.metadata = read_metadata(folder, others)
    source.writer = Writer((), partial(copy_files, folder, names, source.metadata))
    if others := [name for name in others if name not in {x.name for x in source.metadata}]:
        source.notes.append(f"Not images: {counted(len(others), 'file')} ({listed(others, 4)}).")
    cells = {name: row for each in source.metadata for name, (row, _) in each.rows.items()}
    column, labels = options.labels or "label", from_folders(names)
    if any(column in row for row in cells.values()) and not options.no_labels:
        values = [cells.get(name, {}).get(column) for name in names]
        are_single = not any(isinstance(value, list | dict) for value in values)
        if are_single and (options.labels or len(set(labels)) == 1):
            source.labels = [label_text(value) for value in values]
            source.notes.append(f"Labels: the column {column} of {source.metadata[0].name}.")
            return source
    if options.labels:
        raise ValueError(
            f"--labels {column}: {folder} has no metadata.csv with such a column of single labels; "
            "give a file of labels, or use subfolders"
        )
    if not options.no_labels and len(set(labels)) > 1:
        source.labels = labels
        source.notes.append("Labels: the subfolders (--no-labels ignores them).")
    return source


def copy_files(
    folder: Path,
    names: list[str],
    metadata: list[Metadata],
    rows: Sequence[int],
    target: Path,
    link: bool = False,
) -> None:
    """The images keep their subfolders, and so their labels."""
    target.mkdir(exist_ok=True)
    for name in (names[row] for row in rows):
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        if link:
            (target / name).symlink_to((folder / name).resolve())
        else:
            shutil.copyfile(folder / name, target / name)
    for each in metadata:
        each.write({names[row] for row in rows}, target)


def save_frames(source: Input, rows: Sequence[int], target: Path) -> None:
    """At full size, named by their index and their name."""
    from PIL import Image

    assert source.names is not None
    assert source.pictures is not None
    target.mkdir(exist_ok=True)
    for index, pixels in source.pictures(rows, None):
        time = source.names[index].replace(":", "-")
        Image.fromarray(pixels).save(target / f"frame-{index:06}_{time}.png")
