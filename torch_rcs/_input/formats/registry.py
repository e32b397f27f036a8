"""The formats and their limits. Nothing slow is imported, so `--help` and a refusal are quick."""

import zipfile
from pathlib import Path
from typing import NamedTuple

from torch_rcs._storage.blocks import check_host_memory

VIDEO_SUFFIXES = (
    *(".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".ogv"),
    *(".flv", ".mts", ".m2ts", ".3gp", ".mxf", ".vob", ".asf", ".y4m"),
)
RECORDING_SUFFIXES = (
    *(".wav", ".mp3", ".flac", ".ogg", ".oga", ".opus", ".m4a", ".aac", ".aif", ".aiff", ".wma"),
    *(".amr", ".au", ".caf", ".sph", *VIDEO_SUFFIXES),
)
TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", ".data")
JSON = (".jsonl", ".ndjson", ".json")
PARQUET = (".parquet", ".pq")
ARROW = (".arrow", ".feather")
TAR = (".tar", ".tgz")
WORKBOOKS = (".xlsx", ".xlsm")
_TABLE = "labels id columns ignore standardise"
_TEXT_TABLE = f"{_TABLE} encoding header decimal"
LARGEST_TEXT = 2**30  # bytes; reading a table takes several times its size in memory
LARGEST_UNPACKED = 2**29  # bytes of a workbook's XML


class Format(NamedTuple):
    """What is known of a format before its module and libraries are imported."""

    module: str  # below `formats`
    title: str
    suffixes: tuple[str, ...]
    extra: str | None = None
    options: str = ""  # the keywords that apply to it
    shards: tuple[str, ...] = ()  # the suffixes with which a folder is read as one input
    split: tuple[str, ...] = ()  # and with which ranks share that folder out


IMAGES = Format("pictures.folder", "a folder of images", (), options="labels")
VIDEO = Format("pictures.video", "a video", (*VIDEO_SUFFIXES, ".gif", ".ts"), "video")
FRAME = Format("memory", "a table in memory", (), options=_TABLE)
IN_MEMORY = Format("memory", "arrays or pictures", (), options="labels array id standardise")
_TYPED, _ARRAYS = (*PARQUET, *ARROW, *JSON), (".npy", ".npz", ".pt", ".pth", ".safetensors")
# A folder is read as the first of these that it has shards of.
FORMATS = (
    Format(
        "arrow.tables",
        "Parquet, Arrow or JSON",
        _TYPED,
        "tables",
        f"{_TABLE} encoding",
        (*PARQUET, *ARROW, ".jsonl", ".ndjson"),
        PARQUET,
    ),
    Format("text.delimited", "a table", TEXT, "tables", _TEXT_TABLE, (".csv", ".tsv")),
    Format("arrays.shards", "a folder of arrays", (), shards=(".npy",), split=(".npy",)),
    Format("webdataset", "a WebDataset", TAR, options=_TABLE, shards=TAR, split=TAR),
    Format("arrays.files", "an array file", _ARRAYS, options="labels array id standardise"),
    Format("workbook", "a workbook", WORKBOOKS, "excel", f"{_TABLE} header array"),
    Format("pictures.tiff", "a stack of images", (".tif", ".tiff"), "images"),
    VIDEO,
)
SUFFIXES = tuple(suffix for each in FORMATS for suffix in each.suffixes)


def suffix_of(path: Path) -> str:
    """The suffix in lower case; of gzipped text or tar, the one before `.gz`."""
    suffix, inner = path.suffix.lower(), Path(path.stem).suffix.lower()
    return inner if suffix == ".gz" and inner in (*TEXT, *JSON, ".tar") else suffix


def with_gzip(*suffixes: str) -> tuple[str, ...]:
    """The suffixes, and the same gzipped."""
    return (*suffixes, *(f"{suffix}.gz" for suffix in suffixes))


def check_input(path: Path) -> None:
    """Refuse an input that is missing, empty, or too large by its size or its table of contents."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if not path.is_file():
        return
    if not (size := path.stat().st_size):
        raise ValueError(f"{path} is empty")
    if (suffix := suffix_of(path)) in (*TEXT, *JSON):
        check_text(path, size)
    elif suffix in WORKBOOKS and _unpacked(path) > LARGEST_UNPACKED:
        raise MemoryError(
            f"{path} unpacks to over {LARGEST_UNPACKED >> 20} MiB: save the sheet as CSV"
        )
    elif suffix == ".npz":
        check_archive(path)


def check_text(path: Path, size: int) -> None:
    """Refuse a text of `size` bytes, if that is too many."""
    if size > LARGEST_TEXT:
        raise ValueError(
            f"{path} is larger than the limit for text, {LARGEST_TEXT / 2**30:g} GiB: "
            "save it as Parquet or .npy"
        )


def check_archive(path: Path) -> None:
    """Refuse an archive of arrays that would not fit in memory twice."""
    way_out = "Save the samples as .npy, which is read piece by piece."
    check_host_memory(f"unpacking {path}", 2 * _unpacked(path), way_out)


def _unpacked(path: Path) -> int:
    try:
        with zipfile.ZipFile(path) as archive:
            return sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, ValueError, NotImplementedError, OSError):
        return 0  # its reader will name the damage
