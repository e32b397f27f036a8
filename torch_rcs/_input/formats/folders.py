"""The files in a folder: their order, the picture that each belongs to, and their labels.

A file belongs to a picture if their paths are equal but for the suffix and for the words that name
a role: `images/train/7.jpg`, `labels/train/7.txt` and `masks/train/7_mask.png` are one sample.
"""

import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from torch_rcs._input.content.items import IMAGE_SUFFIXES

_LITTER = ("__MACOSX", "@eaDir", "Thumbs.db", "desktop.ini")
_SPLIT = re.compile(
    r"(?i)(\w+[ _-])?(train(ing)?|val(id(ation)?)?|dev|test(ing)?|eval|holdout)([ _-]?(set|\d+))?"
)
_NUMBERED = re.compile(r"[-_][0-9]+(-of-[0-9]+.*)?$")  # as in train-00000-of-00004
_PICTURES = re.compile(r"(?i)images?|imgs?|jpegimages|leftimg8bit")
_ROLE = re.compile(
    r"(?i)(^|[ _.-])(labels?|masks?|ann(otations?)?|captions?|seg(mentations?)?(class|object)?"
    r"|gt(fine)?|ground[ _-]?truths?|depth|trimaps?)$"
)
_STORAGE = re.compile(r"(?i)(part|shard|chunk|batch)[ _-]?\d+")
_PHOTOS = (".jpg", ".jpeg")
# What Windows takes as the name of a folder, and we read back as a class; in any case.
FOLDER_NAME = (
    r'(?!\.|torch-rcs-|(con|prn|aux|nul|com\d|lpt\d)(\.|$))[^<>:"/\\|?*\x00-\x1f]{0,99}'
    r'[^<>:"/\\|?*\x00-\x1f.]',
    "cannot be the name of a folder on every system",
)
_STRAYS = 0.02  # the share of images that may lie outside the folder that holds the classes


def walk(folder: Path) -> tuple[list[str], list[str]]:
    """Relative paths of the images and of the other visible files. Links are followed."""
    images: list[str] = []
    others: list[str] = []

    def visit(place: Path, above: set[Path]) -> None:
        for entry in place.iterdir():
            if entry.name.startswith((".", "torch-rcs-")) or entry.name in _LITTER:
                continue
            if not entry.is_dir():
                kind = images if entry.suffix.lower() in IMAGE_SUFFIXES else others
                kind.append(entry.relative_to(folder).as_posix())
            elif entry.resolve() not in above:
                visit(entry, above | {entry.resolve()})

    visit(folder, {folder.resolve()})
    return sorted(images), sorted(others)


def without_masks(images: list[str], others: list[str]) -> tuple[list[str], list[str]]:
    """The same, with the pictures that annotate other pictures among the `others`."""
    keys, ranks = _keys(images, images), {}
    for name, (key, is_marked) in keys.items():
        ranks[name] = key, is_marked, not name.lower().endswith(_PHOTOS)
    best = {key: rank for key, *rank in sorted(ranks.values(), reverse=True)}
    joined = {name for name, (key, *rank) in ranks.items() if rank != best[key]}
    # A few such pairs are chance, as where each class counts from 1.png.
    marked = {name for name, (_, is_marked) in keys.items() if is_marked}
    masks = marked if 2 * len(joined & marked) > len(marked) else set()
    masks |= joined - marked if 2 * len(joined - marked) > len(best) else set()
    return [name for name in images if name not in masks], sorted([*others, *masks])


def companions(images: list[str], others: list[str]) -> dict[str, list[str]]:
    """For each picture, those of the `others` that belong to it."""
    keys, found = _keys([*images, *others] if others else [], images), defaultdict(list)
    by_key, by_stem = defaultdict(list), defaultdict(list)
    for name in images if others else ():
        by_key[keys[name][0]].append(name)
        by_stem[keys[name][0][-1]].append(name)
    for name in others:
        key = keys[name][0]
        # A number alone, as in 0.parquet, is no sign that a file elsewhere belongs to 0.png.
        is_parallel = len(by_stem[key[-1]]) == 1 and name.count("/")
        for owner in by_key[key] or by_stem[key[-1]] * bool(is_parallel):
            found[owner].append(name)
    return found


def _keys(names: list[str], images: list[str]) -> dict[str, tuple[tuple[str, ...], bool]]:
    """Each path without its suffix and roles, and whether it has the role of an annotation."""
    folders = {tuple(name.split("/")[:-1]) for name in images}
    parents = {x[:at] for x in folders for at in range(len(x)) if _PICTURES.fullmatch(x[at])}

    @cache
    def bare(parts: tuple[str, ...]) -> tuple[list[str], bool]:
        kept = [
            "" if parts[:at] in parents and not split_of([part]) else _ROLE.sub("", part)
            for at, part in enumerate(parts)
        ]
        changed = (part for part, rest in zip(parts, kept, strict=True) if part != rest)
        return list(filter(None, kept)), not all(map(_PICTURES.fullmatch, changed))

    keys = {}
    for name in names:
        *parts, file = name.split("/")
        stem, suffix = posixpath.splitext(whole := posixpath.splitext(file)[0])
        stem = stem if suffix.lower() in IMAGE_SUFFIXES else whole  # as in 7.jpg.json
        (kept, is_marked), plain = bare(tuple(parts)), _ROLE.sub("", stem) or stem
        keys[name] = (*kept, plain), is_marked or plain != stem
    return keys


def from_folders(names: list[str], others: Sequence[str] = ()) -> list[str]:
    """Each image's folder at the first level where they differ; splits, shards and strays aside."""
    shards = {Path(x).stem for x in others if x.endswith((".parquet", ".tar"))}
    folders = {part for name in names for part in name.split("/")[:-1]}
    classes = {x for x in folders - shards if not (_SPLIT.fullmatch(x) or _STORAGE.fullmatch(x))}
    paths = [[part for part in name.split("/")[:-1] if part in classes] for name in names]
    while True:
        firsts = Counter(path[0] for path in paths if path)
        if not firsts:
            return [""] * len(names)
        ((main, count),) = firsts.most_common(1)
        below = {path[1] for path in paths if path[1:] and path[0] == main}
        is_shell = len(firsts) == 1 or firsts.total() - count <= _STRAYS * len(names)
        if not is_shell or not below or (len(firsts) > 1 and len(below) < 2):
            return ["".join(path[:1]) for path in paths]
        paths = [path[1:] if path[:1] == [main] else [] for path in paths]


def split_of(parts: list[str]) -> str:
    """The split that the folders and the file on a path name, as "tra", "val" and so on, or ""."""
    for part in parts:
        stem = _NUMBERED.sub("", part.partition(".")[0].removeprefix("split="))
        if found := _SPLIT.fullmatch(stem):
            return found[2].lower()[:3]
    return ""


def stamps_of(files: Sequence[Path]) -> dict[Path, tuple[int, ...]]:
    """Which file each is, whatever its spelling; then its size and time. Empty if it is gone."""
    stamps: dict[Path, tuple[int, ...]] = dict.fromkeys(files, ())
    for file in files:
        with suppress(OSError):
            status = file.stat()
            stamps[file] = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
    return stamps


def counting_order(name: str) -> list[str | int]:
    """A key that sorts runs of digits by their value."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", name))]
