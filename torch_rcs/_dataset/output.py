"""Result folders that appear whole or not at all, and never cost the user a file."""

import csv
import hashlib
import itertools
import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch_rcs._dataset.workspace import nearest, workspace
from torch_rcs._messages.words import option
from torch_rcs._version import __version__

SUMMARY = "summary.json"
FORMAT = 1  # of the summary and of the CSV files beside it


def claim(
    folder: Path | None, stem: str, names: Sequence[str], overwrite: bool, keep: Path | None = None
) -> Path:
    """The folder in which to write `names`, checked before any work is done.

    Without `folder` it is torch-rcs-STEM, numbered if taken. `keep` is never replaced.
    """
    if folder is None:
        stem = re.sub(r"[^\w.-]+", "-", stem)[:60]
        numbered = (Path(f"torch-rcs-{stem}-{number}") for number in itertools.count(2))
        candidates = itertools.chain([Path(f"torch-rcs-{stem}")], numbered)
        folder = next(each for each in candidates if overwrite or not _in_the_way(each, names))
    check_writable(folder)
    way_out = f"choose another {option('folder')}"
    for path in (folder / name for name in names):
        if path.is_dir() or (keep is not None and path.resolve() == keep.resolve()):
            kind = "a folder" if path.is_dir() else "the input"
            raise FileExistsError(f"{path} is {kind}, and is never replaced: {way_out}")
    if not overwrite and (taken := _in_the_way(folder, names)):
        raise FileExistsError(f"{taken[0]} exists: pass {option('overwrite', True)}, or {way_out}")
    return folder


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
def staged(folder: Path, names: Sequence[str] = (), overwrite: bool = False) -> Iterator[Path]:
    """Yield an empty folder whose content moves to `folder` only if the block succeeds.

    With `overwrite`, those of `names` go that are written anew or that the last run wrote.
    """
    with workspace(folder) as (new, old):
        yield new
        _flush(new)
        if folder.exists():
            stale = {*os.listdir(new), *_earlier_summary(folder).get("written", ())}
            going = stale.intersection(names) if overwrite else _demo_files(folder)
            earlier = [name for name in sorted(going) if os.path.lexists(folder / name)]
            leaving = [(folder / name, old / name) for name in earlier]
            _move_all(leaving + [(path, folder / path.name) for path in sorted(new.iterdir())])
            shutil.rmtree(old)
        else:
            folder.parent.mkdir(parents=True, exist_ok=True)
            new.rename(folder)


@contextmanager
def staged_file(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a file of the same name that moves to `path` only if the block succeeds."""
    with workspace(path.parent) as (new, _):
        yield new / path.name
        _flush(new)
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(f"{path} appeared during the run, and was left as it is")
        path.parent.mkdir(parents=True, exist_ok=True)
        (new / path.name).replace(path)


def _flush(folder: Path) -> None:
    """A full network disk may only say so now."""
    for path in folder.rglob("*"):
        if path.is_file() and not path.is_symlink():
            with path.open("rb+") as file:
                os.fsync(file.fileno())


def _move_all(moves: list[tuple[Path, Path]]) -> None:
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
