"""review.html: what was flagged, as data for the script that lets a person decide on it."""

import base64
import hashlib
import html
import json
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from importlib.resources import files
from string import Template
from typing import Any, NamedTuple

import numpy as np

from torch_rcs._input.formats.input import Input
from torch_rcs._messages.words import counted
from torch_rcs._report.findings import Findings, evenly
from torch_rcs._report.shown import (
    described,
    headings_of,
    name_of,
)
from torch_rcs._storage.blocks import Sizes

MOST = 12_000  # cards: beyond them the page grows too large to open quickly
_IN_GROUP, _EXAMPLES = 4, 3  # shown, at most
_SIDES = (96, 512)  # of a flagged picture, in pixels; the typical ones beside it get the least
_PIXELS = 2**26  # in all of them, which come to about 25 MB
_PROBES = 16  # samples that tell one dataset's stored decisions from another's

Card = dict[str, Any]


class ReviewState(NamedTuple):
    """What a review needs beside the findings."""

    title: str
    other: Input  # the test set: another, or the input itself
    earlier: dict[int, tuple[str, str]]  # the decisions applied, with the flags that they answer
    checks: Callable[[Sequence[int]], list[str]]  # fingerprints of the input's samples
    changes: Mapping[int, str] = {}  # the labels that those decisions have changed,
    labels: list[str] | None = None  # and all as they were read
    again: str = 'curate(..., decisions="decisions.csv")'  # what applies the page's decisions


def render_review(source: Input, found: Findings, state: ReviewState) -> str:
    """The page, which needs no other file."""
    every, now = _cards(found, state), source.labels
    cards, source = _within_limit(every), source.updated(labels=state.labels or now)
    flat = [card for kind in cards.values() for card in kind]
    examples = _examples(found, flat)
    own = {at for card in flat for at in (card["index"], *card.get("copies", ())[: _IN_GROUP - 1])}
    theirs = {card["other"] for card in cards["leaks"]}
    side = int(np.clip((_PIXELS / (1 + len(own) + len(theirs))) ** 0.5, *_SIDES))
    sides = {at: _SIDES[0] for x in examples.values() for at in x} | dict.fromkeys(own, side)
    headings = [] if found.has_pictures else headings_of(source)
    columns = headings[: Sizes.BLOCK // (1 + len(sides) + len(theirs))]
    probes = evenly(np.arange(found.count), _PROBES).tolist()
    listed = sorted(own | state.earlier.keys() | {*probes})
    checks = dict(zip(listed, state.checks(listed), strict=True))
    earlier = [
        [
            at,
            word,
            now[at] if now and word == "relabel" else "",
            name_of(source, at),
            checks[at],
            flags,
        ]
        for at, (word, flags) in sorted(state.earlier.items())
    ]
    identity = [found.count, [checks[at] for at in probes], source.labels, earlier]
    data = {
        "key": hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16],
        "classes": [*dict.fromkeys(map(str, found.classes + sorted({*(source.labels or ())})))],
        "rule": source.origin.label_rule,
        "columns": columns,
        "width": len(headings),
        "folders": [
            x and x.resolve().as_uri() for x in (source.origin.folder, state.other.origin.folder)
        ],
        "cards": cards,
        "totals": {kind: len(each) for kind, each in every.items()},
        "new": {kind: sorted(each) for kind, each in found.new.items()},
        "tests": sorted(own.intersection(found.held_out)),
        "examples": [*examples.items()],
        "samples": described(source, found, sides, columns),
        "others": described(state.other, found, dict.fromkeys(theirs, side), columns),
        "checks": checks,
        "earlier": earlier,
    }
    package = files("torch_rcs._report")
    page, style, script = (
        (package / f"review.{x}").read_text("utf-8") for x in ("html", "css", "js")
    )
    return Template(page).substitute(
        title=html.escape(state.title.encode(errors="replace").decode()),
        size=counted(found.count, source.noun),
        again=html.escape(state.again.encode(errors="replace").decode()),
        style=style,
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),  # or a text ends it
    )


def _cards(found: Findings, state: ReviewState) -> dict[str, list[Card]]:
    """By kind, the worst first. A card has the index, and the details of its flag."""
    cards: dict[str, list[Card]] = {"leaks": []}
    for kind, (_, indices, details) in found.flags.items():
        rows = zip(indices.tolist(), *details.values(), strict=True)
        cards[kind] = [dict(zip(("index", *details), row, strict=True)) for row in rows]
        for card in cards[kind] if "score" in details else ():
            card["score"] = round(min(card["score"], 1e9), 3)
    cards["duplicates"] = [{"index": x[0], "copies": x[1:], "score": len(x)} for x in found.groups]
    return cards | {"earlier": [{"index": at} for at in sorted(state.earlier)]}


def _within_limit(cards: dict[str, list[Card]]) -> dict[str, list[Card]]:
    """`MOST` in all. A kind with few keeps them all, and the others share the rest."""
    room, kept = MOST, {}
    for done, kind in enumerate(sorted(cards, key=lambda kind: len(cards[kind]))):
        kept[kind] = cards[kind][: room // (len(cards) - done)]
        room -= len(kept[kind])
    return {kind: kept[kind] for kind in cards}


def _examples(found: Findings, cards: list[Card]) -> dict[str | None, list[int]]:
    """Trusted samples of each class that the cards name: its picks, then its surest labels."""
    trusted = np.setdiff1d(found.clean, [*found.details("bad_pictures")])
    picks, labels = found.picks[np.isin(found.picks, trusted)].tolist(), found.labels
    if labels is None or found.chosen.label_scores is None:
        return {None: picks[:_EXAMPLES]}
    wanted = {
        x for card in cards for x in (str(labels[card["index"]]), card.get("suggested_label"))
    }
    surest = trusted[found.chosen.label_scores.cpu().numpy()[trusted].argsort(kind="stable")]
    examples = defaultdict[str | None, list[int]](list)
    for at in dict.fromkeys([*picks, *surest.tolist()]):
        if (label := str(labels[at])) in wanted and len(examples[label]) < _EXAMPLES:
            examples[label].append(at)
    return examples
