"""The columns in which two rows must agree to be copies: all but the ids, used or not."""

import re
from collections.abc import Iterable
from itertools import chain

import numpy as np

from torch_rcs._input.columns.column import Column
from torch_rcs._input.columns.digests import Digests, combined, of_column, of_text
from torch_rcs._input.content.items import names_recordings
from torch_rcs._input.roles.choice import Roles
from torch_rcs._input.roles.samples import Use, names_pictures

# Digests of the used columns as they came, of the numbers that they became, and of a continuous
# target. No column has such a name.
USED, NUMBERS, TARGET = "\tused", "\tnumbers", "\ttarget"
_OF_SOMETHING = re.compile(r"(?i:name|.+id)")
_SAYS_NOTHING = ("id", "row number", "empty", "pictures", "as asked")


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


def digests_of(used: list[tuple[Column, Use]], unused: Iterable[Column]) -> Digests:
    """Those of each `unused` column, and one of all the `used` numbers, categories and chats."""
    digests: Digests = {}
    for column in unused:
        if len(cells := of_column(column)):
            namesake = [digests[column.name]] if column.name in digests else []
            digests[column.name] = combined(namesake, cells)
    plain = [x for x, use in used if isinstance(use, tuple) or x.kind in ("numbers", "flags")]
    parts = chain(map(of_column, plain), (_of_chats(x) for x, _ in used if x.kind == "words"))
    if (first := next(parts, None)) is not None:
        digests[USED] = combined(parts, first)
    return digests


def _of_chats(column: Column) -> np.ndarray:
    """Of all messages but the longest, in which alone a copy may have a word changed."""
    rests = (sorted(messages, key=len)[:-1] for messages in column.cells())
    return np.fromiter((of_text(ascii(rest)) for rest in rests), np.uint64)
