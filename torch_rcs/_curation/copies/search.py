"""Which samples of any rank repeat another, or one of the test set. The first rank decides."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._curation.copies.comparison import Comparison, Reader, serving
from torch_rcs._curation.copies.originals import Keys, Originals, keep_originals
from torch_rcs._curation.copies.rule import Evidence, Radii, Targets, are_copies, fit_radii, spacing
from torch_rcs._curation.neighbours import tally
from torch_rcs._curation.request import Request
from torch_rcs._curation.review import Review
from torch_rcs._curation.scale import Survey
from torch_rcs._curation.scale.stream import Vectors, vectors_of
from torch_rcs._curation.screen.groups import find_groups, find_originals, first_of, ordered_by
from torch_rcs._curation.screen.pairs import Pairs, Placed, index_of, measured, search_around
from torch_rcs._input.containers.source import Source
from torch_rcs._input.content.items import DIFFERENT


class Copies(NamedTuple):
    """Over the samples of all ranks."""

    duplicates: Tensor  # (n,) the sample that each copies, or -1
    outvoting: Tensor  # (n,) originals whose label most of their copies share, but not all
    leaks: Tensor | None  # (m, 2) under review: samples and what they repeat, the closest first
    originals: Originals

    def last_in_line(self, review: Review | None) -> Tensor:
        """(n,) the samples to pick only if no others are left."""
        if review is None or self.leaks is None:
            return self.duplicates >= 0
        unwanted = (review.last | review.held_out).index_fill_(0, self.leaks[:, 0], True)
        return (self.duplicates >= 0) | unwanted


def find_copies(request: Request, review: Review | None, seen: Survey, vectors: Vectors) -> Copies:
    """Search the samples whose `vectors` each rank has noted."""
    peers, source = request.peers, request.source
    _, _, verdict, corruption, pool, is_reference, *_ = seen
    keys = Keys(request, vectors.is_table, review is not None and review.other is not None)
    # A right label counts for more than any entry.
    own = vectors.values, request.classes(request.strata), verdict.doubted() + corruption / 2
    values, classes, flaws, chances = map(peers.concatenate, (*own, verdict.chance))
    places, rows = request.locate(pool.indices)
    appearance = peers.concatenate(source.appearance(rows))[peers.concatenate(places).argsort()]
    pooled = vectors_of(pool.encoded.features, pool.encoded.log_size, appearance)
    search = _Search(request, Evidence(values, keys.whole, classes), vectors.is_table)
    kept = is_reference.nonzero()[:, 0]
    search.place(peers.concatenate(vectors.around), pool.indices[kept], pooled[kept])

    sides = classes if request.tags is None else peers.concatenate(request.strata)
    found, leaks = classes[:0], classes[:0].view(0, 2)
    with serving(request) as read:
        if not peers.rank:
            preference = [flaws if request.quality is None else -request.quality]
            if review is not None:
                other = review.other and Source(*review.other._replace(device=source.device))
                theirs = None if other is None else vectors.of_others(other)
                leaks = search.leaks(review, read, keys, other, theirs)
                leaked = torch.zeros_like(review.last).index_fill_(0, leaks[:, 0], True)
                # The original is one that will be written, and a test sample before any other.
                preference = [~review.held_out, leaked, review.last, *preference]
            found = torch.stack(search.originals(read, preference, sides, chances)).flatten()
    found, outvoting = peers.from_first(found).view(2, -1)
    radii = peers.each(search.radii)[0]
    originals = keep_originals(request, keys, pool, is_reference, found, appearance, radii)
    stays = found == torch.arange(len(found), device=found.device)
    leaked_pairs = None if review is None else peers.from_first(leaks)
    if review is not None and leaked_pairs is not None and review.other is None:
        stays[leaked_pairs[:, 0]] |= review.held_out[found[leaked_pairs[:, 0]]]  # one flag will do
    return Copies(found.masked_fill(stays, -1), outvoting > 0, leaked_pairs, originals)


class _Search:
    """Among the samples of all ranks. In a table, their keys are all that it takes."""

    def __init__(self, request: Request, evidence: Evidence, is_table: bool) -> None:
        self.request, self.evidence, self.is_table = request, evidence, is_table
        content = request.source.content
        has_content, self.is_text = zip(
            *request.peers.each((content.item_at is not None, content.is_text)), strict=True
        )
        self.has_content, self.radii = any(has_content) and not is_table, Radii(0.0, 0.0, 0.0)
        self.is_embedded = request.source.embed is not None

    def place(self, around: Tensor, references: Tensor, whole: Tensor) -> None:
        """Among the `references`, whose vectors in full are `whole`."""
        if self.is_table:
            return
        vectors, keys, _ = self.evidence
        self.references = vectors[references]
        if self.request.source.appearance_width:  # the screen knew nothing of that
            around = search_around(vectors, index_of(self.references.float()))
        self.placed = Placed(vectors, around, len(references), keys if keys.any() else None)
        self.radii = fit_radii(whole, around[references], len(around))

    @property
    def reach(self) -> float:
        return self.radii.reach(self.has_content and self.is_embedded)

    def comparison(self, first: Reader, second: Reader) -> Comparison | None:
        if not self.has_content:
            return None
        return Comparison(first, second, any(self.is_text), self.is_embedded)

    def originals(
        self, read: Reader, preference: list[Tensor], classes: Tensor, chances: Tensor
    ) -> tuple[Tensor, Tensor]:
        """(n,) each sample's original, often itself; and 1 where its label wins a conflict.

        Of a group, the original is first in the `preference`, whose last key follows the vote.
        """
        vectors, keys, _ = self.evidence
        likeness = self.comparison(read, read)

        def rule(pairs: Pairs) -> Tensor:
            sides = (spacing(vectors, x, self.references, self.placed.around[x]) for x in pairs[:2])
            spacings = torch.minimum(*sides)
            found = are_copies(pairs, (classes, classes), self.radii, spacings, likeness)
            return found & (pairs.apart <= self.reach)

        found = torch.arange(len(keys), device=keys.device)
        groups = (
            first_of(keys, found) if self.is_table else find_groups(self.placed, self.reach, rule)
        )
        rows = (tally(groups, len(groups))[groups] > 1).nonzero()[:, 0]
        wins = torch.zeros_like(found)
        if not len(rows):
            return found, wins
        votes, likeliest, wins[rows] = _vote(groups[rows], classes[rows], chances[rows])
        *outer, flaws = (key[rows] for key in preference)
        order = rows[ordered_by(*outer, -votes, -likeliest, flaws)]
        if self.is_table:
            return found.index_copy(0, order, first_of(groups[order], order)), wins
        found = find_originals(vectors, groups, order, rule)
        if likeness and (refuted := [x for x, how in likeness.known.items() if how == DIFFERENT]):
            # New pictures are scored without the old ones, so only within what proved safe here.
            apart = measured(vectors, *keys.new_tensor(refuted).T).apart
            safe = float(apart.min()) / (2 * self.radii.share or 1)
            self.radii = self.radii._replace(usual=min(self.radii.usual, safe))
        return found, wins

    def leaks(
        self, review: Review, read: Reader, keys: Keys, other: Source | None, theirs: Tensor | None
    ) -> Tensor:
        """(m, 2) samples and what they repeat in the `other` set, or among those held out."""
        own, places = self.evidence, None
        if other is not None and theirs is not None:
            mine, their_keys = keys.shared_with(other)
            known = {label: place for place, label in enumerate(self.request.labels or ())}
            labels = [None] * other.n if other.labels is None else other.labels
            classes = self.request.strata.new_tensor([known.get(label, -1) for label in labels])
            targets = Evidence(theirs, their_keys, classes)
            own, likeness = own._replace(keys=mine), self.comparison(read, other.content.read)
        else:
            held = places = review.held_out.nonzero()[:, 0]
            targets = Evidence(*(field[held] for field in own))
            likeness = self.comparison(read, lambda rows: read(held[rows].tolist()))
        tested = (~review.held_out).nonzero()[:, 0]
        if not len(tested) or not len(targets.keys):
            return tested.new_empty(0, 2)
        found = Targets(targets, self.radii, self.is_table)
        first, second, apart = found.copied_by(own, tested, likeness, self.reach)
        pairs = torch.stack([first, second if places is None else places[second]], 1)
        return pairs[apart.argsort(stable=True)]


def _vote(groups: Tensor, classes: Tensor, chances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each sample: how many of its group share its label, and the best chance of that label.

    Also 1 if the group has several labels, and this one has over half of them.
    """
    is_labelled, groups = (classes >= 0).long(), groups.unique(return_inverse=True)[1]
    sides = (groups * (classes.max() + 2) + classes).unique(return_inverse=True)[1]
    votes, voters = (torch.zeros_like(x).index_add_(0, x, is_labelled)[x] for x in (sides, groups))
    likeliest = torch.zeros_like(chances).scatter_reduce(0, sides, chances, "amax")[sides]
    return votes, likeliest, ((votes < voters) & (2 * votes > voters)).long()
