"""Result folders that appear whole or not at all, and never cost the user a file."""

import csv
import hashlib
import itertools
import json
import os
import re
import secrets
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from torch_rcs._input.formats.folders import stamps_of
from torch_rcs._messages.words import option
from torch_rcs._version import __version__

Stage = Callable[[Path, Sequence[str]], Path]
SUMMARY = "summary.json"
FORMAT = 1  # of the summary and of the CSV files beside it
_LOCK = "lock"  # held by a living run, from before its folder "old" exists


def claim(
    folder: Path | None, stem: str, names: Sequence[str], overwrite: bool, *read: Any
) -> Path:
    """The folder in which to write `names`, checked before any work is done.

    Without `folder` it is torch-rcs-STEM, numbered if taken. What is `read` is never replaced.
    """
    if folder is None:
        stem = re.sub(r"[^\w.-]+", "-", stem)[:60]
        numbered = (Path(f"torch-rcs-{stem}-{number}") for number in itertools.count(2))
        candidates = itertools.chain([Path(f"torch-rcs-{stem}")], numbered)
        folder = next(each for each in candidates if overwrite or not _in_the_way(each, names))
    check_writable(folder := direct(folder))
    protect([folder / name for name in names], read)
    way_out = f"choose another {option('folder')}"
    for path in (folder / name for name in names if (folder / name).is_dir()):
        raise FileExistsError(f"{path} is a folder, and is never replaced: {way_out}")
    if not overwrite and (taken := _in_the_way(folder, names)):
        raise FileExistsError(f"{taken[0]} exists: pass {option('overwrite', True)}, or {way_out}")
    return folder


def direct(path: Path) -> Path:
    """Without `..`: new/../a.csv does not exist until the folder does, and would pass for free."""
    return Path(os.path.normpath(path.parent.resolve() / path.name)) if ".." in path.parts else path


def protect(written: Sequence[Path], read: Iterable[Path | None]) -> None:
    """Refuse to write over a file that is read, under whatever spelling or link."""
    if there := {stamp[:2]: path for path, stamp in stamps_of(written).items() if stamp}:
        for stamp in stamps_of(list(filter(None, read))).values():
            if path := there.get(stamp[:2]):
                raise FileExistsError(
                    f"{path}: that is the input or read with it, and never replaced"
                )


def check_writable(folder: Path) -> None:
    base = nearest(folder)
    if not base.is_dir():
        raise NotADirectoryError(f"cannot write to {folder}: {base} is not a folder")
    if not os.access(base, os.W_OK | os.X_OK):
        raise PermissionError(f"cannot write to {folder}: no permission in {base}")


def _in_the_way(folder: Path, names: Sequence[str]) -> list[Path]:
    if os.path.lexists(folder) and not folder.is_dir():
        return [folder]
    spare = _demo_files(folder)
    return [folder / name for name in names if name not in spare and os.path.lexists(folder / name)]


def _earlier_summary(folder: Path) -> dict[str, Any]:
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        return summary if summary["format"] and summary["written"] else {}
    except (OSError, ValueError, KeyError, TypeError):  # none, or somebody else's
        return {}


def _demo_files(folder: Path) -> list[str]:
    """The files that a demo left in `folder` and nobody has edited: they are not the user's."""
    checksums = _earlier_summary(folder).get("checksums")
    if not checksums:
        return []
    ours = (path for path in folder.iterdir() if path.name in checksums and path.is_file())
    return [SUMMARY, *(path.name for path in ours if checksums[path.name] == checksum(path))]


def checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


@contextmanager
def staging(overwrite: bool) -> Iterator[Stage]:
    """Yield `stage(folder, names)`, which gives an empty folder in which to write for `folder`.

    All that was staged moves into place together, and only if the block succeeds. With
    `overwrite`, those of `names` go that are written anew or that the last run wrote.
    """
    drafts: list[tuple[Path, Sequence[str], Path, Path]] = []

    def stage(folder: Path, names: Sequence[str]) -> Path:
        drafts.append((folder, names, *stack.enter_context(workspace(folder))))
        return drafts[-1][2]

    def moves() -> Iterator[tuple[Path, Path]]:
        for folder, names, new, old in drafts:
            if not folder.exists():
                folder.parent.mkdir(parents=True, exist_ok=True)
                yield new, folder
                continue
            stale = {*os.listdir(new), *_earlier_summary(folder).get("written", ())}
            going = stale if overwrite else _demo_files(folder) * (SUMMARY in names)
            earlier = [x for x in names if x in going and os.path.lexists(folder / x)]
            yield from ((folder / name, old / name) for name in earlier)
            yield from ((path, folder / path.name) for path in sorted(new.iterdir()))

    with ExitStack() as stack:
        yield stage
        for *_, new, _ in drafts:
            _flush(new)
        _move_all(moves())
        for *_, old in drafts:
            shutil.rmtree(old)


def _flush(folder: Path) -> None:
    """A full network disk may only say so now."""
    for path in folder.rglob("*"):
        if path.is_file() and not path.is_symlink():
            with path.open("rb+") as file:
                os.fsync(file.fileno())


def _move_all(moves: Iterable[tuple[Path, Path]]) -> None:
    """Make every move or, after an error or an interrupt, none."""
    begun = []
    try:
        for source, target in moves:
            if os.path.lexists(target):
                raise FileExistsError(f"{target} appeared during the run, and was left as it is")
            begun.append((source, target))
            source.rename(target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                target.rename(source)
        raise


def write_summary(folder: Path, command: str, **facts: Any) -> dict[str, Any]:
    """Write what --json prints, and return it."""
    summary = {"format": FORMAT, "version": __version__, "command": command, **facts}
    summary["written"] = [*sorted(os.listdir(folder)), SUMMARY]
    (folder / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n", "ascii")
    return summary


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write UTF-8 that a spreadsheet opens as it is meant."""
    table = [[_as_text(cell) for cell in row] for row in itertools.chain([header], rows)]
    # Excel needs a byte-order mark to see UTF-8. Other readers are spared it where ASCII will do.
    is_ascii = all(cell.isascii() for row in table for cell in row)
    encoding = "ascii" if is_ascii else "utf-8-sig"
    with path.open("w", encoding=encoding, errors="backslashreplace", newline="") as file:
        csv.writer(file).writerows(table)


def _as_text(cell: Any) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    text = "" if cell is None else str(cell)
    is_number = re.fullmatch(r"[-+]?[0-9]*\.?[0-9]+(e[-+]?[0-9]+)?", text)
    return f"'{text}" if re.match(r"\s*[-=+@]|[\t\r]", text) and not is_number else text


def nearest(folder: Path) -> Path:
    """The folder, or the closest above it that exists."""
    return next(path for path in (folder, *folder.parents) if os.path.lexists(path))


@contextmanager
def workspace(near: Path) -> Iterator[tuple[Path, Path]]:
    """Yield two empty folders on the disk of `near`: for new files, and for those they replace."""
    base = nearest(near)
    for folder in (base, base.resolve().parent):  # the killed run may have found no `near` yet
        for work in folder.glob(f".torch-rcs-{'[0-9a-f]' * 8}"):
            with suppress(OSError, NotImplementedError):  # its run lives, or the disk has no locks
                if (work / "old").is_dir() and not work.is_symlink():
                    with FileLock(work / _LOCK, 0):
                        pass
                    _remove(work)
    work = base / f".torch-rcs-{secrets.token_hex(4)}"
    try:
        (work / "new").mkdir(parents=True)
        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):
                stack.enter_context(FileLock(work / _LOCK, 0))
            (work / "old").mkdir()
            yield work / "new", work / "old"
    except OSError as error:
        if error.strerror and (error.filename is None or str(work) in str(error.filename)):
            raise OSError(f"cannot write to {near}: {error.strerror}") from None
        raise
    finally:
        _remove(work)


def _remove(work: Path) -> None:
    """Earlier results that could not be put back are the user's, and stay."""
    if any((work / "old").glob("*")):
        warnings.warn(f"{work / 'old'} holds earlier results; move or delete them", stacklevel=1)
    else:
        shutil.rmtree(work, ignore_errors=True)
