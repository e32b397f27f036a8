"""The sizes beyond which a file is refused. Nothing slow is imported, so a refusal is quick."""

import zipfile
from pathlib import Path

from torch_rcs._input.formats.registry import JSON, TEXT, WORKBOOKS, suffix_of
from torch_rcs._storage.memory import check_host_memory

LARGEST_TEXT = 2**30  # bytes; reading a table takes several times its size in memory
LARGEST_UNPACKED = 2**29  # bytes of a workbook's XML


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
