"""The files in a folder, their order, and the labels that subfolders give them."""

import re
from collections import Counter
from pathlib import Path

from torch_rcs._input.content.items import IMAGE_SUFFIXES

_LITTER = ("__MACOSX", "@eaDir", "Thumbs.db", "desktop.ini")
_SPLIT = re.compile(
    r"(?i)(\w+[ _-])?(train(ing)?|val(id(ation)?)?|dev|test(ing)?|eval|holdout)([ _-]?(set|\d+))?"
)
_NUMBERED = re.compile(r"[-_][0-9]+(-of-[0-9]+.*)?$")  # as in train-00000-of-00004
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


def from_folders(names: list[str]) -> list[str]:
    """Each image's folder at the first level where they differ, splits and strays aside."""
    paths = [
        [part for part in name.split("/")[:-1] if not _SPLIT.fullmatch(part)] for name in names
    ]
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
    """Whether the folders and the file on a path name a "train" or a "test" split, or neither."""
    for part in parts:
        stem = _NUMBERED.sub("", part.partition(".")[0].removeprefix("split="))
        if found := _SPLIT.fullmatch(stem):
            return "train" if found[2].lower().startswith("train") else "test"
    return ""


def counting_order(name: str) -> list[str | int]:
    """A key that sorts runs of digits by their value."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", name))]
