"""Numbers as people and spreadsheets spell them."""

import re

from torch_rcs._messages.words import option

# In lower case. The second row holds the errors of spreadsheet formulas.
MISSING = frozenset({
    "", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "<na>", "\\n", "missing",
    "#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!",
    "?", ".", "-", "--", "\u2013", "\u2014",
})  # fmt: skip

NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # from full-width forms

# Patterns that mean the same to Python and to Arrow's RE2.
_SPACES = " \u00a0\u202f\u2009"
GROUPING = f"{_SPACES}'\u2019"
_CURRENCY = "$\u20ac\u00a3\u00a5\u20b9"
TIDYING = (
    ('^="(.*)"$', r"\1"),  # a spreadsheet's way to keep a cell as text
    ("^'|[%" + _CURRENCY + "]", ""),
    (r"^\((.*)\)$|^(.*[0-9])-$", r"-\1\2"),  # an accountant's negatives
    (f"^[{_SPACES}]*[-\u2212\u2013][{_SPACES}]*", "-"),
    (f"^[{_SPACES}]+|[{_SPACES}]+$", ""),
)


def _pattern(mark: str, other: str) -> str:
    group = f"[{other}{GROUPING}]"
    whole = f"([0-9]+|[1-9][0-9]{{0,2}}({group}[0-9]{{2}})*({group}[0-9]{{3}})+)"
    return f"^[-+]?(({whole}([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][-+]?[0-9]+)?|[iI]nf(inity)?)$"


NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def no_number() -> str:
    return f"is not a number; correct or empty it, or name the column in {option('ignore')}"


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_number(cell: str) -> bool:
    """Whether `cell` is a number with either decimal mark."""
    cell = cell.strip().translate(NARROW)
    for pattern, replacement in TIDYING:
        cell = re.sub(pattern, replacement, cell)
    return any(re.match(pattern, cell) for pattern in NUMBER.values())
