"""A path, or data in memory, as samples: find its format, read it, and choose its columns."""

import dataclasses
import json
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from torch_rcs._devices.peers import Peers
from torch_rcs._input.containers.frames import is_frame
from torch_rcs._input.containers.streams import are_beside
from torch_rcs._input.content.items import NO_RECORDINGS
from torch_rcs._input.content.suffixes import RECORDING_SUFFIXES
from torch_rcs._input.formats.folders import counting_order, walk
from torch_rcs._input.formats.input import Input, Job, Options, Table
from torch_rcs._input.formats.limits import check_input
from torch_rcs._input.formats.registry import (
    FORMATS,
    FRAME,
    IMAGES,
    IN_MEMORY,
    PARQUET,
    TAR,
    VIDEO,
    Format,
    suffix_of,
)
from torch_rcs._input.reading.content import load
from torch_rcs._input.reading.labels import add_labels, label_file
from torch_rcs._input.reading.scaling import standardise_array
from torch_rcs._input.reading.table import assemble
from torch_rcs._messages.extras import require
from torch_rcs._messages.words import listed, option

_WAYS_OUT = {
    (".xls", ".xlsb", ".ods"): "save the sheet as .xlsx or CSV",
    (".pkl", ".pickle", ".joblib"): "a pickle can run code; save the array with numpy.save",
    (".jpg", ".jpeg", ".png", ".heic", ".webp"): "give the folder that holds the images",
    (".zip", ".gz", ".bz2", ".xz"): "unpack it first",
}
_BOOKKEEPING = ("_delta_log/", "_temporary/")  # Spark's, which hold no rows of the table
# The options that apply to any input.
_ALWAYS = ("no_labels", "size", "to_select", "embed", "device", "like")


def read(path: Path, options: Options) -> Input:
    """All of an input, as numbers."""
    return add_labels(load(open_input(path, options, Peers()), options), options)


def can_split(path: Path, labels: str | None) -> bool:
    """Whether `path` is a folder of shards that ranks can share out."""
    if not path.is_dir():
        return False
    kind, files, _ = _of_folder(path, label_file(labels))
    return bool(files) and all(suffix_of(file) in kind.split for file in files)


def open_input(data: Any, options: Options, peers: Peers) -> Input:
    """This rank's samples, before `load` and `add_labels`. It waits for no other rank.

    `data` is what `memory.named` returns.
    """
    path = data if isinstance(data, Path) else Path("the data")
    if beside := label_file(options.labels):
        beside.stat()
    if beside or are_beside(options.labels):
        options = dataclasses.replace(options, labels=None, no_labels=True)
    kind, files, others = format_of(data, beside)
    is_heard = sum(name.lower().endswith(RECORDING_SUFFIXES) for name in others) > len(files)
    if is_heard and not options.columns and (not files or "columns" in kind.options):
        table = f"; {option('columns')} takes the table beside them alone" * bool(files)
        raise ValueError(f"{path} holds recordings: {NO_RECORDINGS}{table}")
    for each in dataclasses.fields(options):  # one that does nothing would mislead
        is_given = getattr(options, each.name) != each.default
        if is_given and each.name not in (*kind.options.split(), *_ALWAYS):
            raise ValueError(f"{option(each.name)} does not apply to {kind.title}")
    if kind.extra:
        require(kind.extra, f"reading {kind.title}")
    if kind.suffixes and any(name.endswith(".npy") for name in others):
        warnings.warn(f"{path} holds tables, so its .npy files are not read", stacklevel=1)
    job = Job(path, files, options, peers, others)
    module = import_module(f"torch_rcs._input.formats.{kind.module}")
    found = module.read(job) if data is path else module.read(job, data)
    source = assemble(job, found) if isinstance(found, Table) else standardise_array(found, options)
    if kind.shards and len(files) > 1:
        note = f"Shards, in this order: {listed([file.name for file in files], 4)}."
        return source._replace(notes=(note, *source.notes))
    return source


def format_of(data: Any, labels: Path | None = None) -> tuple[Format, list[Path], list[str]]:
    """The format of an input, the files that hold its samples, and the other files of a folder."""
    if not isinstance(data, Path):
        return (FRAME if is_frame(data) else IN_MEMORY), [], []
    check_input(data)
    return _of_folder(data, labels) if data.is_dir() else (_of_file(data), [data], [])


def _of_file(path: Path) -> Format:
    suffix = suffix_of(path)
    if kind := next((each for each in FORMATS if suffix in each.suffixes), None):
        return kind
    with suppress(ImportError):
        from torch_rcs._input.formats.pictures.video import is_video

        if path.is_file() and is_video(path):
            return VIDEO
    known = ", ".join(each.title for each in (IMAGES, *FORMATS))
    ways_out = (advice for suffixes, advice in _WAYS_OUT.items() if suffix in suffixes)
    raise ValueError(f"cannot read {path}: {next(ways_out, f'give {known}')}")


def _of_folder(folder: Path, labels: Path | None) -> tuple[Format, list[Path], list[str]]:
    """Its format, its shards in counting order or else its images, and its other files.

    Images make it a folder of those, unless they are fewer than its Parquet or tar files.
    """
    images, others = walk(folder)
    if not images or len(images) < sum(suffix_of(Path(x)) in (*PARQUET, *TAR) for x in others):
        names = sorted(others, key=counting_order)
        files = [folder / name for name in names if not name.startswith(_BOOKKEEPING)]
        strays = {labels and labels.resolve()}
        for file in files:
            if file.name == "state.json":  # a saved Hugging Face dataset also holds its caches
                with suppress(ValueError, LookupError, TypeError):
                    own = [x["filename"] for x in json.loads(file.read_bytes())["_data_files"]]
                    strays |= {x.resolve() for x in file.parent.iterdir() if x.name not in own}
            elif file.suffix == ".tar":  # img2dataset describes each shard in a table beside it
                strays.add(file.with_suffix(".parquet").resolve())
        for kind in FORMATS:
            if found := [
                x for x in files if suffix_of(x) in kind.shards and x.resolve() not in strays
            ]:
                return kind, found, others
    return IMAGES, [folder / name for name in images], others
