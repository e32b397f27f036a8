"""The bytes of a text file as text, in whichever encoding it was saved."""

import codecs
import gzip
import io
import re
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_rcs._input.formats import registry
from torch_rcs._messages.words import counted, option

_GZIP = b"\x1f\x8b"
_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5"]


def decode(path: Path, encoding: str | None, notes: list[str]) -> str:
    """The file's text. A legacy code page can only be guessed, which adds to `notes`."""
    text = _decoded(path, encoding, notes, "replace")[0]
    # Joined files carry marks in the middle, and old tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\x00")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise ValueError(
            f"{path}, line {line}: a zero byte, so the file is damaged or is not text; "
            "if it is a spreadsheet, save it as CSV"
        )
    return text


def verbatim(path: Path, encoding: str | None) -> tuple[str, str]:
    """The file's text with nothing tidied, and the encoding in which `write` restores its bytes."""
    return _decoded(path, encoding, [], "surrogateescape")


def write(path: Path, pieces: Sequence[str], encoding: str) -> None:
    """Write text as it is, gzipped if the name says so; as UTF-8 if a new label needs that."""
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    try:
        with opener(path, "wt", encoding=encoding, errors="surrogateescape", newline="") as file:
            file.writelines(pieces)
    except UnicodeEncodeError as error:
        letters = error.object[error.start : error.end]
        message = f"{encoding} has no {letters!r}, so {path.name} is written as UTF-8"
        warnings.warn(message, stacklevel=1)
        write(path, ["\ufeff" * (".json" not in path.name), *pieces], "utf-8")


def _decoded(path: Path, encoding: str | None, notes: list[str], invalid: str) -> tuple[str, str]:
    data = _bytes(path)
    encoding = encoding or _marked(data)
    errors = "strict"
    if encoding is None and not _decodes(data, "utf-8"):
        attempt = data.decode(errors="replace")
        stray = attempt.count("\ufffd")
        if len(attempt) - len(attempt.encode("ascii", "ignore")) > 2 * stray:
            errors = invalid
            notes.append(f"Read as UTF-8, with {counted(stray, 'invalid character')} replaced.")
        else:
            encoding = _code_page(data)
            way_out = f"if names look wrong, pass {option('encoding')}"
            notes.append(f"Not UTF-8, so read as {encoding}: {way_out}.")
    try:
        return data.decode(encoding or "utf-8", errors), encoding or "utf-8"
    except LookupError:
        raise ValueError(
            f"{option('encoding', encoding)}: no such encoding; try utf-8 or cp1252"
        ) from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: not valid {encoding}; pass {option('encoding')}"
        ) from None


def _bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzipped."""
    registry.check_text(path, path.stat().st_size)
    data = path.read_bytes()
    if data.startswith(_GZIP):
        try:
            with gzip.open(io.BytesIO(data)) as file:
                data = file.read(registry.LARGEST_TEXT + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is damaged ({error})") from None
        registry.check_text(path, len(data))
    return data


def _marked(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = (data[start:4096:2].count(0) for start in (0, 1))
    if abs(even - odd) > min(len(data), 4096) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _code_page(data: bytes) -> str:
    """Western European, unless whole words lie outside ASCII.

    Detectors cannot tell the Latin code pages apart from the few accents in a table of numbers.
    """
    distinct = dict.fromkeys(re.split(rb'[\s,;"]+', data[: 2**20]))
    words = [word for word in distinct if not word.isascii()]
    if sum(bool(re.search(rb"[\x80-\xff]{3}", word)) for word in words) > len(words) / 4:
        from charset_normalizer import from_bytes

        guess = from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS).best()
        if guess is not None and _decodes(data, guess.encoding):
            return guess.encoding
    return "cp1252" if _decodes(data, "cp1252") else "latin-1"
