"""A list that is too long for memory."""

import pickle
import tempfile
import weakref
from array import array
from collections.abc import Sequence
from typing import Any


class CellFile(Sequence[Any]):
    """Texts, or the bytes or paths of pictures, in a temporary file of our own."""

    def __init__(self) -> None:
        self._file, self._starts = tempfile.TemporaryFile(), array("q", [0])  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def extend(self, cells: Sequence[Any]) -> None:
        self._file.seek(self._starts[-1])
        for cell in cells:
            self._starts.append(self._starts[-1] + self._file.write(pickle.dumps(cell)))

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return [self[index] for index in range(len(self))[key]]
        index = range(len(self))[key]
        self._file.seek(self._starts[index])
        return pickle.loads(self._file.read(self._starts[index + 1] - self._starts[index]))
