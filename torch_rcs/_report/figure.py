"""The report's plots as one matplotlib figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torch_rcs._curation.result.selection import Selection
from torch_rcs._messages.extras import require
from torch_rcs._report import charts
from torch_rcs._report.findings import Findings, Outside

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 11.0  # inches
_CHART_HEIGHT = 3.3
_GAP = 0.1  # between pictures, as a share of their width


class _Strip(NamedTuple):
    title: str
    tint: str
    pictures: Sequence[np.ndarray]
    captions: Sequence[str]


def plot(chosen: Selection, samples: Any, labels: Any = None) -> "Figure":
    """Draw a selection: the plots of the command line's report, in one figure.

    It holds a map of the data with the picks marked, the curve for choosing k and the outlier
    scores. If the samples are pictures, of shape (H, W), (C, H, W) or (H, W, C), it also shows the
    first picks, the worst outliers and doubtful labels, and repairs before and after.

    Args:
        chosen: what `select` returned.
        samples: what `select` was given. Of a large set, only a part is read.
        labels: one for each sample, to colour the map and caption the pictures.

    Returns:
        A pyplot figure: call `savefig` on it or `pyplot.show()`. A notebook shows it unasked,
        so assign it to a name there, or it appears twice.

    Raises:
        ValueError: if the samples or labels are not those that the selection was made from.
    """
    require("report", "torch_rcs.plot")
    from matplotlib import pyplot

    found = Findings(chosen, samples, labels, Outside())
    return draw(pyplot.figure(), found)


def draw(figure: "Figure", found: Findings) -> "Figure":
    """Fill and size an empty figure."""
    if found.has_pictures:
        height, width = found.pictures_of([0])[0].shape[:2]
        across = int(np.clip(16 * height / width, 4, 16))
        strips = _strips(found, across)
        heights = [min(2.0, _WIDTH / across * height / width) + 0.5] * len(strips)
    else:
        repaired, before, after = found.repairs(1)
        heights = [2.0] * len(repaired)
    figure.set_size_inches(_WIDTH, sum(heights) + _CHART_HEIGHT)
    figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.06)
    rows = figure.subfigures(
        len(heights) + 1, squeeze=False, height_ratios=[*heights, _CHART_HEIGHT]
    )
    if found.has_pictures:
        for row, strip in zip(rows[:-1, 0], strips, strict=True):
            _draw_strip(row.subplots(), strip, across)
    elif repaired.size:
        axes = _titled(rows[0, 0].subplots(), f"Repair of sample {repaired[0]}")
        charts.draw_repair(axes, before[0], after[0])
    left, middle, right = rows[-1, 0].subplots(1, 3, width_ratios=[1.4, 1, 1])
    charts.draw_map(_titled(left, "Map of the data, picks ringed"), found)
    charts.draw_curve(_titled(middle, "How many picks are enough"), found)
    charts.draw_scores(_titled(right, "Outlier scores"), found)
    return figure


def _strips(found: Findings, across: int) -> list[_Strip]:
    def label(index: int) -> str:
        return f"#{index}" if found.labels is None else str(found.labels[index])

    doubts = zip(found.mislabelled[:across], found.chosen.suggested_labels, strict=False)
    groups = [
        ("Picks, best first", charts.BLUE, found.picks, None),
        ("Outliers, worst first", charts.RED, found.outliers, None),
        (
            "Doubtful labels, given → suggested",
            charts.AMBER,
            found.mislabelled,
            [f"{label(index)[:12]} → {str(other)[:12]}" for index, other in doubts],
        ),
    ]
    strips = [
        _Strip(
            f"{title} ({min(across, len(indices))} of {len(indices):,})",
            tint,
            found.pictures_of(indices[:across]),
            captions or [label(index)[:12] for index in indices[:across]],
        )
        for title, tint, indices, captions in groups
        if len(indices)
    ]
    repaired, before, after = found.repairs(across // 2)
    if repaired.size:
        pairs = found.pictures(np.stack([before, after], 1).reshape(-1, *found.shape))
        strips.append(
            _Strip("Repairs", charts.INK, list(pairs), ["before", "after"] * len(repaired))
        )
    return strips


def _draw_strip(axes: "Axes", strip: _Strip, across: int) -> None:
    height = max(picture.shape[0] / picture.shape[1] for picture in strip.pictures)
    for place, (picture, caption) in enumerate(zip(strip.pictures, strip.captions, strict=True)):
        left = place * (1 + _GAP)
        axes.imshow(picture, extent=(left, left + 1, 0, picture.shape[0] / picture.shape[1]))
        text = caption.replace(" → ", "\n→ ") if len(caption) > 12 else caption
        axes.text(left + 0.5, -0.06, text, size=8, ha="center", va="top", parse_math=False)
    axes.set(xlim=(0, across * (1 + _GAP)), ylim=(0, height), anchor="W")
    _titled(axes, strip.title, strip.tint).set_axis_off()


def _titled(axes: "Axes", title: str, tint: str = charts.INK) -> "Axes":
    axes.set_title(title, loc="left", size=11, weight="bold", color=tint)
    return axes
