"""Pictures that a column holds as text: encoded in the cell, or named by it."""

import ast
import base64
import binascii
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch_rcs._content.items import IMAGE_SUFFIXES, is_picture_file

_PROBES = 20  # names that are looked up
_FOLDERS = ("", "images", "img", "imgs", "photos")  # beside the table, besides one of its name
_BYTES = re.compile(r"""(\{'bytes': )?b['"]""")  # as pandas writes bytes into a CSV file
_ENCODED = re.compile(r"(data:[\w/+.-]*;base64,)?([\w+/\s-]{32})")


def pictures_in(texts: list[str]) -> list[bytes | None] | None:
    """The files that the cells spell out, or None if the first is no picture."""
    if not is_picture_file(_file_in(next(filter(None, texts), ""))):
        return None
    return [_file_in(text) for text in texts]


def pictures_named(table: Path, texts: list[str]) -> list[Path | None] | None:
    """The files that the cells name, or None if they lie nowhere near the `table`."""
    if not names_pictures(texts):
        return None
    names = [text.removeprefix("file://").replace("\\", "/") for text in texts]
    probes = [name for name in names[:: -(-len(names) // _PROBES)] if name]
    beside = table if table.is_dir() else table.parent
    for folder in (*(beside / x for x in (*_FOLDERS, table.name.partition(".")[0])), Path()):
        if 2 * sum(os.path.isfile(folder / name) for name in probes) > len(probes):
            return [folder / name if name else None for name in names]
    return None


def names_pictures(texts: list[str]) -> bool:
    return next(filter(None, texts), "").partition("?")[0].lower().endswith(IMAGE_SUFFIXES)


def _file_in(text: str) -> Any:
    with suppress(ValueError, SyntaxError, binascii.Error, RecursionError, TypeError):
        if _BYTES.match(text):
            value = ast.literal_eval(text)
            return value["bytes"] if isinstance(value, dict) else value
        if start := _ENCODED.match(text):
            plain = text[start.start(2) :].replace("-", "+").replace("_", "/")
            return base64.b64decode(plain + "==")
    return None
