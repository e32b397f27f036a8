"""Numbers as people and spreadsheets spell them, parsed a column at a time."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# In lower case. The second row holds the errors of spreadsheet formulas.
MISSING = frozenset({
    "", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "<na>", "\\n", "missing",
    "#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!",
    "?", ".", "-", "--", "\u2013", "\u2014",
})  # fmt: skip

NO_NUMBER = "is not a number; correct or empty it, or --ignore the column"

# With more distinct words than these, in this share of the rows, they are not slips among numbers.
_FEW_WORDS, _MIXED = 5, 0.1

_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # from full-width forms

# Patterns that mean the same to Python and to Arrow's RE2.
_SPACES = " \u00a0\u202f\u2009"
_GROUPING = f"{_SPACES}'\u2019"
_CURRENCY = "$\u20ac\u00a3\u00a5\u20b9"
_TIDYING = (
    ('^="(.*)"$', r"\1"),  # a spreadsheet's way to keep a cell as text
    ("^'|[%" + _CURRENCY + "]", ""),
    (r"^\((.*)\)$|^(.*[0-9])-$", r"-\1\2"),  # an accountant's negatives
    (f"^[{_SPACES}]*[-\u2212\u2013][{_SPACES}]*", "-"),
    (f"^[{_SPACES}]+|[{_SPACES}]+$", ""),
)


def _pattern(mark: str, other: str) -> str:
    group = f"[{other}{_GROUPING}]"
    whole = f"([0-9]+|[1-9][0-9]{{0,2}}({group}[0-9]{{2}})*({group}[0-9]{{3}})+)"
    return f"^[-+]?(({whole}([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][-+]?[0-9]+)?|[iI]nf(inity)?)$"


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_number(cell: str) -> bool:
    """Whether `cell` is a number with either decimal mark."""
    cell = cell.strip().translate(_NARROW)
    for pattern, replacement in _TIDYING:
        cell = re.sub(pattern, replacement, cell)
    return any(re.match(pattern, cell) for pattern in _NUMBER.values())


class Cells:
    """One column of text. Each distinct cell is looked at once."""

    def __init__(self, cells: pa.Array) -> None:
        coded = pc.utf8_trim_whitespace(cells).dictionary_encode()
        self._codes, self._distinct = coded.indices.to_numpy(), coded.dictionary
        self._missing = _mask(pc.is_in(pc.utf8_lower(self._distinct), pa.array(MISSING)))
        self._tidy = self._distinct
        if _matches(self._distinct, "[^-+0-9.,eE]|-$").any():
            if _matches(self._distinct, "[\uff01-\uff5e]").any():
                self._tidy = pa.array([cell.translate(_NARROW) for cell in self._tidy.to_pylist()])
            for pattern, replacement in _TIDYING:
                self._tidy = pc.replace_substring_regex(self._tidy, pattern, replacement)
        self._fits = {mark: _matches(self._tidy, pattern) for mark, pattern in _NUMBER.items()}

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
        plain = pc.replace_substring_regex(self._tidy, f"[{other}{_GROUPING}]", "")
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
