"""Embeddings kept on disk, one database for each encoder. Losing it costs only time."""

import hashlib
import os
import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

_PATIENCE = 60  # seconds to wait while another process writes


class Cache:
    """Float32 vectors by key. After any trouble it warns once and holds nothing."""

    def __init__(self, encoder: str) -> None:
        self._database: sqlite3.Connection | None = None
        self._path = Path(f"{hashlib.sha256(ascii(encoder).encode()).hexdigest()[:16]}.sqlite")
        if os.environ.get("TORCH_RCS_CACHE") == "off":
            return
        with self._forgiving():
            self._path = _folder() / self._path
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._database = sqlite3.connect(self._path, _PATIENCE)
            self._database.execute("CREATE TABLE IF NOT EXISTS kept (key PRIMARY KEY, vector)")

    def get(self, keys: list[bytes]) -> dict[bytes, np.ndarray]:
        """The vectors that are known."""
        if self._database is not None:
            with self._forgiving():
                query = f"SELECT key, vector FROM kept WHERE key IN ({','.join('?' * len(keys))})"
                rows = self._database.execute(query, keys)
                return {key: np.frombuffer(vector, "<f4") for key, vector in rows}
        return {}

    def put(self, vectors: dict[bytes, np.ndarray]) -> None:
        """Store them at once, so that an interrupted run resumes here."""
        if self._database is not None and vectors:
            with self._forgiving(), self._database:
                rows = ((key, vector.astype("<f4").tobytes()) for key, vector in vectors.items())
                self._database.executemany("INSERT OR REPLACE INTO kept VALUES (?, ?)", rows)

    def close(self) -> None:
        if self._database is not None:
            self._database.close()
            self._database = None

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


def _folder() -> Path:
    if given := os.environ.get("TORCH_RCS_CACHE"):
        return Path(given).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torch_rcs"
