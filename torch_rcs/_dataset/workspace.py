"""The hidden folder in which results are written, and the removal of those of killed runs."""

import os
import secrets
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_LOCK = "lock"  # held by the living run, and not empty once it is


def nearest(folder: Path) -> Path:
    """The folder, or the closest above it that exists."""
    return next(path for path in (folder, *folder.parents) if os.path.lexists(path))


@contextmanager
def workspace(near: Path) -> Iterator[tuple[Path, Path]]:
    """Yield two empty folders on the disk of `near`: for new files, and for those they replace."""
    base = nearest(near)
    for folder in (base, base.resolve().parent):  # the killed run may have found no `near` yet
        for work in folder.glob(f".torch-rcs-{'[0-9a-f]' * 8}"):
            if _is_abandoned(work):
                _remove(work)
    work = base / f".torch-rcs-{secrets.token_hex(4)}"
    try:
        for name in ("new", "old"):
            (work / name).mkdir(parents=True)
        with (work / _LOCK).open("wb", buffering=0) as file:
            if _take(file):  # on a disk without locks, nobody will take it for abandoned
                file.write(b"torch-rcs")
            yield work / "new", work / "old"
    except OSError as error:
        if error.strerror and (error.filename is None or str(work) in str(error.filename)):
            raise OSError(f"cannot write to {near}: {error.strerror}") from None
        raise
    finally:
        _remove(work)


def _take(file: BinaryIO) -> bool:
    """Lock a file until it is closed or the process dies."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _is_abandoned(work: Path) -> bool:
    with suppress(OSError), (work / _LOCK).open("rb+") as file:
        return not work.is_symlink() and os.fstat(file.fileno()).st_size > 0 and _take(file)
    return False


def _remove(work: Path) -> None:
    """Earlier results that could not be put back are the user's, and stay."""
    if any((work / "old").glob("*")):
        warnings.warn(f"{work / 'old'} holds earlier results; move or delete them", stacklevel=1)
    else:
        shutil.rmtree(work, ignore_errors=True)
