"""A file's columns as samples: turns options into a choice of columns, and reports it."""

import re
import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from torch_rcs._input.columns.column import CellError, Column
from torch_rcs._input.containers.batches import SampleBatch
from torch_rcs._input.containers.signals import SIGNALS
from torch_rcs._input.containers.source import joined
from torch_rcs._input.containers.streams import Spool
from torch_rcs._input.content.items import NO_RECORDINGS, names_pictures, names_recordings
from torch_rcs._input.formats.folders import split_of
from torch_rcs._input.formats.input import Input, Job, Origin, Schema, Table
from torch_rcs._input.reading.content import can_embed
from torch_rcs._input.reading.scaling import standardise
from torch_rcs._input.roles import choice
from torch_rcs._input.roles import samples as uses
from torch_rcs._input.roles.choice import Requested, Roles, choose
from torch_rcs._input.roles.samples import Use
from torch_rcs._messages.words import counted, listed, option, progress_bar
from torch_rcs._storage.scratch import CellFile

_SPLIT_NAMES = ("split", "subset", "set", "partition", "usage")


def assemble(job: Job, table: Table) -> Input:
    """Give each column its role, say so in the notes, and read the samples."""
    path, options, notes = job.path, job.options, list(table.notes)
    for place, column in enumerate(table.columns):
        column.name = unicodedata.normalize("NFC", column.name) or f"column {place + 1}"
    requested = _requested(job, table.columns)
    signals = {x: _find(job, table.columns, x, name) for x, name in options.named_signals.items()}
    free = (x for x in table.columns if x is not requested.label and x not in requested.asked)
    split = next((x for x in free if options.to_select and _names_splits(x)), None)
    roles = choose([x for x in table.columns if x not in (split, *signals.values())], requested)
    if options.like is not None and requested.asked:  # a small test set would be judged otherwise
        roles = roles._replace(used=[*zip(requested.asked, options.like.schema.uses, strict=True)])
    naming = requested.naming or choice.naming_column(roles)
    unused = roles.unused | ({roles.label: "labels"} if roles.label and options.no_labels else {})
    left = [f"{x.name} ({why})" for x, why in unused.items() if x is not naming or not roles.used]
    if not roles.used:
        if heard := [x for x in table.columns if x.kind == "text" and names_recordings(x.texts())]:
            raise ValueError(f"{path} names recordings in {heard[0].name}: {NO_RECORDINGS}")
        could_embed = options.to_select and options.embed == "none"
        way_out = option("embed", "auto") if could_embed else option("columns")
        raise ValueError(f"{path} has no column of numbers to use: {listed(left)}; see {way_out}")
    with _locating(path, table.place_of if table.pieces is None else "sampled row {}".format):
        samples, label = _samples(roles.used, path), None if options.no_labels else roles.label
        beside = {"labels": label, "id": naming, "split": split, **signals}
        cells = {role: _read(role, x) for role, x in beside.items() if x is not None}
    used = [column.name for column, _ in roles.used]
    others = _compared(job, table, roles, requested)
    notes.append(f"Columns used ({len(used):,}): {listed(used, 16)}.")
    if rivals := [column.name for column in roles.rivals]:
        way_out = option("columns", rivals[0])
        notes.append(f"{listed(rivals)} could be the data too: {way_out} takes that.")
    if label:
        notes.append(f"Labels: the column {label.name} ({option('no_labels', True)} ignores it).")
    if naming:
        notes.append(f"Ids: the column {naming.name}.")
    notes += [f"{name.title()}: the column {column.name}." for name, column in signals.items()]
    if left:
        notes.append(f"Columns not used: {listed(left, 16)}.")
    digests = uses.digests_of(roles.used, others) if options.to_select and not table.pieces else {}
    origin = Origin(table.writer, shards=job.shards(job.files, table.counts))
    if label:
        where = label.name, table.columns.index(label)
        origin = origin._replace(label_column=where, label_rule=table.rule_of(label))
    source = Input(samples, "row", notes=notes, holds=roles.holds, origin=origin)
    shown = [x for x in table.columns if x not in (roles.label, naming) and not table.pieces]
    schema = Schema(used, digests, uses=[use for _, use in roles.used], cells=shown)
    source = _with_cells(source, cells, schema._replace(classes=label.classes if label else ()))
    source = _scaled(source, roles, job) if source.holds == "numbers" else source
    if table.pieces is not None:
        source = source.updated(f"The columns were judged on {counted(len(samples), 'row')}.")
        source = _read_pieces(job, table, roles, beside, others, source)
    elif source.holds == "numbers" and (missing := int(np.isnan(source.samples).sum())):
        source = source.updated(f"Missing: {counted(missing, 'cell')}.")
    elif source.holds == "texts" and (blank := samples.count("")):
        source = source.updated(f"Without text: {counted(blank, 'row')}, compared as empty texts.")
    wordy = (x.texts() for x, why in unused.items() if why == "not numbers" and not table.pieces)
    prose = (texts for texts in wordy if uses.role_of_texts(texts) == "prose")
    return source.updated(texts=source.samples if source.holds == "texts" else next(prose, None))


def _names_splits(column: Column) -> bool:
    return column.name.lower() in _SPLIT_NAMES and column.kind == "text" and all(_splits_in(column))


def _splits_in(column: Column) -> list[str]:
    known = {text: split_of([text]) for text in set(column.texts())}
    return [known[text] for text in column.texts()]


def _find(job: Job, columns: list[Column], flag: str, name: str) -> Column:
    """The column of that name, in any case if need be, or at that position from 1."""
    wanted = unicodedata.normalize("NFC", name.strip())
    found = [x for x in columns if wanted in (x.name, x.name.removesuffix(".bytes"))]
    found = found or [x for x in columns if x.name.casefold() == wanted.casefold()]
    if len(found) > 1:
        raise ValueError(
            f"{option(flag, name)}: {job.path} has several such columns; give a position from 1"
        )
    if not found and not (wanted.isdecimal() and 1 <= int(wanted) <= len(columns)):
        names = listed([column.name for column in columns], 16)
        raise ValueError(f"{option(flag, name)}: {job.path} has no such column, only {names}")
    return found[0] if found else columns[int(wanted) - 1]


def _requested(job: Job, columns: list[Column]) -> Requested:
    options, find, asked = job.options, partial(_find, job, columns), job.options.columns or ()
    if options.like and options.like.holds == "texts" and {*asked} - {x.name for x in columns}:
        asked = ()  # a benchmark has columns of its own
    label = find("labels", options.labels) if options.labels else None
    if options.like is not None and (theirs := options.like.origin.label_column):
        label = next((x for x in columns if x.name == theirs[0]), None)
    return Requested(
        label=label,
        naming=find("id", options.id) if options.id else None,
        asked=[find("columns", name) for name in asked],
        ignored=[find("ignore", name) for name in options.ignore or ()],
        embed=options.embed if options.embed in ("auto", "fast", "none") else "named",
        can_embed=partial(can_embed, True, "comparing prose"),
        numbers_only=not options.to_select,
        folder=job.path,
        subject=str(job.path),
        advice=f"choose with {option('columns')}",
    )


def _compared(job: Job, table: Table, roles: Roles, requested: Requested) -> list[Column]:
    """The columns that are no features, but in which copies must agree."""
    if (like := job.options.like) is not None:
        return [column for column in table.columns if column.name in like.schema.digests]
    if requested.asked:
        return [x for x in requested.asked if x not in dict(roles.used) and x.kind != "pictures"]
    return choice.unused_content(roles)


@contextmanager
def _locating(path: Path, place_of: Callable[[int], str]) -> Iterator[None]:
    try:
        yield
    except CellError as error:
        raise ValueError(f"{path}, {place_of(error.row)}, {error.rest}") from None


def _samples(used: list[tuple[Column, Use]], path: Path) -> Any:
    samples = uses.samples_of(used, path)
    if not isinstance(samples, np.ndarray):
        return samples
    for column in (column for column, use in used if use is None and column.values is not None):
        if (rows := np.isinf(column.values).nonzero()[0]).size:
            cause = (
                f"an infinite value; correct or empty it, or name the column in {option('ignore')}"
            )
            raise CellError(rows[0], column.name, cause)
    is_whole = samples.dtype.kind != "f"
    dtype = np.float64 if is_whole else np.result_type(samples, np.float32)
    return np.ascontiguousarray(samples, dtype)


def _read(role: str, column: Column) -> list[Any]:
    """The cells of a column that is not the data."""
    if role in SIGNALS:
        numbers = column.unquote() if column.kind == "text" else None
        return list(uses.samples_of([(column, None)]) if numbers is None else numbers)
    if role == "split":
        return _splits_in(column)
    if not (texts := choice.labels_in(column) if role == "labels" else column.texts()):
        cause = "the column holds lists or bytes, not names"
        raise ValueError(f"{option(role, column.name)}: {cause}")
    if role == "id" or column.declared in ("text", "class"):
        return texts if role == "id" else list(map(sys.intern, texts))
    if column.kind == "numbers" and column.problem is None:  # so all the gaps are spelled ones
        texts = ["" if gap else x for x, gap in zip(texts, np.isnan(column.values), strict=True)]
    plain = {text: re.sub(r"^(-?[0-9]+)[.,]0+$", r"\1", text) for text in set(texts)}
    return [plain[text] for text in texts]


def _with_cells(source: Input, cells: dict[str, list[Any]], schema: Schema) -> Input:
    origin = source.origin._replace(splits=cells.pop("split", ()))
    labels, names = cells.pop("labels", None), cells.pop("id", None)
    return source.updated(labels=labels, names=names, origin=origin, schema=schema, beside=cells)


def _scaled(source: Input, roles: Roles, job: Job) -> Input:
    """Name and standardise the features."""
    options, samples = job.options, source.samples
    if options.to_select and not options.columns and samples[0].size < choice.FEW_FEATURES:
        _warn_of_unread(roles)
    flat = samples.reshape(len(samples), -1)
    if all(column.kind != "arrays" for column, _ in roles.used):
        levels = (
            [f"{x.name}={level}" for level in use] if use else [x.name] for x, use in roles.used
        )
        schema = source.schema._replace(columns=list(chain.from_iterable(levels)))
        source = source.updated(samples=flat, schema=schema)
    elif options.standardise:
        source = source.updated(samples=flat.copy())  # they may be the user's own
    else:
        return source.updated("Values left as they are: an embedding.")
    return standardise(source, options.standardise, options.to_select)


def _warn_of_unread(roles: Roles) -> None:
    """Few features may be the lesser part of a table that has such a column."""
    for column in (column for column, why in roles.unused.items() if why != "as asked"):
        if column.kind == "unread":
            cause = "holds bytes or objects that are neither pictures nor numbers"
        elif column.kind == "text" and names_pictures(column.texts()):
            cause = "names pictures that are not beside the table, and nothing is downloaded"
        else:
            continue
        message = f"the column {column.name} {cause}, so the picks rest on the other columns"
        warnings.warn(f"{message} ({option('ignore', column.name)} accepts that)", stacklevel=1)


def _read_pieces(
    job: Job, table: Table, roles: Roles, beside: Any, others: list[Column], source: Input
) -> Input:
    """In place of the sampled rows all of this rank's, which go to a temporary file."""
    assert table.pieces is not None
    like, numbers, cells = source.samples, Spool(), CellFile()
    counts, digests, read = [], [], {role: list[Any]() for role in beside if beside[role]}
    with progress_bar("Reading shards") as advance:
        for done, file in enumerate(own := job.own_files(), 1):
            start = 0
            for rows, columns in table.pieces(file):
                found = {unicodedata.normalize("NFC", column.name): column for column in columns}
                blank = Column("", "text", texts=([""] * rows).copy)
                used = [(found.get(column.name, blank), use) for column, use in roles.used]
                uses.warn_of_new_levels(used, "the sampled rows")
                with _locating(file, lambda row, start=start: f"row {start + row}"):  # type: ignore[misc]
                    samples = _samples(used, job.path)
                    if source.holds == "numbers":
                        numbers.add(SampleBatch(_like(source, samples, used[0][0].name), None))
                    else:  # a column of pictures that has none in this piece reads as numbers
                        cells.extend([None] * rows if isinstance(samples, np.ndarray) else samples)
                if job.options.to_select:
                    compared = [found.get(x.name) or replace(blank, name=x.name) for x in others]
                    digests.append((uses.digests_of(used, compared), rows))
                for role in read:
                    read[role] += _read(role, found.get(beside[role].name, blank))
                start += rows
            counts.append(start)
            advance(done / len(own))
    held = (
        cells if source.holds != "numbers" else numbers.held().rows if numbers.count else like[:0]
    )
    origin = source.origin._replace(shards=job.shards(own, counts))
    schema = source.schema._replace(digests=joined(digests))
    return _with_cells(source.updated(samples=held, origin=origin), read, schema)


def _like(source: Input, values: np.ndarray, name: str) -> np.ndarray:
    """A piece in the shape and scale of the sampled rows."""
    values, like = values.reshape(len(values), -1), source.samples
    if values.shape[1] != like[0].size and not np.isnan(values).all():
        raise CellError(
            0, name, f"{values.shape[1]} numbers where other rows have {like[0].size}; pad them"
        )
    values = source.schema.standardised(values)
    values = np.broadcast_to(values, (len(values), like[0].size))
    return np.ascontiguousarray(values, like.dtype).reshape(-1, *like.shape[1:])
