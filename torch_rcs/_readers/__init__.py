"""Files and folders as samples. A reader's library is imported only when it is needed."""

import dataclasses
from pathlib import Path
from unicodedata import normalize

from torch_rcs._readers.arrays import read_arrays
from torch_rcs._readers.extras import require
from torch_rcs._readers.folders import walk
from torch_rcs._readers.kinds import ARRAYS, STACKS, TEXT, TYPED_TABLES, VIDEOS, suffix_of
from torch_rcs._readers.labels import LABEL_FILES, counting_order, from_file
from torch_rcs._readers.source import NO_LABEL, Options, Source, counted

__all__ = ["Options", "Source", "read"]

_WAYS_OUT = {
    (".xlsx", ".xls", ".ods"): "save the sheet as CSV",
    (".pkl", ".pickle", ".joblib"): "a pickle can run code; save the array with numpy.save",
    (".jpg", ".jpeg", ".png"): "give the folder that holds the images",
    (".zip", ".gz", ".tar", ".bz2", ".xz"): "unpack it first",
}


def read(path: Path, options: Options) -> Source:
    """Read a folder of images, a video, an array file or a table."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.is_file() and not path.stat().st_size:
        raise ValueError(f"{path} is empty")
    if options.labels and Path(options.labels).suffix.lower() in LABEL_FILES:
        source = _read_kind(path, dataclasses.replace(options, labels=None, no_labels=True))
        source.labels = from_file(Path(options.labels), source, options)
        source.notes.append(f"Labels: {options.labels}.")
    else:
        source = _read_kind(path, options)
    if source.labels:  # labels that look the same are the same, however they were typed
        plain = {each: " ".join(normalize("NFC", each).split()) for each in set(source.labels)}
        source.labels = [plain[label] or NO_LABEL for label in source.labels]
        if NO_LABEL in source.labels:
            unlabelled = counted(source.labels.count(NO_LABEL), source.noun)
            source.notes.append(
                f"{unlabelled} without a label: shown as {NO_LABEL}, never doubted."
            )
    return source


def _read_kind(path: Path, options: Options) -> Source:
    suffix = suffix_of(path)
    images, others = walk(path) if path.is_dir() else ([], [])
    files = [] if images else _shards(path, others)
    if suffix in TYPED_TABLES and not path.is_dir():
        files = [path]
    if files:
        used = ("labels", "id", "columns", "ignore", "standardise", "encoding")
        _refuse_unused(options, "Parquet, Arrow or JSON", *used)
        require("tables", "reading Parquet, Arrow or JSON")
        from torch_rcs._readers.arrow import read_tables

        return read_tables(path, files, options)
    if path.is_dir():
        _refuse_unused(options, "a folder of images")
        require("images", "reading images")
        from torch_rcs._readers.images import read_images

        return read_images(path, images, others, options)
    if suffix in STACKS:
        _refuse_unused(options, "a stack of images")
        require("images", "reading images")
        from torch_rcs._readers.stack import read_stack

        return read_stack(path, options)
    if suffix in VIDEOS:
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

        return read_delimited(path, options)
    way_out = next(
        (advice for suffixes, advice in _WAYS_OUT.items() if suffix in suffixes),
        "give a folder of images or shards, a video, .tif, .npy, .npz, .pt, .safetensors, "
        ".parquet, .arrow, .jsonl, .csv or .tsv",
    )
    raise ValueError(f"cannot read {path}: {way_out}")


def _refuse_unused(options: Options, kind: str, *used: str) -> None:
    """An option that does nothing would leave the user believing that it had."""
    for option in dataclasses.fields(options):
        given = getattr(options, option.name) != option.default
        if given and option.name not in (*used, "no_labels", "size", "categories"):
            raise ValueError(f"--{option.name} does not apply to {kind}")


def _shards(folder: Path, names: list[str]) -> list[Path]:
    """The tables among a folder's files, in counting order. Plain .json is metadata."""
    tables = [x for x in names if suffix_of(Path(x)) in TYPED_TABLES and not x.endswith(".json")]
    return [folder / name for name in sorted(tables, key=counting_order)]
