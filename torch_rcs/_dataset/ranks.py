"""The parts of a source that several ranks hold, as one. The first rank asks for what it shows."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from torch_rcs._curation.result.selection import Selection, worst_first
from torch_rcs._dataset.decisions import fingerprints_of
from torch_rcs._devices.peers import Peers
from torch_rcs._input.containers.source import LazyRows
from torch_rcs._input.formats.input import Input, Pictures
from torch_rcs._messages.words import option

_PER_SAMPLE = ("assignments", "outlier_scores", "label_scores", "corruption", "duplicates")


class Shares:
    """`whole` has every rank's labels and names. Its samples need `Peers.serving`."""

    def __init__(self, own: Input, peers: Peers) -> None:
        self.own, self.peers = own, peers
        n = len(own.samples)
        form = (own.samples.shape[1:], np.asarray(own.samples[:1]).dtype, own.embed) if n else None
        counts, forms, notes, skipped = zip(
            *peers.each((n, form, own.notes, own.origin.skipped)), strict=True
        )
        if not any(counts):
            raise ValueError("no sample can be read")
        first = next(rank for rank, count in enumerate(counts) if count)
        if any(x and (x[0], x[2]) != (forms[first][0], forms[first][2]) for x in forms):
            settings = f"{option('embed')} and {option('size')}"
            raise ValueError(f"the ranks read their shards differently; set {settings}")
        self.rows = slice(start := sum(counts[: peers.rank]), start + n)
        before = start + sum(map(len, skipped[: peers.rank]))
        places = [before + at for at in own.origin.places or range(n)] if any(skipped) else None
        origin = own.origin._replace(
            places=joined(places, peers),
            shards=joined(own.origin.shards, peers) or (),
            splits=joined(own.origin.splits, peers) or (),
            skipped=[each for part in skipped for each in part],
        )
        self.whole = own._replace(
            samples=_Remote(self, "samples", (sum(counts), *forms[first][0]), forms[first][1]),
            labels=joined(own.labels, peers),
            names=joined(own.names, peers),
            beside={name: joined(rows, peers) for name, rows in own.beside.items()},
            notes=[*notes[first], f"Split between {peers.size} ranks."],
            embed=forms[first][2],
            texts=_Remote(self, "texts", (sum(counts),), object) if own.holds == "texts" else None,
            origin=origin,
            pictures=Pictures(self._pictures if own.holds == "files" else None),
        )

    def fetch(self, field: str, indices: Sequence[int], longest: int | None = None) -> list[Any]:
        """The samples, texts, pictures or checks at these `indices`."""
        found: dict[int, Any] = {}
        for answer in self.peers.ask(self.answer, field, indices, longest):
            if isinstance(answer, str):
                raise OSError(answer)
            found |= answer
        return [found[index] for index in indices]

    def answer(self, field: str, indices: Sequence[int], longest: int | None) -> Any:
        start, own, render = self.rows.start, self.own, self.own.pictures.render
        rows = [index - start for index in indices if start <= index < self.rows.stop]
        try:
            if field == "pictures":
                values: Any = [x for _, x in render(rows, longest)] if render else []
            elif field == "checks":
                values = fingerprints_of(own, rows)
            elif field == "texts":
                values = [own.texts[row] for row in rows] if own.texts else []
            else:
                values = np.asarray(own.samples[np.array(rows)]) if rows else []
            return dict(zip((row + start for row in rows), values, strict=True))
        except Exception as error:  # or the others would wait for ever
            return f"rank {self.peers.rank} failed: {error}"

    def _pictures(self, indices: Sequence[int], longest: int | None) -> Iterator[tuple[int, Any]]:
        return ((index, self.fetch("pictures", [index], longest)[0]) for index in indices)


def joined(values: Sequence[Any] | None, peers: Peers) -> list[Any] | None:
    """Those of every rank, or None if none has any."""
    parts = peers.each(values)
    return [x for part in parts for x in part or ()] if any(parts) else None


def whole_selection(chosen: Selection, peers: Peers) -> Selection:
    """The selection with the scores and flags of every rank's samples."""
    if peers.size == 1:
        return chosen
    fields = {name: getattr(chosen, name) for name in (*_PER_SAMPLE, "outliers", "mislabelled")}
    whole: dict[str, Any] = {
        name: x if x is None else peers.concatenate(x.cpu()) for name, x in fields.items()
    }
    suggested = joined(chosen.suggested_labels, peers) or []
    whole["outliers"] = whole["outliers"][worst_first(whole["outlier_scores"], whole["outliers"])]
    if suggested:
        order = worst_first(whole["label_scores"], whole["mislabelled"])
        whole["mislabelled"] = whole["mislabelled"][order]
        suggested = [suggested[place] for place in order.tolist()]
    return dataclasses.replace(chosen, **whole, suggested_labels=suggested, _offset=0)


class _Remote(LazyRows):
    def __init__(self, shares: Shares, field: str, shape: tuple[int, ...], dtype: Any) -> None:
        super().__init__(shape, dtype)
        self._shares, self._field = shares, field

    def take(self, indices: np.ndarray) -> np.ndarray:
        rows = np.array(self._shares.fetch(self._field, indices.tolist()), self.dtype)
        return rows.reshape(len(indices), *self.shape[1:])
