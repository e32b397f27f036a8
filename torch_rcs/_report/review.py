"""review.html, and the forms in which it and the report show a sample."""

import base64
import hashlib
import html
import io
import json
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib.resources import files
from string import Template
from typing import Any, NamedTuple

import numpy as np

from torch_rcs._input.content.items import fitted
from torch_rcs._input.content.texts import as_shown
from torch_rcs._input.formats.input import Input
from torch_rcs._messages.words import counted, missing_packages
from torch_rcs._report.findings import Findings, evenly
from torch_rcs._storage.blocks import Sizes

MOST = 12_000  # cards: beyond them the page grows too large to open quickly
_IN_GROUP, _EXAMPLES = 4, 3  # shown, at most
_SIDES = (96, 512)  # of a flagged picture, in pixels; the typical ones beside it get the least
_PIXELS = 2**26  # in all of them, which come to about 25 MB
_PROBES = 16  # samples that tell one dataset's stored decisions from another's

Card = dict[str, Any]
_TRACE_POINTS, _LETTERS = 96, 1500  # shown of a sample, at most
_DIGITS = 6  # of a cell that is restored from its feature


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
    labels = {at: now[at] for at, (word, _) in state.earlier.items() if now and word == "relabel"}
    earlier = [
        [at, word, labels.get(at, ""), name_of(source, at), checks[at], flags]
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
    trusted = np.setdiff1d(found.clean, [*found.bad])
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


def name_of(source: Input, index: int) -> str:
    return (source.names and source.names[index]) or f"#{index}"


def pictures_of(
    source: Input, found: Findings, indices: list[int], side: int
) -> Iterator[tuple[int, np.ndarray]]:
    """These samples of the input or of a set like it, as sharp as they can be had."""
    if source.pictures.render is not None:
        return source.pictures.render(indices, side) if indices else iter(())
    if source.pictures.item_at is not None:
        from torch_rcs._input.content.decode import as_rgb

        return ((at, np.asarray(as_rgb(source.pictures.item_at(at), side))) for at in indices)
    pictures = (found.pictures(x.reshape(1, *found.shape))[0] for x in source.rows(indices))
    return zip(indices, pictures, strict=True)


def as_address(pixels: np.ndarray, longest: int) -> str:
    """A picture as a `data:` address."""
    from PIL import Image

    image = Image.fromarray(pixels)
    image = image.resize(fitted(*image.size, longest), Image.Resampling.LANCZOS)
    kind = "png" if max(image.size) <= 64 else "jpeg"  # JPEG would smear single bad pixels
    buffer = io.BytesIO()
    image.save(buffer, kind, quality=82)
    return address_of(buffer, kind)


def address_of(buffer: io.BytesIO, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def as_number(value: float, digits: int = 4) -> str:
    if math.isnan(value):
        return "missing"
    return f"{value:,.0f}" if 10**digits <= 10 * abs(value) < 1e13 else f"{value:.{digits}g}"


def headings_of(source: Input) -> list[str]:
    """The columns in which a table's rows are shown; none for other data."""
    own = [x.name for x in source.schema.cells if x.kind in ("numbers", "flags", "text")]
    return (source.schema.columns and (own or source.schema.used or source.schema.columns)) or []


def described(
    source: Input, found: Findings, sides: Mapping[int, int], headings: Sequence[str]
) -> dict[int, dict[str, Any]]:
    """Samples of the input or of a set like it. `sides` has their indices, with sizes in pixels."""
    indices, half = sorted(sides), _LETTERS // 2
    entries = {at: {"index": at, "name": name_of(source, at)} for at in indices}
    for at, entry in entries.items():
        if source.labels and found.labels is not None:
            entry["label"] = source.labels[at]
        if source.texts is not None:
            text = as_shown(source.texts[at], getattr(found.chosen._model.embed, "shared", None))
            entry["text"] = f"{text[:half]} … {text[-half:]}" if len(text) > _LETTERS else text
    if found.has_pictures and not missing_packages("images"):
        for side in set(sides.values()):
            alike = [at for at in indices if sides[at] == side]
            for at, picture in pictures_of(source, found, alike, side):
                entries[at]["picture"] = as_address(picture, side)
    elif headings and indices:
        for at, cells in zip(indices, _cells(source, indices, headings), strict=True):
            entries[at]["cells"] = cells
    elif source.texts is None:
        for at, values in zip(indices, source.rows(indices), strict=True):
            entries[at]["trace"] = trace_of(values)
    return entries


def _cells(source: Input, indices: list[int], headings: Sequence[str]) -> Iterator[Any]:
    """For each row, each cell's text and its deviation from -1 to 1, if it was standardised."""
    schema, values = source.schema, np.stack([*source.rows(indices)])
    shades = np.nan_to_num(values / 4 * (schema.scale is not None)).clip(-1, 1)
    values, places = schema.in_units(values), {x: at for at, x in enumerate(schema.columns or ())}
    own = {x.name: x for x in schema.cells}
    levels = dict(zip(schema.used or (), schema.uses, strict=True))
    is_small = len(source.samples) * len(headings) <= Sizes.BLOCK  # or spelling them all is slow

    def column(name: str) -> Iterator[tuple[str, float]]:
        at, texts = places.get(name), [""] * len(indices)
        if name in own and (is_small or at is None):
            spelled = own[name].texts()
            texts = [spelled[index][:_LETTERS] for index in indices]
        elif at is not None:
            texts = [as_number(value, _DIGITS) for value in values[:, at]]
        for level in () if name in own else levels.get(name) or ():
            is_set = values[:, places[f"{name}={level}"]] > 0.5
            texts = np.where(is_set, level, texts).tolist()
        tints = np.zeros(len(indices)) if at is None else shades[:, at].astype(float).round(2)
        return zip(texts, tints.tolist(), strict=True)

    return zip(*map(column, headings), strict=True)


def repairs_of(source: Input, found: Findings, most: int, side: int) -> list[dict[str, Any]]:
    """Pictures before and after or, for other data, each sample's largest changes."""
    repairs = []
    for index, before, after in zip(*found.repairs(most), strict=True):
        repair: dict[str, Any] = {"name": name_of(source, index), "share": found.corruption[index]}
        if found.has_pictures:
            repair["pair"] = [
                as_address(each, side) for each in found.pictures(np.stack([before, after]))
            ]
        else:
            change = np.nan_to_num(np.abs(before - after).ravel(), nan=np.inf)
            old, new = source.schema.in_units(before).ravel(), source.schema.in_units(after).ravel()
            names = source.schema.columns or range(len(change))
            repair["changes"] = [
                (names[at], as_number(old[at]), as_number(new[at]))
                for at in np.argsort(-change, kind="stable")[:2]
                if change[at] > 0
            ]
        repairs.append(repair)
    return repairs


def trace_of(values: np.ndarray) -> str:
    """The points of a line through a sample's values, in a box of 100 by 20."""
    values = np.nan_to_num(values.ravel().astype(float))
    parts = np.array_split(values, min(len(values), _TRACE_POINTS))
    heights = np.array([part[np.abs(part).argmax()] for part in parts])
    heights = 19 - 18 * (heights - heights.min()) / (np.ptp(heights) or 1)
    places = np.linspace(0, 100, len(heights))
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(places, heights, strict=True))
