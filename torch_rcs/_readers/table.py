"""Which columns of a table are the data, which holds the labels and which names the rows."""

import unicodedata
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from torch_rcs._readers.columns import (
    Column,
    find_column,
    label_column,
    labels_of,
    naming_column,
    texts_of,
    why_no_feature,
)
from torch_rcs._readers.content import can_embed
from torch_rcs._readers.features import Roles, expanded, levels_of, look_inside, stacked
from torch_rcs._readers.pictured import names_pictures, pictures_named
from torch_rcs._readers.scaling import standardise
from torch_rcs._readers.source import Options, Source, counted, listed
from torch_rcs._roles import FEW_FEATURES, joined, prose_to_embed, role_of_texts

_WORDS = ("not numbers", "category")


def assemble(
    path: Path,
    columns: list[Column],
    options: Options,
    notes: list[str],
    place_of: Callable[[int], str],
    is_sample: bool = False,
) -> Source:
    """Give each column its role, and say so in the notes. `place_of` names a row in an error.

    The gaps in a sample of the rows are not counted.
    """
    for place, column in enumerate(columns):
        column.name = unicodedata.normalize("NFC", column.name) or f"column {place + 1}"
        if column.numbers is None:
            look_inside(path, column, place_of)

    def find(flag: str, name: str) -> Column:
        return find_column(path, columns, flag, name)

    ignored = [find("--ignore", name) for name in options.ignore or ()]
    asked = [find("--columns", name) for name in options.columns or ()]
    free = [column for column in columns if column not in {*ignored, *asked}]
    label = find("--labels", options.labels) if options.labels else label_column(free)
    unused = dict.fromkeys(ignored, "as asked")
    for column in free:
        if column is not label and (reason := why_no_feature(column, column is columns[0])):
            unused[column] = reason
    if options.categories:
        unused = {each: reason for each, reason in unused.items() if reason != "category"}
    naming = find("--id", options.id) if options.id else None
    offered = asked or [column for column in free if column not in (label, naming)]
    features = asked or [column for column in offered if column not in unused]

    used, holds, samples = _data(path, offered, features, bool(asked), options)
    unused = {each: reason for each, reason in unused.items() if each not in used}
    if not used:
        reasons = listed([f"{column.name} ({reason})" for column, reason in unused.items()])
        way_out = "--embed auto" if options.categories and options.embed == "none" else "--columns"
        raise ValueError(f"{path} has no column of numbers to use: {reasons}; see {way_out}")
    beside = "the embedding" if holds == "numbers" else listed([x.name for x in used], 4)
    unused |= {each: f"beside {beside}" for each in features if each not in used}
    source = Source(samples, "row", notes=notes, holds=holds)
    notes.append(f"Columns used ({len(used):,}): {listed([each.name for each in used], 16)}.")
    if label is not None and options.no_labels:
        unused[label] = "labels"
    elif label is not None:
        source.labels = labels_of(label)
        notes.append(f"Labels: the column {label.name} (--no-labels ignores it).")
    are_names = holds == "files" and not used[0].pictures
    if naming := naming or naming_column(unused) or (used[0] if are_names else None):
        source.names = texts_of("--id", naming)
        notes.append(f"Ids: the column {naming.name}.")
    source.roles = Roles(
        [columns.index(each) for each in used],
        [levels_of(each) if options.categories and holds == "numbers" else None for each in used],
        columns.index(label) if label and source.labels else None,
        columns.index(naming) if naming else None,
    )
    wordy = (each.texts() for each, reason in unused.items() if reason == "not numbers")
    prose = (texts for texts in wordy if texts and role_of_texts(texts) == "prose")
    source.texts = samples if holds == "texts" else next(prose, None)
    if left := [f"{each.name} ({reason})" for each, reason in unused.items() if each is not naming]:
        notes.append(f"Columns not used: {listed(left, 16)}.")
    if holds == "texts" and not is_sample and (blank := samples.count("")):
        notes.append(f"Without text: {counted(blank, 'row')}, compared as empty texts.")
    if holds == "numbers":
        _fill(path, source, used, options, place_of)
        if not is_sample and (missing := int(np.isnan(source.samples).sum())):
            notes.append(f"Missing: {counted(missing, 'cell')}.")
        if not asked and source.samples[0].size < FEW_FEATURES:
            _warn_of_unread([each for each in offered if each in unused], options)
    return source


def _data(
    path: Path, offered: list[Column], features: list[Column], asked: bool, options: Options
) -> tuple[list[Column], str, Any]:
    """The columns that are the data, what they hold, and that, unless it is numbers.

    An embedding comes before pictures, and those before prose, unless an encoder is named.
    """
    is_named = options.embed not in ("auto", "fast", "none")
    embeddings = [each for each in features if each.numbers is not None and each.numbers.ndim == 2]
    if embeddings and not is_named:
        return features if asked else _only(path, embeddings, "embedding"), "numbers", None
    plain = [x for x in features if x.numbers is not None or role_of_texts(x.texts()) == "category"]
    others = [each for each in offered if each not in plain or (is_named and each.numbers is None)]
    if options.categories:
        files = {each: each.pictures for each in others if each.pictures}
        if not files and (is_named or len(plain) < FEW_FEATURES):
            files = {x: found for x in others if (found := pictures_named(path, x.texts()))}
        if files:
            (column,) = _only(path, list(files), "picture")
            return [column], "files", files[column]
    if options.embed != "none":
        texts = {x: x.texts() for x in others if asked or why_no_feature(x, False) in _WORDS}
        names = prose_to_embed({x.name: texts[x] for x in texts}, 0 if is_named else len(plain))
        prose = [each for each in texts if each.name in names or (asked and not plain)]
        if prose and (is_named or not plain or can_embed(True, "comparing prose")):
            return prose, "texts", joined(texts[each] for each in prose)
    return features, "numbers", None


def _only(path: Path, columns: list[Column], kind: str) -> list[Column]:
    if len(columns) > 1:
        names = listed([column.name for column in columns])
        raise ValueError(f"{path} has several {kind} columns ({names}): choose with --columns")
    return columns


def _warn_of_unread(unused: list[Column], options: Options) -> None:
    for column in unused if options.categories else ():
        if column.unread:
            cause = "holds bytes or objects that are neither pictures nor numbers"
        elif names_pictures(column.texts()):
            cause = "names pictures that are not beside the table, and nothing is downloaded"
        else:
            continue
        message = f"the column {column.name} {cause}, so the picks rest on the other columns"
        warnings.warn(f"{message} (--ignore {column.name} accepts that)", stacklevel=1)


def _fill(
    path: Path, source: Source, used: list[Column], options: Options, place_of: Callable[[int], str]
) -> None:
    """Set the samples from columns of numbers."""
    parts = [
        part for pair in zip(used, source.roles.levels, strict=True) for part in expanded(*pair)
    ]
    source.samples = stacked(path, parts, place_of)
    if not any(each.numbers is not None and each.numbers.ndim == 2 for each in used):
        source.columns = [column.name for column in parts]
    elif not options.standardise:
        source.notes.append("Values left as they are: an embedding.")
        if len(used) == 1 and len(used[0].shape) > 1:
            source.samples = source.samples.reshape(-1, *used[0].shape)
        return
    standardise(source, options.standardise)
