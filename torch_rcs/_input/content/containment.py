"""Which training texts contain a question of the test set, nearly word for word?

Runs of four words propose a pair, in one pass over the training texts. It is a leak if nearly all
of the question's own words are there beside a neighbour. A word is not its own within a run that
many texts share, such as a template's. A question with few words of its own must be there exactly.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import chain, pairwise
from typing import NamedTuple

from torch_rcs._input.content.texts import ANSWER, RUN, USER, parts_of, runs_of, words_of
from torch_rcs._messages.words import progress_bar
from torch_rcs._storage.blocks import batches

_QUESTION = re.compile(r"(?i)(.*[ _.])?(question|prompt|instruction|problem|query|input)")
_FEW = 3  # texts that may share a run which is no boilerplate
_PROBES = 1000  # training texts in which runs are counted
_USUAL = 0.05  # of those, from which a run is boilerplate
_EVERYWHERE = 1 / 4  # of the training texts: a question that more contain is boilerplate itself
_SHORT = 6  # words: fewer stand in other sentences by chance, so they must be a part of their own
_ONE_IN = 5  # of the words beyond those, so many may have one changed


class _Question(NamedTuple):
    row: int  # of the test set
    words: list[str]
    own: list[int]  # places among them
    runs: int  # that propose it

    def is_in(self, words: list[str]) -> bool:
        if len(self.own) < _SHORT:
            return " ".join(["", *self.words, ""]) in " ".join(["", *words, ""])
        pairs = set(pairwise(words))
        there = [False, *(pair in pairs for pair in pairwise(self.words)), False]
        missing = [not (there[at] or there[at + 1]) for at in self.own]
        lacks_a_clause = any(map(all, runs_of(missing, _SHORT)))
        return sum(missing) <= (len(missing) - _SHORT) // _ONE_IN and not lacks_a_clause


def find_contained(texts: Sequence[str], rows: list[int], tests: Sequence[str]) -> dict[int, int]:
    """Those `rows` of `texts` that contain a question, each with its place among the `tests`."""
    probes = [texts[at] for at in rows[:: max(1, len(rows) // _PROBES)]]
    questions, index = _indexed(tests, probes)
    found = defaultdict[int, list[int]](list)
    with progress_bar("Looking for leaks") as advance:
        for at in chain.from_iterable(batches(rows, advance=advance)):
            runs = index.keys() & runs_of(words := _marked(texts[at]))
            for place, count in Counter(x for run in runs for x in index[run]).items():
                if count * _FEW >= questions[place].runs and questions[place].is_in(words):
                    found[place].append(at)
    most = max(_EVERYWHERE * len(rows), _SHORT * _FEW)
    pairs = ((at, questions[x].row) for x in found if len(found[x]) <= most for at in found[x])
    return dict(sorted(pairs))


def _marked(text: str) -> list[str]:
    """Its words, with an empty one around each part."""
    return ["", *chain.from_iterable([*words_of(part), ""] for _, part in parts_of(text))]


def _asked(text: str) -> tuple[str, ...]:
    """A chat's first request, the columns named like a question, or else each other part."""
    parts = [(name, x) for name, x in parts_of(text) if x and "system" not in name.lower()]
    named = [x for name, x in parts if USER.fullmatch(name)][:1]
    named = named or [x for name, x in parts if _QUESTION.fullmatch(name)]
    return (" ".join(named),) if named else tuple(x for y, x in parts if not ANSWER.fullmatch(y))


def _indexed(tests: Sequence[str], probes: list[str]) -> tuple[list[_Question], dict]:
    """The questions, and for each run of words the places of those that it proposes."""
    rows = {_asked(tests[row]): row for row in reversed(range(len(tests)))}
    parts = [(row, words_of(x), len(each)) for each, row in rows.items() for x in each]
    asked = [(row, x if len(x) >= _SHORT else ["", *x, ""] * (n == 1)) for row, x, n in parts]
    counts = Counter(run for _, words in asked for run in set(runs_of(words)))
    alike = Counter(tuple(words) for _, words in asked)
    usual = Counter(run for text in probes for run in counts.keys() & runs_of(_marked(text)))
    most, questions, index = max(_FEW, _USUAL * len(probes)), list[_Question](), defaultdict(list)
    for row, words in asked:
        if alike[tuple(words)] > _FEW or not (runs := list(runs_of(words))):
            continue
        is_common = [counts[run] > _FEW or usual[run] > most for run in runs]
        own = [at for at in range(len(words)) if not any(is_common[max(0, at + 1 - RUN) : at + 1])]
        rare = {run for run, x in zip(runs, is_common, strict=True) if not x}
        for run in (rare := rare or {min(runs, key=counts.__getitem__)}):
            index[run].append(len(questions))
        questions.append(_Question(row, words, own, len(rare)))
    return questions, index
