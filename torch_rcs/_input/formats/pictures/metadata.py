"""The `metadata.csv` or `metadata.jsonl` that describes the images beside it, as on the Hub."""

import csv
import io
import json
import posixpath
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from torch_rcs._input.formats.input import set_label
from torch_rcs._input.formats.text.encoding import verbatim, write

NAMES = ("metadata.csv", "metadata.jsonl")


class Metadata:
    """One such file, at `name` below `folder`. `rows` has each image's cells and their spelling."""

    def __init__(self, folder: Path, name: str) -> None:
        text, self.encoding = verbatim(folder / name, None)
        self.name, self.head = name, "\ufeff" * text.startswith("\ufeff")
        lines = list(io.StringIO(text.removeprefix("\ufeff"), ""))
        rows: list[tuple[Any, str]] = []
        if name.endswith(".jsonl"):
            rows = [(json.loads(line), line) for line in lines if line.strip()]
        elif (reader := csv.DictReader(lines)).fieldnames:
            self.head += "".join(lines[: (done := reader.line_num)])
            for row in reader:
                rows.append((row, "".join(lines[done : (done := reader.line_num)])))
        beside = PurePosixPath(name).parent
        self.rows = {str(beside / row["file_name"]): (row, line) for row, line in rows}

    def write(
        self, places: Mapping[str, str], target: Path, column: str, labels: Mapping[str, str]
    ) -> None:
        """The rows of the images that have `places` below `target`, with any new `labels`."""
        lines = [
            self._changed(row, line, places[name], column, labels[name]) if name in labels else line
            for name, (row, line) in self.rows.items()
            if name in places
        ]
        if lines:
            (target / self.name).parent.mkdir(parents=True, exist_ok=True)
            write(target / self.name, [self.head, *lines], self.encoding)

    def _changed(self, row: dict[str, Any], line: str, place: str, column: str, label: str) -> str:
        row = row | {"file_name": posixpath.relpath(place, PurePosixPath(self.name).parent)}
        if column in row:
            set_label(row, column, label)
        ending, out = line[len(line.rstrip("\r\n")) :], io.StringIO()
        if self.name.endswith(".jsonl"):
            return json.dumps(row, ensure_ascii=line.isascii()) + ending
        csv.writer(out).writerow(row.values())
        return out.getvalue().removesuffix("\r\n") + ending


def read_metadata(folder: Path, others: list[str]) -> list[Metadata]:
    """Those among a folder's `others` that have this form."""
    found = []
    for name in (name for name in others if PurePosixPath(name).name in NAMES):
        with suppress(ValueError, KeyError, TypeError, csv.Error):  # it stays among the others
            found.append(Metadata(folder, name))
    return found
