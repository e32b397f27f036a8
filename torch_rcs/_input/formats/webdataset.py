"""WebDataset shards: tar files in which successive members with one stem are one sample."""

import gzip
import io
import json
import re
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
from torch_rcs._input.formats import input as common
from torch_rcs._input.formats import registry
from torch_rcs._input.formats.input import Job, Relabelled, Table, Writer
from torch_rcs._input.formats.registry import TAR
from torch_rcs._storage.blocks import Sizes

_TEXTS = ("txt", "text", "transcript", "caption")
_CLASSES = ("cls", "cls2", "class")
_NO_SAMPLE = re.compile(r"^__[^/]*__($|/)|(^|/)\.[^/]*$")  # the library's own entries; hidden files
_STALE = re.compile("^(path|size)$|sparse")  # headers that a copied member has outgrown
_DAMAGE = (tarfile.TarError, EOFError, zlib.error, gzip.BadGzipFile)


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
    rule = dict.fromkeys(_CLASSES, common.rule_for("int"))
    return Table(
        _columns(names, records), writer, pieces=pieces, rule_of=lambda x: rule.get(x.name)
    )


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
    number, last, firsts = -1, None, dict[str, str]()
    try:
        with tarfile.open(file) as tar:
            while (member := tar.next()) is not None:
                tar.members.clear()  # type: ignore[attr-defined]
                folder, slash, name = member.name.rpartition("/")
                if member.isfile() and "." in name[1:] and not _NO_SAMPLE.search(member.name):
                    registry.check_text(file / member.name, member.size)
                    stem = folder + slash + name.partition(".")[0]
                    if stem != last and firsts.setdefault(stem, name) != name:
                        raise ValueError(
                            f"{file}: the files of {stem} are not next to each other, as in a "
                            "WebDataset they must be; pack them with tar --sort=name"
                        )
                    number, last = number + (stem != last), stem
                    yield number, stem, member, tar
            assert tar.fileobj is not None
            tar.fileobj.seek(tar.offset)
            if tar.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):  # taken for the end
                raise tarfile.ReadError("a header is cut short or garbled")
            while tar.fileobj.read(Sizes.PIECE):  # up to the checksum of a gzipped one
                pass
    except _DAMAGE as error:
        reason = str(error).splitlines()[0].rstrip(":")
        raise ValueError(f"{file} is damaged or is no tar file ({reason})") from None


def _records(file: Path) -> Iterator[list[dict[str, Any]]]:
    """The samples, a piece at a time."""
    records, size, done = list[dict[str, Any]](), 0, -1
    for number, stem, member, tar in _members(file):
        if number > done:
            if size > Sizes.PIECE or len(records) >= Sizes.HEAD:
                yield list(map(_with_image, records))
                records, size = [], 0
            records.append({"id": stem.removeprefix("./")})
        done, size, name = number, size + member.size, member.name[len(stem) + 1 :]
        name, record = name.removesuffix(".gz"), records[-1]
        kind, is_packed = name.rpartition(".")[2].lower(), member.name.endswith(".gz")
        if name in record:
            raise ValueError(f"{file} has two files for the {name} of {stem}")
        is_plain = isinstance(tar.fileobj, io.BufferedReader) and not member.issparse()
        if f".{kind}" in IMAGE_SUFFIXES and is_plain and not is_packed:
            record[name] = _Member(file, member.offset_data, member.size)
            continue
        try:
            record[name] = _decoded(kind, _content(tar, member))
        except (ValueError, RecursionError, *_DAMAGE) as error:
            raise ValueError(f"{file}, {member.name} cannot be read: {error}") from None
    if records:
        yield list(map(_with_image, records))


def _with_image(record: dict[str, Any]) -> dict[str, Any]:
    """Of several pictures, `image` is the one with the plainest name: jpg, then png, then x.png."""
    pictures = [name for name in record if f".{name}".lower().endswith(IMAGE_SUFFIXES)]
    first = min(pictures, key=lambda x: ("." in x, x[0].lower() != "j"), default=None)
    names = {name: f"{name.rpartition('.')[0] or name}.image" for name in pictures}
    return {"image" if x == first else names.get(x, x): cell for x, cell in record.items()}


def _content(tar: Any, member: tarfile.TarInfo) -> IO[bytes]:
    if not member.name.endswith(".gz"):
        return tar.extractfile(member)
    data = gzip.GzipFile(fileobj=tar.extractfile(member)).read(registry.LARGEST_TEXT + 1)
    registry.check_text(Path(member.name), len(data))
    return io.BytesIO(data)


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
    kind, old = name.removesuffix(".gz"), content.read().decode(errors="surrogateescape")
    is_number = kind in _CLASSES and re.fullmatch(r"\s*-?\d*\s*", old)  # its readers call int()
    if kind.endswith("npy") or (is_number and not re.fullmatch(r"-?[0-9]+", label)):
        raise common.unfit(label, name, "whole numbers" if is_number else "an array")
    if kind.endswith("json"):
        bare = json.dumps(common.typed(label, json.loads(old)))
        label = common.with_value(old, key, label) if key else bare
    data = label.encode(errors="surrogateescape")
    return data if kind == name else gzip.compress(data)


def _write(files: list[Path], rows: Sequence[int], target: Path, new: Relabelled) -> None:
    """The members as they are, put in order by way of a temporary file."""
    found: dict[int, list[tuple[tarfile.TarInfo, int, str]]] = {row: [] for row in rows}
    waiting = {row: new.labels[row] for row in rows if row in new.labels}
    with tempfile.TemporaryFile() as spool:
        start, like = 0, b"{}" * new.column.partition(".")[0].endswith("json")
        for file in files:
            number = -1
            for number, stem, member, tar in _members(file):
                if start + number in found:
                    found[start + number].append((member, spool.tell(), stem))
                    content, name = tar.extractfile(member), member.name[len(stem) + 1 :]
                    prefix = f"{name.removesuffix('.gz')}."
                    if start + number in waiting and f"{new.column}.".startswith(prefix):
                        key, label = new.column[len(prefix) :], waiting.pop(start + number)
                        data = _relabelled(name, _content(tar, member), key, label)
                        member.size, content = len(data), io.BytesIO(data)
                    if name == new.column and not like:
                        content = io.BytesIO(like := content.read())
                    shutil.copyfileobj(content, spool)
            start += number + 1
        for row, label in waiting.items():  # these samples had no such member
            name, _, key = new.column.partition(".")
            data = _relabelled(name, io.BytesIO(like), key, label)
            member = tarfile.TarInfo(f"{(stem := found[row][0][2])}.{name}")
            member.size = len(data)
            found[row].append((member, spool.tell(), stem))
            spool.write(data)
        mode: Any = "w" if target.suffix.lower() == ".tar" else "w:gz"
        with tarfile.open(target, mode) as out:
            stems: dict[str, int] = {}
            for row in rows:  # shards may use one stem, and then the later sample gets a folder
                folder = f"{row}/" * (stems.setdefault(found[row][0][2], row) != row)
                for member, place, _ in found[row]:
                    member.name, member.type = folder + member.name, tarfile.REGTYPE
                    headers = member.pax_headers.items()
                    member.pax_headers = {k: x for k, x in headers if not _STALE.search(k)}
                    spool.seek(place)
                    out.addfile(member, spool)
