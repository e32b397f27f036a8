"""The digests that two copies must share, and what a selection keeps to find copies of its pool."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_rcs._curation.copies.comparison import Comparison
from torch_rcs._curation.copies.rule import Evidence, Radii, Targets
from torch_rcs._curation.neighbours import take
from torch_rcs._curation.pool import Encoded, Pool
from torch_rcs._curation.request import Request
from torch_rcs._curation.scale.stream import as_keys, row_digests, vectors_of
from torch_rcs._curation.screen.references import References
from torch_rcs._input.columns.digests import Digests, of_numbers
from torch_rcs._input.containers.source import Source
from torch_rcs._input.content.text_copies import SIGNATURE
from torch_rcs._input.roles.samples import NUMBERS, TARGET, USED


class Keys:
    """`columns` has the digests of all samples by column, and `whole` their keys."""

    def __init__(self, request: Request, is_table: bool, has_other: bool) -> None:
        source, self._peers, self.is_table = request.source, request.peers, is_table
        self._device, self.n = source.device, int(request.budget.sizes.sum())
        with self._peers.together():
            own = source.content.digests()
            own = own if request.targets is None else own | {TARGET: of_numbers(request.targets)}
            exact = row_digests(source, range(source.n * is_table), True)
        names = sorted({name for theirs in self._peers.each([*own]) for name in theirs})
        blank = np.zeros(source.n, np.uint64)
        self.columns: Digests = {name: self.joined(own.get(name, blank)) for name in names}
        self._exact = [self.joined(exact)] if is_table else []
        self.whole = as_keys([*self._exact, *self.columns.values()], self.n, self._device)
        if is_table and has_other:
            self.columns[NUMBERS] = self.joined(row_digests(source, range(source.n), False))

    def joined(self, digests: np.ndarray) -> np.ndarray:
        """Those of all ranks."""
        own = torch.from_numpy(digests.view(np.int64))
        return self._peers.concatenate(own).numpy().view(np.uint64)

    def shared_with(self, other: Source) -> tuple[Tensor, Tensor]:
        """The keys of both sets, by the columns that both have."""
        theirs = other.content.digests()
        # Cells as they came are the better witness: standardising rounds them.
        if self.is_table and not (USED in theirs and USED in self.columns):
            theirs = theirs | {NUMBERS: row_digests(other, range(other.n), False)}
        names = [name for name in self.columns if name in theirs]
        keys = as_keys([self.columns[name] for name in names], self.n, self._device)
        return keys, as_keys([theirs[name] for name in names], other.n, self._device)


@dataclass(frozen=True)
class Originals:
    """One row for each reference, and then for each of `others`. Older files lack the last four."""

    indices: Tensor  # the sample that it is, or that it copies
    appearance: Tensor
    others: Tensor  # features and log size of the pool's samples too near a reference to be one
    radii: Radii
    classes: Tensor | None = None
    columns: tuple[str, ...] = ()  # of a table
    digests: Tensor | None = None  # (m, columns) int64
    signatures: Tensor | None = None  # (m, bytes) uint8, of texts


def keep_originals(
    request: Request,
    keys: Keys,
    pool: Pool,
    is_reference: Tensor,
    found: Tensor,
    appearance: Tensor,
    radii: Radii,
) -> Originals:
    """From the original that was `found` for every sample, and the pool's `appearance`."""
    peers, source, kept = request.peers, request.source, is_reference.nonzero()[:, 0]
    is_known = torch.zeros_like(found, dtype=torch.bool).index_fill_(0, pool.indices[kept], True)
    others = (~is_reference & ~is_known[found[pool.indices]]).nonzero()[:, 0]
    known, encoded = torch.cat([kept, others]), take(pool.encoded, others)
    indices = pool.indices[known]
    places, rows = request.locate(indices)
    order = peers.concatenate(places).argsort()

    at = indices.cpu().numpy()
    columns = {name: x[at] for name, x in keys.columns.items() if name != NUMBERS}
    with peers.together():
        numbers = row_digests(source, rows[: len(rows) * keys.is_table], False)
        is_read = source.content.is_text and len(rows)
        texts = source.content.read(rows.tolist()) if is_read else np.empty(0, SIGNATURE)
    if keys.is_table:
        columns[NUMBERS] = keys.joined(numbers)[order.cpu().numpy()]
    digests = np.array([*columns.values()], np.uint64).reshape(len(columns), len(at)).T.copy()
    as_bytes = torch.from_numpy(texts.view(np.uint8).reshape(len(texts), SIGNATURE.itemsize))
    signatures = peers.concatenate(as_bytes.to(found.device))
    return Originals(
        found[indices],
        appearance[known],
        vectors_of(encoded.features, encoded.log_size, appearance[others, :0]),
        radii,
        request.classes(pool.strata[known]),
        tuple(columns),
        torch.from_numpy(digests.view(np.int64)).to(found.device),
        signatures[order] if len(signatures) else None,
    )


class Lookup:
    """Finds the originals of the samples of a `source`, by what both sides have."""

    def __init__(
        self, originals: Originals, references: References, source: Source, classes: Tensor
    ) -> None:
        self.originals, self.source, self.classes = originals, source, classes
        device, m, is_table = source.device, len(originals.indices), NUMBERS in originals.columns
        theirs = source.content.digests() if originals.columns else {}
        if is_table:
            theirs = theirs | {NUMBERS: row_digests(source, range(source.n), False)}
        shared = {name: at for at, name in enumerate(originals.columns) if name in theirs}
        stored: Any = [] if originals.digests is None else originals.digests.cpu().numpy().T
        keys = as_keys([stored[at].view(np.uint64) for at in shared.values()], m, device)
        self.keys = as_keys([theirs[name] for name in shared], source.n, device)

        appearance = originals.appearance[:, : source.appearance_width]  # features alone have none
        bare = vectors_of(references.features, references.log_sizes, references.features[:, :0])
        bare = torch.cat([bare, originals.others])
        vectors = vectors_of(bare[:, :-1], bare[:, -1], appearance)
        known = torch.full_like(keys, -1) if originals.classes is None else originals.classes
        self.targets = Targets(Evidence(vectors, keys, known), originals.radii, is_table)

    def copied_by(self, rows: slice, encoded: Encoded) -> Tensor:
        """The sample that each of these `rows` copies, or -1."""
        source, originals, likeness = self.source, self.originals, None
        if originals.signatures is not None and source.content.is_text:
            signatures = originals.signatures.cpu().numpy().view(SIGNATURE)[:, 0]

            def read(places: list[int]) -> np.ndarray:
                return source.content.read([rows.start + at for at in places])

            likeness = Comparison(read, signatures.__getitem__, True, True)
        vectors = vectors_of(encoded.features, encoded.log_size, source.appearance(rows))
        own = Evidence(vectors, self.keys[rows], self.classes[rows])
        every = torch.arange(len(vectors), device=vectors.device)
        reach = originals.radii.reach(likeness is not None)
        pairs = self.targets.copied_by(own, every, likeness, reach)
        return torch.full_like(every, -1).index_copy_(
            0, pairs.first, originals.indices[pairs.second]
        )
