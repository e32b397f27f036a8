"""The parts of a source that several ranks hold, as one. The first rank asks for what it shows."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from torch_rcs._cli.reading.checks import checks_of
from torch_rcs._containers.lazy import LazyRows
from torch_rcs._devices.peers import Peers
from torch_rcs._formats.input import Input


class Shares:
    """`whole` has every rank's labels and names. Its samples need `Peers.serving`."""

    def __init__(self, own: Input, peers: Peers) -> None:
        self.own, self.peers = own, peers
        n = len(own.samples)
        form = (own.samples.shape[1:], np.asarray(own.samples[:1]).dtype, own.embed) if n else None
        counts, forms, notes, skipped = zip(
            *peers.each((n, form, own.notes, own.skipped)), strict=True
        )
        if not any(counts):
            raise ValueError("no sample can be read")
        first = next(rank for rank, count in enumerate(counts) if count)
        if any(x and (x[0], x[2]) != (forms[first][0], forms[first][2]) for x in forms):
            raise ValueError("the ranks read their shards differently; set --embed and --size")
        self.rows = slice(start := sum(counts[: peers.rank]), start + n)
        before = start + sum(map(len, skipped[: peers.rank]))
        places = [before + at for at in own.places or range(n)] if any(skipped) else None
        self.whole = dataclasses.replace(
            own,
            samples=_Remote(self, "samples", (sum(counts), *forms[first][0]), forms[first][1]),
            labels=self._joined(own.labels),
            names=self._joined(own.names),
            places=self._joined(places),
            defects=self._joined(own.defects),
            shards=self._joined(own.shards) or [],
            notes=[*notes[first], f"Split between {peers.size} ranks."],
            skipped=[each for part in skipped for each in part],
            embed=forms[first][2],
            texts=_Remote(self, "texts", (sum(counts),), object) if own.holds == "texts" else None,
            pictures=self._pictures if own.holds == "files" else None,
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
        start, own = self.rows.start, self.own
        rows = [index - start for index in indices if start <= index < self.rows.stop]
        try:
            if field == "pictures":
                values: Any = [x for _, x in own.pictures(rows, longest)] if own.pictures else []
            elif field == "checks":
                values = checks_of(own, rows)
            elif field == "texts":
                values = [own.texts[row] for row in rows] if own.texts else []
            else:
                values = np.asarray(own.samples[np.array(rows)]) if rows else []
            return dict(zip((row + start for row in rows), values, strict=True))
        except Exception as error:  # or the others would wait for ever
            return f"rank {self.peers.rank} failed: {error}"

    def _pictures(self, indices: Sequence[int], longest: int | None) -> Iterator[tuple[int, Any]]:
        return ((index, self.fetch("pictures", [index], longest)[0]) for index in indices)

    def _joined(self, values: list[Any] | None) -> list[Any] | None:
        parts = self.peers.each(values)
        return [x for part in parts for x in part or ()] if any(parts) else None


class _Remote(LazyRows):
    def __init__(self, shares: Shares, field: str, shape: tuple[int, ...], dtype: Any) -> None:
        super().__init__(shape, dtype)
        self._shares, self._field = shares, field

    def take(self, indices: np.ndarray) -> np.ndarray:
        rows = np.array(self._shares.fetch(self._field, indices.tolist()), self.dtype)
        return rows.reshape(len(indices), *self.shape[1:])
