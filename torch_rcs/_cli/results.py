"""A selection as files, as a summary and as lines for the terminal."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_rcs._cli.output import SUMMARY, write_csv
from torch_rcs._cli.reading import Input
from torch_rcs._formats.input import NO_LABEL
from torch_rcs._messages.extras import require
from torch_rcs._messages.progress import progress_bar
from torch_rcs._messages.words import counted, listed
from torch_rcs._report.findings import Findings
from torch_rcs._report.review import Desk, render_review

FILES = (
    *("selection.csv", "outliers.csv", "doubtful_labels.csv", "corrupted.csv", "columns.csv"),
    *("duplicates.csv", "leaks.csv", "bad_pictures.csv", "reviewed_labels.csv"),
    *("selection.npz", "report.html", "review.html", SUMMARY),
)
_SKIPPED_SHOWN = 10
_DIGITS = 5  # of a score or an estimate


def write_results(
    folder: Path, source: Input, found: Findings, desk: Desk, remarks: Sequence[str] = ()
) -> dict[str, Any]:
    """Write all of `FILES` that apply but the summary, and return the facts for that."""
    chosen = found.chosen
    described = _described(source)

    def table(file: str, indices: Any, **more: Sequence[Any]) -> list[dict[str, Any]]:
        header = ["rank", "index", *described, *more]
        rows = [
            [rank, index, *(values[index] for values in described.values()), *rest]
            for rank, (index, *rest) in enumerate(
                zip(indices.tolist(), *more.values(), strict=True), 1
            )
        ]
        write_csv(folder / file, header, rows)
        return [dict(zip(header, row, strict=True)) for row in rows]

    facts = {
        **input_facts(source),
        "explained": _rounded(found.explained[-1:])[0],
        "picks": table("selection.csv", found.picks, weight=[int(each) for each in found.weights]),
        "outliers": table(
            "outliers.csv", found.outliers, score=_rounded(found.outlier_scores[found.outliers])
        ),
        "doubtful_labels": [],
        "compare": chosen.compare,
        "corrupted_cells": None,
        "embed": source.embed,
        "duplicates": len(found.copies),
        "label_conflicts": len(found.conflicts),
        "label_noise": chosen.label_noise and round(chosen.label_noise, _DIGITS),
        "clean": len(found.clean),
        "left_out": found.losses.facts(),
        "dropped": len(found.dropped),
        "leaks": None if found.leaks is None else len(found.leaks),
        "bad_pictures": None,
    }
    pairs = list(zip(found.copies.tolist(), found.duplicates[found.copies].tolist(), strict=True))
    write_csv(
        folder / "duplicates.csv",
        ["index", "original", *(x for name in described for x in (name, f"original_{name}"))],
        ([*pair, *(values[at] for values in described.values() for at in pair)] for pair in pairs),
    )
    if chosen.label_scores is not None:
        facts["doubtful_labels"] = table(
            "doubtful_labels.csv",
            found.mislabelled,
            suggested_label=chosen.suggested_labels,
            score=_rounded(chosen.label_scores[chosen.mislabelled]),
        )
    if found.leaks is not None:
        sides = {
            source.name_title: source.names,
            f"other_{desk.other.name_title}": desk.other.names,
        }
        write_csv(
            folder / "leaks.csv",
            ["index", "other", *(name for name, values in sides.items() if values)],
            (
                [*pair, *(x[at] for x, at in zip(sides.values(), pair, strict=True) if x)]
                for pair in found.leaks.items()
            ),
        )
    if found.defects is not None:
        bad = np.array([*found.defects], np.int64)
        facts["bad_pictures"] = table("bad_pictures.csv", bad, problem=[*found.defects.values()])
    if found.has_cells:
        header = ["index", "column", "value", "repaired"]
        write_csv(folder / "corrupted.csv", header, _corrupted_cells(source, found))
        facts["corrupted_cells"] = len(found.corrupted_cells[0])
    if source.columns and source.scale is not None and source.centre is not None:
        scales = zip(source.columns, source.centre.tolist(), source.scale.tolist(), strict=True)
        write_csv(folder / "columns.csv", ["column", "centre", "scale"], scales)
    chosen.save(folder / "selection.npz")
    with progress_bar("Laying out the review"):
        (folder / "review.html").write_text(render_review(source, found, desk), "utf-8")
    try:
        require("report", "report.html")
    except ImportError as error:
        warnings.warn(f"{error} (the other results are written without it)", stacklevel=1)
    else:
        with progress_bar("Drawing the report"):
            from torch_rcs._report.page import render

            page = render(desk.title, source, found, remarks)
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
    names = source.columns or range(found.shape[0])
    digits = np.finfo(pair[0].dtype).precision  # further ones would only show rounding
    before, after = (source.in_units(values, columns).tolist() for values in pair)
    for row, column, value, repaired in zip(rows.tolist(), columns, before, after, strict=True):
        yield row, names[column], f"{value:.{min(digits, 2 * _DIGITS)}g}", f"{repaired:.{_DIGITS}g}"


def input_facts(source: Input) -> dict[str, Any]:
    return {
        "samples": len(source.samples),
        "shape": list(source.samples.shape[1:]),
        "columns": source.columns,
        "standardised": source.scale is not None,
        "notes": source.notes,
        "skipped": [{"file": name, "reason": reason} for name, reason in source.skipped],
    }


def input_lines(path: Path, source: Input, in_classes: bool = True) -> list[str]:
    count = len(set(source.labels or ()) - {NO_LABEL})
    classes = f" in {counted(count, 'class')}" if count and in_classes else ""
    skipped = [f"  Skipped {name}: {reason}" for name, reason in source.skipped[:_SKIPPED_SHOWN]]
    if len(source.skipped) > _SKIPPED_SHOWN:
        skipped.append(f"  All {len(source.skipped):,} skipped files are listed in {SUMMARY}.")
    heading = f"Read {counted(len(source.samples), source.noun)}{classes} from {path}"
    return [heading, *(f"  {note}" for note in source.notes), *skipped]


def selection_lines(source: Input, found: Findings) -> list[str]:
    def examples(indices: Any) -> str:
        names = [(source.names and source.names[at][:40]) or f"#{at}" for at in indices[:8]]
        names = names[: max(1, 60 // (2 + max(map(len, names), default=0)))]
        return f": {listed(names)}{', ...' if len(indices) > len(names) else ''}" if names else ""

    explained = f"explaining {found.explained[-1]:.1%} of the data"
    lines = [
        f"Picked {len(found.picks):,}, {explained}{examples(found.picks)}",
        f"Flagged {counted(len(found.outliers), 'outlier')}{examples(found.outliers)}",
    ]
    if found.chosen.label_scores is not None:
        doubtful = counted(len(found.mislabelled), "doubtful label")
        lines += [f"Flagged {doubtful}{examples(found.mislabelled)}", f"  {found.label_remark}"]
    lines.append(f"Found {counted(len(found.copies), 'duplicate')}{examples(found.copies)}")
    if found.conflicts:
        conflicts = counted(len(found.conflicts), "label conflict")
        lines.append(f"  {conflicts} between equal {source.noun}s{examples(found.conflicts)}")
    if found.leaks is not None:
        lines.append(f"Found {counted(len(found.leaks), 'leak')}{examples([*found.leaks])}")
    if found.defects:
        bad = counted(len(found.defects), "bad picture")
        lines.append(f"Found {bad}{examples([*found.defects])}")
    if found.has_cells:
        rows = found.corrupted_cells[0]
        lines.append(f"Found {counted(len(rows), 'corrupted cell')}{examples(np.unique(rows))}")
    return lines + found.losses.lines()


def written_lines(summary: dict[str, Any]) -> list[str]:
    folder, written = Path(summary["output"]), summary["written"]
    report = [f"Open {folder / 'report.html'}"] if "report.html" in written else []
    if "review.html" in written:
        report.append(f"Decide on what was flagged in {folder / 'review.html'}")
    return [f"Wrote to {folder}: {', '.join(written)}", *report]


def _rounded(values: Any) -> list[float]:
    return [float(f"{value:.{_DIGITS}g}") for value in values.tolist()]
