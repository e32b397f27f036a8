"""Files and folders as samples. A reader's library is imported only when it is needed."""

import dataclasses
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from unicodedata import normalize

from torch_rcs._extras import require
from torch_rcs._kinds import (
    ARRAYS,
    PARQUET,
    STACKS,
    TEXT,
    TYPED_TABLES,
    VIDEOS,
    WORKBOOKS,
    suffix_of,
)
from torch_rcs._limits import check_input
from torch_rcs._peers import Peers
from torch_rcs._readers import content
from torch_rcs._readers.array_shards import read_array_shards
from torch_rcs._readers.arrays import read_arrays
from torch_rcs._readers.folders import walk
from torch_rcs._readers.images import read_images
from torch_rcs._readers.labels import LABEL_FILES, counting_order, from_file
from torch_rcs._readers.source import NO_LABEL, Options, Source, counted

__all__ = ["Options", "Source", "add_labels", "can_split", "read", "read_share"]

_WAYS_OUT = {
    (".xls", ".xlsb", ".ods"): "save the sheet as .xlsx or CSV",
    (".pkl", ".pickle", ".joblib"): "a pickle can run code; save the array with numpy.save",
    (".jpg", ".jpeg", ".png", ".heic", ".webp"): "give the folder that holds the images",
    (".zip", ".gz", ".tar", ".bz2", ".xz"): "unpack it first",
}
_DELIMITED = (".csv", ".tsv")
_SHARDS = (TYPED_TABLES, _DELIMITED, (".npy",))  # a folder is read as the first kind that it has
_BOOKKEEPING = ("_delta_log/", "_temporary/")  # Spark's, which hold no rows of the table
_FOR_TABLES = ("labels", "id", "columns", "ignore", "standardise")
_ALWAYS = ("no_labels", "size", "categories", "embed", "device", "helpers")  # apply to any input


def read(path: Path, options: Options, check: Callable[[Source], object] = id) -> Source:
    """Read a folder of images or shards, a video, an array file or a table.

    `check` sees the source before its pictures are decoded or anything is embedded.
    """
    source = read_share(path, options, Peers(), check)
    add_labels(source, options)
    return source


def can_split(path: Path, options: Options) -> bool:
    """Whether `path` is a folder of shards that ranks can share out."""
    if not path.is_dir():
        return False
    files = _shards(path, *walk(path), _label_file(options))
    return bool(files) and all(suffix_of(file) in (*PARQUET, ".npy") for file in files)


def read_share(
    path: Path, options: Options, peers: Peers, check: Callable[[Source], object]
) -> Source:
    """This rank's samples, without the labels from a file beside them. It waits for no other."""
    check_input(path)
    if beside := _label_file(options):
        beside.stat()
        options = dataclasses.replace(options, labels=None, no_labels=True)
    source = _read_kind(path, options, peers, beside)
    check(source)
    if peers.size == 1 or len(source.samples):
        content.load(source, options)
    return source


def _label_file(options: Options) -> Path | None:
    beside = Path(options.labels or "")
    return beside if beside.suffix.lower() in LABEL_FILES else None


def add_labels(source: Source, options: Options) -> None:
    """Join those from a file, and tidy them."""
    if beside := _label_file(options):
        source.labels = from_file(beside, source, options)
        source.notes.append(f"Labels: {beside}.")
    if source.labels:  # labels that look the same are the same, however they were typed
        plain = {each: " ".join(normalize("NFC", each).split()) for each in set(source.labels)}
        source.labels = [plain[label] or NO_LABEL for label in source.labels]
        if NO_LABEL in source.labels:
            unlabelled = counted(source.labels.count(NO_LABEL), source.noun)
            source.notes.append(
                f"{unlabelled} without a label: shown as {NO_LABEL}, never doubted."
            )


def _read_kind(path: Path, options: Options, peers: Peers, labels: Path | None) -> Source:
    suffix = suffix_of(path)
    images, others = walk(path) if path.is_dir() else ([], [])
    files = _shards(path, images, others, labels)
    if files and suffix_of(files[0]) == ".npy":
        _refuse_unused(options, "a folder of arrays")
        return read_array_shards(path, files, options, peers)
    if files and any(name.endswith(".npy") for name in others):
        warnings.warn(f"{path} holds tables, so its .npy files are not read", stacklevel=1)
    if files and suffix_of(files[0]) in _DELIMITED:
        require("tables", "reading a table")
        from torch_rcs._readers.delimited import read_delimited

        return read_delimited(path, files, options)
    if suffix in TYPED_TABLES and not path.is_dir():
        files = [path]
    if files:
        _refuse_unused(options, "Parquet, Arrow or JSON", *_FOR_TABLES, "encoding")
        require("tables", "reading Parquet, Arrow or JSON")
        from torch_rcs._readers.arrow import is_large, read_tables
        from torch_rcs._readers.parquet_shards import read_parquet_shards

        if all(suffix_of(x) in PARQUET for x in files) and (peers.size > 1 or is_large(files)):
            return read_parquet_shards(path, files, options, peers)
        return read_tables(path, files, options)
    if path.is_dir():
        _refuse_unused(options, "a folder of images", "labels")
        return read_images(path, images, others, options)
    if suffix in STACKS:
        _refuse_unused(options, "a stack of images")
        require("images", "reading images")
        from torch_rcs._readers.stack import read_stack

        return read_stack(path, options)
    if suffix in WORKBOOKS:
        _refuse_unused(options, "a workbook", *_FOR_TABLES, "header", "array")
        require("excel", "reading a workbook")
        from torch_rcs._readers.workbook import read_workbook

        return read_workbook(path, options)
    if suffix in VIDEOS or (suffix not in (*ARRAYS, *TEXT) and _plays(path)):
        _refuse_unused(options, "a video")
        require("video", "reading a video")
        from torch_rcs._readers.video import read_video

        return read_video(path, options)
    if suffix in ARRAYS:
        _refuse_unused(options, "an array file", "labels", "array", "id", "standardise")
        return read_arrays(path, options)
    if suffix in TEXT:
        require("tables", "reading a table")
        from torch_rcs._readers.delimited import read_delimited

        return read_delimited(path, [path], options)
    way_out = next(
        (advice for suffixes, advice in _WAYS_OUT.items() if suffix in suffixes),
        "give a folder of images or shards, a video, .tif, .npy, .npz, .pt, .safetensors, "
        ".parquet, .arrow, .jsonl, .xlsx, .csv or .tsv",
    )
    raise ValueError(f"cannot read {path}: {way_out}")


def _plays(path: Path) -> bool:
    with suppress(ImportError):
        from torch_rcs._readers.video import is_video

        return path.is_file() and is_video(path)
    return False


def _refuse_unused(options: Options, kind: str, *used: str) -> None:
    """An option that does nothing would leave the user believing that it had."""
    for option in dataclasses.fields(options):
        given = getattr(options, option.name) != option.default
        if given and option.name not in (*used, *_ALWAYS):
            raise ValueError(f"--{option.name} does not apply to {kind}")


def _shards(folder: Path, images: list[str], others: list[str], labels: Path | None) -> list[Path]:
    """A folder's shards, in counting order. Plain .json is metadata.

    Images make it a folder of those, unless they are fewer than its Parquet files.
    """
    if images and len(images) >= sum(suffix_of(Path(name)) in PARQUET for name in others):
        return []
    names = [name for name in sorted(others, key=counting_order) if not name.endswith(".json")]
    files = [folder / name for name in names if not name.startswith(_BOOKKEEPING)]
    files = [file for file in files if labels is None or file.resolve() != labels.resolve()]
    kinds = ([x for x in files if suffix_of(x) in kind] for kind in _SHARDS)
    return next(filter(None, kinds), [])
