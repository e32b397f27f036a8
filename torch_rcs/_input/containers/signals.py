"""What the user knows of each sample beside its label: a quality, and a model's probabilities."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_rcs._input.columns.column import label_text, tidy_label
from torch_rcs._input.columns.objects import cells_of, on_host
from torch_rcs._input.containers.frames import Frame, is_frame
from torch_rcs._messages.words import listed, option

SIGNALS = ("quality", "probabilities")


class Signal(NamedTuple):
    """One of those, with a row for each sample."""

    values: np.ndarray  # (n, columns) with NaN for a gap
    names: Sequence[str] = ()  # of the columns, if they have any

    @classmethod
    def of(cls, name: str, given: Any, n: int | None = None) -> "Signal":
        """From an array, a list or a frame, for n samples if that is known."""
        given, names = given if isinstance(given, cls) else (given, ())
        try:
            if is_frame(given):
                names, columns = zip(*Frame(given).raw, strict=True)
                given = np.stack(list(map(cells_of, columns)), 1)
            if (values := on_host(given)).dtype.kind != "f":
                values = np.array(values.tolist(), float)
            values = values.reshape(len(values), values[:1].size)
        except (TypeError, ValueError):
            advice = "; curate takes the name of a column" * isinstance(given, str)
            raise ValueError(f"{option(name)} must hold numbers for each sample{advice}") from None
        if n not in (None, len(values)) or (name == "quality" and values.shape[1] > 1):
            samples = "each sample" if n is None else f"each of {n:,} samples"
            raise ValueError(f"{option(name)} needs one entry for {samples}, got {values.shape}")
        return cls(values, list(map(tidy_label, names)))

    def at(self, rows: Any) -> "Signal":
        return self._replace(values=self.values[rows])

    def for_labels(self, labels: Sequence[Hashable] | None) -> "Signal":
        """Probabilities in the order of the `labels`, as they are unless named after those."""
        name, (values, columns) = option("probabilities"), self
        if not (names := [tidy_label(label_text(label)) for label in labels or ()]):
            raise ValueError(f"{name} needs labels that are classes, one for a sample")
        spelled = {x.casefold(): x for x in names}
        columns = [x if x in names else spelled.get(x.casefold(), x) for x in columns]
        if set(names) <= set(columns):
            values = values[:, list(map(columns.index, names))]
        elif len(names) == 2 and values.shape[1] == 1:  # that of the second class
            values = np.hstack([1 - values, values])
        if len(values) and values.shape[1] != len(names):
            raise ValueError(
                f"{name} has {values.shape[1]} columns, and needs one for each of the labels "
                f"{listed(names)}: in that order, or named so"
            )
        if ((values < 0) | ((values > 1) & ~np.isclose(values, 1))).any():
            raise ValueError(f"{name} must lie between 0 and 1; for logits, pass their softmax")
        return Signal(values.reshape(len(values), len(names)), names)
