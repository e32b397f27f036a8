"""The `metadata.csv` or `metadata.jsonl` that describes the images beside it, as on the Hub."""

import csv
import io
import json
from collections.abc import Collection
from pathlib import Path, PurePosixPath
from typing import Any

from torch_rcs._formats.text.encoding import verbatim, write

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

    def write(self, kept: Collection[str], target: Path) -> None:
        """Only the rows of the images `kept`, to the same place below `target`."""
        if lines := [line for name, (_, line) in self.rows.items() if name in kept]:
            write(target / self.name, [self.head, *lines], self.encoding)


def read_metadata(folder: Path, others: list[str]) -> list[Metadata]:
    """Those among a folder's `others` that have this form."""
    found = []
    for name in (name for name in others if PurePosixPath(name).name in NAMES):
        try:
            found.append(Metadata(folder, name))
        except (ValueError, KeyError, TypeError, csv.Error):  # it stays listed among the others
            continue
    return found
