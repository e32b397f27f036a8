"""`decisions`: a table of what a person has decided to keep, drop or relabel."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_rcs._input.columns.column import NO_LABEL, label_text, tidy_label
from torch_rcs._input.columns.objects import on_host
from torch_rcs._input.containers.frames import Columns, is_frame
from torch_rcs._input.formats.folders import FOLDER_NAME
from torch_rcs._input.formats.input import Input
from torch_rcs._input.formats.memory import columns_of_frame
from torch_rcs._input.formats.registry import WORKBOOKS, check_input
from torch_rcs._input.formats.text.rows import small_table, unguarded
from torch_rcs._messages.words import counted, listed, option, require

WORDS = ("keep", "drop", "relabel")
_COLUMNS = ("index", "decision", "label")
_HEADER = r"(?i).*(index.*decision|decision.*index).*"
_DIGITS = 4  # of a number: few enough to survive standardising and back
_ENTRIES = 64  # of a long sample


class Decision(NamedTuple):
    """One row of the table."""

    row: int  # as a spreadsheet numbers it
    word: str
    label: str  # only for "relabel"
    suggested: str  # in a copy of doubtful_labels.csv, the new label unless `label` was edited
    check: str  # the sample's fingerprint, if the review page wrote the row
    names: dict[str, str]  # the cells under "file" and "id", where the table has such columns
    flags: str  # the kinds that it answers, by the names of their tables; empty for all


class Decisions(NamedTuple):
    """A table of them."""

    name: str = ""  # for messages; empty if none was given
    at: Mapping[int, Decision] = {}  # by the sample's index

    def indices(self, word: str) -> list[int]:
        return [index for index, each in self.at.items() if each.word == word]

    def settled(self, kind: str) -> set[int]:
        """The samples that are dropped, or whose flag of this `kind` is answered."""
        return {
            at for at, x in self.at.items() if x.word == "drop" or kind in (x.flags or kind).split()
        }

    def match(self, source: Input, checks: Mapping[int, str]) -> None:
        """Refuse decisions that are not for these samples, whose fingerprints are `checks`."""
        count, known = len(source.samples), set(source.names or () if self.at else ())
        for index, decision in self.at.items():
            place = f"{self.name}, row {decision.row}"
            if not 0 <= index < count:
                raise ValueError(
                    f"{place}: index {index} is out of range, as the input has "
                    f"{counted(count, source.noun)}, from 0 to {count - 1}"
                )
            name = source.names[index] if source.names else ""
            given = decision.names.get(source.name_title, name)
            # A spreadsheet may have respelled an id, so only that of another sample is a mistake.
            is_other = given != name and (given in known or source.origin.folder is not None)
            if is_other or checks.get(index, decision.check) != decision.check:
                now = f"is {name}, not" if name else "is not"
                raise ValueError(
                    f"{place}: {source.noun} {index} {now} the one that was decided on; these "
                    "decisions are for other data, or for other columns of it"
                )
            if decision.word == "relabel" and not source.labels:
                raise ValueError(
                    f"{place}: relabel needs labels, and the input is read without any"
                )
        if len(self.indices("drop")) == count:
            raise ValueError(f"{self.name} drops every {source.noun}")

    def new_labels(self, source: Input) -> tuple[Input, dict[int, str]]:
        """The input with a note on the decisions, and the labels that they change."""
        said = zip(WORDS, ("kept", "dropped", "relabelled"), strict=True)
        notes = [f"Decisions: {', '.join(f'{len(self.indices(x)):,} {y}' for x, y in said)}."]
        labels, new = source.labels or [], {}
        as_known = cache(partial(_as_known, classes=set(labels)))
        for index in self.indices("relabel"):
            each = self.at[index]
            is_unedited = each.suggested and as_known(each.label) in (labels[index], NO_LABEL)
            new[index] = as_known(tidy_label(each.suggested) if is_unedited else each.label)
        if fresh := sorted(set(new.values()) - set(labels)):
            notes.append(f"Classes that only the decisions have: {listed(fresh)}.")
        if source.origin.label_rule == FOLDER_NAME:
            for label in (
                label for label in fresh if not re.fullmatch(FOLDER_NAME[0], label, re.I)
            ):
                raise ValueError(f"the new label {label!r} {FOLDER_NAME[1]}")
        return source.updated(*notes), {
            at: label for at, label in new.items() if label != labels[at]
        }


def read_decisions(table: Any) -> Decisions:
    """From a file or a frame, as far as they can be checked without the samples.

    A row with no decision is passed over.
    """
    path = Path(table) if isinstance(table, str | os.PathLike) else None
    name, given = str(path or "decisions"), option("decisions", path) if path else "decisions"
    rows = [row for row in (_rows(path) if path else _rows_of_frame(table)) if any(row[1])]
    if not rows:
        raise ValueError(f"{given} is empty; it needs the columns {listed(_COLUMNS)}")
    headers = ([x.casefold() for x in cells] for _, cells in rows)
    top = next((at for at, names in enumerate(headers) if {"index", "decision"} <= {*names}), 0)
    names = [x.casefold() for x in rows[top][1]]
    has_none = _index(names[0]) is not None
    names, body = (list(_COLUMNS), rows) if has_none else (names, rows[top + 1 :])
    if not {"index", "decision"} <= set(names):
        raise ValueError(
            f"{given} needs the columns {listed(_COLUMNS)}; "
            f"it has {listed([x[:30] for x in names])}"
        )
    decisions: dict[int, Decision] = {}
    for number, cells in body:
        cell = dict(zip(names, cells, strict=False))
        if not (word := cell.get("decision", "").casefold()):
            continue
        place, label = f"{name}, row {number}", tidy_label(cell.get("label", ""))
        if word not in WORDS:
            raise ValueError(f"{place}: {word[:40]!r} is no decision; write keep, drop or relabel")
        if (index := _index(cell.get("index", ""))) is None:
            raise ValueError(
                f"{place}: {cell.get('index', '')[:40]!r} is no index, such as 0 or 17"
            )
        suggested = cell.get("suggested_label", "")
        if word == "relabel" and label == NO_LABEL and not suggested:
            raise ValueError(f"{place}: relabel needs the new label")
        label = label if word == "relabel" else ""
        flags = cell.get("decided_flags") or "outliers doubtful_labels" * (word == "relabel")
        named = {title: cell[title] for title in ("file", "id") if cell.get(title)}
        new = Decision(number, word, label, suggested, cell.get("check", ""), named, flags)
        if (earlier := decisions.setdefault(index, new))[1:3] != new[1:3]:
            raise ValueError(f"{place}: row {earlier.row} decides otherwise for index {index}")
    return Decisions(name, decisions)


def _as_known(label: str, classes: set[str]) -> str:
    """The one class that a spreadsheet or a hand has respelled so, as with 007, TRUE or Cat."""

    def gist(text: str) -> float | str:
        with suppress(ValueError):
            return float(text.replace(",", "."))
        return text.casefold()

    alike = [] if label in classes else [x for x in classes if gist(x) == gist(label)]
    return alike[0] if len(alike) == 1 else label


def _index(text: str) -> int | None:
    found = re.fullmatch(r"(-?[0-9]{1,18})([.,]0{1,2})?", text)
    return int(found[1]) if found else None


def _rows_of_frame(frame: Any) -> Iterator[tuple[int, list[str]]]:
    """The header, and then the rows by their position."""
    frame = Columns(frame) if isinstance(frame, Mapping) else frame
    if not is_frame(frame):
        raise ValueError(f"decisions must be a path or a data frame, got {type(frame).__name__}")
    columns = columns_of_frame(frame)
    yield -1, [column.name for column in columns]
    cells = (
        x.texts() if x.kind != "numbers" else map(label_text, x.values.tolist()) for x in columns
    )
    yield from enumerate(map(list, zip(*cells, strict=True)))


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    if not path.is_file():
        raise FileNotFoundError(f"{option('decisions', path)}: no such file")
    check_input(path)
    if path.suffix.lower() in WORKBOOKS:
        require("excel", "reading decisions from a workbook")
        from torch_rcs._input.formats.workbook import sheet_of

        for number, row in sheet_of(path, None, [])[1].items():
            yield number, [unguarded(label_text(value)) for value, *_ in row]
    else:
        yield from small_table(path, None, _HEADER)


def fingerprints_of(source: Input, indices: Sequence[int]) -> list[str]:
    """Short digests that tie a decision to its sample; they are part of the format of decisions.

    They rest on what was read, so they outlast a change of encoder, seed, labels or folder. The
    first letter is the version, and keeps a spreadsheet from reading them as numbers.
    """
    return [f"s{hashlib.sha256(x).hexdigest()[:8]}" for x in _contents(source, list(indices))]


def _contents(source: Input, indices: list[int]) -> list[bytes]:
    if source.holds == "texts":
        return [source.texts[at].encode(errors="replace") for at in indices]
    if source.pictures.item_at is not None or source.holds == "files":  # the latter before `load`
        item_at = source.pictures.item_at or source.samples.__getitem__
        return [_of_picture(item_at(at)) for at in indices]
    if source.pictures.render is not None and source.names:  # frames, whose size is an option
        return [f"{len(source.names)} {source.names[at]}".encode() for at in indices]
    return [_of_numbers(source, row) for row in source.rows(indices)]


def _of_picture(item: Any) -> bytes:
    if isinstance(item, str | Path):
        return Path(item).read_bytes()
    return item if isinstance(item, bytes) else on_host(item).tobytes()


def _of_numbers(source: Input, row: np.ndarray) -> bytes:
    """Zeros are passed over, since sparse samples are alike in those."""
    row = source.schema.in_units(row.astype(np.float64))
    if source.schema.scale is not None:
        row = np.where(np.abs(row) < 1e-5 * source.schema.scale, 0, row)
    places = np.flatnonzero(row)
    places = places[:: max(1, len(places) // _ENTRIES)]
    # Times an irrational number, since round values lie on the boundaries of rounding.
    return " ".join(f"{at}:{row[at] * np.pi:.{_DIGITS}g}" for at in places).encode()
