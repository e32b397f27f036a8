"""A folder of `.npy` files as one array, which stays on disk."""

import re
from functools import lru_cache
from pathlib import Path

import numpy as np

from torch_rcs._input.columns.objects import is_marked, label_texts
from torch_rcs._input.containers.source import LazyRows
from torch_rcs._input.formats.arrays.files import array_writer, read_npy
from torch_rcs._input.formats.input import Input, Job, Origin
from torch_rcs._input.roles.choice import LABEL_NAMES
from torch_rcs._messages.words import counted, listed, option

_OPEN = 16  # files that stay mapped; a process may have only so many
_LABELS = re.compile(rf"(?i)(?<![a-z])({'|'.join(LABEL_NAMES)}|y)(?![a-z])")
_IDS = re.compile(r"(?i)(?<![a-z])(ids?|index|indices)(?![a-z])")


class _Joined(LazyRows):
    """The `rows` of several files, end to end."""

    def __init__(self, files: dict[Path, tuple[int, ...]], dtype: np.dtype, rows: range) -> None:
        self._files, shapes = list(files), list(files.values())
        super().__init__((len(rows), *shapes[0][1:]), dtype)
        self._starts = np.cumsum([0, *(shape[0] for shape in shapes)], dtype="i8") - rows.start
        self._open = lru_cache(_OPEN)(read_npy)

    def part_with(self, index: int) -> tuple[int, np.ndarray]:
        place = self._starts.searchsorted(index, "right") - 1
        return int(self._starts[place]), self._open(self._files[place])


def read(job: Job) -> Input:
    """This rank's share of the rows. Files named like labels hold those, in the same order."""
    path, files, options, peers, _ = job
    shapes, kinds, label_files, others = dict[Path, tuple[int, ...]](), set(), [], []
    for file in files:
        values, name = read_npy(file), str(file.relative_to(path))
        is_column = values.ndim > 0 and values.size == len(values)
        if _LABELS.search(name) and (is_column or is_marked(values)):
            label_files.append(file)
        elif (
            values.ndim > 1
            and values.dtype.kind in "biuf"
            and not (is_column and _IDS.search(name))
        ):
            first, shape = next(iter(shapes.items()), (file, values.shape))
            if values.shape[1:] != shape[1:]:
                raise ValueError(
                    f"the shards in {path} differ: {first.name} has samples of shape {shape[1:]} "
                    f"and {file.name} of {values.shape[1:]}"
                )
            shapes[file] = values.shape
            kinds.add(values.dtype)
        else:
            others.append(file.name)
    if not (n := sum(shape[0] for shape in shapes.values())):
        raise ValueError(f"{path} holds no array of numbers with shape (samples, ...)")
    own = range(*(n * (peers.rank + x) // peers.size for x in (0, 1)))
    dtype = np.result_type(*kinds)
    writer = array_writer(next(iter(shapes)), {"samples": _Joined(shapes, dtype, range(n))}, n)
    counts = [] if peers.rank else [shape[0] for shape in shapes.values()]
    origin = Origin(writer, shards=job.shards(list(shapes), counts))
    notes = [f"Not read, as they hold no samples: {listed(others, 4)}."] if others else []
    source = Input(_Joined(shapes, dtype, own), notes=notes, origin=origin)
    if label_files and not options.no_labels:
        labels = [x for file in label_files for x in label_texts(read_npy(file))]
        names = listed([file.name for file in label_files], 4)
        way_out = f"({option('no_labels', True)} ignores them)"
        if len(labels) != n:
            raise ValueError(
                f"{names}: {counted(len(labels), 'label')} for {n:,} samples {way_out}"
            )
        return source.updated(f"Labels: {names} {way_out}.", labels=labels[own.start : own.stop])
    return source
