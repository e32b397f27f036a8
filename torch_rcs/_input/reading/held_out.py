"""The test set that samples must not repeat: `against`, or a split within the input."""

import dataclasses
import math
import os
from typing import Any

import numpy as np

from torch_rcs._devices.peers import Peers
from torch_rcs._input.containers.lazy import LazyRows
from torch_rcs._input.formats.folders import split_of
from torch_rcs._input.formats.input import Input, Options
from torch_rcs._input.formats.memory import named
from torch_rcs._input.reading import format_of, open_input
from torch_rcs._input.reading.content import load
from torch_rcs._input.reading.labels import add_labels
from torch_rcs._messages.checks import real_tensor
from torch_rcs._messages.words import listed, option

_SHARED = ("array", "encoding", "header", "decimal")  # options that hold for both, in one format
_KINDS = {"texts": "texts", "files": "picture files", "numbers": "numbers"}


def read_other(against: Any, like: Input, data: Any, options: Options) -> Input:
    """`against`, with the columns, the scale, the size and the encoder of the input `like`."""
    embed = options.embed if like.embed else "none"
    reading = Options(no_labels=not like.labels, size=options.size, embed=embed, like=like)
    name = option("against", against if isinstance(against, str | os.PathLike) else None)
    try:
        against, reading = named(against, reading)
        applying = (kind := format_of(against)[0]).options.split()
        own = {x: getattr(options, x) for x in _SHARED} if kind == format_of(data)[0] else {}
        own |= {"columns": like.schema.used, "standardise": False}
        own = {name: value for name, value in own.items() if name in applying}
        reading = dataclasses.replace(reading, device=options.device, **own)
        if (other := open_input(against, reading, Peers())).holds != like.holds:
            raise ValueError(f"it holds {_KINDS[other.holds]}, and the input {_KINDS[like.holds]}")
        return _aligned(add_labels(load(other, reading), reading), like)
    except ValueError as error:
        raise ValueError(f"{name}: {str(error).removeprefix(option('columns')).lstrip()}") from None


def held_out(source: Input) -> list[int]:
    """The samples of a folder's test and validation splits, if it has a training split too."""
    if source.origin.folder is not None and source.names:
        splits = np.array([split_of(name.split("/")[:-1]) for name in source.names])
    elif len(source.origin.shards) > 1:
        names, counts = zip(*source.origin.shards, strict=True)
        splits = np.repeat([split_of(name.split("/")) for name in names], counts)
        splits = splits[source.origin.places or slice(None)]
    else:
        return []
    return np.flatnonzero(splits == "test").tolist() if (splits == "train").any() else []


def _aligned(other: Input, like: Input) -> Input:
    shape, places, ours, theirs = tuple(like.samples.shape[1:]), None, like.schema, other.schema
    if ours.used and ours.columns and theirs.used and theirs.columns:
        # A category's levels are columns, and the two sets may have different ones.
        found = {name.casefold(): at for at, name in enumerate(theirs.columns)}
        if lost := [x for x in ours.columns if x.casefold() not in found and x in ours.used]:
            raise ValueError(f"it has no numbers in {listed(lost)}")
        places = np.array([found.get(name.casefold(), -1) for name in ours.columns])
    elif math.prod(other.samples.shape[1:]) != math.prod(shape):
        raise ValueError(
            f"its samples have shape {tuple(other.samples.shape[1:])}, and the input's {shape}"
        )
    if places is None and ours.scale is None:
        return other
    schema = ours._replace(digests=theirs.digests)
    return other.updated(samples=_Aligned(other.samples, places, like), schema=schema)


class _Aligned(LazyRows):
    """Rows with the input's columns, at `places` or as zeros where that is -1, and in its scale."""

    def __init__(self, rows: Any, places: np.ndarray | None, like: Input) -> None:
        super().__init__((len(rows), *like.samples.shape[1:]), like.samples.dtype)
        self._rows, self._places, self._like = rows, places, like

    def take(self, indices: np.ndarray) -> np.ndarray:
        rows = real_tensor("samples", self._rows[indices]).flatten(1).cpu().numpy()
        if self._places is not None:
            rows = np.where(self._places >= 0, rows[:, self._places], 0)
        return self._like.schema.standardised(rows).astype(self.dtype).reshape(-1, *self.shape[1:])
