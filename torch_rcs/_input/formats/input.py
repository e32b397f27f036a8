"""What every format takes, and what it returns: a `Table`, or else the `Input` itself."""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from itertools import islice
from pathlib import Path
from typing import Any, Literal, NamedTuple
from unicodedata import normalize

import numpy as np
import torch

from torch_rcs._devices.peers import Peers
from torch_rcs._input.columns.column import Column
from torch_rcs._input.containers.signals import SIGNALS
from torch_rcs._input.containers.source import Content
from torch_rcs._input.formats.registry import SUFFIXES, suffix_of
from torch_rcs._messages.checks import real_tensor
from torch_rcs._storage.blocks import Sizes, batches

# Yields (index, uint8 RGB picture) for the indices, no side longer than the second argument.
Render = Callable[[Sequence[int], int | None], Iterator[tuple[int, np.ndarray]]]

Rule = tuple[str, str]  # a pattern that a new label must match, in any case; and why
_SIZE, _SIZE_TO_EMBED = 64, 224


class Relabelled(NamedTuple):
    """Where an input keeps its labels, and those that change."""

    column: str = ""  # or array, or key; a nested one is `outer.inner`
    place: int = 0  # of that column among the table's
    labels: Mapping[int, str] = {}  # by the writer's row


def typed(label: str, like: Any) -> Any:
    """`label` as a value of the type of `like`, if it spells one; otherwise as text."""
    if isinstance(like, list):  # "[a, b]" are several
        parts = label[1:-1].split(", ") if re.fullmatch(r"\[.*\]", label) else [label]
        return [typed(part, next(iter(like), None)) for part in parts]
    if isinstance(like, bool):
        return {"true": True, "false": False}.get(label.casefold(), label)
    if isinstance(like, int | float):
        for kind in (type(like), float):
            with suppress(ValueError):
                return kind(label)
    return label.encode() if isinstance(like, bytes) else label


def with_value(record: str, key: str, text: str, like: Any = None) -> str:
    """A JSON object with `text` under a `key` that may be nested, and all else as it was spelled.

    It takes the type of the old value, or else that of `like`.
    """
    decoder, spans, at = json.JSONDecoder(), {}, record.index("{") + 1
    while start := re.compile(r'[\s,]*(?=")').match(record, at):
        name, at = decoder.raw_decode(record, start.end())
        first = record.index(":", at) + 1
        first = len(record) - len(record[first:].lstrip())
        old, at = decoder.raw_decode(record, first)
        spans[normalize("NFC", name)] = old, first, at
    for name, (old, first, last) in spans.items():
        if key not in spans and key.startswith(f"{name}.") and isinstance(old, dict):
            inner = with_value(record[first:last], key[len(name) + 1 :], text, like)
            return record[:first] + inner + record[last:]
    old, first, last = spans.get(key, (None, at, at))
    value = json.dumps(typed(text, like if old is None else old), ensure_ascii=record.isascii())
    added = "" if key in spans else f"{', ' * bool(spans)}{json.dumps(key)}: "
    return record[:first] + added + value + record[last:]


def rule_for(dtype: Any) -> Rule | None:
    """The labels that a NumPy, torch or Arrow type is sure to hold."""
    if "int" in (kind := str(dtype)):
        digits = len(str(2 ** (int(re.sub(r"\D", "", kind) or 64) - 1))) - 1
        return f"0|{'-?' * ('uint' not in kind)}[1-9][0-9]{{0,{digits - 1}}}", f"is no small {kind}"
    if "float" in kind or "double" in kind:
        return r"-?[0-9]+(\.[0-9]+)?", "is no number, as the other labels are"
    return ("true|false", "is neither true nor false") if "bool" in kind else None


def unfit(label: str, column: str, kind: object) -> ValueError:
    """The error for a new label that a typed column cannot hold."""
    return ValueError(
        f"the new label {label!r} cannot be written to {column}, which holds {kind}; "
        "relabel to one of its classes"
    )


@dataclass(frozen=True)
class Options:
    """How to read an input, under the names of `curate`'s keywords. None means: work it out."""

    labels: Any = None  # the name of a column or a file, or the labels themselves
    quality: Any = None  # likewise
    probabilities: Any = None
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
    to_select: bool = True  # false to decompose, which takes numbers alone
    like: "Input | None" = None  # the input, if this is its test set

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> "Options":
        """From a function's arguments, or the command's."""
        return cls(**{x.name: given[x.name] for x in fields(cls) if x.name in given})

    @property
    def named_signals(self) -> dict[str, str]:
        """The signals that are columns or arrays of the input, and their names."""
        given = {name: x for name in SIGNALS if isinstance(x := getattr(self, name), str)}
        return {name: x for name, x in given.items() if suffix_of(Path(x)) not in SUFFIXES}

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
        spread = dict.fromkeys(self.files[:: -(-len(self.files) // Sizes.HEAD_SHARDS)] + self.files)
        return list(islice(filter(None, map(head_of, spread)), Sizes.HEAD_SHARDS))

    def own_files(self) -> list[Path]:
        """This rank's share of the shards, by their size."""
        sizes = np.array([file.stat().st_size for file in self.files], np.int64)
        owners = (sizes.cumsum() - sizes / 2) * self.peers.size // sizes.sum()
        return [file for file, x in zip(self.files, owners, strict=True) if x == self.peers.rank]

    def shards(self, files: Sequence[Path], counts: Sequence[int]) -> list[tuple[str, int]]:
        """The name of each of these files of the folder, and how many rows it gave."""
        names = (file.relative_to(self.path).as_posix() for file in files)
        return list(zip(names, counts, strict=False))


class Writer(NamedTuple):
    """Writes some of the input's own rows, in its format."""

    suffixes: tuple[str, ...]  # that the file may have, the input's first; none for a folder
    write: Callable[[Sequence[int], Path, Relabelled], None]
    refusal: str | None = None  # why it cannot
    link: Callable[[Sequence[int], Path, Relabelled], None] | None = None  # in place of copies


@dataclass(frozen=True)
class Table:
    """Columns of which nothing is decided. With `pieces`, they are only a sample of the rows."""

    columns: list[Column]
    writer: Writer | None
    notes: list[str] = field(default_factory=list)
    place_of: Callable[[int], str] = "row {}".format  # for an error
    pieces: Callable[[Path], Iterator[tuple[int, list[Column]]]] | None = None  # rows and columns
    counts: list[int] = field(default_factory=list)  # of the rows in each of the job's files
    rule_of: Callable[[Column], Rule | None] = lambda _: None  # for new labels in a column


class Origin(NamedTuple):
    """Where the samples came from, and how to write some of them back."""

    writer: Writer | None = None
    label_column: tuple[str, int] | None = None  # name and place, if the `writer` can change them
    folder: Path | None = None  # of images: the samples' names are paths below it
    shards: Sequence[tuple[str, int]] = ()  # each file's name and rows
    skipped: Sequence[tuple[str, str]] = ()  # file and reason
    label_rule: Rule | None = None
    stamps: Mapping[Path, tuple[int, ...]] = {}  # of the files of samples, before they were read
    splits: Sequence[str] = ()  # each row's, if a column says so
    places: list[int] | None = None  # each sample's row for the `writer`, if some were skipped


class Pictures(NamedTuple):
    """The pictures that the samples were made from."""

    render: Render | None = None  # sharper than the samples, read again on demand
    item_at: Callable[[int], Any] | None = None  # a picture's path, bytes or array
    frame_rate: float | None = None


class Schema(NamedTuple):
    """How a table's cells became features: a cell is feature * scale + centre."""

    used: list[str] | None = None  # the table's columns that are the data
    digests: Mapping[str, np.ndarray] = {}  # of the cells that copies must share
    columns: list[str] | None = None  # the features' names
    centre: np.ndarray | None = None
    scale: np.ndarray | None = None
    uses: Sequence[Any] = ()  # how each of `used` became features
    cells: Sequence[Column] = ()  # the columns that show a row, if the table is held
    classes: Sequence[str] = ()  # that the column of labels declares

    def standardised(self, values: np.ndarray) -> np.ndarray:
        """Further rows of cells, as features."""
        return values if self.scale is None else (values - self.centre) / self.scale

    def in_units(self, values: np.ndarray, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Samples, or cells of the given `columns`, with any standardising undone."""
        if self.scale is None or self.centre is None:
            return values
        return values * self.scale[columns] + self.centre[columns]


class Input(NamedTuple):
    """Samples that were read, with all that is needed to talk about them."""

    samples: Any  # (n, ...) with NaN for missing; or texts or files, until they are loaded
    noun: str = "sample"
    labels: list[str] | None = None
    names: list[str] | None = None
    name_title: str = "id"
    notes: Sequence[str] = ()  # every choice made on the user's behalf
    holds: Literal["numbers", "texts", "files"] = "numbers"
    embed: str | None = None  # the encoder that gave the samples
    texts: Any = None  # prose that says what each row of a table is about
    origin: Origin = Origin()
    pictures: Pictures = Pictures()
    schema: Schema = Schema()
    beside: Mapping[str, Any] = {}  # the signals, and each picture's "boxes"

    def updated(self, *notes: str, **changes: Any) -> "Input":
        """The same with these further `notes`, and other fields."""
        return self._replace(notes=(*self.notes, *notes), **changes)

    @property
    def keeps_splits(self) -> bool:
        """Whether what is written still tells a test split from the rest."""
        return self.origin.folder is not None or bool(self.origin.splits)

    @property
    def content(self) -> Content:
        """What confirms that one of the samples copies another."""
        kept, digests = self.origin.places or slice(None), self.schema.digests
        return Content(
            lambda: {name: x[kept] for name, x in digests.items()}, self.pictures.item_at
        )

    def rows(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """These samples, one after another, as flat floats."""
        for batch in batches(np.array(indices)):
            yield from real_tensor("samples", self.samples[batch]).flatten(1).cpu().numpy()
