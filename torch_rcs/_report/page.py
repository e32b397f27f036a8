"""report.html: one page that needs no other file and no script."""

import io
from collections import Counter
from collections.abc import Callable, Sequence
from importlib.resources import files
from itertools import groupby
from typing import Any

import jinja2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_rcs._input.columns.column import NO_LABEL
from torch_rcs._input.formats.input import Input
from torch_rcs._messages.words import counted
from torch_rcs._report import charts
from torch_rcs._report import review as shown
from torch_rcs._report.findings import NOUNS, Findings, LeftOut, evenly
from torch_rcs._report.review import ReviewState
from torch_rcs._version import __version__

# How much is shown. The CSV files hold the rest, and the page stays at a few megabytes.
_PICKS, _FLAGGED, _REPAIRS, _MEMBERS, _COLUMNS, _CLASSES = 60, 24, 12, 4, 40, 50
_GROUPS, _IN_GROUP = 12, 4
_LARGE, _SMALL = 320, 96  # pixels on a thumbnail's longer side
_TIMELINE_STEPS = 600
_MARGIN = 0.72  # inches beside a chart, for its labels
_BLANK = {**dict.fromkeys(("label", "picture", "cells", "trace", "text")), "colour": charts.MUTED}


def render(
    review: ReviewState, source: Input, found: Findings, remarks: Sequence[str] | None
) -> str:
    """The page. `remarks` stand under its heading; None is for a notebook, without the files."""
    picks = found.picks[:_PICKS].tolist()
    outliers = found.outliers[:_FLAGGED].tolist()
    doubtful = found.mislabelled[:_FLAGGED].tolist()
    stood_for = {pick: np.flatnonzero(found.assignments == pick) for pick in picks}
    members = {pick: evenly(x[x != pick], _MEMBERS).tolist() for pick, x in stood_for.items()}
    groups, losses = found.groups[:_GROUPS], LeftOut(found)
    bad, leaks = (dict([*x.items()][:_FLAGGED]) for x in (found.bad, found.details("leaks")))
    copies = [at for group in groups for at in group[:_IN_GROUP]]
    large = {*picks, *outliers, *doubtful, *bad, *leaks, *copies}
    sides = {at: _SMALL for x in members.values() for at in x} | dict.fromkeys(large, _LARGE)
    columns = names if len(names := shown.headings_of(source)) <= _COLUMNS else []
    entries = shown.described(source, found, sides, columns)
    theirs = shown.described(review.other, found, dict.fromkeys(leaks.values(), _LARGE), columns)
    tints = dict(zip(entries, charts.colours(found, np.array([*entries])), strict=True))
    suggested = found.chosen.suggested_labels

    def entry(index: int, **more: Any) -> dict[str, Any]:
        return _BLANK | entries[index] | {"colour": tints[index]} | more

    package = files("torch_rcs._report")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"counted": counted, "commas": "{:,}".format, "share": _share}
    return environment.from_string((package / "page.html").read_text("utf-8")).render(
        style=(package / "page.css").read_text("utf-8"),
        title=review.title,
        remarks=remarks,
        version=__version__,
        source=source,
        found=found,
        columns=columns,
        shape=_frame(source, found),
        picks=[
            entry(pick, weight=int(weight), members=[entry(member) for member in members[pick]])
            for pick, weight in zip(picks, found.weights, strict=False)
        ],
        outliers=[entry(index, score=found.outlier_scores[index]) for index in outliers],
        doubtful=[entry(index, suggested=suggested[at]) for at, index in enumerate(doubtful)],
        groups=[{"size": len(x), "members": [*map(entry, x[:_IN_GROUP])]} for x in groups],
        clean=len(found.clean),
        leaks=[{"members": [entry(at), _BLANK | theirs[test]]} for at, test in leaks.items()],
        bad=[entry(index, problem=problem) for index, problem in bad.items()],
        damaged=int((found.corruption > 0).sum()),
        repairs=shown.repairs_of(source, found, _REPAIRS, _LARGE),
        losses=losses,
        nouns=NOUNS,
        classes=_classes(found, losses),
        no_label=NO_LABEL,
        named_colours=charts.NAMED_COLOURS,
        timeline=_timeline(found) if source.pictures.frame_rate else None,
        enough=int(np.argmax(found.explained >= 0.95 * found.explained[-1])) + 1,
        map=_chart(lambda axes: charts.draw_map(axes, found), 5.3, 4.3),
        mapped=len(found.layout[0]),
        curve=_chart(lambda axes: charts.draw_curve(axes, found), 4.6, 2.5),
        scores=_chart(lambda axes: charts.draw_scores(axes, found), 4.6, 2.0),
    )


def _share(value: float) -> str:
    return f"{value:.1%}" if 0 < value < 0.1 or 0.99 < value < 1 else f"{value:.0%}"


def _frame(source: Input, found: Findings) -> dict[str, Any] | None:
    """The proportions of a thumbnail, and how many pixels its longer side has."""
    if not found.has_pictures:
        return None
    if source.pictures.render is None or not found.is_embedded:
        height, width = found.pictures_of([0])[0].shape[:2]
    else:
        seen = source.pictures.render(found.picks[:_MEMBERS].tolist(), _LARGE)
        height, width = np.median([picture.shape[:2] for _, picture in seen], 0)
    return {"ratio": float(np.clip(width / height, 0.6, 2.5)), "side": max(height, width)}


def _chart(draw: Callable[[Axes], None], width: float, height: float) -> str:
    figure = Figure((width, height))
    draw(axes := figure.add_axes((0, 0, 1, 1)))
    if axes.axison:  # fixed margins, as an automatic layout would draw everything twice
        left, bottom = _MARGIN / width, _MARGIN * 2 / 3 / height
        axes.set_position((left, bottom, 0.98 - left, 0.98 - bottom))
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=200, transparent=True, metadata={"Software": None})
    return shown.address_of(buffer, "png")


def _classes(found: Findings, losses: LeftOut) -> list[dict[str, Any]]:
    """Of many, those that lose the largest share."""
    if found.labels is None:
        return []
    picks = Counter(found.labels[index] for index in found.picks)
    facts, shares = losses.facts()["classes"], losses.counts.sum(1) / losses.sizes
    return [
        {"colour": charts.colour(at), "picks": picks[found.classes[at]], "share": shares[at]}
        | facts[at]
        for at in sorted(np.argsort(-shares, kind="stable")[:_CLASSES].tolist())
    ]


def _timeline(found: Findings) -> list[dict[str, Any]]:
    """Runs of frames that one pick stands for, with their share of the video."""
    rank = {pick: place for place, pick in enumerate(found.picks.tolist())}
    owners = found.assignments[:: -(-found.count // _TIMELINE_STEPS)].tolist()
    return [
        {
            "rank": rank[owner] + 1 if owner in rank else None,
            "colour": charts.colour(rank[owner]) if owner in rank else charts.RED,
            "share": len(list(run)) / len(owners),
        }
        for owner, run in groupby(owners)
    ]
