"""The user's own rows and images, written back: checked before the work, and moved in after."""

import argparse
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from torch_rcs._cli import output
from torch_rcs._cli.reading import Input
from torch_rcs._cli.workspace import workspace
from torch_rcs._formats.pictures.folder import save_frames
from torch_rcs._formats.registry import SUFFIXES
from torch_rcs._formats.relabel import Relabelled
from torch_rcs._messages.words import counted
from torch_rcs._report.findings import Findings

_FOLDERS = ("--copy-to", "--link-to")
_FILES = (*SUFFIXES, ".zip")  # no folder is meant by such a name


def targets_of(options: argparse.Namespace) -> dict[str, Path]:
    """The paths to write, by their flags."""
    flags = (*_FOLDERS, "--write-picks", "--write-clean")
    paths = (getattr(options, flag[2:].replace("-", "_")) for flag in flags)
    return {flag: path for flag, path in zip(flags, paths, strict=True) if path is not None}


def check_places(options: argparse.Namespace, results: Path, names: Sequence[str]) -> None:
    """No target may cost the user a file, or meet another or one of the `names` in `results`."""
    taken = {(results / name).resolve(): "the results" for name in names}
    if clash := [path for path in _inputs(options) if path.resolve() in taken]:
        raise FileExistsError(
            f"{clash[0]} is read, and the results would replace it: rename it, or choose another -o"
        )
    for flag, path in targets_of(options).items():
        place = path.resolve()
        output.check_writable(path if flag in _FOLDERS or path.is_dir() else path.parent)
        if path.is_dir() and any(path.iterdir()):
            raise FileExistsError(f"{path} is not empty: {flag} needs a new folder")
        for other, owner in taken.items():
            if other.is_relative_to(place) or place.is_relative_to(other):
                raise ValueError(f"{flag} needs a place of its own, and {path} is used for {owner}")
        taken[place] = flag
        if flag == "--link-to":
            _check_links(path)
        read = _inputs(options)
        if path.exists() and any(x.exists() and path.samefile(x) for x in read):
            raise FileExistsError(f"{flag} {path}: that is the input, which is never replaced")
        if flag not in _FOLDERS and place.is_relative_to(options.input.resolve()):
            raise ValueError(f"{flag} {path}: inside the input, the next run would read it too")
        if options.against and place.is_relative_to(options.against.resolve()):
            raise ValueError(f"{flag} {path}: inside {options.against}, which is never changed")
        if os.path.lexists(path) and not path.is_dir() and not options.overwrite:
            raise FileExistsError(f"{path} exists: pass --overwrite, or choose another name")


def _inputs(options: argparse.Namespace) -> list[Path]:
    given = options.input, options.labels, options.decisions, options.against
    return [Path(path) for path in given if path]


def _check_links(folder: Path) -> None:
    """Windows allows them only in developer mode, and some disks have none."""
    with workspace(folder) as (new, _):
        try:
            (new / "link").symlink_to(Path(__file__))
        except OSError as error:
            raise ValueError(
                f"--link-to: no link can be made in {folder} ({error.strerror}); use --copy-to"
            ) from None


def check_formats(options: argparse.Namespace, source: Input) -> None:
    """Whether this input can be written to each target."""
    for flag, path in targets_of(options).items():
        if flag == "--link-to" and source.folder is None:
            raise ValueError("--link-to needs a folder of images")
        if flag == "--copy-to" and source.pictures is None and source.folder is None:
            raise ValueError("--copy-to needs a folder of images or a video; see --write-picks")
        if flag in _FOLDERS:
            continue
        if source.writer is None or source.writer.refusal:
            cause = source.writer.refusal if source.writer else "the shards differ in format"
            raise ValueError(f"{flag}: {cause}")
        if not (suffixes := source.writer.suffixes):
            if path.is_file() or path.suffix.lower() in (*_FILES, options.input.suffix or None):
                raise ValueError(f"{flag} {path}: {source.noun}s are written into a new folder")
        elif path.is_dir() or not path.name.lower().endswith(suffixes):
            raise ValueError(
                f"{flag} {path}: the rows keep the input's format, so name a {suffixes[0]} file"
            )


@contextmanager
def exported(
    options: argparse.Namespace, source: Input, found: Findings, changes: Mapping[int, str]
) -> Iterator[list[str]]:
    """Write every target, and move them into place if the block succeeds. Yields what to say.

    `changes` are new labels, by the samples' indices.
    """
    lines, new, places = [], Relabelled(), source.places or range(len(source.samples))
    if source.label_column is not None:
        new = Relabelled(*source.label_column, {places[at]: label for at, label in changes.items()})
    with ExitStack() as stack:
        for flag, path in targets_of(options).items():
            indices = (found.clean if flag == "--write-clean" else found.picks).tolist()
            rows = [places[at] for at in indices]
            assert source.writer is not None
            if flag in _FOLDERS:
                draft, link = stack.enter_context(output.staged(path)), flag == "--link-to"
                if source.folder is None:
                    save_frames(source, indices, draft, new)
                else:
                    ((link and source.writer.link) or source.writer.write)(rows, draft, new)
                lines.append(f"{'Linked' if link else 'Copied'} the picks into {path}")
                continue
            is_file = bool(source.writer.suffixes)
            staging = (
                output.staged_file(path, options.overwrite) if is_file else output.staged(path)
            )
            source.writer.write(rows, stack.enter_context(staging), new)
            kind = "clean" if flag == "--write-clean" else "picked"
            lines.append(f"Wrote {counted(len(rows), f'{kind} {source.noun}')} to {path}")
        yield lines
