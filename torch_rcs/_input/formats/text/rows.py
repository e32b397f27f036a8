"""Delimited text as rows: its separator, title, header and width, and changing one cell."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from torch_rcs._input.columns.numerals import is_missing, is_number
from torch_rcs._input.formats.text.encoding import decode
from torch_rcs._input.roles.choice import LABEL_NAMES
from torch_rcs._input.roles.samples import words_in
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


@dataclass(frozen=True)
class Layout:
    separator: str
    width: int
    header: list[str] | None  # as it stands in the file
    names: list[str]  # `width` of them; empty where the file gives none
    first_line: int  # of the data
    passed: list[int]  # lines above the data that are not the header


def find_layout(text: str, has_header: bool | None, suffix: str = ".csv") -> Layout | None:
    """The layout, or None if there are no rows to go by. A .txt file may be bare sentences."""
    separator, head = find_separator(text)
    is_spaced = separator == " " and not any(is_number(x) for _, cells in head for x in cells[:1])
    # Texts that happen to have as many words are no columns under a header of one word.
    split = [(0, [""])] if is_spaced and len(head[0][1]) == 1 and suffix == ".csv" else head
    if layout := _of_sentences(text, LINES if suffix == ".txt" else QUOTED, split, has_header):
        return layout
    body = [cells for _, cells in head[len(head) // 2 :]]
    width = Counter(map(len, reversed(body))).most_common(1)[0][0] if body else 0
    numeric = [place for place in ends(range(width)) if _mostly_numbers(body, place)]
    if not numeric:
        return _of_words(separator, head, width, has_header)

    def count(cells: list[str]) -> tuple[int, int]:
        """Numbers and words, in the columns that hold numbers further down."""
        present = [cells[at] for at in numeric if at < len(cells) and not is_missing(cells[at])]
        numbers = sum(map(is_number, present))
        return numbers, len(present) - numbers

    def is_wordy(cells: list[str]) -> bool:
        numbers, words = count(cells)
        return words > numbers

    usual = sorted(map(_filled, body))[len(body) // 2]
    whole = (at for at, (_, row) in enumerate(head) if _filled(row) >= usual and not is_wordy(row))
    above = head[: next(whole, 0)]
    # Of several wordy rows the fullest is the header; the others are titles, or units below it.
    wordy = [at for at, (_, cells) in enumerate(above) if is_wordy(cells)]
    top = max(wordy, key=lambda at: _filled(head[at][1])) if wordy else None
    if top is not None and 2 * _filled(head[top][1]) < usual:
        top = None
    start = 0 if top is None else top + 1
    while start < len(above):
        cells = head[start][1]
        is_title = top is None and (not count(cells)[0] or len(cells) < width)
        is_rule = not "".join(cells).strip(" -")
        if not (is_title or is_rule or (is_wordy(cells) and not _is_like(cells, body, numeric))):
            break
        start += 1
    if top is None and (has_header or _names_columns(head[start][1], numeric)):
        top, start = start, start + 1
    if top is not None and has_header is False:
        start = top
        top = None
    if start == len(head):
        return None
    header = None if top is None else head[top][1]
    names = _names(header or [], width, body)
    passed = [line for at, (line, _) in enumerate(head[:start]) if at != top]
    return Layout(separator, len(names), header, names, head[start][0], passed)


def _is_like(cells: list[str], body: list[list[str]], numeric: list[int]) -> bool:
    """Whether a row's other cells are those of data, and not what a row of units has there."""
    others = [(at, x) for at, x in enumerate(cells) if at not in numeric and not is_missing(x)]
    recurs = any(row[at : at + 1] == [x] and not is_number(x) for at, x in others for row in body)
    return cells not in body and (recurs or any(words_in([x]) > 3 for _, x in others))


def _of_sentences(
    text: str, separator: str, split: list[Row], has_header: bool | None
) -> Layout | None:
    """One column, if the rows are words that the best separator does not `split` alike."""
    widths = Counter(len(cells) for _, cells in split)
    if not split or any(width > 1 and 2 * rows > len(split) for width, rows in widths.items()):
        return None
    head = list(islice(rows_of(text, separator), HEAD_ROWS))
    texts = [cells[0] for _, cells in head]
    letters = sum(map(str.isalpha, "".join(texts)))
    if len(head) < 2 or 2 * letters <= sum(map(len, texts)) or words_in(texts) <= 1:
        return None
    is_titled = words_in(texts[:1]) == 1 if has_header is None else has_header
    header = head[0][1] if is_titled else None
    return Layout(separator, 1, header, header or ["text"], head[is_titled][0], [])


def _of_words(
    separator: str, head: list[Row], width: int, has_header: bool | None
) -> Layout | None:
    """Without numbers, the first full row is the header, unless one of its cells recurs below."""
    top = next((at for at, (_, cells) in enumerate(head) if _filled(cells) >= max(2, width - 1)), 0)
    rows = [cells for _, cells in head[top:]]
    if len(rows) < 2:
        return None
    if has_header is None:
        pairs = (
            pair
            for cells in rows[1:]
            if cells != rows[0]
            for pair in zip(rows[0], cells, strict=False)
        )
        has_header = not any(name and name == cell for name, cell in pairs)
    header = rows[0] if has_header else None
    names, passed = _names(header or [], width, rows[1:]), [line for line, _ in head[:top]]
    return Layout(separator, len(names), header, names, head[top + has_header][0], passed)


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _mostly_numbers(rows: list[list[str]], place: int) -> bool:
    cells = [row[place] for row in rows if place < len(row) and not is_missing(row[place])]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _names_columns(cells: list[str], numeric: list[int]) -> bool:
    """Whether a first row of numbers is a header: pandas' 0, 1, 2, or years, or has "id"."""
    if cells[0].strip().lower() in ("id", "name", "index", *LABEL_NAMES):
        return True
    whole = [int(cell) for cell in cells if re.fullmatch(r"\s*[0-9]{1,4}\s*", cell)]
    rising = all(after == before + 1 for before, after in pairwise(whole))
    starts_well = len(whole) > 3 or whole[:2] == [0, 1]
    return rising and starts_well and len(whole) >= len(numeric) - 2


def _names(header: list[str], width: int, body: list[list[str]]) -> list[str]:
    names = [" ".join(name.split()) for name in header]
    if names and names[0].startswith("# "):  # as numpy.savetxt writes a header
        names[0] = names[0][2:]
    ends_empty = not any(len(row) == width and row[-1].strip() for row in body)
    if len(names) == width - 1 and not ends_empty:  # R gives its row names no heading
        names.insert(0, "")
    while len(names) > width and not names[-1]:
        names.pop()
    return names + [""] * (width - len(names))
