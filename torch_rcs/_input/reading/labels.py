"""Labels that are given beside the samples: as a file, or as values."""

import re
from pathlib import Path, PurePosixPath
from typing import Any
from unicodedata import normalize

from torch_rcs._input.columns.column import NO_LABEL, label_text, tidy_label
from torch_rcs._input.columns.objects import number_labels
from torch_rcs._input.containers.streams import are_beside
from torch_rcs._input.formats.arrays.files import read_label_array
from torch_rcs._input.formats.folders import counting_order
from torch_rcs._input.formats.input import Input, Options
from torch_rcs._input.formats.text.encoding import decode
from torch_rcs._input.formats.text.rows import small_table, to_width
from torch_rcs._input.roles.choice import LABEL_NAMES
from torch_rcs._messages.words import counted, listed, option

LABEL_FILES = (".npy", ".txt", ".csv", ".tsv")


def label_file(labels: Any) -> Path | None:
    """The file that `labels` names, if it names neither a column nor an array."""
    path = Path(labels if isinstance(labels, str) else "")
    return path if path.suffix.lower() in LABEL_FILES else None


def add_labels(source: Input, options: Options) -> Input:
    """With those that were given beside it, and all of them tidied."""
    labels, notes, origin = (
        source.labels,
        [],
        source.origin._replace(label_column=None, label_rule=None),
    )
    if file := label_file(options.labels):
        labels, notes = _from_file(file, source, options), [f"Labels: {file}."]
    elif are_beside(options.labels):
        distinct, codes = number_labels(options.labels, len(options.labels))
        labels = _by_row(
            option("labels"), [label_text(distinct[x]) for x in codes.tolist()], source
        )
    else:
        origin = source.origin
    plain = {each: tidy_label(each) for each in set(labels or ())}
    labels = labels and [plain[label] for label in labels]
    if labels and (gaps := labels.count(NO_LABEL)):
        unlabelled = counted(gaps, source.noun)
        notes.append(f"{unlabelled} without a label: shown as {NO_LABEL}, never doubted.")
    return source.updated(*notes, labels=labels, origin=origin)


def _from_file(path: Path, source: Input, options: Options) -> list[str]:
    """Labels by the samples' names if the file has them, and otherwise by their order."""
    if path.suffix.lower() == ".npy":
        return _by_order(path, read_label_array(path), source)
    if path.suffix.lower() == ".txt":
        lines = [line.strip() for line in decode(path, options.encoding, []).splitlines()]
        pairs = [re.split(r"[,;\s]+(?=[^,;\s]+$)", line) for line in lines if line]
        if pairs and all(len(pair) == 2 for pair in pairs):
            keys, labels = map(list, zip(*pairs, strict=True))
            if (joined := _by_name(path, keys, labels, source)) is not None:
                return joined
        return _by_order(path, [line for line in lines if line], source)
    if not (rows := small_table(path, options.encoding)):
        raise ValueError(f"{path} is empty")
    names, *body = (to_width(path, row, len(rows[0][1])) for row in rows)
    columns = [[cells[at] for cells in body] for at in range(len(names))]
    titled = [at for at, name in enumerate(names) if name.lower() in LABEL_NAMES]
    for at, keys in enumerate(columns):
        others = [other for other in titled or range(len(columns)) if other != at]
        if len(others) == 1:
            labels = [names[others[0]], *columns[others[0]]]
            if (joined := _by_name(path, [names[at], *keys], labels, source)) is not None:
                return joined
    names_alone = (
        bool(set(columns[0]) & set(source.names or ())) and source.origin.folder is not None
    )
    if names_alone or (len(columns) > 1 and (len(titled) != 1 or source.names)):
        raise ValueError(
            f"{path} needs a column named label, and one that names the samples"
            f"{f', like {source.names[0]}' if source.names else ''}; it has {listed(names)}"
        )
    at = titled[0] if titled else 0
    headless = not titled and len(columns[at]) + 1 == len(source.samples)
    return _by_order(path, [names[at]] * headless + columns[at], source)


def _by_name(path: Path, keys: list[str], labels: list[str], source: Input) -> list[str] | None:
    """Match by the whole name, its last part, or that without its suffix; None if few match."""
    names = source.names or []
    for form in (str, lambda x: x.name, lambda x: x.stem):
        own, theirs = (
            [form(PurePosixPath(normalize("NFC", x).replace("\\", "/"))) for x in texts]
            for texts in (names, keys)
        )
        known = dict(zip(theirs, labels, strict=True))
        matched = len(known.keys() & set(own))
        if len(set(own)) < len(own) or 2 * matched <= min(len(own), len(known)):
            continue
        for key, label in zip(theirs, labels, strict=True):
            if known[key] != label:
                raise ValueError(f"{path} gives {key} several labels, and select takes one")
        return [known.get(name, "") for name in own]
    return None


def _by_order(path: Path, labels: list[str], source: Input) -> list[str]:
    """Files count as a person would count them: 2.png comes before 10.png."""
    count = len(source.samples)
    names = [*(source.names or ()), *(name for name, _ in source.origin.skipped)]
    if source.origin.folder and len(labels) in (count, len(names)):
        ordered = sorted(names[: len(labels)], key=counting_order)
        known = dict(zip(ordered, labels, strict=True))
        return [known[name] for name in names[:count]]
    return _by_row(path, labels, source)


def _by_row(path: Path | str, labels: list[str], source: Input) -> list[str]:
    count = len(source.samples)
    places, skipped = source.origin.places, source.origin.skipped
    if places and len(labels) == count + len(skipped):  # one for each row
        return [labels[row] for row in places]
    if len(labels) != count:
        raise ValueError(f"{path} holds {counted(len(labels), 'label')} for {count:,} samples")
    return labels
