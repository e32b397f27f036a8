"""A path, or data in memory, as samples with their labels; and the test set likewise."""

import dataclasses
import json
import math
import os
import re
import warnings
from collections import defaultdict
from contextlib import suppress
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import Any
from unicodedata import normalize

import numpy as np

from torch_rcs._devices.peers import Peers
from torch_rcs._input.columns.column import NO_LABEL, label_text, tidy_label
from torch_rcs._input.columns.objects import label_texts, one_or_several
from torch_rcs._input.containers.frames import is_frame
from torch_rcs._input.containers.signals import SIGNALS
from torch_rcs._input.containers.source import LazyRows
from torch_rcs._input.containers.streams import are_beside
from torch_rcs._input.content.items import NO_RECORDINGS
from torch_rcs._input.formats import folders, registry
from torch_rcs._input.formats.arrays.files import read_label_array
from torch_rcs._input.formats.folders import counting_order, split_of, stamps_of
from torch_rcs._input.formats.input import Input, Job, Options, Table
from torch_rcs._input.formats.memory import named
from torch_rcs._input.formats.text.encoding import decode
from torch_rcs._input.formats.text.rows import small_table, to_width
from torch_rcs._input.reading.content import load
from torch_rcs._input.reading.scaling import standardise_array
from torch_rcs._input.reading.table import assemble
from torch_rcs._input.roles.choice import LABEL_NAMES
from torch_rcs._messages.checks import real_tensor
from torch_rcs._messages.words import counted, listed, option, require

_WAYS_OUT = {
    (".xls", ".xlsb", ".ods"): "save the sheet as .xlsx or CSV",
    (".pkl", ".pickle", ".joblib"): "a pickle can run code; save the array with numpy.save",
    (".jpg", ".jpeg", ".png", ".heic", ".webp"): "give the folder that holds the images",
    (".zip", ".gz", ".bz2", ".xz"): "unpack it first",
}
_BOOKKEEPING = ("_delta_log/", "_temporary/")  # Spark's, which hold no rows of the table
# The options that apply to any input.
_ALWAYS = ("no_labels", "size", "to_select", "embed", "device", "like")
_SHARED = ("array", "encoding", "header", "decimal")  # options that hold for both, in one format
_KINDS = {"texts": "texts", "files": "picture files", "numbers": "numbers"}
LABEL_FILES = (".npy", ".txt", ".csv", ".tsv")


def read(path: Path, options: Options) -> Input:
    """All of an input, as numbers."""
    return add_labels(load(open_input(path, options, Peers()), options), options)


def can_split(path: Path, labels: str | None) -> bool:
    """Whether `path` is a folder of shards that ranks can share out."""
    if not path.is_dir():
        return False
    kind, files, _ = _of_folder(path, label_file(labels))
    return bool(files) and all(registry.suffix_of(file) in kind.split for file in files)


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
    heard = sum(name.lower().endswith(registry.RECORDING_SUFFIXES) for name in others)
    if heard > len(files) and not options.columns and (not files or "columns" in kind.options):
        table = f"; {option('columns')} takes the table beside them alone" * bool(files)
        raise ValueError(f"{path} holds recordings: {NO_RECORDINGS}{table}")
    for each in dataclasses.fields(options):  # one that does nothing would mislead
        applies = each.name in (*kind.options.split(), *_ALWAYS, *SIGNALS)
        if not applies and getattr(options, each.name) != each.default:
            raise ValueError(f"{option(each.name)} does not apply to {kind.title}")
    if kind.extra:
        require(kind.extra, f"reading {kind.title}")
    if kind.suffixes and any(name.endswith(".npy") for name in others):
        warnings.warn(f"{path} holds tables, so its .npy files are not read", stacklevel=1)
    job, stamps = Job(path, files, options, peers, others), stamps_of(files)
    module = import_module(f"torch_rcs._input.formats.{kind.module}")
    try:
        found = module.read(job) if data is path else module.read(job, data)
        is_table = isinstance(found, Table)
        source = assemble(job, found) if is_table else standardise_array(found, options)
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply to be a table") from None
    source = source.updated(origin=source.origin._replace(stamps=stamps))
    if kind.shards and len(files) > 1:
        note = f"Shards, in this order: {listed([file.name for file in files], 4)}."
        return source._replace(notes=(note, *source.notes))
    return source


def format_of(
    data: Any, labels: Path | None = None
) -> tuple[registry.Format, list[Path], list[str]]:
    """The format of an input, the files that hold its samples, and the other files of a folder."""
    if not isinstance(data, Path):
        return (registry.FRAME if is_frame(data) else registry.IN_MEMORY), [], []
    registry.check_input(data)
    return _of_folder(data, labels) if data.is_dir() else (_of_file(data), [data], [])


def _of_file(path: Path) -> registry.Format:
    suffix = registry.suffix_of(path)
    if kind := next((each for each in registry.FORMATS if suffix in each.suffixes), None):
        return kind
    with suppress(ImportError):
        from torch_rcs._input.formats.pictures.video import is_video

        if path.is_file() and is_video(path):
            return registry.VIDEO
    known = ", ".join(each.title for each in (registry.IMAGES, *registry.FORMATS))
    ways_out = (advice for suffixes, advice in _WAYS_OUT.items() if suffix in suffixes)
    raise ValueError(f"cannot read {path}: {next(ways_out, f'give {known}')}")


def _of_folder(folder: Path, labels: Path | None) -> tuple[registry.Format, list[Path], list[str]]:
    """Its format, its shards in counting order or else its images, and its other files.

    Images make it a folder of those, unless they are fewer than its Parquet or tar files.
    """
    images, others = folders.walk(folder)
    suffixes = {folder / name: registry.suffix_of(Path(name)) for name in others}
    shards = sum(suffix in (*registry.PARQUET, *registry.TAR) for suffix in suffixes.values())
    if not images or len(images) < shards:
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
        for kind in registry.FORMATS:
            found = [x for x in files if suffixes[x] in kind.shards and x.resolve() not in strays]
            if found:
                return kind, found, others
    images, others = folders.without_masks(images, others)
    return registry.IMAGES, [folder / name for name in images], others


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
    """The samples of the test and validation splits, if there is a training split too."""
    origin = source.origin
    if origin.folder is not None and source.names:
        splits = np.array([split_of(name.split("/")[:-1]) for name in source.names])
    else:
        names, counts = zip(*origin.shards or [("", 0)], strict=False)
        splits = np.repeat([split_of(name.split("/")) for name in names], counts)
        splits = np.array(origin.splits) if origin.splits else splits
        splits = splits[origin.places or slice(None)] if len(splits) else splits
    is_training = splits == "tra"
    return np.flatnonzero(~is_training & (splits != "")).tolist() if is_training.any() else []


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
    schema = ours._replace(digests=theirs.digests, cells=theirs.cells)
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


def label_file(labels: Any) -> Path | None:
    """The file that `labels` names, if it names neither a column nor an array."""
    path = Path(labels if isinstance(labels, str) else "")
    return path if path.suffix.lower() in LABEL_FILES else None


def add_labels(source: Input, options: Options) -> Input:
    """With those that were given beside it, and all of them tidied."""
    labels, notes = source.labels, []
    origin = source.origin._replace(label_column=None, label_rule=None)
    if file := label_file(options.labels):
        labels, notes = _from_file(file, source, options), [f"Labels: {file}."]
    elif are_beside(options.labels):
        labels = by_row(option("labels"), label_texts(options.labels), source)
    else:
        origin = source.origin
    plain = {each: tidy_label(each) for each in set(labels or ())}
    labels = labels and [plain[label] for label in labels]
    if labels and (gaps := labels.count(NO_LABEL)):
        unlabelled = counted(gaps, source.noun)
        notes.append(f"{unlabelled} without a label: shown as {NO_LABEL}, never doubted.")
    return source.updated(*notes, labels=labels, origin=origin)


def _from_file(path: Path, source: Input, options: Options) -> list[str]:
    """Labels by the samples' names if the file has them, and otherwise by their order."""
    if path.suffix.lower() == ".npy":
        return by_order(path, read_label_array(path), source)
    if path.suffix.lower() == ".txt":
        lines = [line.strip() for line in decode(path, options.encoding, []).splitlines()]
        pairs = [re.split(r"[,;\s]+(?=[^,;\s]+$)", line) for line in lines if line]
        if pairs and all(len(pair) == 2 for pair in pairs):
            keys, labels = map(list, zip(*pairs, strict=True))
            if (joined := by_name(keys, labels, source)) is not None:
                return joined
        return by_order(path, [line for line in lines if line], source)
    if not (rows := small_table(path, options.encoding)):
        raise ValueError(f"{path} is empty")
    names, *body = (to_width(path, row, len(rows[0][1])) for row in rows)
    columns = [[cells[at] for cells in body] for at in range(len(names))]
    titled = [at for at, name in enumerate(names) if name.lower() in LABEL_NAMES]
    for at, keys in enumerate(columns):
        others = [other for other in titled or range(len(columns)) if other != at]
        if len(others) == 1:
            labels = [names[others[0]], *columns[others[0]]]
            if (joined := by_name([names[at], *keys], labels, source)) is not None:
                return joined
    names_alone = (
        bool(set(columns[0]) & set(source.names or ())) and source.origin.folder is not None
    )
    if names_alone or (len(columns) > 1 and (len(titled) != 1 or source.names)):
        raise ValueError(
            f"{path} needs a column named label, and one that names the samples"
            f"{f', like {source.names[0]}' if source.names else ''}; it has {listed(names)}"
        )
    at = titled[0] if titled else 0
    headless = not titled and len(columns[at]) + 1 == len(source.samples)
    return by_order(path, [names[at]] * headless + columns[at], source)


def by_name(keys: list[str], labels: Any, source: Input) -> list[str] | None:
    """Match by the whole name, its last part, or that without its suffix; None if few match."""
    names = source.names or []
    for form in (str, lambda x: x.name, lambda x: x.stem):
        own, theirs = (
            [form(PurePosixPath(normalize("NFC", x).replace("\\", "/"))) for x in texts]
            for texts in (names, keys)
        )
        known = defaultdict(list)
        for key, label in zip(theirs, labels, strict=True):
            known[key].append(label)
        matched = len(known.keys() & set(own))
        if len(set(own)) == len(own) and 2 * matched > min(len(own), len(known)):
            return [label_text(one_or_several(known[name])) for name in own]
    return None


def by_order(path: Path | str, labels: Any, source: Input, noun: str = "label") -> list[Any]:
    """Files count as a person would count them: 2.png comes before 10.png."""
    count = len(source.samples)
    names = [*(source.names or ()), *(name for name, _ in source.origin.skipped)]
    if source.origin.folder and len(labels) in (count, len(names)):
        ordered = sorted(names[: len(labels)], key=counting_order)
        known = dict(zip(ordered, labels, strict=True))
        return [known[name] for name in names[:count]]
    return by_row(path, labels, source, noun)


def by_row(path: Path | str, labels: Any, source: Input, noun: str = "label") -> list[Any]:
    count = len(source.samples)
    places, skipped = source.origin.places, source.origin.skipped
    if places and len(labels) == count + len(skipped):  # one for each row
        return [labels[row] for row in places]
    if len(labels) != count:
        raise ValueError(f"{path} holds {counted(len(labels), noun)} for {count:,} samples")
    return labels
