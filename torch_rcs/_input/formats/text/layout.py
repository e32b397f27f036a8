"""Where the table lies in a text file: its separator, title, header and width."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice, pairwise

from torch_rcs._input.columns.numerals import is_missing, is_number
from torch_rcs._input.formats.text.rows import (
    HEAD_ROWS,
    LINES,
    QUOTED,
    Row,
    ends,
    find_separator,
    rows_of,
)
from torch_rcs._input.roles.choice import LABEL_NAMES
from torch_rcs._input.roles.texts import words_in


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
