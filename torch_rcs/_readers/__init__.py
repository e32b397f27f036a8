"""Files and folders as samples. A reader's library is imported only when it is needed."""

import dataclasses
from pathlib import Path
from unicodedata import normalize

from torch_rcs._readers.arrays import read_arrays, read_label_array
from torch_rcs._readers.extras import require
from torch_rcs._readers.source import NO_LABEL, Options, Source, counted

__all__ = ["Options", "Source", "read"]

_ARRAYS = (".npy", ".npz", ".pt", ".pth", ".safetensors")
_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", ".data")
_PARQUET = (".parquet", ".pq")
_VIDEOS = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".ogv", ".gif")
_WAYS_OUT = {
    (".xlsx", ".xls", ".ods"): "save the sheet as CSV",
    (".pkl", ".pickle", ".joblib"): "a pickle can run code; save the array with numpy.save",
    (".jpg", ".jpeg", ".png", ".tif", ".tiff"): "give the folder that holds the images",
    (".zip", ".gz", ".tar", ".bz2", ".xz"): "unpack it first",
}


def read(path: Path, options: Options) -> Source:
    """Read a folder of images, a video, an array file or a table."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.is_file() and not path.stat().st_size:
        raise ValueError(f"{path} is empty")
    if options.labels and Path(options.labels).suffix.lower() in (".npy", ".txt"):
        source = _read_kind(path, dataclasses.replace(options, labels=None, no_labels=True))
        source.labels = _read_labels(Path(options.labels), len(source.samples), options)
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
    suffix = path.suffix.lower()
    if path.is_dir():
        _refuse_unused(options, "a folder of images")
        require("images", "reading images")
        from torch_rcs._readers.images import read_images

        return read_images(path, options)
    if suffix in _VIDEOS:
        _refuse_unused(options, "a video")
        require("video", "reading a video")
        from torch_rcs._readers.video import read_video

        return read_video(path, options)
    if suffix in _ARRAYS:
        _refuse_unused(options, "an array file", "labels", "array", "id", "standardise")
        return read_arrays(path, options)
    if suffix in _PARQUET:
        _refuse_unused(options, "Parquet", "labels", "id", "columns", "ignore", "standardise")
        require("tables", "reading Parquet")
        from torch_rcs._readers.parquet import read_parquet

        return read_parquet(path, options)
    if suffix in _TEXT:
        require("tables", "reading a table")
        from torch_rcs._readers.delimited import read_delimited

        return read_delimited(path, options)
    way_out = next(
        (advice for suffixes, advice in _WAYS_OUT.items() if suffix in suffixes),
        "give a folder of images, a video, .npy, .npz, .pt, .safetensors, .parquet, .csv or .tsv",
    )
    raise ValueError(f"cannot read {path}: {way_out}")


def _refuse_unused(options: Options, kind: str, *used: str) -> None:
    """An option that does nothing would leave the user believing that it had."""
    for option in dataclasses.fields(options):
        given = getattr(options, option.name) != option.default
        if given and option.name not in (*used, "no_labels", "size"):
            raise ValueError(f"--{option.name} does not apply to {kind}")


def _read_labels(path: Path, count: int, options: Options) -> list[str]:
    if path.suffix.lower() == ".npy":
        labels = read_label_array(path)
    else:
        from torch_rcs._readers.text import decode

        text = decode(path, options.encoding, [])
        labels = [line.strip() for line in text.splitlines() if line.strip()]
    if len(labels) != count:
        raise ValueError(f"{path} holds {counted(len(labels), 'label')} for {count:,} samples")
    return labels
