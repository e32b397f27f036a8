"""`Curation`, and all that it writes: checked before the work, and moved into place after it."""

import html
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_rcs._curation.result.selection import Selection
from torch_rcs._dataset import output, results
from torch_rcs._input.columns.column import NO_LABEL, label_text
from torch_rcs._input.formats.folders import stamps_of
from torch_rcs._input.formats.input import Input, Relabelled
from torch_rcs._input.formats.pictures.folder import save_frames
from torch_rcs._input.formats.registry import SUFFIXES
from torch_rcs._messages.words import counted, missing_packages, option, printable, require
from torch_rcs._report.findings import NOUNS, Findings, LeftOut
from torch_rcs._report.review import ReviewState

TARGETS = ("copy_to", "link_to", "write_picks", "write_clean")
_FOLDERS = TARGETS[:2]  # which only the command has
_FILES = (*SUFFIXES, ".zip")  # no folder is meant by such a name


class InputPaths(NamedTuple):
    """What a run reads from disk, and so must never replace."""

    input: Path | None
    against: Path | None
    labels: Path | None
    decisions: Path | None
    quality: Path | None
    probabilities: Path | None

    @classmethod
    def of(cls, *given: Any) -> "InputPaths":
        return cls(*(Path(x) if isinstance(x, str | os.PathLike) else None for x in given))


class Outputs(NamedTuple):
    """The folder for the results, if they are wanted, and the paths of some of the `TARGETS`."""

    folder: Path | None
    targets: Mapping[str, Path]
    overwrite: bool

    def check_places(self, paths: InputPaths) -> None:
        """No target may cost the user a file, or meet another or one of the results."""
        output.protect(self._files(), paths)
        taken = {path.resolve(): "the results" for path in self._files()[len(self.targets) :]}
        for target, path in self.targets.items():
            place, name = path.resolve(), option(target).rstrip("=")
            output.check_writable(path if target in _FOLDERS or path.is_dir() else path.parent)
            if path.is_dir() and any(path.iterdir()):
                raise FileExistsError(f"{path} is not empty: {name} needs a new folder")
            for other, owner in taken.items():
                if other.is_relative_to(place) or place.is_relative_to(other):
                    raise ValueError(
                        f"{name} needs a place of its own, and {path} is used for {owner}"
                    )
            taken[place] = name
            is_inside = paths.input and place.is_relative_to(paths.input.resolve())
            if is_inside and target not in _FOLDERS:
                raise ValueError(f"{name} {path}: inside the input, the next run would read it too")
            if paths.against and place.is_relative_to(paths.against.resolve()):
                raise ValueError(f"{name} {path}: inside {paths.against}, which is never changed")
            if os.path.lexists(path) and not path.is_dir() and not self.overwrite:
                way_out = f"pass {option('overwrite', True)}, or choose another name"
                raise FileExistsError(f"{path} exists: {way_out}")

    def _files(self) -> list[Path]:
        beside = [self.folder / name for name in results.FILES] if self.folder else []
        return [*self.targets.values(), *beside]

    def check_formats(self, paths: InputPaths, source: Input) -> None:
        """Whether this input can be written to each target."""
        writer, folder = source.origin.writer, source.origin.folder
        output.protect(self._files(), source.origin.stamps)
        for target, path in self.targets.items():
            name = option(target).rstrip("=")
            if target == "link_to" and folder is None:
                raise ValueError(f"{name} needs a folder of images")
            if target == "copy_to" and source.pictures.render is None and folder is None:
                raise ValueError(f"{name} needs a folder of images or a video; see --write-picks")
            if target in _FOLDERS:
                continue
            if writer is None or writer.refusal:
                cause = (
                    "the shards differ in format" if paths.input else "these pictures have no files"
                )
                raise ValueError(f"{name}: {writer.refusal if writer else cause}")
            if not (suffixes := writer.suffixes):
                own = paths.input and paths.input.suffix
                if path.is_file() or path.suffix.lower() in (*_FILES, own or None):
                    raise ValueError(f"{name} {path}: {source.noun}s are written into a new folder")
            elif path.is_dir() or not path.name.lower().endswith(suffixes):
                raise ValueError(
                    f"{name} {path}: the rows keep the input's format, so name a {suffixes[0]} file"
                )

    def write(
        self, source: Input, found: Findings, review: ReviewState, paths: InputPaths
    ) -> tuple[dict[str, Any], list[str]]:
        """Returns the summary, and the lines that say what was written."""
        summary: dict[str, Any] = {}
        stamps = {**source.origin.stamps, **review.other.origin.stamps}
        output.protect(self._files(), stamps)
        with output.staging(self.overwrite) as stage, _unchanged(stamps):
            lines = [self._write_rows(x, source, found, review, stage) for x in self.targets]
            if self.folder is not None:
                draft = stage(self.folder, results.FILES)
                facts = results.write_results(draft, source, found, review)
                if review.changes and source.origin.label_column is None:
                    results.write_labels(draft, source)
                    lines.append("The labels are not in the rows: reviewed_labels.csv has them all")
                places = {"input": paths.input and str(paths.input), "output": str(self.folder)}
                seed = found.chosen._model.seed
                summary = output.write_summary(draft, "select", **places, seed=seed, **facts)
                lines += results.written_lines(summary)
        return summary, lines

    def _write_rows(
        self, target: str, source: Input, found: Findings, review: ReviewState, stage: output.Stage
    ) -> str:
        writer, column, folder, *_ = source.origin
        path, places = self.targets[target], source.origin.places or range(len(source.samples))
        changes = {places[at]: label for at, label in review.changes.items()}
        new = Relabelled(*column, changes) if column else Relabelled()
        indices = (found.clean if target == "write_clean" else found.picks).tolist()
        tests = np.intersect1d(found.held_out, found.clean).tolist() * (target == "write_picks")
        assert writer is not None
        is_file = bool(writer.suffixes) and target not in _FOLDERS
        draft = stage(path.parent, [path.name]) / path.name if is_file else stage(path, ())
        if target in _FOLDERS and folder is None:
            save_frames(source.names, source.pictures.render, indices, draft, new)
        else:
            write = (target == "link_to" and writer.link) or writer.write
            write([places[at] for at in (*indices, *tests)], draft, new)
        if target in _FOLDERS:
            return f"{'Linked' if target == 'link_to' else 'Copied'} the picks into {path}"
        kind = "clean" if target == "write_clean" else "picked"
        more = f" and the {len(tests):,} of the test splits" * bool(tests)
        return f"Wrote {counted(len(indices), f'{kind} {source.noun}')}{more} to {path}"


@dataclass(frozen=True, eq=False, repr=False)
class Curation:
    """What `curate` found. `print` gives the command's account of it, and a notebook the report.

    Attributes:
        selection: the `Selection`, made from the samples as they were compared.
    """

    selection: Selection
    _source: Input
    _found: Findings
    _review: ReviewState
    _paths: InputPaths

    @property
    def picks(self) -> Tensor:
        """The indices of the picks, best first."""
        return self.selection.indices

    @property
    def clean(self) -> Tensor:
        """The indices, rising, without outliers, copies, leaks, doubtful labels and drops."""
        return self.selection.clean

    def to_frame(self) -> Any:
        """Return a pandas frame with a row for each sample, in the order of the data.

        It has the name, label, rank and weight, the scores, a column of booleans for each kind of
        flag that was looked for, and `left_out`: why the sample is not in `clean`, or missing.
        After decisions, `new` marks the flags that only they brought to light.
        """
        require("pandas", "to_frame")
        import pandas as pd

        source, found, scores = self._source, self._found, self.selection.label_scores
        frame = pd.DataFrame({"name": source.names}, pd.RangeIndex(found.count, name="index"))

        def put(name: str, values: Any, indices: Any = None) -> None:
            """Those of some samples, in a type that can be missing for the others."""
            values = _as_numbers(values) if "label" in name else values
            frame[name] = pd.Series(pd.array(values), indices)

        put("label", source.labels or [])
        put("rank", np.arange(len(found.picks)) + 1, found.picks)
        put("weight", found.weights, found.picks)
        frame["outlier_score"], frame["corruption"] = found.outlier_scores, found.corruption
        if scores is not None:
            frame["label_score"] = scores.cpu().numpy()
        for noun, indices, details in found.flags.values():
            frame[noun.replace(" ", "_")] = frame.index.isin(indices)
            for heading in (heading for heading in details if heading != "score"):
                put(heading, details[heading], indices)
        if new := set().union(*found.new.values()):
            frame["new"] = frame.index.isin(new)
        reasons = np.array(["dropped", *[*NOUNS.values()][1:], None])
        frame["left_out"] = reasons[LeftOut(found).reasons]
        return frame

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the command's results into `folder`: tables, report, review page and selection.

        Raises `FileExistsError` if one of them is there already, unless `overwrite` is set.
        """
        folder = output.claim(Path(folder), "", results.FILES, overwrite, *self._paths)
        self._write_checked(Outputs(folder, {}, overwrite))

    def write_picks(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the picks, best first, in the data's format; pictures go into a new folder.

        Raises `ValueError` if the name does not suit the format, and `FileExistsError` if it is
        taken, unless `overwrite` is set. A file that was read is never replaced.
        """
        self._write_checked(Outputs(None, {"write_picks": output.direct(Path(path))}, overwrite))

    def write_clean(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """As `write_picks`, for the samples in `clean`, with any new labels from the decisions."""
        self._write_checked(Outputs(None, {"write_clean": output.direct(Path(path))}, overwrite))

    def __str__(self) -> str:
        source, found = self._source, self._found
        lines = results.input_lines(self._paths.input, source, found.labels is not None)
        return "\n".join(map(printable, lines + results.selection_lines(source, found)))

    def __repr__(self) -> str:
        picks, clean = len(self.picks), len(self.clean)
        return f"Curation({picks} picks and {clean} clean of {self._found.count})"

    def _repr_html_(self) -> str:
        if missing_packages("report"):
            return f"<pre>{html.escape(str(self))}</pre>"
        from torch_rcs._report.page import render

        page = render(self._review, self._source, self._found, None)
        page = html.escape(page.encode(errors="backslashreplace").decode())
        return f'<iframe srcdoc="{page}" width="100%" height="720" style="border:0"></iframe>'

    def _write_checked(self, outputs: Outputs) -> None:
        outputs.check_places(self._paths)
        outputs.check_formats(self._paths, self._source)
        outputs.write(self._source, self._found, self._review, self._paths)
        if outputs.targets and self._review.changes and self._source.origin.label_column is None:
            warnings.warn(
                "the labels are not in the rows: to_frame() has the new ones", stacklevel=3
            )


def _as_numbers(labels: list[str]) -> list[Any]:
    """Labels are read as text, and numbers are given back as such if that changes none of them."""
    distinct = set(labels) - {NO_LABEL}
    for kind in (int, float):
        with suppress(ValueError):
            if all(label_text(kind(label)) == label for label in distinct):
                return [None if label == NO_LABEL else kind(label) for label in labels]
    return [None if label == NO_LABEL else label for label in labels]


@contextmanager
def _unchanged(stamps: Mapping[Path, tuple[int, ...]]) -> Iterator[None]:
    """The rows are read again by their numbers, which now might mean other samples."""
    try:
        yield
    finally:
        for file in (file for file, now in stamps_of([*stamps]).items() if now != stamps[file]):
            raise ValueError(f"{file} has changed since it was read; run again on what is there")
