"""The rule for copies and leaks: features propose a pair, and its content decides.

Rows of a table are copies only if they are equal. Texts and pictures are compared as such. Samples
that are not equal are no copies if their labels differ.

Where there is nothing but features, a pair must be closer than chance would bring two samples. If
the k-th reference around a sample lies at distance R, and the data has intrinsic dimension D, then
k (n / m) (r / R)^D of its n samples are expected within r, for m references. A copy is within the r
at which that is `_CHANCE`. All distances are squared.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._curation.neighbours import Index, squared_norms, take
from torch_rcs._curation.pool import LARGE_SAMPLE
from torch_rcs._curation.screen.groups import first_of
from torch_rcs._curation.screen.pairs import Pairs, distances_to, index_of, look_up, search_around
from torch_rcs._input.content.items import EQUAL, NEAR, UNCLEAR

_NEAR, _FAR = 2, 4  # the places among the references that give the dimension; the second gives R
_CHANCE = 5e-4  # false copies per sample if the data were locally uniform
_MOST = 0.3  # of R. Real data is lumpy, and beyond this its look-alikes outnumber its copies
_EXACT = 1e-10  # of the mean squared norm: what rounding leaves between equal samples

Likeness = Callable[[Tensor, Tensor], Tensor]  # of the content of pairs


class Radii(NamedTuple):
    """The distances within which features alone show a copy."""

    share: float  # of R
    usual: float  # the median R, which caps a sample's own, or a small far group would be copies
    exact: float

    def reach(self, has_content: bool) -> float:
        """How far to look for pairs: twice as far at least, if their content is then compared."""
        return max((_MOST if has_content else min(self.share, _MOST / 2)) * self.usual, self.exact)


class Evidence(NamedTuple):
    """What is known of samples, one row each."""

    vectors: Tensor  # as `vectors_of` makes them
    keys: Tensor  # digests of the cells that must be equal; in a table, of all
    classes: Tensor  # -1 where there is no label


def fit_radii(references: Tensor, around: Tensor, n: int) -> Radii:
    """For n samples, from the references' vectors and the places of those `around` each."""
    m, is_enough = len(references), len(references) >= around.shape[1]
    rows = torch.arange(0, m, -(-m // LARGE_SAMPLE), device=references.device)
    distances = distances_to(references, rows, references, around[rows].long()).sort(1).values
    near, far = distances[:, _NEAR], distances[:, _FAR]
    # (near / far)^(D / 2) follows a Beta distribution, with a median near the ratio of the places.
    exponent = float((far / near).log().nan_to_num(0).median()) / math.log(_FAR / _NEAR)
    share = (_CHANCE * m / (_FAR * n)) ** max(exponent, 2 / references.shape[1]) * is_enough
    exact = _EXACT * float(squared_norms(references).mean())
    return Radii(min(share, _MOST), float(far.median()), exact)


def spacing(vectors: Tensor, rows: Tensor, references: Tensor, around: Tensor) -> Tensor:
    """R for some `rows`, given the places of the references `around` each of them."""
    return distances_to(vectors, rows, references, around.long()).sort(1).values[:, _FAR]


def are_copies(
    pairs: Pairs,
    classes: tuple[Tensor, Tensor],
    radii: Radii,
    spacings: Tensor,
    likeness: Likeness | None,
) -> Tensor:
    """Which of the `pairs`, whose keys are equal, are copies. `classes` are those of each side."""
    first, second = classes[0][pairs.first], classes[1][pairs.second]
    may_differ = (first == second) | (first < 0) | (second < 0)
    is_close = pairs.apart <= (radii.share * spacings.clamp(max=radii.usual))
    is_equal = pairs.apart <= radii.exact
    if likeness is None:
        return is_equal | (is_close & may_differ)
    found = likeness(pairs.first, pairs.second)
    is_near = (found == NEAR) | ((found == UNCLEAR) & (is_close | is_equal))
    return (found == EQUAL) | (is_near & may_differ)


class Targets:
    """A set in which the samples of another are looked up: a test set, or a selection's pool."""

    def __init__(self, evidence: Evidence, radii: Radii, is_table: bool) -> None:
        self.evidence, self.radii = evidence, radii
        self._index: Index | None = None if is_table else index_of(evidence.vectors)

    def copied_by(
        self, own: Evidence, rows: Tensor, likeness: Likeness | None, reach: float
    ) -> Pairs:
        """Those `rows` of `own` that copy a target, each with that target."""
        vectors, keys, classes = self.evidence
        if (index := self._index) is None:
            both = torch.cat([keys, own.keys[rows]])
            firsts = first_of(both, torch.arange(len(both), device=both.device))[len(keys) :]
            pairs = Pairs(rows, firsts, torch.zeros_like(rows, dtype=torch.float32))
            return take(pairs, firsts < len(keys))
        if not len((pairs := look_up(own.vectors, rows, index, (own.keys, keys), reach)).first):
            return pairs
        # Among the targets, or many copies of one would be taken for a dense region.
        around = search_around(vectors[pairs.second], index)
        spacings = spacing(vectors, pairs.second, vectors, around)
        spacings = spacings if len(vectors) >= around.shape[1] else spacings + self.radii.usual
        return take(
            pairs, are_copies(pairs, (own.classes, classes), self.radii, spacings, likeness)
        )
