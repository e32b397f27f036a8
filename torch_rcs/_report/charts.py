"""The charts, each drawn on the caller's axes, and `plot`, which puts them in one figure."""

from typing import TYPE_CHECKING, Any

import numpy as np

from torch_rcs._curation.result.selection import Selection
from torch_rcs._messages.words import require
from torch_rcs._report.findings import Findings, Outside

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INK, MUTED, BLUE, RED, AMBER = "#1c2430", "#66707f", "#2f62c9", "#cf3b3b", "#c77c02"
_PALETTE = (
    "#4c78c8", "#f08c2e", "#3fa66a", "#9a6fd0", "#35b5c4",
    "#e377b5", "#9c6b4f", "#b5b52e", "#7f8a99", "#27488a",
    "#f2c14e", "#8fd18a", "#7a2f6b", "#9ec5f0", "#1e6b5c",
    "#f4a9a0", "#5b4a1e", "#c9b3ec", "#c2543a", "#46505e",
)  # fmt: skip
NAMED_COLOURS = len(_PALETTE)  # with more groups colours repeat, and a legend would mislead
_NUMBERED_PICKS = 30  # more numbers would hide the map
_WIDTH = 11.0  # inches
_CHART_HEIGHT = 3.3
_GAP = 0.1  # between pictures, as a share of their width


def colour(position: int) -> str:
    return _PALETTE[position % len(_PALETTE)]


def colours(found: Findings, indices: np.ndarray) -> list[str]:
    """One colour for each class or, without labels, for each pick and what it stands for."""
    if found.labels is not None:
        position = {label: place for place, label in enumerate(found.classes)}
        return [colour(position[found.labels[index]]) for index in indices]
    rank = {pick: place for place, pick in enumerate(found.picks.tolist())}
    owners = found.assignments[indices].tolist()
    return [colour(rank[owner]) if owner in rank else RED for owner in owners]


def draw_map(axes: "Axes", found: Findings) -> None:
    """Alike samples lie close together; picks are ringed, outliers crossed."""
    shown, points = found.layout
    x, y = points.T
    tints = np.array(colours(found, shown))
    is_pick, is_outlier = np.isin(shown, found.picks), np.isin(shown, found.outliers)
    size = float(np.clip(12_000 / len(shown), 10, 40))
    axes.scatter(
        x[~is_outlier], y[~is_outlier], s=size, c=tints[~is_outlier], alpha=0.55, linewidths=0
    )
    axes.scatter(x[is_outlier], y[is_outlier], s=22, c=RED, marker="x", linewidths=1)
    axes.scatter(x[is_pick], y[is_pick], s=42, c=tints[is_pick], edgecolors=INK, linewidths=1.2)
    for rank, pick in reversed(list(enumerate(found.picks[:_NUMBERED_PICKS], 1))):
        place = np.searchsorted(shown, pick)
        circle = f"circle,pad={0.35 if rank < 10 else 0.2}"
        ring = {"boxstyle": circle, "fc": "white", "ec": tints[place], "lw": 1.6}
        axes.text(
            x[place], y[place], str(rank), size=7, color=INK, ha="center", va="center", bbox=ring
        )
    axes.set_axis_off()


def draw_curve(axes: "Axes", found: Findings) -> None:
    """The share of the data explained by the first j picks."""
    counts = np.arange(1, len(found.picks) + 1)
    marker = "o" if len(counts) <= 40 else ""
    axes.plot(counts, 100 * found.explained, color=BLUE, marker=marker, markersize=3.5)
    axes.fill_between(counts, 100 * found.explained, color=BLUE, alpha=0.08, linewidth=0)
    axes.set_ylim(0, 102)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    _finish(axes, "picks kept", "data explained (%)")


def draw_scores(axes: "Axes", found: Findings) -> None:
    """How the flagged samples' outlier scores stand against the rest."""
    scores = np.nan_to_num(found.outlier_scores.astype(float), posinf=0, neginf=0)
    low, high = scores.min(), scores.max()
    edges = np.linspace(low, high if high - low > 1e-6 else low + 1, 41)
    groups = [np.delete(scores, found.outliers), scores[found.outliers]]
    axes.hist(groups, edges.tolist(), stacked=True, color=[BLUE, RED], label=["kept", "outlier"])
    axes.set_yscale("symlog", linthresh=1, linscale=0.4)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.legend(frameon=False, fontsize=9)
    _finish(axes, "outlier score", "samples")


def _finish(axes: "Axes", across: str, up: str) -> None:
    axes.set_xlabel(across, color=MUTED)
    axes.set_ylabel(up, color=MUTED)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#c5cbd4")
    axes.tick_params(colors=MUTED, labelsize=9, length=0)
    axes.grid(axis="y", color="#e8ebf0")
    axes.set_axisbelow(True)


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
    strips, heights = [], []
    if found.has_pictures:
        height, width = found.pictures_of([0])[0].shape[:2]
        across = int(np.clip(16 * height / width, 4, 16))
        strips = _strips(found, across)
        heights = [min(2.0, _WIDTH / across * height / width) + 0.5] * len(strips)
    figure.set_size_inches(_WIDTH, sum(heights) + _CHART_HEIGHT)
    figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.06)
    rows = figure.subfigures(
        len(heights) + 1, squeeze=False, height_ratios=[*heights, _CHART_HEIGHT]
    )
    for row, strip in zip(rows[:-1, 0], strips, strict=True):
        _draw_strip(row.subplots(), strip, across)
    left, middle, right = rows[-1, 0].subplots(1, 3, width_ratios=[1.4, 1, 1])
    draw_map(_titled(left, "Map of the data, picks ringed"), found)
    draw_curve(_titled(middle, "How many picks are enough"), found)
    draw_scores(_titled(right, "Outlier scores"), found)
    return figure


def _strips(found: Findings, across: int) -> list[tuple[str, str, list[np.ndarray], list[str]]]:
    """The title, colour, pictures and captions of each row of pictures."""
    strips, suggested = [], found.chosen.suggested_labels
    for title, tint, indices in (
        ("Picks, best first", BLUE, found.picks),
        ("Outliers, worst first", RED, found.outliers),
        ("Doubtful labels, given → suggested", AMBER, found.mislabelled),
    ):
        shown = indices[:across]
        captions = [f"{found.labels[at] if found.labels else f'#{at}'!s:.12}" for at in shown]
        if indices is found.mislabelled:
            captions = [f"{x} → {y!s:.12}" for x, y in zip(captions, suggested, strict=False)]
        if len(shown):
            title += f" ({len(shown)} of {len(indices):,})"
            strips.append((title, tint, found.pictures_of(shown), captions))
    repaired, before, after = found.repairs(across // 2)
    if repaired.size:
        pairs = found.pictures(np.stack([before, after], 1).reshape(-1, *found.shape))
        strips.append(("Repairs", INK, list(pairs), ["before", "after"] * len(repaired)))
    return strips


def _draw_strip(axes: "Axes", strip: Any, across: int) -> None:
    title, tint, pictures, captions = strip
    height = max(picture.shape[0] / picture.shape[1] for picture in pictures)
    for place, (picture, caption) in enumerate(zip(pictures, captions, strict=True)):
        left = place * (1 + _GAP)
        axes.imshow(picture, extent=(left, left + 1, 0, picture.shape[0] / picture.shape[1]))
        text = caption.replace(" → ", "\n→ ") if len(caption) > 12 else caption
        axes.text(left + 0.5, -0.06, text, size=8, ha="center", va="top", parse_math=False)
    axes.set(xlim=(0, across * (1 + _GAP)), ylim=(0, height), anchor="W")
    _titled(axes, title, tint).set_axis_off()


def _titled(axes: "Axes", title: str, tint: str = INK) -> "Axes":
    axes.set_title(title, loc="left", size=11, weight="bold", color=tint)
    return axes
