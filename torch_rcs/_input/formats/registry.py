"""The formats. A new one is a module with `read(job)`, and a row in `FORMATS`."""

from pathlib import Path
from typing import NamedTuple

from torch_rcs._input.content.suffixes import VIDEO_SUFFIXES

TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", ".data")
JSON = (".jsonl", ".ndjson", ".json")
PARQUET = (".parquet", ".pq")
ARROW = (".arrow", ".feather")
TAR = (".tar", ".tgz")
WORKBOOKS = (".xlsx", ".xlsm")
_TABLE = "labels id columns ignore standardise"
_TEXT_TABLE = f"{_TABLE} encoding header decimal"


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
