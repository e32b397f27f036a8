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

from torch_rcs._input.columns.column import NO_LABEL
from torch_rcs._input.formats.input import Input
from torch_rcs._messages.words import AS_FLAGS, counted, is_installed, option
from torch_rcs._report.findings import Findings, evenly
from torch_rcs._report.shown import as_address, cells_of, name_of, pictures_of, trace_of

MOST = 12_000  # cards: beyond them the page grows too large to open quickly
_IN_GROUP, _EXAMPLES, _COLUMNS, _LETTERS = 4, 3, 40, 1500  # shown, at most
_SIDES = (96, 256)  # of a thumbnail, in pixels
_PIXELS = 2**26  # in all of them, which come to about 25 MB
_PROBES = 16  # samples that tell one dataset's stored decisions from another's

Card = dict[str, Any]


class ReviewState(NamedTuple):
    """What a review needs beside the findings."""

    title: str
    other: Input  # the test set: another, or the input itself
    earlier: dict[int, tuple[str, str]]  # the decisions and labels that this run has applied
    checks: Callable[[Sequence[int]], list[str]]  # fingerprints of the input's samples
    changes: Mapping[int, str] = {}  # the labels that those decisions have changed


def render_review(source: Input, found: Findings, state: ReviewState) -> str:
    """The page, which needs no other file."""
    every, totals = _cards(found)
    cards = _within_limit(every)
    flat = [card for kind in cards.values() for card in kind]
    examples = _examples(found, flat)
    own = {at for card in flat for at in (card["index"], *card.get("copies", ())[: _IN_GROUP - 1])}
    theirs = {card["other"] for card in cards["leak"]}
    shown = own | {at for group in examples.values() for at in group}
    side = int(np.clip((_PIXELS / (1 + len(shown) + len(theirs))) ** 0.5, *_SIDES))
    probes = evenly(np.arange(found.count), _PROBES).tolist()
    listed = sorted(own | state.earlier.keys() | {*probes})
    checks = dict(zip(listed, state.checks(listed), strict=True))
    identity = [found.count, [checks[at] for at in probes], sorted(state.earlier.items())]
    data = {
        "key": hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16],
        "classes": [str(label) for label in found.classes if label != NO_LABEL],
        "columns": source.schema.columns if _has_columns(source, found) else None,
        "cards": cards,
        "totals": totals,
        "examples": [*examples.items()],
        "samples": _described(source, found, sorted(shown), side),
        "others": _described(state.other, found, sorted(theirs), side),
        "checks": checks,
        "earlier": [[at, *each, name_of(source, at)] for at, each in state.earlier.items()],
    }
    decisions = option("decisions", "decisions.csv")
    package = files("torch_rcs._report")
    page, style, script = (
        (package / f"review.{x}").read_text("utf-8") for x in ("html", "css", "js")
    )
    return Template(page).substitute(
        title=html.escape(state.title.encode(errors="replace").decode()),
        size=counted(found.count, source.noun),
        again=f"{'command' if AS_FLAGS.get() else 'call'} again with <code>{decisions}</code>",
        style=style,
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),  # or a text ends it
    )


def _cards(found: Findings) -> tuple[dict[str, list[Card]], dict[str, int]]:
    """Of each kind the worst, in order; and how many there are."""
    chosen, scores = found.chosen, found.chosen.label_scores
    doubts = [] if scores is None else scores[chosen.mislabelled[:MOST]].tolist()
    leaks, defects = ([*found.details(x).items()] for x in ("leaks", "bad_pictures"))
    cards = {
        "label": [
            {"index": int(at), "score": round(score, 3), "suggested": str(suggested)}
            for at, score, suggested in zip(
                found.mislabelled, doubts, chosen.suggested_labels, strict=False
            )
        ],
        "outlier": [
            {"index": int(at), "score": round(min(float(found.outlier_scores[at]), 1e9), 2)}
            for at in found.outliers[:MOST]
        ],
        "copy": [
            {"index": first, "copies": copies, "score": 1 + len(copies)}
            for first, *copies in found.groups(MOST)
        ],
        "leak": [{"index": at, "other": other} for at, other in leaks[:MOST]],
        "bad": [{"index": at, "problem": problem} for at, problem in defects[:MOST]],
    }
    originals = np.unique(found.duplicates[found.copies])
    lists: tuple[Any, ...] = found.mislabelled, found.outliers, originals, leaks, defects
    return cards, dict(zip(cards, map(len, lists), strict=True))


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
    wanted = {x for card in cards for x in (str(labels[card["index"]]), card.get("suggested"))}
    surest = trusted[found.chosen.label_scores.cpu().numpy()[trusted].argsort(kind="stable")]
    examples = defaultdict[str | None, list[int]](list)
    for at in dict.fromkeys([*picks, *surest.tolist()]):
        if (label := str(labels[at])) in wanted and len(examples[label]) < _EXAMPLES:
            examples[label].append(at)
    return examples


def _has_columns(source: Input, found: Findings) -> bool:
    return 0 < len(source.schema.columns or ()) <= _COLUMNS and not found.has_pictures


def _described(source: Input, found: Findings, indices: list[int], side: int) -> dict[int, Card]:
    """What is shown of these samples of `source`, which is the input or a set like it."""
    described: dict[int, Card] = {at: {"name": name_of(source, at)} for at in indices}
    for at, entry in described.items():
        if source.labels and found.labels is not None:
            entry["label"] = source.labels[at]
        if source.texts is not None:
            text = str(source.texts[at])
            entry["text"] = text[:_LETTERS] + "…" * (len(text) > _LETTERS)
    if found.has_pictures and is_installed("images"):
        for at, picture in pictures_of(source, found, indices, side):
            described[at]["picture"] = as_address(picture, side)
    elif source.holds != "texts":
        for at, values in zip(indices, source.rows(indices), strict=True):
            if _has_columns(source, found):
                described[at]["cells"] = [
                    [x["text"], round(x["shade"], 2)] for x in cells_of(source, values)
                ]
            elif source.texts is None:
                described[at]["trace"] = trace_of(values)
    return described
