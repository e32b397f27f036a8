"""JSON Lines, or one JSON list of records, as an Arrow table."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from torch_rcs._input.columns.arrow import TextColumn
from torch_rcs._input.columns.column import label_text
from torch_rcs._input.columns.objects import is_keyed_by_ids
from torch_rcs._input.formats.input import Relabelled, with_value
from torch_rcs._input.formats.registry import suffix_of
from torch_rcs._input.formats.text.encoding import decode, verbatim, write

_GAP = " \t\r\n,\ufeff\u200b\x1a\0"  # between records
_BREAKS = re.compile(r"[\r\n]\s*")  # JSON has none within a text
_EXACT = 2**53  # a longer number was quoted because it is an id that a float would change


def read_records(path: Path, encoding: str | None, notes: list[str]) -> pa.Table:
    """A key that a record lacks is a missing cell, and a nested object gives `outer.inner`."""
    text = decode(path, encoding, notes)
    records = [record for record, *_ in _records(path, text)]
    if len(records) == 1 and suffix_of(path) == ".json" and not text.lstrip(_GAP).startswith("["):
        raise ValueError(
            f"{path} is one JSON object, and no list of rows; save those as JSON Lines, as "
            'to_json(orient="records", lines=True) does'
        )
    return pa.table({name: array_of(cells) for name, cells in _flat(records).items()})


def write_records(
    files: list[Path], encoding: str | None, rows: Sequence[int], target: Path, new: Relabelled
) -> None:
    """The records as they are spelled: one to a line, or in a list if the name ends in .json."""
    texts, encodings = zip(*(verbatim(file, encoding) for file in files), strict=True)
    spelled = [
        text[start:end]
        for file, text in zip(files, texts, strict=True)
        for _, start, end in _records(file, text)
    ]
    known = (_flat([json.loads(x)]).get(new.column, [None])[0] for x in spelled if new.labels)
    like = next((label for label in known if label is not None), None)
    for row, label in new.labels.items():
        spelled[row] = with_value(spelled[row], new.column, label, like)
    chosen, mark = [spelled[row] for row in rows], "\ufeff" * texts[0].startswith("\ufeff")
    encoding = encodings[0] if len(set(encodings)) == 1 else "utf-8"
    is_json = suffix_of(target) == ".json"
    if is_json and (suffix_of(files[0]) != ".json" or texts[0].lstrip(_GAP).startswith("[")):
        write(target, [mark, "[\n", ",\n".join(chosen), "\n]\n"], encoding)
    else:  # which some call .json too
        write(target, [mark, *(_BREAKS.sub(" ", record) + "\n" for record in chosen)], encoding)


def _records(path: Path, text: str) -> Iterator[tuple[dict[str, Any], int, int]]:
    """Each object with its start and end. It may span lines, as it does after a formatter."""
    decoder, at, in_list = json.JSONDecoder(), 0, False
    while at < len(text):
        if text[at] in _GAP or text[at] == "[]"[in_list]:
            at, in_list = at + 1, in_list != (text[at] not in _GAP)
            continue
        try:
            record, end = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            raise ValueError(f"{path}, line {error.lineno}: not JSON ({error.msg})") from None
        if not isinstance(record, dict):
            line = text.count("\n", 0, at) + 1
            raise ValueError(f'{path}, line {line}: each row must be an object, like {{"x": 1}}')
        yield record, at, end
        at = end
    if in_list:
        raise ValueError(f"{path} is cut short: its list is not closed")


def _flat(records: list[Any], prefix: str = "") -> dict[str, list[Any]]:
    columns = {}
    for key in dict.fromkeys(key for record in records for key in record):
        cells = [record.get(key) for record in records]
        inner = [cell if isinstance(cell, dict) else {} for cell in cells]
        if is_keyed_by_ids(inner):
            cells, inner = [json.dumps(cell, separators=(",", ":")) for cell in cells], []
        if not any(inner) or any(x is not None and not isinstance(x, dict) for x in cells):
            columns[prefix + key] = [None if isinstance(x, dict) else x for x in cells]
        columns |= _flat(inner, f"{prefix}{key}.")
    return columns


def array_of(values: list[Any]) -> pa.Array:
    """The values in their common type. Mixed ones are numbers if all spell one, or else text."""
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError, UnicodeError):  # mixed types, or half an emoji
        texts = [label_text(x).encode(errors="replace").decode() for x in values]
    return pa.array(texts if (numbers := spelled_numbers(texts)) is None else numbers)


def spelled_numbers(texts: list[str]) -> np.ndarray | None:
    """Some writers quote their numbers, or put "n/a" among them."""
    cells = TextColumn(pa.array(texts, pa.string()))
    if not cells.are_numbers or cells.first_misfit(".") is not None:
        return None
    numbers = cells.numbers(".")
    return numbers if np.abs(numbers[np.isfinite(numbers)]).max(initial=0) < _EXACT else None
