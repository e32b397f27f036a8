"""JSON Lines, or one JSON list of records, as an Arrow table."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from torch_rcs._readers.cells import Cells
from torch_rcs._readers.source import label_text
from torch_rcs._readers.text import decode

_EXACT = 2**53  # a longer number was quoted because it is an id that a float would change


def read_records(path: Path, encoding: str | None, notes: list[str]) -> pa.Table:
    """A key that a record lacks is a missing cell, and a nested object gives `outer.inner`."""
    text = decode(path, encoding, notes)
    records = [dict(_flat(record)) for record in _records(path, text)]
    names = dict.fromkeys(name for record in records for name in record)
    return pa.table({name: _array([record.get(name) for record in records]) for name in names})


def _records(path: Path, text: str) -> Iterator[dict[str, Any]]:
    """Objects may span lines, as they do after a formatter."""
    decoder, at = json.JSONDecoder(), 0
    while True:
        while at < len(text) and text[at] in " \t\r\n,":
            at += 1
        if at == len(text):
            return
        try:
            value, end = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            raise ValueError(f"{path}, line {error.lineno}: not JSON ({error.msg})") from None
        except RecursionError:
            raise ValueError(f"{path} is nested too deeply to be a table") from None
        for record in value if isinstance(value, list) else [value]:
            if not isinstance(record, dict):
                line = text.count("\n", 0, at) + 1
                raise ValueError(
                    f'{path}, line {line}: each row must be an object, like {{"x": 1}}'
                )
            yield record
        at = end


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _array(values: list[Any]) -> pa.Array:
    try:
        array = pa.array(values)
    except (pa.ArrowException, OverflowError, UnicodeError):  # mixed types, or half an emoji
        array = pa.array([label_text(x).encode(errors="replace").decode() for x in values])
    if array.type == pa.string():  # some writers quote their numbers, or put "n/a" among them
        cells = Cells(array.fill_null(""))
        if cells.are_numbers and cells.first_misfit(".") is None:
            numbers = cells.numbers(".")
            if np.nanmax(np.abs(numbers)) < _EXACT:
                return pa.array(numbers)
    return array
