"""WebDataset shards: tar files in which successive members with one stem are one sample."""

import io
import json
import shutil
import tarfile
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from torch_rcs._input.columns.column import Column
from torch_rcs._input.columns.objects import columns_in
from torch_rcs._input.content.items import IMAGE_SUFFIXES
from torch_rcs._input.formats import registry
from torch_rcs._input.formats.input import Job, Relabelled, Table, Writer, set_label, typed, unfit
from torch_rcs._input.formats.registry import TAR
from torch_rcs._storage.blocks import Sizes

_TEXTS = ("txt", "text", "transcript", "caption")
_CLASSES = ("cls", "cls2", "class")


@dataclass(slots=True)
class _Member:
    """A picture where it lies. Out of a pickle it comes as its bytes, so a spool holds no copy."""

    file: Path
    start: int
    size: int

    def __reduce__(self) -> Any:
        return _read, (self.file, self.start, self.size)


def _read(file: Path, start: int, size: int) -> bytes:
    with file.open("rb") as stream:
        stream.seek(start)
        return stream.read(size)


def read(job: Job) -> Table:
    """A column for each extension, and `id` for the stems. Pictures are called `image`."""
    rows = job.sample(lambda file: next(_records(file), []))
    records = [record for part in rows for record in part]
    if not records:
        raise ValueError(f"{job.path} holds no files named like 0001.jpg or 0001.txt")
    names = list({name: None for record in records for name in record})

    def pieces(file: Path) -> Iterator[tuple[int, list[Column]]]:
        return ((len(part), _columns(names, part)) for part in _records(file))

    writer = Writer((*TAR, ".tar.gz"), partial(_write, job.files))
    return Table(_columns(names, records), writer, pieces=pieces)


def _columns(names: list[str], records: list[dict[str, Any]]) -> list[Column]:
    columns = []
    for name in names:
        cells = [record.get(name) for record in records]
        columns += columns_in(name, cells, name.rpartition(".")[2] == "image")
        if name in ("id", *_CLASSES):
            columns[-1].declared = "name" if name == "id" else "class"
    return columns


def _members(file: Path) -> Iterator[tuple[int, str, tarfile.TarInfo, Any]]:
    """Each plain file with its sample's number, its stem and the tar. Links are never followed."""
    number, last = -1, None
    try:
        with tarfile.open(file) as tar:
            while (member := tar.next()) is not None:
                tar.members.clear()  # type: ignore[attr-defined]
                folder, slash, name = member.name.rpartition("/")
                if member.isfile() and "." in name and not name.startswith((".", "__")):
                    registry.check_text(file / member.name, member.size)
                    stem = folder + slash + name.partition(".")[0]
                    number, last = number + (stem != last), stem
                    yield number, stem, member, tar
            assert tar.fileobj is not None
            tar.fileobj.seek(tar.offset)
            if any(tar.fileobj.read(tarfile.BLOCKSIZE)):  # tarfile takes a bad header for the end
                raise tarfile.ReadError("a header is cut short or garbled")
    except (tarfile.TarError, EOFError, zlib.error) as error:
        reason = str(error).splitlines()[0].rstrip(":")
        raise ValueError(f"{file} is damaged or is no tar file ({reason})") from None


def _records(file: Path) -> Iterator[list[dict[str, Any]]]:
    """The samples, a piece at a time."""
    records, size, done = list[dict[str, Any]](), 0, -1
    for number, stem, member, tar in _members(file):
        if number > done:
            if size > Sizes.PIECE or len(records) >= Sizes.HEAD:
                yield records
                records, size = [], 0
            records.append({"id": stem.removeprefix("./")})
        done, size, name = number, size + member.size, member.name[len(stem) + 1 :]
        kind = name.rpartition(".")[2].lower()
        if is_picture := f".{kind}" in IMAGE_SUFFIXES:
            name = f"{name[: -len(kind)]}image" if "image" in records[-1] else "image"
        if name in records[-1]:
            raise ValueError(f"{file} has two files for the {name} of {stem}")
        if is_picture and isinstance(tar.fileobj, io.BufferedReader) and not member.issparse():
            records[-1][name] = _Member(file, member.offset_data, member.size)
            continue
        try:
            records[-1][name] = _decoded(kind, tar.extractfile(member))
        except (ValueError, RecursionError, EOFError, tarfile.TarError, zlib.error) as error:
            raise ValueError(f"{file}, {member.name} cannot be read: {error}") from None
    if records:
        yield records


def _decoded(kind: str, stream: IO[bytes]) -> Any:
    """Pickles stay bytes, as they could run code."""
    if kind == "npy":
        return np.load(io.BytesIO(stream.read()), allow_pickle=False)
    if kind in (*_TEXTS, *_CLASSES):
        return stream.read().decode("utf-8-sig", "replace")
    if kind == "json":
        return json.load(stream)
    return stream.read() if f".{kind}" in IMAGE_SUFFIXES else b"unread"


def _relabelled(name: str, content: IO[bytes], key: str, label: str) -> bytes:
    """A member that is the label, or a JSON object that has it under `key`."""
    if name.endswith("npy"):
        raise unfit(label, name, "an array")
    if not name.endswith("json"):
        return label.encode()
    record = json.load(content)
    if not key:
        return json.dumps(typed(label, record)).encode()
    set_label(record, key, label)
    return json.dumps(record).encode()


def _write(files: list[Path], rows: Sequence[int], target: Path, new: Relabelled) -> None:
    """The members as they are, put in order by way of a temporary file."""
    found: dict[int, list[tuple[tarfile.TarInfo, int, str]]] = {row: [] for row in rows}
    waiting = {row: new.labels[row] for row in rows if row in new.labels}
    with tempfile.TemporaryFile() as spool:
        start = 0
        for file in files:
            number = -1
            for number, stem, member, tar in _members(file):
                if start + number in found:
                    found[start + number].append((member, spool.tell(), stem))
                    content, name = tar.extractfile(member), member.name[len(stem) + 1 :]
                    if start + number in waiting and f"{new.column}.".startswith(f"{name}."):
                        key, label = new.column[len(name) + 1 :], waiting.pop(start + number)
                        data = _relabelled(name, content, key, label)
                        member.size, content = len(data), io.BytesIO(data)
                    shutil.copyfileobj(content, spool)
            start += number + 1
        for row, label in waiting.items():  # these samples had no such member
            name, _, key = new.column.partition(".")
            data, stem = _relabelled(name, io.BytesIO(b"{}"), key, label), found[row][0][2]
            member = tarfile.TarInfo(f"{stem}.{name}")
            member.size = len(data)
            found[row].append((member, spool.tell(), stem))
            spool.write(data)
        mode: Any = "w" if target.suffix.lower() == ".tar" else "w:gz"
        with tarfile.open(target, mode) as out:
            last = None
            for row in rows:
                # Shards may use one stem, and next to each other two such samples would be one.
                folder = f"{row}/" if found[row][0][2] == last else ""
                for member, place, stem in found[row]:
                    member.name, member.type, last = (
                        folder + member.name,
                        tarfile.REGTYPE,
                        folder + stem,
                    )
                    member.pax_headers = {
                        k: x
                        for k, x in member.pax_headers.items()
                        if k not in ("path", "size") and "sparse" not in k
                    }
                    spool.seek(place)
                    out.addfile(member, spool)
