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
from torch_rcs._report import charts, shown
from torch_rcs._report.findings import Findings, evenly
from torch_rcs._report.left_out import LeftOut
from torch_rcs._version import __version__

# How much is shown. The CSV files hold the rest, and the page stays at a few megabytes.
_PICKS, _FLAGGED, _REPAIRS, _MEMBERS, _COLUMNS, _CLASSES = 60, 24, 12, 4, 40, 50
_GROUPS, _IN_GROUP = 12, 4
_LARGE, _SMALL = 320, 96  # pixels on a thumbnail's longer side
_TIMELINE_STEPS = 600
_MARGIN = 0.72  # inches beside a chart, for its labels


def render(title: str, source: Input, found: Findings, remarks: Sequence[str] | None = ()) -> str:
    """The page. `remarks` stand under its heading; None is for a notebook, without the files."""
    picks = found.picks[:_PICKS].tolist()
    outliers = found.outliers[:_FLAGGED].tolist()
    doubtful = found.mislabelled[:_FLAGGED].tolist()
    stood_for = {pick: np.flatnonzero(found.assignments == pick) for pick in picks}
    members = {pick: evenly(x[x != pick], _MEMBERS).tolist() for pick, x in stood_for.items()}
    groups = found.groups(_GROUPS)
    bad = dict([*found.details("bad_pictures").items()][:_FLAGGED])
    large = {*picks, *outliers, *doubtful, *bad, *(at for x in groups for at in x[:_IN_GROUP])}
    small = {member for group in members.values() for member in group}
    seen = sorted(large | small) if found.has_pictures else []
    pictures = shown.pictures_of(source, found, seen, _LARGE) if seen else ()
    thumbnails = {at: shown.as_address(x, _LARGE if at in large else _SMALL) for at, x in pictures}
    names = source.schema.columns or []
    columns = names if len(names) <= _COLUMNS else []

    def entry(index: int, **more: Any) -> dict[str, Any]:
        described: dict[str, Any] = {
            "index": index,
            "name": shown.name_of(source, index),
            "label": None if found.labels is None else found.labels[index],
            "colour": charts.colours(found, np.array([index]))[0],
            "picture": thumbnails.get(index),
        }
        if not found.has_pictures:
            values = found.take([index])[0]
            described["cells"] = shown.cells_of(source, values) if columns else None
            described["trace"] = None if columns else shown.trace_of(values)
            described["text"] = source.texts[index] if source.texts is not None else None
        return described | more

    suggested, losses = found.chosen.suggested_labels, LeftOut(found)
    package = files("torch_rcs._report")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"counted": counted, "commas": "{:,}".format, "share": _share}
    return environment.from_string((package / "page.html").read_text("utf-8")).render(
        style=(package / "page.css").read_text("utf-8"),
        title=title,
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
        group_count=len(set(found.duplicates[found.copies].tolist())),
        clean=len(found.clean),
        leaks=found.details("leaks"),
        bad=[entry(index, problem=problem) for index, problem in bad.items()],
        damaged=int((found.corruption > 0).sum()),
        repairs=shown.repairs_of(source, found, _REPAIRS, _LARGE),
        losses=losses,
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
    figure.savefig(buffer, format="png", dpi=200, metadata={"Software": None})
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
