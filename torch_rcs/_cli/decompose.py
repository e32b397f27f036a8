"""`torch-rcs decompose`."""

import argparse
import math
import os
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_rcs._dataset import output, results
from torch_rcs._devices.portable import moved_to
from torch_rcs._input.containers.source import LazyRows, SparseRows
from torch_rcs._input.formats.arrays.files import write_npy
from torch_rcs._input.formats.folders import counting_order
from torch_rcs._input.formats.input import Input, Options
from torch_rcs._input.reading import read
from torch_rcs._messages.checks import check_memory, real_tensor
from torch_rcs._messages.words import counted, missing_packages, progress_bar
from torch_rcs._report.findings import evenly
from torch_rcs._rpca.module import SketchRPCA
from torch_rcs._rpca.result import Decomposition
from torch_rcs._storage.blocks import Sizes, blocks

_FILES = (
    *("background.mp4", "foreground.mp4", "low_rank.csv", "sparse.csv"),
    *("low_rank.npy", "sparse.npy", "preview.png", output.SUMMARY),
)
_BYTES_PER_ENTRY = 16  # the fit holds up to four float32 copies of the matrix
_FOREGROUND = 24  # of 255 levels; a pixel nearer to the background than this is taken for noise
_FOLDER_RATE = 25  # frames a second, for frames that come as files
_PROBES = 64  # pairs of pictures that tell whether they are frames
_NEARER = 0.9  # the next frame's distance over a far one's; unrelated pictures have 1
_PREVIEWS = 5


def run(options: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    path = options.input
    stem = f"{Path(os.path.abspath(path)).stem}-parts"
    folder = output.claim(options.output, stem, _FILES, options.overwrite, path)
    source = read(path, Options.among(vars(options) | {"to_select": False}))
    _check_shape(path, source)
    output.protect([folder / name for name in _FILES], source.origin.stamps)
    device, size = options.device or torch.device("cpu"), math.prod(source.samples.shape)
    way_out = "Lower --size." if source.pictures.render else "Decompose a part of it."
    for place in (torch.device("cpu"), device):
        check_memory(f"decomposing {path}", _BYTES_PER_ENTRY * size, place, way_out)
    if isinstance(source.samples, SparseRows | LazyRows):
        source = source.updated(samples=np.asarray(source.samples[:]))
    matrix = source.samples.reshape(len(source.samples), -1).T
    if device.type != "cpu":
        matrix = moved_to(real_tensor("samples", matrix), device)
    with torch.no_grad():
        parts = SketchRPCA(options.rank, seed=options.seed)(matrix)
    rate = source.pictures.frame_rate
    if _are_frames(source) and not missing_packages("video", "av"):
        rate = _FOLDER_RATE
        source = source.updated(f"Taken for the frames of a clip, played at {rate} a second.")
    elif _are_frames(source):
        source = source.updated(
            "These look like frames: with torch-rcs[video], you also get clips."
        )

    with output.staging(options.overwrite) as stage:
        draft = stage(folder, _FILES)
        if source.schema.columns is not None and source.noun == "row":
            _write_tables(draft, source, parts, source.schema.columns)
        elif source.pictures.frame_rate is None:
            _write_arrays(draft, source, parts)
        if rate:
            _write_clips(draft, source, parts, rate)
        if source.pictures.render is not None:
            _write_preview(draft, source, parts, is_clip=bool(rate))
        facts = results.input_facts(source) | {
            "rank": parts.rank,
            "converged": parts.converged,
            "outliers": parts.outliers.tolist(),
            "files": source.names if source.origin.folder else None,
        }
        summary = output.write_summary(
            draft, "decompose", input=str(path), output=str(folder), seed=options.seed, **facts
        )
    odd = counted(len(parts.outliers), source.noun)
    found = f"The low-rank part has rank {parts.rank}; {odd} did not fit it."
    return summary, [*results.input_lines(path, source), found, *results.written_lines(summary)]


def _check_shape(path: Path, source: Input) -> None:
    """A single series is its own low-rank part, and nothing in it would be found."""
    count, *shape = source.samples.shape
    if 1 in (count, math.prod(shape)):
        raise ValueError(
            f"{path} holds a single series, and decompose needs several that repeat one another. "
            "Fold it by its period, with one week or one day to each row, or give more columns"
        )


def _are_frames(source: Input) -> bool:
    """Whether a folder's pictures are a clip: each is nearer to the next than to a far one."""
    frames = source.samples
    if source.origin.folder is None or source.labels or frames.dtype != np.uint8:
        return False
    order, places = _in_time(source), evenly(np.arange(len(frames) - 1), _PROBES)
    near, far = (
        np.abs(frames[order[places]].astype(np.int16) - frames[order[others % len(frames)]]).mean()
        for others in (places + 1, places + len(frames) // 2)
    )
    return bool(near < _NEARER * far)


def _split(source: Input, parts: Decomposition, rows: Any) -> tuple[np.ndarray, np.ndarray]:
    """The low-rank and the sparse part of some samples, in the units of the input."""
    samples = real_tensor("samples", source.samples[rows]).numpy()
    low_rank = (parts.coefficients[:, rows].T @ parts.basis.T).cpu().numpy().reshape(samples.shape)
    sparse = np.nan_to_num(samples - low_rank)
    scale = source.schema.scale
    return source.schema.in_units(low_rank), sparse if scale is None else sparse * scale


def _in_time(source: Input) -> np.ndarray:
    """The samples' indices, with files in counting order: 2.png before 10.png."""
    names = source.names if source.origin.folder and source.names else None
    indices = range(len(source.samples))
    return np.array(sorted(indices, key=lambda at: counting_order(names[at])) if names else indices)


def _blocks(
    source: Input, parts: Decomposition, order: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    count, *shape = source.samples.shape
    with progress_bar("Writing") as advance:  # neither part is ever held whole
        for rows in blocks(count, Sizes.BLOCK // math.prod(shape), advance):
            yield _split(source, parts, rows if order is None else order[rows])


def _write_arrays(draft: Path, source: Input, parts: Decomposition) -> None:
    for at, name in enumerate(("low_rank.npy", "sparse.npy")):
        rows, like = (pair[at] for pair in _blocks(source, parts)), _split(source, parts, [0])[at]
        write_npy(draft / name, len(source.samples), rows, like)


def _write_tables(draft: Path, source: Input, parts: Decomposition, columns: list[str]) -> None:
    known = {"id": source.names, "label": source.labels}
    beside = {name: values for name, values in known.items() if values}
    for name, part in zip(("low_rank", "sparse"), _split(source, parts, slice(None)), strict=True):
        rows = (
            [*(values[index] for values in beside.values()), *(f"{cell:.10g}" for cell in row)]
            for index, row in enumerate(part)
        )
        output.write_csv(draft / f"{name}.csv", [*beside, *columns], rows)


def _write_clips(draft: Path, source: Input, parts: Decomposition, rate: float) -> None:
    order = _in_time(source)
    backgrounds = (frame for low_rank, _ in _blocks(source, parts, order) for frame in low_rank)
    _encode(draft / "background.mp4", backgrounds, source.samples.shape[1:3], rate)
    foregrounds = (frame for pair in _blocks(source, parts, order) for frame in _foreground(*pair))
    _encode(draft / "foreground.mp4", foregrounds, source.samples.shape[1:3], rate)


def _foreground(low_rank: np.ndarray, sparse: np.ndarray) -> np.ndarray:
    """Frames where they depart from the background, on a grey that shows dark and light."""
    departs = np.abs(sparse) > _FOREGROUND
    if sparse.shape[-1] == 3:
        departs = departs[..., :1] | departs[..., 1:2] | departs[..., 2:]
    return np.where(departs, low_rank + sparse, 128)


def _encode(path: Path, frames: Iterable[np.ndarray], size: tuple[int, int], rate: float) -> None:
    import av

    codec = "libx264" if "libx264" in av.codecs_available else "mpeg4"
    padding = ((0, size[0] % 2), (0, size[1] % 2), (0, 0))  # players need even sides
    with av.open(str(path.resolve()), "w") as container:
        stream: Any = container.add_stream(codec, Fraction(rate).limit_denominator(1001))
        stream.height, stream.width = (side + side % 2 for side in size)
        stream.pix_fmt, stream.options = "yuv420p", {"crf": "18", "preset": "veryfast"}
        for frame in frames:
            coloured = np.broadcast_to(_levels(frame).reshape(*size, -1), (*size, 3))
            pixels = np.pad(coloured, padding, "edge")
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        container.mux(stream.encode())


def _write_preview(draft: Path, source: Input, parts: Decomposition, is_clip: bool) -> None:
    """A few samples side by side, above their low-rank and their sparse parts."""
    from PIL import Image

    columns = []
    for index in evenly(_in_time(source), _PREVIEWS):
        low_rank, sparse = (part[0] for part in _split(source, parts, slice(index, index + 1)))
        last = _foreground(low_rank, sparse) if is_clip else 128 + sparse / 2
        columns.append(np.concatenate([low_rank + sparse, low_rank, last]))
    Image.fromarray(_levels(np.concatenate(columns, 1))).save(draft / "preview.png")


def _levels(values: np.ndarray) -> np.ndarray:
    return values.clip(0, 255).round().astype(np.uint8)
