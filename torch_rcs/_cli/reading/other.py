"""The test set that samples must not repeat: `--against`, or a split within the input."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from torch_rcs._cli.reading import format_of, read_share
from torch_rcs._containers.lazy import LazyRows
from torch_rcs._devices.peers import Peers
from torch_rcs._formats.folders import split_of
from torch_rcs._formats.input import Input, Options, tidy_label
from torch_rcs._messages.checks import real_tensor
from torch_rcs._messages.words import listed

_SHARED = ("array", "encoding", "header", "decimal")  # flags that hold for both, in one format
_KINDS = {"texts": "texts", "files": "picture files", "numbers": "numbers"}


def read_other(path: Path, like: Input, like_path: Path, options: Options) -> Input:
    """`path`, with the columns, the scale, the size and the encoder of the input `like`."""
    kind = format_of(path, None)[0]
    flags = kind.flags.split()
    is_same = kind == format_of(like_path, None)[0]
    own: dict[str, Any] = {x: getattr(options, x) for x in _SHARED if is_same and x in flags}
    if like.used and "columns" in flags:
        own["columns"] = like.used
    if "standardise" in flags:
        own["standardise"] = False
    embed = options.embed if like.embed else "none"
    own |= {"size": options.size, "embed": embed, "device": options.device, "like": like}
    reading = Options(no_labels=not like.labels, **own)

    def check(other: Input) -> None:
        if other.holds != like.holds:
            raise ValueError(f"it holds {_KINDS[other.holds]}, and the input {_KINDS[like.holds]}")

    try:
        other = read_share(path, reading, Peers(), check)
        other.labels = other.labels and list(map(tidy_label, other.labels))
        return _aligned(other, like)
    except ValueError as error:
        cause = str(error).removeprefix("--columns ")
        raise ValueError(f"--against {path}: {cause}") from None


def held_out(source: Input) -> list[int]:
    """The samples of a folder's test and validation splits, if it has a training split too."""
    if source.folder is not None and source.names:
        splits = np.array([split_of(name.split("/")[:-1]) for name in source.names])
    elif len(source.shards) > 1:
        names, counts = zip(*source.shards, strict=True)
        splits = np.repeat([split_of(name.split("/")) for name in names], counts)
        splits = splits[source.places or slice(None)]
    else:
        return []
    return np.flatnonzero(splits == "test").tolist() if (splits == "train").any() else []


def _aligned(other: Input, like: Input) -> Input:
    shape, places = tuple(like.samples.shape[1:]), None
    if like.used and like.columns and other.used and other.columns:
        # A category's levels are columns, and the two sets may have different ones.
        found = {name.casefold(): at for at, name in enumerate(other.columns)}
        if lost := [x for x in like.columns if x.casefold() not in found and x in like.used]:
            raise ValueError(f"it has no numbers in {listed(lost)}")
        places = np.array([found.get(name.casefold(), -1) for name in like.columns])
    elif math.prod(other.samples.shape[1:]) != math.prod(shape):
        raise ValueError(
            f"its samples have shape {tuple(other.samples.shape[1:])}, and the input's {shape}"
        )
    if places is None and like.scale is None:
        return other
    samples = _Aligned(other.samples, places, like)
    return dataclasses.replace(
        other, samples=samples, columns=like.columns, centre=like.centre, scale=like.scale
    )


class _Aligned(LazyRows):
    """Rows with the input's columns, at `places` or as zeros where that is -1, and in its scale."""

    def __init__(self, rows: Any, places: np.ndarray | None, like: Input) -> None:
        super().__init__((len(rows), *like.samples.shape[1:]), like.samples.dtype)
        self._rows, self._places, self._like = rows, places, like

    def take(self, indices: np.ndarray) -> np.ndarray:
        rows = real_tensor("samples", self._rows[indices]).flatten(1).numpy()
        if self._places is not None:
            rows = np.where(self._places >= 0, rows[:, self._places], 0)
        if self._like.scale is not None:
            rows = (rows - self._like.centre) / self._like.scale
        return rows.astype(self.dtype).reshape(-1, *self.shape[1:])
