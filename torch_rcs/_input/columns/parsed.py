"""A column of text, parsed as numbers."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_rcs._input.columns.numerals import GROUPING, MISSING, NARROW, NUMBER, TIDYING

# With more distinct words than these, in this share of the rows, they are not slips among numbers.
_FEW_WORDS, _MIXED = 5, 0.1


class TextColumn:
    """One column of text. Each distinct cell is looked at once."""

    def __init__(self, cells: pa.Array) -> None:
        coded = pc.utf8_trim_whitespace(cells).dictionary_encode()
        self._codes, self._distinct = coded.indices.to_numpy(), coded.dictionary
        self._missing = _mask(pc.is_in(pc.utf8_lower(self._distinct), pa.array(MISSING)))
        self._tidy = self._distinct
        if _matches(self._distinct, "[^-+0-9.,eE]|-$").any():
            if _matches(self._distinct, "[\uff01-\uff5e]").any():
                self._tidy = pa.array([cell.translate(NARROW) for cell in self._tidy.to_pylist()])
            for pattern, replacement in TIDYING:
                self._tidy = pc.replace_substring_regex(self._tidy, pattern, replacement)
        self._fits = {mark: _matches(self._tidy, pattern) for mark, pattern in NUMBER.items()}

    @property
    def are_numbers(self) -> bool:
        """Whether most filled cells are numbers, and not codes like 007, or 345 beside QX 12."""
        numbers = self._fits["."] | self._fits[","]
        padded = _matches(self._tidy, "^0[0-9]+$").any()
        if padded and _matches(self._tidy, "^[0-9]+$")[numbers].all():
            return False
        words = ~numbers & ~self._missing
        if words.sum() > _FEW_WORDS and words[self._codes].mean() > _MIXED:
            return False
        return bool(2 * numbers[self._codes].sum() > (~self._missing[self._codes]).sum())

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell proves: 0,5 and 1,234.5 do, but 1,234 does not."""
        dot, comma = self._fits["."], self._fits[","]
        return {mark for mark, only in ((".", dot & ~comma), (",", comma & ~dot)) if only.any()}

    def first_unclear(self, holding: str) -> int | None:
        """The first row that both marks read, differently, and has a character of `holding`."""
        return self._first(self._fits["."] & self._fits[","] & _matches(self._tidy, f"[{holding}]"))

    def first_misfit(self, mark: str) -> int | None:
        """The first row that is neither missing nor a number with this decimal mark."""
        return self._first(~self._fits[mark] & ~self._missing)

    def numbers(self, mark: str) -> np.ndarray:
        """The column as float64, with NaN for all that is not a number."""
        other = "," if mark == "." else "."
        plain = pc.replace_substring_regex(self._tidy, f"[{other}{GROUPING}]", "")
        plain = pc.if_else(self._fits[mark], pc.replace_substring(plain, ",", "."), "nan")
        values = plain.cast(pa.float64()).to_numpy()
        return np.where(_matches(self._distinct, "%"), values / 100, values)[self._codes]

    def texts(self) -> list[str]:
        return self._distinct.take(self._codes).to_pylist()

    def _first(self, distinct: np.ndarray) -> int | None:
        return int(distinct[self._codes].argmax()) if distinct.any() else None


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return _mask(pc.match_substring_regex(cells, pattern))


def _mask(flags: pa.Array) -> np.ndarray:
    return flags.to_numpy(zero_copy_only=False)
