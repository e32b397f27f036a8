"""The kinds of file, by suffix."""

from pathlib import Path

ARRAYS = (".npy", ".npz", ".pt", ".pth", ".safetensors")
TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", ".data")
JSON = (".jsonl", ".ndjson", ".json")
PARQUET = (".parquet", ".pq")
TYPED_TABLES = (*JSON, *PARQUET, ".arrow", ".feather")
STACKS = (".tif", ".tiff")
VIDEOS = (
    *(".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".ogv", ".gif"),
    *(".flv", ".ts", ".mts", ".m2ts", ".3gp", ".mxf", ".vob", ".asf", ".y4m"),
)


def suffix_of(path: Path) -> str:
    """The suffix in lower case; of gzipped text, the one before `.gz`."""
    suffix, inner = path.suffix.lower(), Path(path.stem).suffix.lower()
    return inner if suffix == ".gz" and inner in (*TEXT, *JSON) else suffix
