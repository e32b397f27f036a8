"""`Curation`, the result of `curate`."""

import html
import os
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torch_rcs._curation.result.selection import Selection
from torch_rcs._dataset import output, results
from torch_rcs._dataset.export import InputPaths, Outputs
from torch_rcs._input.columns.column import NO_LABEL, label_text
from torch_rcs._input.formats.input import Input
from torch_rcs._messages.words import is_installed, printable, require
from torch_rcs._report.findings import Findings
from torch_rcs._report.left_out import NOUNS, LeftOut
from torch_rcs._report.review import ReviewState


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
        if not is_installed("report"):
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
