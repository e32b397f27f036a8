"""What every format takes, and what it returns: a `Table`, or else the `Input` itself."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import torch

from torch_rcs._columns.column import Column
from torch_rcs._columns.digests import Digests
from torch_rcs._containers.content import Content
from torch_rcs._devices.peers import Peers
from torch_rcs._formats.relabel import Relabelled
from torch_rcs._messages.checks import real_tensor

# Yields (index, uint8 RGB picture) for the indices, no side longer than the second argument.
Pictures = Callable[[Sequence[int], int | None], Iterator[tuple[int, np.ndarray]]]

NO_LABEL = "(none)"
PIECE_BYTES = 2**24  # of a table that is not held, read at a time
SAMPLED_ROWS, _SAMPLED_SHARDS = 2500, 8  # from which its columns get their roles
_SIZE, _SIZE_TO_EMBED = 64, 224
_BLOCK = 256  # samples read at a time


def tidy_label(label: str) -> str:
    """Labels that look the same are the same, however they were typed."""
    return " ".join(normalize("NFC", label).split()) or NO_LABEL


@dataclass(frozen=True)
class Options:
    """The command line's reading options, under the same names. None means: work it out."""

    labels: str | None = None
    no_labels: bool = False
    array: str | None = None
    id: str | None = None
    columns: Sequence[str] | None = None
    ignore: Sequence[str] | None = None
    standardise: bool | None = None
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    size: int | None = None
    embed: str = "none"
    device: torch.device | None = None
    categories: bool = True  # whether they are features; no flag, but the command's choice
    like: "Input | None" = None  # no flag either: the input, if this is its test set
    # Nor is this: the ranks that will share the embedding by a recipe.
    helpers: Callable[[Any], Peers] = lambda _: Peers()

    @classmethod
    def of(cls, flags: Namespace) -> "Options":
        """The reading options among a command's."""
        given = {"embed": "none", **vars(flags), "categories": flags.command == "select"}
        return cls(**{each.name: given[each.name] for each in fields(cls) if each.name in given})

    @property
    def longest(self) -> int:
        """Pixels on the longer side of a picture that is held in memory."""
        return self.size or (_SIZE if self.embed in ("auto", "none") else _SIZE_TO_EMBED)


class Job(NamedTuple):
    """A file, or a folder with its shards or images as `files`."""

    path: Path
    files: list[Path]
    options: Options
    peers: Peers
    others: list[str]  # the folder's files that are no images

    def sample(self, head_of: Callable[[Path], Any]) -> list[Any]:
        """The first rows of a few shards from all over, passing over the empty ones."""
        spread = dict.fromkeys(self.files[:: -(-len(self.files) // _SAMPLED_SHARDS)] + self.files)
        return list(islice(filter(None, map(head_of, spread)), _SAMPLED_SHARDS))

    def own_files(self) -> list[Path]:
        """This rank's share of the shards, by their size."""
        sizes = np.array([file.stat().st_size for file in self.files])
        owners = (sizes.cumsum() - sizes / 2) * self.peers.size // sizes.sum()
        return [file for file, x in zip(self.files, owners, strict=True) if x == self.peers.rank]


class Writer(NamedTuple):
    """Writes some of the input's own rows, in its format."""

    suffixes: tuple[str, ...]  # that the file may have, the input's first; none for a folder
    write: Callable[[Sequence[int], Path, Relabelled], None]
    refusal: str | None = None  # why it cannot
    link: Callable[[Sequence[int], Path, Relabelled], None] | None = None  # in place of copies


@dataclass
class Table:
    """Columns of which nothing is decided. With `pieces`, they are only a sample of the rows."""

    columns: list[Column]
    writer: Writer | None
    notes: list[str] = field(default_factory=list)
    place_of: Callable[[int], str] = "row {}".format  # for an error
    pieces: Callable[[Path], Iterator[tuple[int, list[Column]]]] | None = None  # rows and columns
    counts: list[int] = field(default_factory=list)  # of the rows in each of the job's files


@dataclass
class Input:
    """Samples read from a file or folder, with all that is needed to talk about them."""

    samples: Any  # array, memory map or tensor of shape (n, ...); NaN is missing
    noun: str = "sample"
    labels: list[str] | None = None
    names: list[str] | None = None
    name_title: str = "id"
    notes: list[str] = field(default_factory=list)  # every choice made on the user's behalf
    skipped: list[tuple[str, str]] = field(default_factory=list)  # file and reason

    holds: str = "numbers"  # or "texts" or "files", which `samples` lists until they are loaded
    embed: str | None = None  # the encoder that gave the samples
    writer: Writer | None = None
    places: list[int] | None = None  # each sample's row for the `writer`, if some were skipped
    label_column: tuple[str, int] | None = None  # name and place, if the `writer` can change them
    shards: list[tuple[str, int]] = field(default_factory=list)  # each file's name and rows

    folder: Path | None = None  # of images: `names` are paths below it
    pictures: Pictures | None = None  # sharper than the samples, read again on demand
    frame_rate: float | None = None
    item_at: Callable[[int], Any] | None = None  # a picture's path, bytes or array
    is_whole: np.ndarray | None = None  # of pixels: whether each picture has kept its size
    defects: list[str] | None = None  # what is wrong with each such picture, or ""

    texts: Any = None  # of a table: prose that says what each row is about
    digests: Digests = field(default_factory=dict)  # of the cells that copies must share
    used: list[str] | None = None  # the table's columns that are the data
    columns: list[str] | None = None  # a cell is sample * scale + centre
    centre: np.ndarray | None = None
    scale: np.ndarray | None = None

    def note_shards(self, job: Job, files: Sequence[Path], counts: Sequence[int]) -> None:
        """Note how many rows each file of a folder gave."""
        names = (file.relative_to(job.path).as_posix() for file in files)
        self.shards = list(zip(names, counts, strict=False))

    @property
    def content(self) -> Content:
        """What confirms that one of the samples copies another."""
        kept = self.places or slice(None)
        return Content(lambda: {name: x[kept] for name, x in self.digests.items()}, self.item_at)

    def rows(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """These samples, one after another, as flat floats."""
        for start in range(0, len(indices), _BLOCK):
            block = self.samples[np.array(indices[start : start + _BLOCK])]
            yield from real_tensor("samples", block).flatten(1).numpy()

    def in_units(self, values: np.ndarray, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Samples, or cells of the given `columns`, with any standardising undone."""
        if self.scale is None or self.centre is None:
            return values
        return values * self.scale[columns] + self.centre[columns]
