"""Is one text a copy of another? Their words decide, all of them.

Case, spacing and the punctuation around words aside, a copy differs by at most two words, and by
one in ten. Even one word makes another text if it is a negation, a number in place of a number, in
a short line or column, or the blank of a template. Texts are compared through *signatures* of a
fixed size. A saved selection holds those, so their definition is part of its format.
"""

import re
import zlib
from collections import Counter
from collections.abc import Sequence
from functools import cache
from unicodedata import normalize

import numpy as np

from torch_rcs._input.columns.digests import of_numbers, of_text
from torch_rcs._input.content.items import DIFFERENT, EQUAL, NEAR
from torch_rcs._input.content.texts import UNSPACED

_ONE_IN = 10  # words, of which one may change
_SHORT_LINE = 30  # words; with fewer, a line beside a longer one is a question, a title or a field
_BUCKETS = 128  # that words are counted in; with fewer, more changes would cancel
_PUNCTUATION = re.escape(".,;:!?\"'()\u2018\u2019\u201c\u201d\u3001\u3002")
_LETTER = rf"[^\s{UNSPACED}{_PUNCTUATION}]"
_WORD = re.compile(rf"[{UNSPACED}]|{_LETTER}(?:[^\s{UNSPACED}]*{_LETTER})?")
_NEGATION = re.compile(
    r"no|not|never|none|nor|cannot|without|.*n['\u2019]t|nicht|kein(e[mnrs]?)?|nie|non|pas|jamais"
    r"|nunca|n\u00e3o|niet|tidak|bukan|\u043d\u0435(\u0442)?|[\u4e0d\u6ca1\u6c92\u65e0\u7121]"
)
_DIGIT = re.compile(r"\d")
_FIELDS = ("text", "order", "words", "negations", "facts", "fact_count", "length")
SIGNATURE = np.dtype([*((name, "<u8") for name in _FIELDS), ("counts", "i1", _BUCKETS)])


def signatures_of(texts: Sequence[str]) -> np.ndarray:
    """(n,) of the type `SIGNATURE`."""
    signatures, traits = np.zeros(len(texts), SIGNATURE), cache(_traits)
    for at, text in enumerate(texts):
        lines = [_WORD.findall(line) for line in normalize("NFKC", text).casefold().splitlines()]
        words = [word for line in lines for word in line]
        longest = max(lines, key=len, default=None)
        short = [line for line in lines if line is not longest and 0 < len(line) < _SHORT_LINE]
        table = np.array([traits(word) for word in words] or [(0, False, False)], np.int64)
        codes, is_negation, is_number = table.T
        signatures[at] = (
            of_text(" ".join(text.split())),
            of_text(" ".join(words) or text),
            codes.sum(),
            codes @ is_negation,
            int(codes @ is_number) ^ of_text(ascii(short)),
            is_number.sum() + len(short),
            max(len(words), len(text.split())),
            np.bincount(codes % _BUCKETS, minlength=_BUCKETS).astype(np.int8),
        )
    return signatures


def _traits(word: str) -> tuple[int, bool, bool]:
    """A word's hash, whether it is a negation, and whether it holds a number."""
    code = zlib.crc32(word.encode(errors="surrogatepass"))
    return code, bool(_NEGATION.fullmatch(word)), bool(_DIGIT.search(word))


class TextComparison:
    """Compares pairs of signatures, and remembers the templates that it meets."""

    def __init__(self) -> None:
        self._templates: set[int] = set()

    def __call__(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(pairs,) their likeness."""
        same = {name: first[name] == second[name] for name in _FIELDS}
        change = first["counts"] - second["counts"]  # counts wrap around, and their difference too
        added, removed = (np.maximum(x, 0).sum(1) for x in (change, -change))
        changed = np.maximum(added, removed).clip(1)
        is_near = ~same["words"] & same["negations"] & (same["facts"] | ~same["fact_count"])
        is_near &= changed <= (np.maximum(first["length"], second["length"]) // _ONE_IN).clip(0, 2)
        replaced = np.flatnonzero(is_near & (added > 0) & (removed > 0))
        shared = of_numbers(second["counts"][replaced] + np.minimum(change[replaced], 0), True)
        texts = (x["order"][replaced].tolist() for x in (first, second))
        is_near[replaced] = ~self._fill_a_blank(shared.tolist(), *texts)
        return np.select([same["text"], same["order"] | is_near], [EQUAL, NEAR], DIFFERENT)

    def _fill_a_blank(self, shared: list[int], first: list[int], second: list[int]) -> np.ndarray:
        """Which pairs differ in the blank of a template, given the words that each pair shares.

        Three texts that differ in the same place show one. Slips of the pen fall anywhere, so the
        many variants of one text meet in a place only by chance, and in few of their pairs.
        """
        pairs = {(words, *sorted(pair)) for words, *pair in zip(shared, first, second, strict=True)}
        variants = Counter(text for _, *pair in pairs for text in pair)
        alike = Counter(words for words, *_ in pairs)
        for words, *pair in pairs:
            if alike[words] > 1 and 2 * alike[words] > max(variants[text] for text in pair):
                self._templates.add(words)
        return np.array([words in self._templates for words in shared], bool)
