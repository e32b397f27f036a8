"""The one decision on what each column is for. Declared types come first, then names, then cells.

The data is the first of these that the table has: an embedding or a column of pictures, prose, a
column of short lists, or else its numbers, flags and categories together.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from torch_rcs._input.columns.column import Column
from torch_rcs._input.columns.objects import label_texts
from torch_rcs._input.columns.spelled import look_inside
from torch_rcs._input.content.items import names_pictures, names_recordings
from torch_rcs._input.roles import samples
from torch_rcs._input.roles.samples import FILES, PROSE, Use
from torch_rcs._messages.words import listed

LABEL_NAMES = ("label", "labels", "class", "classes", "target", "targets")
FEW_FEATURES = 32  # beside a column that names picture files, fewer are taken for metadata
_LABEL_KEYS = ("label", "labels", "target", "targets", "y")  # of records, where y is no coordinate
_ID_NAME = re.compile(
    r"(?i:id|idx|index|uuid|row|row[ _]?(number|num|no)|no\.|nr\.?|#|name|file|filename|path"
    r"|.*[ _.-]id|unnamed: 0.*|__index_level_\d+__)|.*[a-z]I[dD]"
)
_INDICES = re.compile(r"(?i)(.*[ _.])?(ids?|idx|index|indices|tokens|tags|labels|attention_mask)")
_DATA_NAME = re.compile(r"(?i)(.*[ _.])?(emb(edding)?s?|vec(tor)?s?|features?|pixel.*)|x|data")
_BOXES = re.compile(r"objects\.(categor(y|ies)|labels?)")  # as on the Hugging Face hub
_OF_SOMETHING = re.compile(r"(?i:name|.+id)")
_SAYS_NOTHING = ("id", "row number", "empty", "pictures", "as asked")
_SHORTEST = 8  # numbers in an embedding; fewer are a box or a point
_ROWS_TO_TRUST = 20  # with fewer, whole numbers may rise or be a permutation by chance


class Requested(NamedTuple):
    """What the user has said, and what the caller can do."""

    label: Column | None = None
    naming: Column | None = None
    asked: Sequence[Column] = ()
    ignored: Sequence[Column] = ()
    embed: str = "auto"  # "none" for no prose, "named" for an encoder of content, or "callable"
    can_embed: Callable[[], bool] = lambda: True  # asked only if prose would displace features
    numbers_only: bool = False
    folder: Path | None = None  # the table's own, beside which its pictures may lie
    subject: str = "samples"  # what an error calls the table
    advice: str = "keep one, as several columns of embeddings or pictures cannot be joined"


class Roles(NamedTuple):
    """The decision, and its reasons."""

    used: list[tuple[Column, Use]]
    label: Column | None
    unused: dict[Column, str]
    rivals: list[Column]  # that would have been the data without the used ones

    @property
    def holds(self) -> Literal["numbers", "texts", "files"]:
        column, use = self.used[0]
        is_picture = use == FILES or column.kind == "pictures"
        return "texts" if use == PROSE else "files" if is_picture else "numbers"


def is_id(name: str) -> bool:
    """Whether a column of this name only names its rows."""
    return bool(_ID_NAME.fullmatch(name))


def label_key(keys: Iterable[str]) -> str | None:
    """The field of a record that holds its label, which may also be a measurement."""
    return min(set(keys).intersection(_LABEL_KEYS), key=_LABEL_KEYS.index, default=None)


def choose(columns: list[Column], requested: Requested) -> Roles:
    """Give each column of a table its role. None may be the data."""
    for column in columns:
        look_inside(column)
    spoken_for = {*requested.ignored, *requested.asked, requested.naming}
    free = [column for column in columns if column not in spoken_for]
    label = requested.label or _label_column(free)
    offered = list(requested.asked) or [column for column in free if column is not label]
    if requested.asked or all(x.kind != "numbers" or is_id(x.name) for x in offered):
        for column in offered:  # a writer that quotes every number has declared nothing
            if (values := column.unquote()) is not None:
                column.kind, column.values = "numbers", values
    unused = dict.fromkeys(requested.ignored, "as asked")
    reasons = {x: _why_no_feature(x, x is columns[0], requested) for x in free if x is not label}
    unused |= {column: reason for column, reason in reasons.items() if reason}
    features = [column for column in offered if column not in unused]
    used, rivals = _data(offered, features, unused, requested)
    chosen = {column for column, _ in used}
    beside = f"beside {listed([column.name for column, _ in used], 4)}"
    unused = {
        x: why for x, why in (dict.fromkeys(features, beside) | unused).items() if x not in chosen
    }
    return Roles(used, label, {x: unused[x] for x in columns if x in unused}, rivals)


def _data(
    offered: list[Column], features: list[Column], unused: dict[Column, str], requested: Requested
) -> tuple[list[tuple[Column, Use]], list[Column]]:
    is_named, asked = requested.embed == "named", bool(requested.asked)
    arrays = [column for column in features if column.kind == "arrays"]
    plain = [x for x in features if x.kind in ("numbers", "flags") or _is_category(x)]
    texts = [x for x in offered if x.kind in ("text", "words") and (is_named or x not in plain)]

    pictures: dict[Column, Use] = {x: None for x in offered if x.kind == "pictures"}
    if not pictures and (is_named or len(plain) < FEW_FEATURES):
        pictures = {x: FILES for x in texts if samples.pictures_named(requested.folder, x.texts())}
    pictures = {} if requested.numbers_only else pictures
    cells = {x: x.texts() for x in texts if unused.get(x) != "id" and x not in pictures}
    cells = {x: cells[x] for x in cells if not names_recordings(cells[x])}
    names = samples.prose_to_embed({x.name: cells[x] for x in cells}, 0 if is_named else len(plain))
    prose = [
        x for x in cells if requested.embed != "none" and (x.name in names or (asked and not plain))
    ]
    # Nested numbers beside a picture are its mask or its boxes, and an encoder wants no embedding.
    large = [x for x in arrays if asked or _is_data(x)]
    large = [x for x in large if not (pictures if len(x.shape) > 1 else is_named)]

    if asked and large:
        return [(x, _levels(x)) for x in features], []
    if large:
        return [(_only(large, "embedding", requested), None)], [*pictures, *prose]
    if pictures:
        main = [x for x in pictures if x.name.removesuffix(".bytes") == "image"]  # beside its masks
        column = _only(main or list(pictures), "picture", requested)
        return [(column, pictures[column])], [x for x in (*pictures, *prose) if x is not column]
    if prose and (is_named or not (plain or arrays) or requested.can_embed()):
        return [(column, PROSE) for column in prose], [
            x for x in arrays if math.prod(x.shape) >= _SHORTEST
        ]
    if arrays:
        return [(_only(arrays, "embedding", requested), None)], []
    return [(column, _levels(column)) for column in features], []


def _is_data(arrays: Column) -> bool:
    """Whether they outrank pictures and prose. Lists of integers there are mostly tokens."""
    is_long = math.prod(arrays.shape) >= _SHORTEST and (
        not arrays.is_whole or len(arrays.shape) > 1
    )
    return is_long or bool(_DATA_NAME.fullmatch(arrays.name))


def _only(columns: list[Column], kind: str, requested: Requested) -> Column:
    """The one with the most axes."""
    columns = [x for x in columns if len(x.shape) == max(len(x.shape) for x in columns)]
    if len(columns) > 1:
        names = listed([column.name for column in columns])
        raise ValueError(
            f"{requested.subject} has several {kind} columns ({names}): {requested.advice}"
        )
    return columns[0]


def _is_category(column: Column) -> bool:
    return column.kind == "text" and samples.role_of_texts(column.texts()) == "category"


def _levels(column: Column) -> Use:
    return samples.levels_in(column.texts()) if _is_category(column) else None


def labels_in(column: Column) -> list[str]:
    """Its cells as labels, of which a list has several; none if they cannot be labels."""
    if column.kind not in ("words", "arrays"):
        return column.texts()
    with suppress(ValueError, TypeError):
        return label_texts(list(column.cells()) if column.values is None else column.values)
    return []


def _label_column(columns: list[Column]) -> Column | None:
    """The first that is named like labels and holds classes; or else the one declared to."""
    declared = [column for column in columns if column.declared == "class"]
    for column in columns:
        if column.name.lower() in LABEL_NAMES or _BOXES.fullmatch(column.name):
            texts = labels_in(column)
            if column in declared or 0 < len(set(texts) - {""}) <= len(texts) / 2:
                return column
    return declared[0] if len(declared) == 1 else None


def _why_no_feature(column: Column, is_first: bool, requested: Requested) -> str | None:
    if column.kind == "arrays":  # a model of the user's own may want tokens
        are_indices = column.is_whole and _INDICES.fullmatch(column.name)
        return "indices" if are_indices and requested.embed != "callable" else None
    if column.kind in ("pictures", "unread"):
        return "pictures" if column.kind == "pictures" else "unreadable"
    numbers = column.values if column.kind == "numbers" else None
    is_whole = numbers is not None and not any(
        (np.floor(x) < x).any() for x in (numbers[:9], numbers)
    )
    if column.declared == "name" or (is_id(column.name) and (numbers is None or is_whole)):
        return "id"
    if column.values is None and not any(column.texts()):
        return "empty"
    if numbers is None:
        if column.kind == "flags" or _is_category(column):
            return "category" if requested.numbers_only else None
        return "sound or video" if names_recordings(column.texts()) else "not numbers"
    if not is_whole:
        return None
    if not len(rows := np.flatnonzero(~np.isnan(numbers))):
        return "empty"
    if column.name.lower() in LABEL_NAMES:
        return "too many values to be classes"
    return "row number" if _counts_rows(numbers, rows, is_first) else None


def _counts_rows(numbers: np.ndarray, rows: np.ndarray, is_first: bool) -> bool:
    head = numbers[rows[:_ROWS_TO_TRUST]]
    if len(rows) <= max(2, len(numbers) / 2) or len(set(head.tolist())) < len(head):
        return False
    numbers = numbers[rows].astype(float)
    steps, many = np.diff(numbers), len(numbers) >= _ROWS_TO_TRUST
    shuffled = numbers.min() in (0, 1) and (np.diff(np.sort(numbers)) == 1).all()
    running = ((steps == 1) | (steps == np.diff(rows))).all()
    return bool(running or (many and (shuffled or (is_first and (steps > 0).all()))))


def naming_column(roles: Roles) -> Column | None:
    """The first id that tells the rows apart; failing that such a text, a row number, or a path."""
    for wanted in ("id", "not numbers", "sound or video", "row number"):
        for column in (column for column, reason in roles.unused.items() if reason == wanted):
            texts = column.texts()
            if len(set(texts)) > 0.9 * len(texts):
                return column
    return next((column for column, use in roles.used if use == FILES), None)


def unused_content(roles: Roles) -> list[Column]:
    """The columns that say something about a row, although they are not its features."""
    columns = [*roles.unused, *(column for column, _ in roles.used)]
    paths = {x.name.removesuffix("bytes") + "path" for x in columns if x.kind == "pictures"}
    is_seen = roles.holds == "files" or any(x.kind == "arrays" for x, _ in roles.used)
    return [
        column
        for column, why in roles.unused.items()
        if (why not in _SAYS_NOTHING and column.name not in paths)
        or (why == "id" and (_is_foreign_key(column) or (not is_seen and _names_media(column))))
    ]


def _is_foreign_key(column: Column) -> bool:
    """An id that recurs, such as a customer's on each order, names something other than the row."""
    if not _OF_SOMETHING.fullmatch(column.name):
        return False
    cells = column.values.tolist() if column.kind == "numbers" else column.texts()
    return 2 * len(set(cells)) <= len(cells)


def _names_media(column: Column) -> bool:
    """Such a name is no mere id: it stands for a picture or a recording that was not looked at."""
    return column.kind == "text" and (names_pictures(x := column.texts()) or names_recordings(x))
