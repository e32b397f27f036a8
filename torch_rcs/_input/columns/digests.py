"""64-bit digests of cells, by which rows are compared without being held.

A saved selection holds them, so their definition is part of its format.
"""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from torch_rcs._input.columns.column import Column
from torch_rcs._input.columns.spelled import look_inside

Digests = dict[str, np.ndarray]  # (n,) uint64 for each column

MIX = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing
_HALF = np.uint64(32)
_SPARE_BITS = np.uint64(np.finfo(np.float64).nmant - np.finfo(np.float32).nmant)
_THOUSANDTHS = 1000


def of_text(text: str) -> int:
    digest = hashlib.sha256(text.encode(errors="surrogatepass")).digest()
    return int.from_bytes(digest[: MIX.itemsize], "little")


def combined(parts: Iterable[np.ndarray], start: np.ndarray) -> np.ndarray:
    """(n,) one digest of `start` and the `parts`, in their order."""
    total = start
    for part in parts:
        total = _mixed(total) + part
    return total


def of_numbers(rows: np.ndarray, exact: bool = False) -> np.ndarray:
    """(n,) for rows (n, ...), whatever their type.

    Unless `exact`, a number counts to the digits of float32 or to a thousandth, whichever is finer.
    Then a table has the same digests in a file of float32 and in a CSV.
    """
    values = np.add(rows.reshape(len(rows), rows[:1].size), 0.0, dtype=np.float64)  # -0 is 0
    values[np.isnan(values)] = np.nan  # of which there are many kinds
    bits = values.view(np.uint64)
    if not exact:
        bits = (bits + (np.uint64(1) << _SPARE_BITS) // np.uint64(2)) >> _SPARE_BITS << _SPARE_BITS
        with np.errstate(all="ignore"):
            rest = np.rint(_THOUSANDTHS * (values - bits.view(np.float64))) + 0.0
        bits += _mixed(np.nan_to_num(rest).view(np.uint64))
    return _mixed(bits + MIX * np.arange(bits.shape[1], dtype=np.uint64)).sum(1, np.uint64)


def of_column(column: Column) -> np.ndarray:
    """(n,) whether or not the cells could be used as features."""
    look_inside(column)
    if column.kind != "pictures" and column.problem is None:
        if hasattr(column.values, "detach"):
            return of_numbers(column.values.detach().cpu().double().numpy())
        if isinstance(column.values, np.ndarray):
            return of_numbers(column.values)
    if texts := column.texts():
        known = {text: of_text(text) for text in set(texts)}
        return np.fromiter(map(known.__getitem__, texts), np.uint64, len(texts))
    return np.fromiter((of_text(repr(_spelled(cell))) for cell in column.cells()), np.uint64)


def _spelled(cell: Any) -> Any:
    """A cell whose `repr` leaves nothing out."""
    if isinstance(cell, dict):
        return {key: _spelled(value) for key, value in cell.items()}
    cell = cell.tolist() if hasattr(cell, "tolist") else cell
    is_nested = isinstance(cell, list | tuple) and cell and not isinstance(cell[0], int | float)
    return list(map(_spelled, cell)) if is_nested else cell


def _mixed(bits: np.ndarray) -> np.ndarray:
    for _ in range(2):
        bits = (bits ^ bits >> _HALF) * MIX
    return bits
