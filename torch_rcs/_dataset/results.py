"""A selection as files, as a summary and as lines for the terminal."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_rcs._dataset.output import SUMMARY, write_csv
from torch_rcs._input.columns.column import NO_LABEL
from torch_rcs._input.formats.input import Input
from torch_rcs._messages.words import counted, listed, progress_bar, require
from torch_rcs._report.findings import BAD, Findings, LeftOut
from torch_rcs._report.review import ReviewState, render_review

FILES = (
    *("selection.csv", "outliers.csv", "doubtful_labels.csv", "corrupted.csv", "columns.csv"),
    *("duplicates.csv", "leaks.csv", "bad_pictures.csv", "bad_texts.csv", "reviewed_labels.csv"),
    *("selection.npz", "report.html", "review.html", SUMMARY),
)
_SKIPPED_SHOWN = 10
_DIGITS = 5  # of a score or an estimate


def write_results(
    folder: Path, source: Input, found: Findings, review: ReviewState, remarks: Sequence[str] = ()
) -> dict[str, Any]:
    """Write all of `FILES` that apply but the summary, and return the facts for that."""
    chosen, flags, described = found.chosen, found.flags, _described(source)

    def write(name: str, header: list[str], rows: list[list[Any]], at: int) -> list[dict[str, Any]]:
        """Each row has its index `at` this place."""
        if new := found.new.get(name):
            header, rows = [*header, "new"], [[*row, row[at] in new] for row in rows]
        write_csv(folder / f"{name}.csv", header, rows)
        return [dict(zip(header, row, strict=True)) for row in rows]

    def table(name: str, indices: Any, details: Mapping[str, Any]) -> list[dict[str, Any]]:
        more = (_rounded(x) if heading == "score" else x for heading, x in details.items())
        rows = [
            [rank, index, *(values[index] for values in described.values()), *rest]
            for rank, (index, *rest) in enumerate(zip(indices.tolist(), *more, strict=True), 1)
        ]
        return write(name, ["rank", "index", *described, *details], rows, 1)

    def pairs(name: str, columns: Mapping[str, tuple[int, Any]]) -> int:
        """Each of the `columns` describes the first of a pair, or the second."""
        known = {title: column for title, column in columns.items() if column[1]}
        both = found.details(name).items()
        rows = [[*pair, *(values[pair[side]] for side, values in known.values())] for pair in both]
        return len(write(name, ["index", *flags[name].details, *known], rows, 0))

    prefixes = ("", "original_")
    copies = {y + x: (at, described[x]) for x in described for at, y in enumerate(prefixes)}
    other = review.other
    leaks = {source.name_title: (0, source.names), f"other_{other.name_title}": (1, other.names)}
    facts = {
        **input_facts(source),
        "explained": _rounded(found.explained[-1:])[0],
        "picks": table("selection", found.picks, {"weight": found.weights.tolist()}),
        "outliers": [],
        "doubtful_labels": [],
        "compare": chosen.compare,
        "corrupted_cells": None,
        "embed": source.embed,
        "duplicates": pairs("duplicates", copies),
        "label_conflicts": len(found.conflicts),
        "label_noise": chosen.label_noise and round(chosen.label_noise, _DIGITS),
        "clean": len(found.clean),
        "left_out": LeftOut(found).facts(),
        "dropped": len(found.dropped),
        "leaks": pairs("leaks", leaks) if "leaks" in flags else None,
        **dict.fromkeys(BAD),
    }
    facts |= {x: table(x, *flags[x][1:]) for x in flags if x not in ("duplicates", "leaks")}
    if found.has_cells:
        header = ["index", "column", "value", "repaired"]
        write_csv(folder / "corrupted.csv", header, _corrupted_cells(source, found))
        facts["corrupted_cells"] = len(found.corrupted_cells[0])
    columns, centre, scale = source.schema.columns, source.schema.centre, source.schema.scale
    if columns and scale is not None and centre is not None:
        scales = zip(columns, centre.tolist(), scale.tolist(), strict=True)
        write_csv(folder / "columns.csv", ["column", "centre", "scale"], scales)
    chosen.save(folder / "selection.npz")
    with progress_bar("Laying out the review"):
        (folder / "review.html").write_text(render_review(source, found, review), "utf-8")
    try:
        require("report", "report.html")
    except ImportError as error:
        warnings.warn(f"{error} (the other results are written without it)", stacklevel=1)
    else:
        with progress_bar("Drawing the report"):
            from torch_rcs._report.page import render

            page = render(review, source, found, remarks)
        (folder / "report.html").write_text(page, "utf-8", "backslashreplace")
    return facts


def _described(source: Input) -> dict[str, list[str]]:
    """The samples' names and labels, as far as they are known, under their headings."""
    columns = {source.name_title: source.names, "label": source.labels}
    return {name: values for name, values in columns.items() if values}


def write_labels(folder: Path, source: Input) -> None:
    """Every sample's label, in a form that `--labels` reads."""
    filled = _described(source)
    rows = (
        [*row[:-1], "" if row[-1] == NO_LABEL else row[-1]]
        for row in zip(*filled.values(), strict=True)
    )
    write_csv(folder / "reviewed_labels.csv", [*filled], rows)


def _corrupted_cells(source: Input, found: Findings) -> Iterator[tuple[Any, ...]]:
    """Index, column, value and repair, in the units of the input."""
    rows, columns, *pair = found.corrupted_cells
    names = source.schema.columns or range(found.shape[0])
    digits = np.finfo(pair[0].dtype).precision  # further ones would only show rounding
    before, after = (source.schema.in_units(values, columns).tolist() for values in pair)
    for row, column, value, repaired in zip(rows.tolist(), columns, before, after, strict=True):
        yield row, names[column], f"{value:.{min(digits, 2 * _DIGITS)}g}", f"{repaired:.{_DIGITS}g}"


def input_facts(source: Input) -> dict[str, Any]:
    return {
        "samples": len(source.samples),
        "shape": list(source.samples.shape[1:]),
        "columns": source.schema.columns,
        "standardised": source.schema.scale is not None,
        "notes": source.notes,
        "skipped": [{"file": name, "reason": reason} for name, reason in source.origin.skipped],
    }


def input_lines(path: Path | None, source: Input, in_classes: bool = True) -> list[str]:
    count = len(set(source.labels or ()) - {NO_LABEL})
    classes = f" in {counted(count, 'class')}" if count and in_classes else ""
    failures = source.origin.skipped
    skipped = [f"  Skipped {name}: {reason}" for name, reason in failures[:_SKIPPED_SHOWN]]
    if len(failures) > _SKIPPED_SHOWN:
        skipped.append(f"  All {len(failures):,} skipped files are listed in {SUMMARY}.")
    origin = f" from {path}" if path else ""
    heading = f"Read {counted(len(source.samples), source.noun)}{classes}{origin}"
    return [heading, *(f"  {note}" for note in source.notes), *skipped]


def selection_lines(source: Input, found: Findings) -> list[str]:
    def examples(indices: Any) -> str:
        names = [(source.names and source.names[at][:40]) or f"#{at}" for at in indices[:8]]
        names = names[: max(1, 60 // (2 + max(map(len, names), default=0)))]
        return f": {listed(names)}{', ...' if len(indices) > len(names) else ''}" if names else ""

    explained = f"explaining {found.explained[-1]:.1%} of the data"
    lines = [f"Picked {len(found.picks):,}, {explained}{examples(found.picks)}"]
    for name, (noun, indices, details) in found.flags.items():
        if len(indices) or name not in BAD:
            verb = "Flagged" if "score" in details else "Found"
            lines.append(f"{verb} {counted(len(indices), noun)}{examples(indices)}")
        if new := found.new.get(name):
            lines.append(f"  New since the decisions, and still in the clean data: {len(new):,}")
        if name == "doubtful_labels":
            lines.append(f"  {found.label_remark}")
        if name == "duplicates" and found.conflicts:
            conflicts = counted(len(found.conflicts), "label conflict")
            lines.append(f"  {conflicts} between equal {source.noun}s{examples(found.conflicts)}")
    if found.has_cells:
        rows = found.corrupted_cells[0]
        lines.append(f"Found {counted(len(rows), 'corrupted cell')}{examples(np.unique(rows))}")
    return lines + LeftOut(found).lines()


def written_lines(summary: dict[str, Any]) -> list[str]:
    folder, written = Path(summary["output"]), summary["written"]
    report = [f"Open {folder / 'report.html'}"] if "report.html" in written else []
    if "review.html" in written:
        report.append(f"Decide on what was flagged in {folder / 'review.html'}")
    return [f"Wrote to {folder}: {', '.join(written)}", *report]


def _rounded(values: Any) -> list[float]:
    return [float(f"{value:.{_DIGITS}g}") for value in values]
