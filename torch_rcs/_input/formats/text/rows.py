"""Delimited text as rows: finding the separator, splitting, and changing one cell."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from torch_rcs._input.columns.numerals import is_number
from torch_rcs._input.formats.text.encoding import decode
from torch_rcs._messages.words import counted

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
# In place of a separator, for one text to a row: with quotes as in CSV, or each line as it is.
QUOTED, LINES = "\x1f", "\x1e"
HEAD_ROWS = 100  # the layout is worked out from this many rows,
_HEAD_CELLS = 40  # and from this many cells at either end of each

Row = tuple[int, list[str]]  # the line on which it ends, and its cells


def rows_of(text: str, separator: str) -> Iterator[Row]:
    """The rows that are neither blank nor comments, as RFC 4180 splits them."""
    lines: Iterable[str] = (line[0] for line in re.finditer(r"[^\r\n]*(?:\r\n|\r|\n|$)", text))
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    quoting: Any = csv.QUOTE_NONE if separator == LINES else csv.QUOTE_MINIMAL
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, quoting=quoting)
    while True:
        limit = csv.field_size_limit(len(text) + 1)  # which is the whole process's, so it goes back
        try:
            if (cells := next(reader, None)) is None:
                return
        finally:
            csv.field_size_limit(limit)
        is_comment = len(cells) == 1 and cells[0].startswith("#") and separator in SEPARATORS
        if any(map(str.strip, cells)) and not is_comment:
            yield reader.line_num, cells


def find_separator(text: str, header: str | None = None) -> tuple[str, list[Row]]:
    """The separator that sets the most numbers apart, and the first rows as it splits them.

    If the line of the `header` is known, only a separator in that one will do.
    """
    heads = {each: list(islice(rows_of(text, each), HEAD_ROWS)) for each in SEPARATORS}
    candidates = [each for each in "\t;|," if header is None or each in header] or [","]

    def numbers(separator: str) -> int:
        rows = [cells for _, cells in heads[separator][-20:] if len(cells) > 1]
        return sum(is_number(cell) for cells in rows for cell in ends(cells))

    best = max(candidates, key=numbers)  # the first wins a tie, as in 1,5;2,5
    if not numbers(best) or len(heads[best][0][1]) == 1:
        # Words alone, or numbers that are joined inside one cell: what splits every row alike?
        for each in candidates:
            widths = {len(cells) for _, cells in heads[each][len(heads[each]) // 2 :]}
            if (
                len(widths) == 1
                and min(widths) > 1
                and (not numbers(best) or {len(heads[each][0][1])} == widths)
            ):
                return each, heads[each]
    if not numbers(best) and header is None:
        spaced = sum(len(cells) > 1 for _, cells in heads[" "]) > len(heads[" "]) / 2
        best = " " if spaced else ";"
    return best, heads[best]


def ends(values: range | list[str]) -> list:
    return [*values[:_HEAD_CELLS], *values[_HEAD_CELLS:][-_HEAD_CELLS:]]


def small_table(path: Path, encoding: str | None, header: str = "") -> list[Row]:
    """The trimmed rows of a table of labels or decisions. `header` is a pattern for that line."""
    text = re.sub(r"\Asep=.\r?\n", "", decode(path, encoding, []))
    line = (header and re.search(header, text)) or re.search(r"\S.*", text)
    separator, head = find_separator(text, line[0] if line else "")
    found = closed_rows(path, text, separator, max((len(cells) for _, cells in head), default=0))
    return [(number, [unguarded(cell.strip()) for cell in cells]) for number, cells in found]


def closed_rows(path: Path, text: str, separator: str, width: int) -> Iterator[Row]:
    """As `rows_of`, but a stray quote that swallows rows of this `width` is refused."""
    previous = 0
    for line, cells in rows_of(text, separator):
        if line > previous + 1:
            inner = [x.split(separator) for cell in cells for x in cell.splitlines()[1:]]
            has_rows = any(len(row) == width > 1 and any(map(is_number, row)) for row in inner)
            runs_to_the_end = "\n" in cells[-1].strip() and text.endswith(cells[-1])
            if has_rows or runs_to_the_end:
                raise ValueError(f"{path}, after line {previous}: a quote is not closed")
        previous = line
        yield line, cells


def to_width(path: Path, row: Row, width: int) -> list[str]:
    """Empty cells past the last column are dropped. Any other misfit may have shifted cells."""
    line, cells = row
    if len(cells) == width:
        return cells
    if len(cells) > width and not any(map(str.strip, cells[width:])):
        return cells[:width]
    raise ValueError(
        f"{path}, line {line}: {counted(len(cells), 'cell')} where other rows have {width}; "
        "look for a stray or lost separator or quote"
    )


def unguarded(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from taking it for a formula."""
    return re.sub(r"^'(?=\s*[-=+@])", "", cell)


def with_cell(row: str, separator: str, place: int, text: str) -> str:
    """A row with `text` in one cell, and all else spelled as it was."""
    cell = rf'(?:"(?:[^"]|"")*")?[^{separator}\r\n]*'
    found = re.match(rf"(?: *+(?>{cell})[{separator}]){{{place}}} *({cell})", row)
    assert found is not None
    if found[1].startswith('"') or re.search(f'["{separator}]|^#', text):
        text = '"' + text.replace('"', '""') + '"'
    return row[: found.start(1)] + text + row[found.end(1) :]
