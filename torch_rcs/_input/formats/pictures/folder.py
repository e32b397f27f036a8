"""A folder of images with all that belongs to them, read and written."""

import io
import json
import posixpath
import re
import shutil
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, count, pairwise
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from torch_rcs._input.columns.column import label_text, tidy_label
from torch_rcs._input.columns.digests import of_text
from torch_rcs._input.columns.objects import one_or_several
from torch_rcs._input.formats import input as common
from torch_rcs._input.formats.folders import FOLDER_NAME, companions, from_folders, split_of
from torch_rcs._input.formats.input import Input, Job, Origin, Relabelled, Schema, Writer
from torch_rcs._input.formats.text import rows as text_rows
from torch_rcs._input.formats.text.encoding import verbatim, write
from torch_rcs._input.roles.choice import is_id
from torch_rcs._messages.words import counted, listed, option, require

_METADATA = re.compile(r"(.*/)?metadata\.(csv|jsonl|parquet)")  # as on the Hugging Face hub
_LISTINGS = (".csv", ".tsv", ".txt", ".jsonl", ".json", ".parquet")
# Files about the whole set, which are written with any part of it. Others may be huge.
_ABOUT = ("", ".yaml", ".yml", ".md", ".names", ".data", ".xml", ".toml", ".cfg", *_LISTINGS)
_SHORT = re.compile(r"\d{0,3}")  # such a stem is as likely the number of a class
_ANNOTATIONS = (".txt", ".xml", ".json")  # of YOLO, Pascal VOC and LabelMe; and the class of a box
_BOX = re.compile(
    r'(?m)^(\d+)(?: +[-.\de]+){4}|<object>\s*<name>(.*?)<|"label": *"(.*?)",\s*"points'
)
Edits = Mapping[int, Mapping[str, str]]  # the rows to keep, each with its new cells


def read(job: Job) -> Input:
    """List the images, and find their labels and what else belongs to them."""
    folder, options, notes = job.path, job.options, []
    names = [file.relative_to(folder).as_posix() for file in job.files]
    if not names:
        hint = f", only {listed(job.others, 4)}: give one file" if job.others else ""
        raise ValueError(f"{folder} holds no images{hint}")
    own = companions(names, job.others)
    owned, metadata = {x for files in own.values() for x in files}, defaultdict[Any, list](list)
    rest = [name for name in job.others if name not in owned]
    about = [name for name in rest if PurePosixPath(name).suffix.lower() in _ABOUT]
    tables = list(filter(_METADATA.fullmatch, about))
    finder = Names(names if tables else [])
    for name in tables:
        with suppress(ValueError):  # it is then one of the other files
            listing = read_listing(folder / name)
            for owner, row in zip(finder.of_rows(listing, name)[1], listing.rows, strict=True):
                metadata[owner].append(row)
    for what, files in (
        ("Written with their images", sorted(owned)),
        ("Not images, but written with any", about),
        ("Not images, and never written", sorted({*rest} - {*about})),
    ):
        notes += [f"{what}: {counted(len(files), 'file')} ({listed(files, 4)})."] * bool(files)

    column, folders, place = options.labels or "label", from_folders(names, rest), None
    rows = [metadata.get(name, []) for name in names]
    keys = dict.fromkeys(key for each in rows for row in each for key in row)
    cells = {key: [[row.get(key) for row in each] for each in rows] for key in keys}
    signals = {name: key for name, key in options.named_signals.items() if key in cells}
    beside: Any = {
        x: [[*filter(str, row), None][0] for row in cells[y]] for x, y in signals.items()
    }
    digests = {  # one picture with other captions is another sample
        key: np.array([of_text(str(x)) for x in values], np.uint64)
        for key, values in cells.items()
        if key not in ("file_name", column, *signals.values()) and not is_id(key)
    }
    flat = ([y for x in values for y in np.ravel(x).tolist()] for values in cells.get(column, ()))
    declared = [label_text(one_or_several(map(label_text, values))) for values in flat]
    labels, rule = folders, None
    if any(declared) and not options.no_labels:
        labels, place = declared, (column, 0)
        notes.append(f"Labels: the column {column} of {tables[0]}.")
    elif options.labels:
        raise ValueError(
            f"{option('labels', column)}: {folder} has no metadata.csv with such a column; give a "
            "file of labels, or use subfolders"
        )
    elif not options.no_labels and len(set(labels)) > 1:
        place = "", 0
        notes.append(f"Labels: the subfolders ({option('no_labels', True)} ignores them).")
    if place and labels == folders:  # then a new label moves its picture
        rule = FOLDER_NAME
    if not (place or options.no_labels) and any(boxes := _boxes(folder, names, own, about, rows)):
        beside["boxes"] = [frozenset(classes) or None for classes in boxes]
        notes.append(
            f"Labels: the classes of the boxes ({option('no_labels', True)} ignores them)."
        )
    copy = partial(_copy, folder, names, folders if rule else None, own, about)
    origin = Origin(Writer((), copy, link=partial(copy, link=True)), place, folder, label_rule=rule)
    source = Input(job.files, "image", place and labels, names, "file", notes, "files")
    return source.updated(origin=origin, schema=Schema(digests=digests), beside=beside)


def _boxes(folder: Path, names: list[str], own: Any, about: list[str], rows: Any) -> list[set[str]]:
    """The classes of each picture's boxes: from its own files, its metadata, or a COCO file."""
    boxes = {name: set[str]() for name in names}
    for name, records in zip(names, rows, strict=True):
        files = [folder / x for x in own.get(name, ()) if x.lower().endswith(_ANNOTATIONS)]
        for text in (file.read_text("utf-8", "replace") for file in files):
            boxes[name].update(map("".join, _BOX.findall(text)))
        for objects in (x["objects"] for x in records if isinstance(x.get("objects"), dict)):
            boxes[name].update(map(str, objects.get("category") or objects.get("categories") or ()))
    for file in (name for name in about if name.lower().endswith(".json")):
        with suppress(ValueError):
            listing = read_listing(folder / file)
            owners = Names(names).of_rows(listing, file)[1]
            for owner, classes in zip(owners, listing.boxes, strict=True):
                boxes.get(owner or "", set()).update(classes)
    return list(boxes.values())


def _copy(
    folder: Path,
    names: list[str],
    classes: list[str] | None,
    own: Mapping[str, list[str]],
    about: list[str],
    rows: Sequence[int],
    target: Path,
    new: Relabelled,
    link: bool = False,
) -> None:
    """All keep their paths, unless their subfolders are `classes` and the label is `new`."""
    places = {x: x for row in rows for x in (names[row], *own.get(names[row], ()))}
    labels = {names[row]: new.labels[row] for row in rows if row in new.labels}
    if labels and classes:
        places |= _moved(dict(zip(names, classes, strict=True)), own, labels)
    for place in (*places.values(), *about):
        (target / place).parent.mkdir(parents=True, exist_ok=True)
    for name, place in places.items():
        if link:
            (target / place).symlink_to((folder / name).resolve())
        else:
            shutil.copyfile(folder / name, target / place)
    finder = Names(names if about else [])
    for name in about:
        listing, key, owners = None, "", list[str | None]()
        with suppress(ValueError, ImportError):
            listing = read_listing(folder / name) if name.lower().endswith(_LISTINGS) else None
            key, owners = finder.of_rows(listing, name) if listing else (key, owners)
        is_declared = _METADATA.fullmatch(name) or key == "file_name"
        if listing is None or not (is_declared or owners.count(None) < len(owners) / 2):
            _copy_whole(folder / name, target / name)
            continue
        edits: dict[int, dict[str, str]] = {} if owners[0] or is_declared else {0: {}}  # a header
        for at, (owner, row) in enumerate(zip(owners, listing.rows, strict=True)):
            if owner in places:
                edits[at] = {}
            if owner in labels and places[owner] != owner:
                edits[at][key] = _renamed(label_text(row[key]), owner, places[owner], name)
            if owner in labels and new.column and _METADATA.fullmatch(name):
                edits[at][new.column] = labels[owner]
        listing.write(edits, target / name)


def _copy_whole(file: Path, target: Path) -> None:
    """YOLO's `path` would lead a trainer back to the input; without one, it looks here."""
    content = file.read_bytes()
    if file.suffix.lower() in (".yaml", ".yml") and re.search(rb"(?m)^train:", content):
        content = re.sub(rb"(?m)^path:", b"# path:", content)
    target.write_bytes(content)


def _renamed(cell: str, name: str, place: str, listing: str) -> str:
    """A cell that named a picture, in the same form for its new `place`."""
    beside, stem = posixpath.dirname(listing) or ".", lambda x: PurePosixPath(x).stem
    forms = str, partial(posixpath.relpath, start=beside), posixpath.basename, stem
    form: Any = next(form for form in forms if form(name) in cell)
    return form(place).join(cell.rsplit(form(name), 1))


def _moved(
    classes: dict[str, str], own: Mapping[str, list[str]], labels: dict[str, str]
) -> dict[str, str]:
    """Where relabelled samples go: to their class's folder, under a stem that is free there."""
    spelled = {tidy_label(label): label for label in set(classes.values())}
    taken, places = {posixpath.splitext(name)[0].casefold() for name in classes}, dict[str, str]()

    def moved(name: str, picture: str, number: str) -> str:
        (*folders, file), old, stem = name.split("/"), classes[picture], PurePosixPath(picture).stem
        if old in folders or not old:
            at = len(folders) - 1 - folders[::-1].index(old) if old else len(folders)
            folders[at : at + 1] = [spelled.get(labels[picture], labels[picture])]
        return "/".join([*folders, file.replace(stem, stem + number, 1)])

    for picture in labels:
        for number in chain([""], (f"-{number}" for number in count(2))):
            if (
                stem := posixpath.splitext(moved(picture, picture, number))[0].casefold()
            ) not in taken:
                break
        taken.add(stem)
        places |= {x: moved(x, picture, number) for x in (picture, *own.get(picture, ()))}
    return places


def save_frames(names: Any, render: Any, rows: Sequence[int], target: Path, _: Relabelled) -> None:
    """At full size, named by their index and their name."""
    from PIL import Image

    target.mkdir(exist_ok=True)
    for index, pixels in render(rows, None):
        time = names[index].replace(":", "-")
        Image.fromarray(pixels).save(target / f"frame-{index:06}_{time}.png")


class Listing(NamedTuple):
    """The entries of a file that describes many pictures: a table, a list of paths, or COCO."""

    rows: list[dict[str, Any]]
    write: Callable[[Edits, Path], None]
    boxes: Sequence[set[str]] = ()  # their classes, for each row of COCO


def read_listing(path: Path) -> Listing:
    """Raises `ValueError` if the file has no such form."""
    if path.suffix.lower() == ".parquet":
        return _of_parquet(path)
    text, encoding = verbatim(path, None)
    mark, text = "\ufeff" * text.startswith("\ufeff"), text.removeprefix("\ufeff")
    if path.suffix.lower() == ".json":
        return _of_coco(json.loads(text))
    lines, head, names, separator = list(io.StringIO(text, "")), "", list[str](), ""
    if path.suffix.lower() == ".jsonl":
        rows = [json.loads(line) for line in lines if line.strip()]
        lines = [line for line in lines if line.strip()]
    else:
        separator = text_rows.find_separator(text, lines[0] if lines else "")[0]
        is_spaced = separator not in text and re.search(r"\.\w{3,4} +\d", text)  # 7.jpg 3
        ends, cells = [0], []
        for end, row in text_rows.rows_of(text, separator := " " if is_spaced else separator):
            ends.append(end)
            cells.append(row)
        lines = ["".join(lines[start:end]) for start, end in pairwise(ends)]
        names = [str(at) for at in range(max(map(len, cells), default=0))]
        if cells and "file_name" in cells[0]:
            names, head = cells.pop(0), lines.pop(0)
        rows = [dict(zip(names, row, strict=False)) for row in cells]
    if not all(isinstance(row, dict) for row in rows):
        raise ValueError(f"{path} holds no records")

    def changed(line: str, cells: Mapping[str, str]) -> str:
        for key, cell in cells.items():
            if separator:
                line = text_rows.with_cell(line, separator, names.index(key), cell)
            else:
                line = common.with_value(line, key, cell)
        return line

    def save(edits: Edits, target: Path) -> None:
        write(target, [mark, head, *(changed(lines[at], x) for at, x in edits.items())], encoding)

    return Listing(rows, save)


def _of_coco(data: Any) -> Listing:
    images = data.get("images") if isinstance(data, dict) else None
    if not isinstance(images, list) or not all(isinstance(x, dict) for x in images):
        raise ValueError("no COCO file")

    def save(edits: Edits, target: Path) -> None:
        kept = [images[at] | dict(cells) for at, cells in edits.items()]
        gone = {image.get("id") for image in images} - {image.get("id") for image in kept}
        lists = {
            key: [x for x in items if not isinstance(x, dict) or x.get("image_id", ()) not in gone]
            for key, items in data.items()
            if isinstance(items, list)
        }
        target.write_text(json.dumps(data | lists | {"images": kept}), "ascii")

    boxes = defaultdict[Any, set[str]](set)
    for box in (x for x in data.get("annotations") or () if isinstance(x, dict)):
        boxes[box.get("image_id")] |= {label_text(box.get("category_id"))} - {""}
    rows = [{key: x.get(key) for key in ("file_name", "filename")} for x in images]
    return Listing(rows, save, [boxes[image.get("id")] for image in images])


def _of_parquet(path: Path) -> Listing:
    require("tables", f"reading {path.name}", "pyarrow")
    import pyarrow.parquet as pq

    from torch_rcs._input.formats.arrow.edit import take, with_labels

    def save(edits: Edits, target: Path) -> None:
        part = take(table, list(edits))
        for key in {key for cells in edits.values() for key in cells}:
            new = {at: cells[key] for at, cells in enumerate(edits.values()) if key in cells}
            part = with_labels(part, key, new)
        pq.write_table(part, target)

    return Listing((table := pq.read_table(path)).to_pylist(), save)


class Names:
    """Finds the picture that a cell means: by its path, or else by a name that only one has."""

    def __init__(self, names: list[str]) -> None:
        self._paths, self._short = set(names), dict[tuple[str, str], str | None]()
        for name in names:
            split, file = split_of(name.split("/")[:-1]), posixpath.basename(name)
            stem = posixpath.splitext(file)[0]
            for key in {
                (x, y) for x in (split, "") for y in (file, stem) if not _SHORT.fullmatch(y)
            }:
                self._short[key] = None if key in self._short else name

    def of_rows(self, listing: Listing, at: str) -> tuple[str, list[str | None]]:
        """The column that names most pictures, in the listing `at` this path; and those."""
        beside, split = posixpath.dirname(at), split_of(at.split("/")[::-1])

        def find(cell: Any) -> str | None:
            path = label_text(cell).replace("\\", "/")
            paths = (posixpath.normpath(posixpath.join(x, path)) for x in (beside, ""))
            file = posixpath.basename(path)
            short = self._short.get((split, file)) or self._short.get(("", file))
            return next(filter(self._paths.__contains__, paths), short)

        keys = dict.fromkeys(key for row in listing.rows for key in row)
        owners = {key: [find(row.get(key)) for row in listing.rows] for key in keys}
        key = max(owners, key=lambda key: len(set(owners[key]) - {None}), default="")
        return key, owners.get(key, [])
