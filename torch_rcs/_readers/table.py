"""Which columns of a table are features, which holds the labels and which names the rows."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torch_rcs._readers.scaling import standardise
from torch_rcs._readers.source import LABEL_NAMES, Options, Source, counted, listed
from torch_rcs._readers.vectors import vectors_in
from torch_rcs._roles import ID_NAME, levels_in, one_hot, role_of_texts

_PROSE = 25  # characters a cell; longer than a date or a category
_ROWS_TO_TRUST = 20  # with fewer, whole numbers may rise or be a permutation by chance


@dataclass(eq=False)
class Column:
    name: str
    texts: Callable[[], list[str]]  # gives no texts at all for lists and bytes
    numbers: np.ndarray | None = None  # (n,), or (n, d) for an embedding; None for text
    problem: str | None = None  # raised if the column is to be a feature


def assemble(
    path: Path,
    columns: list[Column],
    options: Options,
    notes: list[str],
    place_of: Callable[[int], str],
) -> Source:
    """Give each column its role, and say so in the notes. `place_of` names a row in an error."""
    for place, column in enumerate(columns):
        column.name = unicodedata.normalize("NFC", column.name) or f"column {place + 1}"
        if column.numbers is None and (found := vectors_in(column.texts(), place_of)):
            column.numbers, column.texts = found[0], list
            column.problem = found[1] and f"{path}, column {column.name}, {found[1]}"

    def find(flag: str, name: str) -> Column:
        return _find(path, columns, flag, name)

    ignored = [find("--ignore", name) for name in options.ignore or ()]
    asked = [find("--columns", name) for name in options.columns or ()]
    free = [column for column in columns if column not in {*ignored, *asked}]
    label = find("--labels", options.labels) if options.labels else _label_column(free)
    unused = dict.fromkeys(ignored, "as asked")
    for column in free:
        if column is not label and (reason := _why_no_feature(column, column is columns[0])):
            unused[column] = reason
    if options.categories:
        unused = {each: reason for each, reason in unused.items() if reason != "category"}
    naming = find("--id", options.id) if options.id else _naming_column(unused)
    features = asked or [column for column in free if column not in {label, naming, *unused}]
    embeddings = [each for each in features if each.numbers is not None and each.numbers.ndim == 2]
    if len(embeddings) > 1 and not asked:
        names = listed([column.name for column in embeddings])
        raise ValueError(f"{path} has several embedding columns ({names}): choose with --columns")
    if embeddings and not asked:
        unused |= {each: "beside the embedding" for each in features if each not in embeddings}
        features = embeddings
    if not features:
        reasons = listed([f"{column.name} ({reason})" for column, reason in unused.items()])
        raise ValueError(f"{path} has no column of numbers to use: {reasons}; see --columns")

    parts = [part for column in features for part in _expanded(column, options.categories)]
    source = Source(_stack(path, parts, place_of), "row", notes=notes)
    notes.append(
        f"Columns used ({len(features):,}): {listed([each.name for each in features], 16)}."
    )
    if label is not None and options.no_labels:
        unused[label] = "labels"
    elif label is not None:
        source.labels = _labels(label)
        notes.append(f"Labels: the column {label.name} (--no-labels ignores it).")
    if naming is not None:
        source.names = _texts("--id", naming)
        notes.append(f"Ids: the column {naming.name}.")
    prose = (each.texts() for each, reason in unused.items() if reason == "not numbers")
    source.texts = next(
        (texts for texts in prose if sum(map(len, texts)) > _PROSE * len(texts)), None
    )
    if left := [f"{each.name} ({reason})" for each, reason in unused.items() if each is not naming]:
        notes.append(f"Columns not used: {listed(left, 16)}.")
    if missing := int(np.isnan(source.samples).sum()):
        notes.append(f"Missing: {counted(missing, 'cell')}.")
    if not embeddings:
        source.columns = [column.name for column in parts]
    if embeddings and not options.standardise:
        notes.append("Values left as they are: an embedding.")
    else:
        standardise(source, options.standardise)
    return source


def _find(path: Path, columns: list[Column], flag: str, name: str) -> Column:
    """The column of that name, in any case if need be, or at that position from 1."""
    wanted = unicodedata.normalize("NFC", name.strip())
    found = [column for column in columns if column.name == wanted]
    found = found or [column for column in columns if column.name.casefold() == wanted.casefold()]
    if len(found) > 1:
        raise ValueError(f"{flag} {name}: {path} has several such columns; give a position from 1")
    if found:
        return found[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(columns):
        return columns[int(wanted) - 1]
    names = listed([column.name for column in columns], 16)
    raise ValueError(f"{flag} {name}: {path} has no such column, only {names}")


def _label_column(columns: list[Column]) -> Column | None:
    """The first column that is named like labels and holds classes, not measurements."""
    for column in columns:
        if column.name.lower() in LABEL_NAMES:
            texts = column.texts()
            if 0 < len(set(texts) - {""}) <= len(texts) / 2:
                return column
    return None


def _labels(column: Column) -> list[str]:
    return [re.sub(r"^(-?[0-9]+)[.,]0+$", r"\1", text) for text in _texts("--labels", column)]


def _texts(flag: str, column: Column) -> list[str]:
    if not (texts := column.texts()):
        raise ValueError(f"{flag} {column.name}: the column holds lists or bytes, not names")
    return texts


def _why_no_feature(column: Column, is_first: bool) -> str | None:
    numbers = column.numbers
    if numbers is not None and numbers.ndim == 2:
        return None
    is_whole = numbers is not None and not np.any(np.floor(numbers) < numbers)
    if ID_NAME.fullmatch(column.name) and (numbers is None or is_whole):
        return "id"
    if numbers is None or np.isnan(numbers).all():
        if numbers is not None or set(texts := column.texts()) == {""}:
            return "empty"
        return "category" if role_of_texts(texts) == "category" else "not numbers"
    if is_whole and column.name.lower() in LABEL_NAMES:
        return "too many values to be classes"
    rows = np.flatnonzero(np.isfinite(numbers))
    if is_whole and len(rows) > max(2, len(numbers) / 2):
        numbers = numbers[rows]
        steps, many = np.diff(numbers), len(numbers) >= _ROWS_TO_TRUST
        shuffled = numbers.min() in (0, 1) and (np.diff(np.sort(numbers)) == 1).all()
        running = ((steps == 1) | (steps == np.diff(rows))).all()
        if running or (many and (shuffled or (is_first and (steps > 0).all()))):
            return "row number"
    return None


def _naming_column(unused: dict[Column, str]) -> Column | None:
    """The first id that tells the rows apart; failing that such a text, then a row number."""
    for wanted in ("id", "not numbers", "row number"):
        for column in (column for column, reason in unused.items() if reason == wanted):
            texts = column.texts()
            if len(set(texts)) > 0.9 * len(texts):
                return column
    return None


def _expanded(column: Column, categories: bool) -> list[Column]:
    """A category as one column of 0 and 1 for each level; any other column as it is."""
    if column.numbers is not None or not categories:
        return [column]
    if role_of_texts(texts := column.texts()) != "category":
        return [column]
    levels = levels_in(texts)
    flags = one_hot(texts, levels).T.astype(np.float64)
    return [Column(f"{column.name}={x}", list, flag) for x, flag in zip(levels, flags, strict=True)]


def _stack(path: Path, features: list[Column], place_of: Callable[[int], str]) -> np.ndarray:
    blocks = []
    for column in features:
        if column.problem is not None:
            raise ValueError(column.problem)
        if column.numbers is None:
            raise ValueError(f"--columns {column.name}: the column does not hold numbers")
        blocks.append(column.numbers.reshape(len(column.numbers), -1))
        infinite = np.flatnonzero(np.isinf(blocks[-1]).any(1))
        if infinite.size:
            raise ValueError(
                f"{path}, {place_of(infinite[0])}, column {column.name.removeprefix('column ')}: "
                "an infinite value; "
                "correct or empty it, or --ignore the column"
            )
    return np.concatenate(blocks, 1)
