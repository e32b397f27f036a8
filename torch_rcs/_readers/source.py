"""What every reader takes, and what it returns."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_rcs._peers import Peers

# Yields (index, uint8 RGB picture) for the indices, no side longer than the second argument.
Pictures = Callable[[Sequence[int], int | None], Iterator[tuple[int, np.ndarray]]]

LABEL_NAMES = ("label", "labels", "class", "classes", "target", "targets")
NO_LABEL = "(none)"
_SIZE, _SIZE_TO_EMBED = 64, 224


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
    # No flag either: the ranks that will share the embedding by a recipe.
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


class Writer(NamedTuple):
    """Writes some of the input's own rows, in its format."""

    suffixes: tuple[str, ...]  # that the file may have, the input's first; none for a folder
    write: Callable[[Sequence[int], Path], None]
    refusal: str | None = None  # why it cannot


@dataclass
class Source:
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

    folder: Path | None = None  # of images: `names` are paths below it
    pictures: Pictures | None = None  # sharper than the samples, read again on demand
    metadata: list[Any] = field(default_factory=list)  # the files that describe them
    frame_rate: float | None = None

    roles: Any = None  # of a table: its `features.Roles`
    texts: Any = None  # of a table: prose that says what each row is about
    columns: list[str] | None = None  # a cell is sample * scale + centre
    centre: np.ndarray | None = None
    scale: np.ndarray | None = None

    def in_units(self, values: np.ndarray, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Samples, or cells of the given `columns`, with any standardising undone."""
        if self.scale is None or self.centre is None:
            return values
        return values * self.scale[columns] + self.centre[columns]


def listed(names: Sequence[str], most: int = 8) -> str:
    """Names for a message: all of a short list, the ends of a long one."""
    if len(names) > most:
        names = [*names[: most - 2], "...", names[-1]]
    return ", ".join(names)


def counted(count: int, noun: str) -> str:
    plural = "es" if noun.endswith("s") else "s"
    return f"{count:,} {noun}{'' if count == 1 else plural}"


def label_text(value: Any) -> str:
    """A label or id as text, the same whether a file stored 3, 3.0 or b"3"."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None or value != value else str(value).strip()
