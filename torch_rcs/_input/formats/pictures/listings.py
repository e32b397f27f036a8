"""Files that describe many pictures: tables such as `metadata.csv`, lists of paths, and COCO.

They are written with the entries of the pictures that are written, and otherwise unchanged.
"""

import io
import json
import posixpath
import re
from collections.abc import Callable, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from torch_rcs._input.columns.column import label_text
from torch_rcs._input.formats.folders import split_of
from torch_rcs._input.formats.input import with_value
from torch_rcs._input.formats.text import rows as text_rows
from torch_rcs._input.formats.text.encoding import verbatim, write
from torch_rcs._messages.words import require

SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".json", ".parquet")
_SHORT = re.compile(r"\d{0,3}")  # such a stem is as likely the number of a class
Edits = Mapping[int, Mapping[str, str]]  # the rows to keep, each with its new cells


class Listing(NamedTuple):
    """The entries of one file."""

    rows: list[dict[str, Any]]
    write: Callable[[Edits, Path], None]


def read_listing(path: Path) -> Listing:
    """Raises `ValueError` if the file has no such form."""
    if path.suffix.lower() == ".parquet":
        return _of_parquet(path)
    text, encoding = verbatim(path, None)
    mark, text = "\ufeff" * text.startswith("\ufeff"), text.removeprefix("\ufeff")
    if path.suffix.lower() == ".json":
        return _of_coco(json.loads(text))
    lines, head, names, separator = list(io.StringIO(text, "")), "", list[str](), ""
    if path.suffix.lower() == ".jsonl":
        rows = [json.loads(line) for line in lines if line.strip()]
        lines = [line for line in lines if line.strip()]
    else:
        separator = text_rows.find_separator(text, lines[0] if lines else "")[0]
        is_spaced = separator not in text and re.search(r"\.\w{3,4} +\d", text)  # 7.jpg 3
        ends, cells = [0], []
        for end, row in text_rows.rows_of(text, separator := " " if is_spaced else separator):
            ends.append(end)
            cells.append(row)
        lines = ["".join(lines[start:end]) for start, end in pairwise(ends)]
        names = [str(at) for at in range(max(map(len, cells), default=0))]
        if cells and "file_name" in cells[0]:
            names, head = cells.pop(0), lines.pop(0)
        rows = [dict(zip(names, row, strict=False)) for row in cells]
    if not all(isinstance(row, dict) for row in rows):
        raise ValueError(f"{path} holds no records")

    def changed(line: str, cells: Mapping[str, str]) -> str:
        for key, cell in cells.items():
            if separator:
                line = text_rows.with_cell(line, separator, names.index(key), cell)
            else:
                line = with_value(line, key, cell)
        return line

    def save(edits: Edits, target: Path) -> None:
        write(target, [mark, head, *(changed(lines[at], x) for at, x in edits.items())], encoding)

    return Listing(rows, save)


def _of_coco(data: Any) -> Listing:
    images = data.get("images") if isinstance(data, dict) else None
    if not isinstance(images, list) or not all(isinstance(x, dict) for x in images):
        raise ValueError("no COCO file")

    def save(edits: Edits, target: Path) -> None:
        kept = [images[at] | dict(cells) for at, cells in edits.items()]
        gone = {image.get("id") for image in images} - {image.get("id") for image in kept}
        lists = {
            key: [x for x in items if not isinstance(x, dict) or x.get("image_id", ()) not in gone]
            for key, items in data.items()
            if isinstance(items, list)
        }
        target.write_text(json.dumps(data | lists | {"images": kept}), "ascii")

    return Listing([{key: x.get(key) for key in ("file_name", "filename")} for x in images], save)


def _of_parquet(path: Path) -> Listing:
    require("tables", f"reading {path.name}", "pyarrow")
    import pyarrow.parquet as pq

    from torch_rcs._input.formats.arrow.edit import take, with_labels

    def save(edits: Edits, target: Path) -> None:
        part = take(table, list(edits))
        for key in {key for cells in edits.values() for key in cells}:
            new = {at: cells[key] for at, cells in enumerate(edits.values()) if key in cells}
            part = with_labels(part, key, new)
        pq.write_table(part, target)

    return Listing((table := pq.read_table(path)).to_pylist(), save)


class Names:
    """Finds the picture that a cell means: by its path, or else by a name that only one has."""

    def __init__(self, names: list[str]) -> None:
        self._paths, self._short = set(names), dict[tuple[str, str], str | None]()
        for name in names:
            split, file = split_of(name.split("/")[:-1]), posixpath.basename(name)
            stem = posixpath.splitext(file)[0]
            for key in {
                (x, y) for x in (split, "") for y in (file, stem) if not _SHORT.fullmatch(y)
            }:
                self._short[key] = None if key in self._short else name

    def of_rows(self, listing: Listing, at: str) -> tuple[str, list[str | None]]:
        """The column that names most pictures, in the listing `at` this path; and those."""
        beside, split = posixpath.dirname(at), split_of(at.split("/")[::-1])

        def find(cell: Any) -> str | None:
            path = label_text(cell).replace("\\", "/")
            paths = (posixpath.normpath(posixpath.join(x, path)) for x in (beside, ""))
            file = posixpath.basename(path)
            short = self._short.get((split, file)) or self._short.get(("", file))
            return next(filter(self._paths.__contains__, paths), short)

        keys = dict.fromkeys(key for row in listing.rows for key in row)
        owners = {key: [find(row.get(key)) for row in listing.rows] for key in keys}
        key = max(owners, key=lambda key: len(set(owners[key]) - {None}), default="")
        return key, owners.get(key, [])
