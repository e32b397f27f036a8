"""`quality` and `probabilities` for an input: from its own columns, a file, or memory."""

import os
from pathlib import Path

import numpy as np

from torch_rcs._devices.peers import Peers
from torch_rcs._input.columns.column import NO_LABEL, label_order
from torch_rcs._input.containers.signals import SIGNALS, Signal
from torch_rcs._input.formats.arrays.files import read_npy
from torch_rcs._input.formats.input import Input, Options
from torch_rcs._input.reading import add_labels, by_name, by_order, by_row, open_input
from torch_rcs._messages.words import option

_AS_THEY_ARE = Options(no_labels=True, standardise=False, to_select=False)


def add_known(source: Input, options: Options) -> Input:
    """With its labels, and with its signals checked and in a row for each sample."""
    source = add_labels(source, options)
    beside = {x: _signal(x, source, options) for x in SIGNALS if getattr(options, x) is not None}
    if given := beside.get("probabilities"):
        labels = sorted({*(source.labels or ())} - {NO_LABEL}, key=label_order)
        beside["probabilities"] = given.for_labels(source.schema.classes or labels)
    return source.updated(beside={**source.beside, **beside})


def _signal(name: str, source: Input, options: Options) -> Signal:
    """A file's rows are matched to the samples as those of a file of labels are."""
    given, rows, match = source.beside.get(name, getattr(options, name)), None, by_row
    if name in options.named_signals.keys() - source.beside:
        raise ValueError(f"{option(name, given)}: the input has no such column")
    if isinstance(given, str | os.PathLike) and (path := Path(given)).suffix.lower() == ".npy":
        given, match = read_npy(path), by_order
    elif isinstance(given, str | os.PathLike):
        table, match = open_input(path, _AS_THEY_ARE, Peers()), by_order
        given, ids = Signal(table.samples[:], table.schema.columns or ()), table.names or []
        if not all(map(str.isdecimal, rows := by_name(ids, range(len(ids)), source) or [])):
            raise ValueError(f"{path} must name each sample once")
    signal = Signal.of(name, given)
    rows = rows or match(option(name), range(len(signal.values)), source, "row")
    return signal.at(np.array(rows, int))
