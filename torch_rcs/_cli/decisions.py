"""`--decisions`: a table of what a person has decided to keep, drop or relabel."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from torch_rcs._columns.column import label_text
from torch_rcs._formats.input import NO_LABEL, Input, tidy_label
from torch_rcs._formats.registry import WORKBOOKS
from torch_rcs._formats.text.encoding import decode
from torch_rcs._messages.extras import require
from torch_rcs._messages.words import counted, listed

WORDS = ("keep", "drop", "relabel")
_COLUMNS = ("index", "decision", "label")
_SEPARATORS = ",;\t|"
_GUARD = re.compile(r"^'(?=\s*[-=+@])")  # the apostrophe that keeps a spreadsheet from a formula


class Decision(NamedTuple):
    """One row of the table."""

    row: int  # as a spreadsheet numbers it
    word: str
    label: str  # only for "relabel"
    suggested: str  # in a copy of doubtful_labels.csv, the new label unless `label` was edited
    check: str  # the sample's fingerprint, if the review page wrote the row
    file: str  # its path, if the table has such a column


Decisions = dict[int, Decision]  # by the sample's index


def read_decisions(path: Path) -> Decisions:
    """All that can be checked without the samples. A row with no decision is passed over."""
    rows = [(number, cells) for number, cells in _rows(path) if any(cells)]
    if not rows:
        raise ValueError(f"--decisions {path} is empty; it needs the columns {listed(_COLUMNS)}")
    headers = ([name.casefold() for name in cells] for _, cells in rows)
    top = next((at for at, names in enumerate(headers) if {"index", "decision"} <= {*names}), 0)
    names = [name.casefold() for name in rows[top][1]]
    has_none = _index(names[0]) is not None
    names, body = (list(_COLUMNS), rows) if has_none else (names, rows[top + 1 :])
    if not {"index", "decision"} <= set(names):
        raise ValueError(
            f"--decisions {path} needs the columns {listed(_COLUMNS)}; "
            f"it has {listed([name[:30] for name in names])}"
        )
    decisions: Decisions = {}
    for number, cells in body:
        cell = dict(zip(names, (_GUARD.sub("", x) for x in cells), strict=False))
        if not (word := cell.get("decision", "").casefold()):
            continue
        place, label = f"{path}, row {number}", tidy_label(cell.get("label", ""))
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
        new = Decision(number, word, label, suggested, cell.get("check", ""), cell.get("file", ""))
        if (earlier := decisions.setdefault(index, new))[1:3] != new[1:3]:
            raise ValueError(f"{place}: row {earlier.row} decides otherwise for index {index}")
    return decisions


def match(path: Path, decisions: Decisions, source: Input, checks: dict[int, str]) -> None:
    """Refuse decisions that are not for these samples, whose fingerprints are `checks`."""
    count = len(source.samples)
    for index, decision in decisions.items():
        place = f"{path}, row {decision.row}"
        if not 0 <= index < count:
            raise ValueError(
                f"{place}: index {index} is out of range, as the input has "
                f"{counted(count, source.noun)}, from 0 to {count - 1}"
            )
        name = source.names[index] if source.names else ""
        is_other_file = source.folder is not None and decision.file not in ("", name)
        if is_other_file or decision.check not in ("", checks.get(index)):
            now = f"is {name}, not" if name else "is not"
            raise ValueError(
                f"{place}: {source.noun} {index} {now} the one that was decided on; these "
                "decisions are for other data, or for other columns of it"
            )
        if decision.word == "relabel" and not source.labels:
            raise ValueError(f"{place}: relabel needs labels, and the input is read without any")
    if sum(decision.word == "drop" for decision in decisions.values()) == count:
        raise ValueError(f"{path} drops every {source.noun}")


def apply(decisions: Decisions, source: Input) -> dict[int, str]:
    """Give `source` its new labels and a note, and return the labels that changed."""
    words = [decision.word for decision in decisions.values()]
    said = zip(WORDS, ("kept", "dropped", "relabelled"), strict=True)
    source.notes.append(f"Decisions: {', '.join(f'{words.count(x):,} {y}' for x, y in said)}.")
    if not source.labels:
        return {}
    classes = set(source.labels)
    as_known, new = cache(partial(_as_known, classes=classes)), {}
    for index, each in decisions.items():
        if each.word == "relabel":
            is_unedited = each.suggested and as_known(each.label) in (
                source.labels[index],
                NO_LABEL,
            )
            new[index] = as_known(tidy_label(each.suggested) if is_unedited else each.label)
    if fresh := sorted(set(new.values()) - classes):
        source.notes.append(f"Classes that only the decisions have: {listed(fresh)}.")
    changes = {index: label for index, label in new.items() if label != source.labels[index]}
    source.labels = [changes.get(at, label) for at, label in enumerate(source.labels)]
    return changes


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


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    if not path.is_file():
        raise FileNotFoundError(f"--decisions {path}: no such file")
    if path.suffix.lower() in WORKBOOKS:
        require("excel", "reading decisions from a workbook")
        from torch_rcs._formats.workbook import sheet_of

        for number, row in sheet_of(path, None, [])[1].items():
            yield number, [label_text(value) for value, *_ in row]
        return
    text = re.sub(r"\Asep=.\r?\n", "", decode(path, None, []))
    lines = [line for line in text.splitlines() if line.strip()]
    head = next(
        (x for x in lines if re.search("(?i)index.*decision|decision.*index", x)),
        "".join(lines[:1]),
    )
    reader = csv.reader(
        io.StringIO(text, ""), delimiter=max(_SEPARATORS, key=head.count), skipinitialspace=True
    )
    try:
        for number, cells in enumerate(reader, 1):
            yield number, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}") from None
