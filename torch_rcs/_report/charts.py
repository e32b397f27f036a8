"""The charts, each drawn on axes that the caller provides."""

from typing import TYPE_CHECKING

import numpy as np

from torch_rcs._report.findings import Findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK, MUTED, BLUE, RED, AMBER = "#1c2430", "#66707f", "#2f62c9", "#cf3b3b", "#c77c02"
_PALETTE = (
    "#4c78c8", "#f08c2e", "#3fa66a", "#9a6fd0", "#35b5c4",
    "#e377b5", "#9c6b4f", "#b5b52e", "#7f8a99", "#27488a",
    "#f2c14e", "#8fd18a", "#7a2f6b", "#9ec5f0", "#1e6b5c",
    "#f4a9a0", "#5b4a1e", "#c9b3ec", "#c2543a", "#46505e",
)  # fmt: skip
NAMED_COLOURS = len(_PALETTE)  # with more groups colours repeat, and a legend would mislead
_NUMBERED_PICKS = 30  # more numbers would hide the map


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


def draw_repair(axes: "Axes", before: np.ndarray, after: np.ndarray) -> None:
    """One sample that is not a picture, entry by entry, with the replaced entries marked."""
    before, after = before.ravel()[:512], after.ravel()[:512]
    changed = np.flatnonzero(before != after)
    axes.plot(after, color=BLUE, linewidth=1, label="repaired")
    axes.vlines(changed, after[changed], before[changed], color=RED, linewidth=0.6)
    axes.plot(changed, before[changed], "o", color=RED, markersize=3, label="as found")
    axes.legend(frameon=False, fontsize=9, ncols=2)
    axes.locator_params(axis="x", integer=True)
    _finish(axes, "entry", "value")


def _finish(axes: "Axes", across: str, up: str) -> None:
    axes.set_xlabel(across, color=MUTED)
    axes.set_ylabel(up, color=MUTED)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#c5cbd4")
    axes.tick_params(colors=MUTED, labelsize=9, length=0)
    axes.grid(axis="y", color="#e8ebf0")
    axes.set_axisbelow(True)
