"""One sheet of an Excel workbook."""

import warnings
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import openpyxl
import pyarrow as pa
from openpyxl.cell import WriteOnlyCell

from torch_rcs._input.columns.arrow import TextColumn, columns_of
from torch_rcs._input.columns.column import Column, label_text
from torch_rcs._input.columns.numerals import no_number
from torch_rcs._input.formats import registry
from torch_rcs._input.formats.input import Job, Relabelled, Table, Writer, typed
from torch_rcs._input.formats.text.delimited import TOTAL
from torch_rcs._input.formats.text.records import array_of, spelled_numbers
from torch_rcs._input.roles.samples import role_of_texts
from torch_rcs._messages.words import listed, option

MOST_CELLS = 20_000_000  # empty ones included, which take no room in the file

Row = list[tuple[Any, str, str]]  # each cell's value, number format and type


def read(job: Job) -> Table:
    """Read the sheet that `array` names, or else the visible one with the most rows."""
    path, options, notes = job.path, job.options, list[str]()
    title, rows = sheet_of(path, options.array, notes)
    filled = {line: _filled(row) for line, row in rows.items()}
    if not rows:
        raise ValueError(f"{path} has no rows")
    usual = Counter(map(len, filled.values())).most_common(1)[0][0]
    lines = list(rows)
    top = next(at for at, line in enumerate(lines) if 2 * len(filled[line]) > usual)
    is_header = options.header
    if is_header is None:
        first = filled[lines[top]]
        is_header = 2 * sum(isinstance(x, str) for x in first) > len(first)
        is_header |= [x for x in first if not isinstance(x, str)][:3] == [0, 1, 2]  # from pandas
    head, body = lines[: top + is_header], lines[top + is_header :]
    footer = []
    is_prose = role_of_texts([label_text(filled[line][0]) for line in body]) == "prose"
    while body and not is_prose and isinstance(word := filled[body[-1]][0], str):
        if not TOTAL.fullmatch(word.strip()) and not len(filled[body[-1]]) == 1 < usual - 1:
            break
        footer.append(body.pop())
    if not body:
        raise ValueError(f"{path} has no rows below its header")
    if passed := sorted([*lines[:top], *footer]):
        notes.append(f"Passed over as title or footer: row {listed([*map(str, passed)])}.")

    def cell(line: int, place: int) -> Any:
        return rows[line][place][0] if place < len(rows[line]) else None

    columns, places = list[Column](), list[int]()
    for place in range(max(len(rows[line]) for line in body)):
        values = [cell(line, place) for line in body]
        name = " ".join(label_text(cell(head[-1], place)).split()) if is_header else ""
        if name or any(value is not None for value in values):
            columns += map(_with_numbers, columns_of(pa.table([array_of(values)], [name])))
            places.append(place)
    above, below = ([rows[line] for line in part] for part in (head, body))
    writer = Writer((".xlsx",), partial(_write, title, above, below, places))
    return Table(columns, writer, notes, lambda row: f"row {body[row]}")


def _with_numbers(column: Column) -> Column:
    """In a sheet, numbers are often stored as text, and a word among them is a slip."""
    cells = TextColumn(pa.array(column.texts() if column.kind == "text" else [], pa.string()))
    if not cells.are_numbers:
        return column
    if (row := cells.first_misfit(".")) is not None:
        column.problem = row, f"{cells.texts()[row][:40]!r} {no_number()}"
    elif spelled_numbers(cells.texts()) is None:
        return column
    column.kind, column.values, column.declared = "numbers", cells.numbers("."), None
    return column


def _filled(row: Row) -> list[Any]:
    return [value for value, *_ in row if value is not None and str(value).strip()]


def sheet_of(path: Path, wanted: str | None, notes: list[str]) -> tuple[str, dict[int, Row]]:
    """A sheet's title and its rows that are not blank, by number. Formulas give their results."""
    way_out = "save the sheet as CSV"
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            titles = [x.title for x in book.worksheets if wanted or x.sheet_state == "visible"]
            sheets = {x: _rows(path, book[x]) for x in titles if wanted in (None, x)}
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # the parser raises many kinds
        raise ValueError(f"{path} is damaged, locked or no workbook ({error}); {way_out}") from None
    if not sheets:
        raise ValueError(
            f"{option('array', wanted)}: {path} has no such sheet, only {listed(titles)}"
        )
    title = max(sheets, key=lambda title: len(sheets[title]))
    if len(titles) > 1:
        notes.append(f"Sheet: {title}, of {listed(titles)} ({option('array')} names another).")
    return title, sheets[title]


def _rows(path: Path, sheet: Any) -> dict[int, Row]:
    sheet.reset_dimensions()  # which some writers state wrongly
    rows, cells, letters = {}, 0, 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        if (cells := cells + 1 + len(row)) > MOST_CELLS:
            raise MemoryError(f"{path} has over {MOST_CELLS:,} cells: save the sheet as CSV")
        values = [(cell.value, cell.number_format or "General", cell.data_type) for cell in row]
        letters += sum(len(value) for value, *_ in values if isinstance(value, str))
        if letters > registry.LARGEST_TEXT:  # cells share their texts in the file
            raise MemoryError(f"{path} has over 1 GiB of text: save the sheet as CSV in parts")
        if _filled(values):
            rows[line] = values
    return rows


def _write(
    title: str,
    head: list[Row],
    body: list[Row],
    places: list[int],
    rows: Sequence[int],
    path: Path,
    new: Relabelled,
) -> None:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(title)

    def written(value: Any, number_format: str, kind: str) -> Any:
        cell = WriteOnlyCell(sheet, value)
        cell.number_format = number_format
        if isinstance(value, str):
            cell.data_type = "e" if kind == "e" else "s"  # even if it begins with = or #
        return cell

    def relabelled(row: Row, label: str) -> Row:
        place, blank = places[new.place], (None, "General", "n")
        like = next(x[place] for x in (row, *body) if x[place:] and x[place][0] is not None)
        before = [*row[:place], *[blank] * (place - len(row))]
        return [*before, (typed(label, like[0]), like[1], "n"), *row[place + 1 :]]

    own = (relabelled(body[at], new.labels[at]) if at in new.labels else body[at] for at in rows)
    for row in (*head, *own):
        sheet.append([written(*cell) for cell in row])
    book.save(path)
