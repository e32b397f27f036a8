"""The files in a folder."""

from pathlib import Path

from torch_rcs._content.items import IMAGE_SUFFIXES

_LITTER = ("__MACOSX", "@eaDir", "Thumbs.db", "desktop.ini")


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
