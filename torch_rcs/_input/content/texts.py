"""A text in parts, such as columns or messages: what an encoder reads of it, and its faults."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

from torch_rcs._input.content.items import item_of

UNSPACED = "\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff"  # Thai, Lao, kana and Han
ANSWER = re.compile(
    r"(?i)(.*[ _.])?(answer|output|response|completion|solution|reply|chosen|assistant|gpt|bot)s?"
)
USER = re.compile(r"(?i)user|human")
_WORD = re.compile(rf"[{UNSPACED}]|[^\W_{UNSPACED}]+")
# A saved selection holds what was shared, so these two are part of its format.
_PIECE = re.compile(rf"(?:[{UNSPACED}]|[^\s{UNSPACED}]+)\s*")
_FIELD = re.compile(r"\n(?=#* ?\w[\w ]{0,20}:|<\|)")  # where a template starts a part
RUN = 4  # words in a row that are compared: fewer recur by chance, and an edit breaks more
_SHARED_RUN = 8  # words; shorter ones use up little, and may be all that a text is about
_PROBES, _LONGEST = 128, 20_000  # texts, and characters of each, in which shared runs are sought
_LOOP, _TURNS = 20, 3  # words that a loop repeats, and how often, at least


class Parted(str):
    """Parts with one character between them. `sizes` has each one's column or role, and length."""

    __slots__ = ("sizes",)
    sizes: list[tuple[str, int]]


def parted(parts: Sequence[tuple[str, str]], separator: str) -> str:
    """Named texts as one, which may have parts already."""
    text = Parted(separator.join(part for _, part in parts if part))
    text.sizes = [size for name, x in parts for size in getattr(x, "sizes", [(name, len(x))])]
    return text


def parts_of(text: str) -> Iterator[tuple[str, str]]:
    """Undo `parted`. A plain text is one part without a name."""
    start = 0
    for name, size in getattr(text, "sizes", [("", len(text))]):
        yield name, text[start : start + size]
        start += size + bool(size)


def words_of(text: str) -> list[str]:
    """Without case and punctuation. In a script without spaces, each sign is one."""
    return _WORD.findall(text.casefold())


def runs_of(words: Sequence[Any], length: int = RUN) -> Iterator[tuple[Any, ...]]:
    return zip(*(words[at:] for at in range(length)), strict=False)


def own_lines(text: str, shared: Iterable[str] = ()) -> str:
    """A line for each part, without the `shared` passages unless those are all that it has."""
    parts = [part for _, part in parts_of(text)]
    parts = parts if len(parts) > 1 else _FIELD.split(text)
    whole = rest = "\n".join(" ".join(part.split()) for part in parts)
    for passage in shared:
        rest = rest.replace(passage, "\n")
    return "\n".join(filter(None, map(str.strip, (rest.strip() or whole).split("\n"))))


def as_shown(text: str, shared: Iterable[str] | None) -> str:
    """Each part after its column or role, with a mark in place of the `shared` passages."""
    text = "\n".join(f"{name}: " * bool(name) + part for name, part in parts_of(text))
    for passage in shared or ():
        text = re.sub(r"\s+".join(map(re.escape, passage.split())), "[…]", text)
    return text


def shared_by(texts: Any) -> tuple[str, ...]:
    """The passages that most of the distinct texts have, such as a system prompt; longest first."""
    items = (item_of(texts, at) for at in range(0, len(texts), max(1, len(texts) // _PROBES)))
    probes = {own_lines(x)[:_LONGEST] for x in items if isinstance(x, str)}
    pieces, most = list(map(_PIECE.findall, probes)), max(len(probes) / 2, _TURNS)
    runs = [["".join(run).strip() for run in runs_of(x, _SHARED_RUN)] for x in pieces]
    counts, passages = Counter(run for each in runs for run in set(each)), set()
    for own, each in zip(pieces, runs, strict=True):
        marks = "".join(".x"[counts[run] > most] for run in each)
        spans = (found.span() for found in re.finditer("x+", marks))
        passages |= {"".join(own[start : end - 1 + _SHARED_RUN]).strip() for start, end in spans}
    return tuple(sorted(passages, key=lambda passage: (-len(passage), passage)))


def defect_of(text: str) -> str:
    """What is wrong with a text's answers, or with all of it if none is named so; else ""."""
    parts = list(parts_of(text))
    answers = [part for name, part in parts if ANSWER.fullmatch(name)] or [text]
    if not all(map(str.strip, answers)) or (parts and USER.fullmatch(parts[-1][0])):
        return "empty"
    return "loops" if any(map(_loops, answers)) else ""


def _loops(text: str) -> bool:
    """Whether it has a long stretch that says a few words again and again."""
    if len(runs := list(runs_of(words_of(text)))) - len(set(runs)) < _LOOP:
        return False
    firsts = {run: at for at, run in reversed([*enumerate(runs)])}
    groups = groupby(enumerate(runs), lambda each: firsts[each[1]] < each[0])
    repeats = ([run for _, run in group] for is_repeat, group in groups if is_repeat)
    return any(len(x) + RUN > max(_LOOP, _TURNS * len(set(x))) for x in repeats)
