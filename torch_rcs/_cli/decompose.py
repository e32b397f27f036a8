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

from torch_rcs._cli import output, results
from torch_rcs._cli.reading import Input, Options, read
from torch_rcs._containers.lazy import LazyRows
from torch_rcs._containers.sparse import SparseRows
from torch_rcs._devices.precision import moved_to
from torch_rcs._messages.checks import check_memory, real_tensor
from torch_rcs._messages.progress import progress_bar
from torch_rcs._messages.words import counted
from torch_rcs._report.findings import evenly
from torch_rcs._rpca.module import SketchRPCA
from torch_rcs._rpca.result import Decomposition

_FILES = (
    *("background.mp4", "foreground.mp4", "low_rank.csv", "sparse.csv"),
    *("low_rank.npy", "sparse.npy", "preview.png", output.SUMMARY),
)
_BLOCK_ENTRIES = 2**22  # formed at a time, so that neither part is ever held whole
_BYTES_PER_ENTRY = 16  # the fit holds up to four float32 copies of the matrix
_FOREGROUND = 24  # of 255 levels; a pixel nearer to the background than this is taken for noise
_VIDEO_RANK = 2  # a scene and its lighting; at a higher rank, whoever pauses becomes background
_PREVIEWS = 5


def run(options: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    path = options.input
    stem = f"{Path(os.path.abspath(path)).stem}-parts"
    folder = output.claim(options.output, stem, _FILES, options.overwrite, path)
    source = read(path, Options.of(options))
    if isinstance(source.samples, SparseRows | LazyRows):
        size = _BYTES_PER_ENTRY * math.prod(source.samples.shape)
        check_memory(f"decomposing {path}", size, torch.device("cpu"), "Decompose a part of it.")
        source.samples = np.asarray(source.samples[:])
    matrix = source.samples.reshape(len(source.samples), -1).T
    device = options.device or torch.device("cpu")
    way_out = "Lower --size." if source.pictures else "Decompose a part of it."
    check_memory(f"decomposing {path}", _BYTES_PER_ENTRY * math.prod(matrix.shape), device, way_out)
    if device.type != "cpu":
        matrix = moved_to(real_tensor("samples", matrix), device)
    rank = options.rank
    if rank is None and source.frame_rate is not None:
        rank = _VIDEO_RANK
        source.notes.append("Taken for a fixed camera: raise --rank if the view or light changes.")
    with torch.no_grad():
        parts = SketchRPCA(rank, seed=options.seed)(matrix)

    with output.staged(folder, _FILES, options.overwrite) as draft:
        if source.frame_rate is not None:
            _write_clips(draft, source, parts, source.frame_rate)
        elif source.columns is not None and source.noun == "row":
            _write_tables(draft, source, parts, source.columns)
        else:
            _write_arrays(draft, source, parts)
        if source.pictures is not None:
            _write_preview(draft, source, parts)
        facts = results.input_facts(source) | {
            "rank": parts.rank,
            "outliers": parts.outliers.tolist(),
            "files": source.names if source.folder else None,
        }
        summary = output.write_summary(
            draft, "decompose", input=str(path), output=str(folder), seed=options.seed, **facts
        )
    odd = counted(len(parts.outliers), source.noun)
    found = f"The low-rank part has rank {parts.rank}; {odd} did not fit it."
    return summary, [
        *results.input_lines(path, source),
        found,
        *results.written_lines(summary),
    ]


def _split(source: Input, parts: Decomposition, rows: slice) -> tuple[np.ndarray, np.ndarray]:
    """The low-rank and the sparse part of some samples, in the units of the input."""
    samples = real_tensor("samples", source.samples[rows]).numpy()
    low_rank = (parts.coefficients[:, rows].T @ parts.basis.T).cpu().numpy().reshape(samples.shape)
    sparse = np.nan_to_num(samples - low_rank)
    return source.in_units(low_rank), sparse if source.scale is None else sparse * source.scale


def _blocks(source: Input, parts: Decomposition) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    count, *shape = source.samples.shape
    step = max(1, _BLOCK_ENTRIES // math.prod(shape))
    with progress_bar("Writing") as advance:
        for start in range(0, count, step):
            yield _split(source, parts, slice(start, start + step))
            advance((start + step) / count)


def _write_arrays(draft: Path, source: Input, parts: Decomposition) -> None:
    # Plain writes, since on a full disk a memory map would kill the process.
    with (draft / "low_rank.npy").open("wb") as first, (draft / "sparse.npy").open("wb") as second:
        for pair in _blocks(source, parts):
            for file, block in zip((first, second), pair, strict=True):
                if not file.tell():
                    header = {"descr": block.dtype.str, "fortran_order": False}
                    shape = tuple(source.samples.shape)
                    np.lib.format.write_array_header_1_0(file, header | {"shape": shape})
                file.write(block.tobytes())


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
    backgrounds = (frame for low_rank, _ in _blocks(source, parts) for frame in low_rank)
    _encode(draft / "background.mp4", backgrounds, source.samples.shape[1:3], rate)
    foregrounds = (frame for pair in _blocks(source, parts) for frame in _foreground(*pair))
    _encode(draft / "foreground.mp4", foregrounds, source.samples.shape[1:3], rate)


def _foreground(low_rank: np.ndarray, sparse: np.ndarray) -> np.ndarray:
    """RGB frames where they depart from the background, on a grey that shows dark and light."""
    departs = np.abs(sparse) > _FOREGROUND
    return np.where(departs[..., :1] | departs[..., 1:2] | departs[..., 2:], low_rank + sparse, 128)


def _encode(path: Path, frames: Iterable[np.ndarray], size: tuple[int, int], rate: float) -> None:
    import av

    codec = "libx264" if "libx264" in av.codecs_available else "mpeg4"
    padding = ((0, size[0] % 2), (0, size[1] % 2), (0, 0))  # players need even sides
    with av.open(str(path.resolve()), "w") as container:
        stream: Any = container.add_stream(codec, Fraction(rate).limit_denominator(1001))
        stream.height, stream.width = (side + side % 2 for side in size)
        stream.pix_fmt, stream.options = "yuv420p", {"crf": "18", "preset": "veryfast"}
        for frame in frames:
            pixels = np.pad(_levels(frame), padding, "edge")
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        container.mux(stream.encode())


def _write_preview(draft: Path, source: Input, parts: Decomposition) -> None:
    """A few samples side by side, above their low-rank and their sparse parts."""
    from PIL import Image

    columns = []
    for index in evenly(np.arange(len(source.samples)), _PREVIEWS):
        low_rank, sparse = (part[0] for part in _split(source, parts, slice(index, index + 1)))
        last = _foreground(low_rank, sparse) if source.frame_rate else 128 + sparse / 2
        columns.append(np.concatenate([low_rank + sparse, low_rank, last]))
    Image.fromarray(_levels(np.concatenate(columns, 1))).save(draft / "preview.png")


def _levels(values: np.ndarray) -> np.ndarray:
    return values.clip(0, 255).round().astype(np.uint8)
