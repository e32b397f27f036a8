"""One look for all the figures."""

from contextlib import contextmanager

from matplotlib.figure import Figure

OURS, RIVAL, BAD = "#0072b2", "#7f7f7f", "#d55e00"


@contextmanager
def panels(path, rows=1, columns=1, size=(3.6, 2.8), **options):
    """Yield a grid of axes, each `size` inches, and then save it to `path`."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    yield axes
    figure.savefig(path, dpi=90)


def stems(axis, scores, title, inliers=None):
    """Draw the row norms p; those from column `inliers` on are outliers."""
    used = scores.nonzero()[:, 0].tolist()
    colours = [OURS if inliers is None or column < inliers else BAD for column in used]
    axis.vlines(used, 0, scores[used], colors=colours)
    axis.set(xlim=(0, len(scores)), ylim=(0, None), xlabel="column", ylabel="p")
    axis.set_title(title, fontsize=10)


def strip(axes, images, captions=(), title=None):
    """Show 8-bit images along a run of axes, and blank the axes left over."""
    for axis in axes:
        axis.set(xticks=[], yticks=[], frame_on=False)
    for axis, image in zip(axes, images, strict=False):
        axis.imshow(image.clamp(0, 255).byte().numpy(), cmap="gray", vmin=0, vmax=255)
    for axis, caption in zip(axes, captions, strict=False):
        axis.set_title(caption, fontsize=8, pad=2)
    axes[0].set_ylabel(title, fontsize=9)
