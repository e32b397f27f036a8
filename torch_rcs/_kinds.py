"""The kinds of file, by suffix."""

from pathlib import Path

ARRAYS = (".npy", ".npz", ".pt", ".pth", ".safetensors")
TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", ".data")
JSON = (".jsonl", ".ndjson", ".json")
PARQUET = (".parquet", ".pq")
ARROW = (".arrow", ".feather")
TYPED_TABLES = (*JSON, *PARQUET, *ARROW)
WORKBOOKS = (".xlsx", ".xlsm")
STACKS = (".tif", ".tiff")
VIDEOS = (
    *(".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".ogv", ".gif"),
    *(".flv", ".ts", ".mts", ".m2ts", ".3gp", ".mxf", ".vob", ".asf", ".y4m"),
)


def suffix_of(path: Path) -> str:
    """The suffix in lower case; of gzipped text, the one before `.gz`."""
    suffix, inner = path.suffix.lower(), Path(path.stem).suffix.lower()
    return inner if suffix == ".gz" and inner in (*TEXT, *JSON) else suffix


def with_gzip(*suffixes: str) -> tuple[str, ...]:
    """The suffixes of text files, and the same gzipped."""
    return (*suffixes, *(f"{suffix}.gz" for suffix in suffixes))
