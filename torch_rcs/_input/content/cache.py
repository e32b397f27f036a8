"""Embeddings and measures of pictures, in a database each. Losing it costs only time."""

import hashlib
import os
import re
import sqlite3
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torch_rcs._input.content.items import Failure, attempt, attempt_each
from torch_rcs._messages.words import say
from torch_rcs._storage.blocks import batches

_FORMAT = 2  # a vector is followed by a checksum
_PATIENCE = 60  # seconds to wait while another process writes
_LIMIT = "4 GB"  # two million samples of the default encoders
_OURS = re.compile(r"[0-9a-f]{16}\.sqlite")


class Cache:
    """Float32 vectors by key. After any trouble it warns once and holds nothing.

    Beyond the limit the other encoders' databases go, least recently used first, and then the
    oldest vectors of this one.
    """

    def __init__(self, encoder: str | None) -> None:
        self._database: sqlite3.Connection | None = None
        name = hashlib.sha256(ascii((_FORMAT, encoder)).encode()).hexdigest()[:16]
        self._path, self._written = Path(f"{name}.sqlite"), 0  # bytes
        if encoder is None or (given := os.environ.get("TORCH_RCS_CACHE")) == "off":
            return
        self._limit = _limit()
        with self._forgiving():
            usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "torch_rcs")
            self._path = Path(given or usual).expanduser() / self._path
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._database = sqlite3.connect(self._path, _PATIENCE)
            if not self._path.stat().st_size:
                self._database.execute("PRAGMA auto_vacuum = FULL")  # so that deleting shrinks it
            self._database.execute("CREATE TABLE IF NOT EXISTS kept (key PRIMARY KEY, vector)")
            with suppress(OSError):  # one that may only be read still serves
                os.utime(self._path)

    def get(self, keys: list[bytes]) -> dict[bytes, np.ndarray]:
        """The vectors that are known."""
        known: dict[bytes, np.ndarray] = {}
        if self._database is None:
            return known
        with self._forgiving():
            for some in batches(keys):  # old versions of SQLite take no more than 999
                query = f"SELECT key, vector FROM kept WHERE key IN ({','.join('?' * len(some))})"
                rows = self._database.execute(query, some)
                whole = ((key, x[:-4]) for key, x in rows if x and x == _sealed(key, x[:-4]))
                known |= {key: np.frombuffer(vector, "<f4") for key, vector in whole}
        return known

    def put(self, vectors: dict[bytes, np.ndarray]) -> None:
        """Store them at once, so that an interrupted run resumes here."""
        if self._database is None or not vectors:
            return
        rows = [(key, _sealed(key, x.astype("<f4").tobytes())) for key, x in vectors.items()]
        before, self._written = self._written, self._written + len(rows) * len(rows[0][1])
        if before <= self._limit < self._written:
            say("these features exceed the cache; raise TORCH_RCS_CACHE_LIMIT to keep them all")
        with self._forgiving():
            with self._database:
                self._database.executemany("INSERT OR REPLACE INTO kept VALUES (?, ?)", rows)
            self._trim(self._database, len(rows[0][1]))

    def close(self) -> None:
        if self._database is not None:
            self._database.close()
            self._database = None

    def _trim(self, database: sqlite3.Connection, row_size: int) -> None:
        found = {}
        for path in self._path.parent.iterdir():
            with suppress(OSError):  # another process may be trimming too
                if _OURS.fullmatch(path.name):
                    found[path] = path.stat()
        excess = sum(status.st_size for status in found.values()) - self._limit
        for path in sorted(found.keys() - {self._path}, key=lambda x: found[x].st_mtime_ns):
            with suppress(OSError):  # on Windows, another process may hold it open
                if excess > 0:
                    path.unlink(missing_ok=True)
                    excess -= found[path].st_size
        if excess > 0:
            with database:
                oldest = "SELECT rowid FROM kept ORDER BY rowid LIMIT ?"
                count = -(-excess // row_size) + 1
                database.execute(f"DELETE FROM kept WHERE rowid IN ({oldest})", [count])

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError, sqlite3.Error) as error:  # RuntimeError: no home folder
            self.close()
            warnings.warn(
                f"embeddings are not cached, as {self._path} cannot be used ({error}); delete it, "
                "or set TORCH_RCS_CACHE to another folder or to off",
                stacklevel=1,
            )


def fingerprint(item: Any, is_text: bool) -> bytes:
    """A hash of the content, or of a file's place, size and times, which spares reading it."""
    content: Any = b""
    if is_text or item is None:
        about: Any = item
    elif isinstance(item, str | os.PathLike):
        status = os.stat(item)
        about = (os.path.abspath(item), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    elif isinstance(item, bytes):
        about, content = "file", item
    elif hasattr(item, "getbands"):
        content = item.tobytes()
        looks = (item.getpalette(), item.info.get("transparency"), item.info.get("exif"))
        about = (item.mode, item.size, *looks)
    else:
        array = np.asarray(item.detach().cpu().float() if isinstance(item, Tensor) else item)
        about, content = (array.dtype.str, array.shape), array.tobytes()
    return hashlib.sha256(ascii(about).encode() + content).digest()


def remembered(
    name: str | None, measure: Callable[..., Any], *pictures: Iterable[Any]
) -> list[Any]:
    """`measure` of each picture or pair, as an array; None where it fails. `name` has a version."""
    groups = list(zip(*pictures, strict=True))
    with closing(Cache(name)) as cache:
        keys = [attempt(lambda x: b"".join(fingerprint(y, False) for y in x), x) for x in groups]
        known = cache.get([key for key in keys if isinstance(key, bytes)])
        new = {key: x for key, x in zip(keys, groups, strict=True) if key not in known}
        results = zip(new, attempt_each(lambda x: measure(*x), new.values()), strict=True)
        fresh = {key: np.atleast_1d(x) for key, x in results if not isinstance(x, Failure)}
        cache.put(fresh)
    return list(map((known | fresh).get, keys))


def _sealed(key: bytes, vector: bytes) -> bytes:
    """SQLite reads the missing end of a file as zeros, and notices no flipped bit."""
    return vector + zlib.crc32(vector, zlib.crc32(key)).to_bytes(4)


def _limit() -> int:
    """In bytes."""
    given = os.environ.get("TORCH_RCS_CACHE_LIMIT") or _LIMIT
    if not (size := re.fullmatch(r"\s*(\d*\.?\d+)\s*([KMGT])(I?)B?\s*", given.upper())):
        raise ValueError(f"TORCH_RCS_CACHE_LIMIT must be a size like 500MB or 20GB, got {given!r}")
    return int(float(size[1]) * (1024 if size[3] else 1000) ** (1 + "KMGT".index(size[2])))
