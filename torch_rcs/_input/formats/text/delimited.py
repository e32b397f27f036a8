"""CSV and its relatives, as people really save them."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from torch_rcs._input.columns.arrow import TextColumn
from torch_rcs._input.columns.column import Column
from torch_rcs._input.columns.numerals import is_missing, is_number, no_number
from torch_rcs._input.formats.input import Job, Options, Relabelled, Table, Writer
from torch_rcs._input.formats.registry import suffix_of, with_gzip
from torch_rcs._input.formats.text import rows as text_rows
from torch_rcs._input.formats.text.encoding import decode, verbatim, write
from torch_rcs._input.formats.text.rows import SEPARATORS, Layout, Row, find_layout, to_width
from torch_rcs._input.roles.samples import role_of_texts
from torch_rcs._messages.words import listed, option, progress_bar

_BATCH_CELLS = 2**19  # held as Python strings at a time
_FOOTER_ROWS, _FIRST_ROWS = 10, 100
TOTAL = re.compile(r"(grand )?(totals?|sum|average|mean):?", re.IGNORECASE)
_BREAK = re.compile(r"\r\n|\r|\n")


class _Part(NamedTuple):
    """One file."""

    path: Path
    layout: Layout
    spans: list[tuple[int, int]]  # the first and the last line of each data row, from 1
    batches: list[list[pa.Array]]
    footer: list[int]


def read(job: Job) -> Table:
    """The files as one table. Shards join by the names of their columns."""
    path, files, options, notes = job.path, job.files, job.options, list[str]()
    read = {file: _read_part(file, options, notes) for file in files}
    if not (parts := [part for part in read.values() if part is not None]):
        raise ValueError(f"{path} holds no rows of numbers")
    if empty := [file.name for file, part in read.items() if part is None]:
        notes.append(f"Without rows: {listed(empty, 4)}.")
    files = [part.path for part in parts]
    layout, footer = parts[0].layout, parts[0].footer
    orders = [_order(parts[0], part) for part in parts]
    batches = (
        [batch[at] for at in order]
        for part, order in zip(parts, orders, strict=True)
        for batch in part.batches
    )
    cells = [TextColumn(pa.concat_arrays(column)) for column in zip(*batches, strict=True)]
    spans = [(at, *span) for at, part in enumerate(parts) for span in part.spans]
    shards = [(x.path, x.layout.separator, order) for x, order in zip(parts, orders, strict=True)]
    counts = [len(part.spans) if part else 0 for part in read.values()]
    del parts, read

    def place_of(row: int) -> str:
        shard, _, line = spans[row]
        return f"{files[shard].name}, line {line}" if path.is_dir() else f"line {line}"

    numeric = [column.are_numbers for column in cells]
    proven = {
        mark for column, is_ in zip(cells, numeric, strict=True) if is_ for mark in column.marks
    }
    columns = []
    for name, column, is_numeric in zip(layout.names, cells, numeric, strict=True):
        columns.append(Column(name, "numbers" if is_numeric else "text", texts=column.texts))
        if is_numeric:
            mark, trouble = _decimal_mark(column, options.decimal, proven, layout.separator)
            columns[-1].values = column.numbers(mark)
            if trouble is not None:
                row, cause = trouble
                columns[-1].problem = row, f"{column.texts()[row][:40]!r} {cause}"
    header = option("header", True)
    notes.append(
        (f"Separated by {SEPARATORS[layout.separator]}" if layout.width > 1 else "One column")
        + (", with decimal commas" if "," in (options.decimal or proven) else "")
        + ("." if layout.header else f"; no header, so columns go by number ({header} if wrong).")
    )
    if passed := [str(line) for line in (*layout.passed, *footer)]:
        notes.append(f"Passed over as title or footer: line {listed(passed)}.")
    writer = Writer(
        with_gzip(suffix_of(files[0])), partial(_write, shards, spans, options.encoding)
    )
    return Table(columns, writer, notes, place_of, counts=counts)


def _order(first: _Part, part: _Part) -> list[int]:
    """Where each column of the `first` shard lies in another."""
    wanted, names = first.layout.names, part.layout.names
    if names == wanted:
        return list(range(len(names)))
    if sorted(names) != sorted(wanted) or len(set(names)) < len(names):
        odd = listed(sorted(set(names) ^ set(wanted)) or ["their number, or repeated names"])
        raise ValueError(
            f"{first.path} and {part.path} differ in their columns ({odd}): give one file"
        )
    return [names.index(name) for name in wanted]


def _read_part(path: Path, options: Options, notes: list[str]) -> _Part | None:
    """None if the file has no rows."""
    text = decode(path, options.encoding, notes)
    if (layout := find_layout(text, options.header, suffix_of(path))) is None:
        return None
    part = _Part(path, layout, [], [], [])
    rows = _without_footer(_data_rows(path, text, layout), layout.width, part.footer)
    last_line = max(text.count("\n"), text.count("\r"), 1)
    with progress_bar("Reading rows") as advance:
        while batch := list(islice(rows, 1 + _BATCH_CELLS // layout.width)):
            part.spans.extend((end - len(_BREAK.findall(",".join(x))), end) for end, x in batch)
            columns = zip(*(to_width(path, row, layout.width) for row in batch), strict=True)
            part.batches.append([pa.array(column, pa.string()) for column in columns])
            advance(batch[-1][0] / last_line)
    return part if part.spans else None


def _write(
    shards: list[tuple[Path, str, list[int]]],
    spans: list[tuple[int, int, int]],
    encoding: str | None,
    rows: Sequence[int],
    target: Path,
    new: Relabelled,
) -> None:
    """All above the first row, and then the rows' own lines, laid out as the first shard's are."""
    texts, encodings = zip(*(verbatim(file, encoding) for file, *_ in shards), strict=True)
    mark = "\ufeff" * texts[0].startswith("\ufeff")
    lines = [list(io.StringIO(x.removeprefix("\ufeff").rstrip("\x1a\0"), "")) for x in texts]
    ending = found[0] if (found := _BREAK.search(texts[0])) else "\n"

    def spelled(shard: int, first: int, last: int, label: str | None) -> str:
        row, (_, separator, order) = "".join(lines[shard][first - 1 : last]), shards[shard]
        if (separator, order) != shards[0][1:]:
            cells, out = next(text_rows.rows_of(row, separator))[1], io.StringIO()
            cells = [*(cells[at] for at in order), *cells[len(order) :]]
            csv.writer(out, delimiter=shards[0][1]).writerow(cells)
            row = out.getvalue().removesuffix("\r\n")
        row = row if label is None else text_rows.with_cell(row, shards[0][1], new.place, label)
        return row if row.endswith(("\n", "\r")) else row + ending

    body = (spelled(*spans[row], new.labels.get(row)) for row in rows)
    pieces = [mark, *lines[0][: spans[0][1] - 1], *body]
    write(target, pieces, encodings[0] if len(set(encodings)) == 1 else "utf-8")


def _data_rows(path: Path, text: str, layout: Layout) -> Iterator[Row]:
    for line, cells in text_rows.closed_rows(path, text, layout.separator, layout.width):
        is_repeat = cells == layout.header and not all(map(is_number, cells))  # joined files
        if line >= layout.first_line and not is_repeat:
            yield line, cells


def _without_footer(rows: Iterator[Row], width: int, footer: list[int]) -> Iterator[Row]:
    """Holds back the last rows until it is clear which are remarks or totals."""
    held: list[Row] = []
    firsts: list[str] = []
    for row in rows:
        held.append(row)
        firsts += row[1][: len(firsts) < _FIRST_ROWS]
        if len(held) > _FOOTER_ROWS:
            yield held.pop(0)
    is_prose = role_of_texts(firsts) == "prose"
    while held:
        filled = [cell.strip() for cell in held[-1][1] if cell.strip()]
        is_word = not is_number(filled[0]) and not is_missing(filled[0])
        is_remark = len(filled) == 1 < width and is_word and "\n" not in filled[0]
        if len(held[-1][1]) == width and is_prose:  # a text whose other cells are blank
            break
        if not is_remark and not TOTAL.fullmatch(filled[0]):
            break
        footer.insert(0, held.pop()[0])
    yield from held


def _decimal_mark(
    column: TextColumn, given: str | None, proven: set[str], separator: str
) -> tuple[str, tuple[int, str] | None]:
    """The column's decimal mark and, if it cannot be read, the first row at fault and why.

    The column's own cells decide, then those of the rest of the file.
    """
    marks = {given} if given else column.marks or proven
    mark = "," if marks == {","} else "."
    row = column.first_misfit(mark)
    if row is not None and is_number(column.texts()[row]):
        return mark, (row, f"does not fit the decimal mark {mark!r} of the other cells")
    if row is not None:
        return mark, (row, no_number())
    if len(marks) != 1:
        # 1.234 is as good as certain, unless semicolons or other columns hint at decimal commas.
        row = column.first_unclear(".," if separator == ";" or marks else ",")
        if row is not None:
            marked = " or ".join(option("decimal", each) for each in ".,")
            return mark, (row, f"may hold decimals or thousands; pass {marked}")
    return mark, None
