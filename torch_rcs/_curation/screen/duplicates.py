"""Which samples copy another: pairs closer than chance would bring two samples.

If the k-th reference around a sample lies at distance R, and the data has intrinsic dimension D,
then k (n / m) (r / R)^D of its n samples are expected within r, for m references. A copy is within
the r at which that is `_CHANCE`. So a table of few columns has only exact copies, and embeddings
also have near ones. Samples are compared by their *marks*; all distances are squared.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.neighbours import BLOCK, build_index, sortable, squared_norms
from torch_rcs._curation.rng import LARGE_SAMPLE, Rng
from torch_rcs._devices.portable import at_once

AROUND = 6  # references noted for each sample; it may be one of them
_NEAR, _FAR = 2, 4  # the places among them that give the dimension; the second gives R
_CHANCE = 5e-4  # false copies per sample if the data were locally uniform
# The most that r may be of R. Real data is lumpy, and beyond this its look-alikes outnumber its
# copies. A picture or a text is copied with loss, and a row of a table at most with rounding.
_MOST = {"direction": 0.3, "position": 0.001}
_SURFACE = 2.0  # its weight beside the features: more finds worse copies, and more look-alikes
_EXACT = 1e-10  # of the mean squared norm: what rounding leaves between equal samples
_LISTINGS = 3  # a sample is compared with those that share one of its so many nearest references
_WINDOW = (32, 256)  # samples compared at a time, by how many share a reference
_SEARCHED = 2**22  # entries at a time


class CopyTest(NamedTuple):
    """The distance within which a sample is a copy."""

    share: float  # of R
    usual: float  # the median R, which caps a sample's own, or a small far group would be copies
    exact: float

    def radius(self, distances: Tensor) -> Tensor:
        """(n,) from the distances (n, AROUND) to the references around each sample."""
        spacing = distances.sort(1).values[:, _FAR].clamp(max=self.usual)
        return (self.share * spacing).clamp(min=self.exact)


class Originals(NamedTuple):
    """What a selection needs, beside its references, to tell which new samples copy its pool."""

    indices: Tensor  # the sample that each reference and each of `others` is, or that it copies
    surfaces: Tensor  # of the same
    others: Tensor  # features and log size of the pool's samples too near a reference to be one
    test: CopyTest

    def copied_by(self, marks: Tensor, features: Tensor, log_sizes: Tensor) -> Tensor:
        """(n,) the sample that each of `marks` copies, or -1, given the references."""
        bare = torch.cat([marks_of(features, log_sizes, features[:, :0]), self.others])
        surfaces = self.surfaces[:, : marks.shape[1] - bare.shape[1]]  # features alone have none
        known = marks_of(bare[:, :-1], bare[:, -1], surfaces)
        around = search_around(marks, known).long()
        distances = distances_around(marks, known, around)
        least, place = distances.min(1, keepdim=True)
        nearest = self.indices[around.gather(1, place)[:, 0]]
        return nearest.masked_fill_(least[:, 0] > self.test.radius(distances), -1)


def marks_of(features: Tensor, log_sizes: Tensor, surfaces: Tensor) -> Tensor:
    """All that tells samples apart, side by side."""
    return torch.cat([features, log_sizes[:, None], _SURFACE * surfaces], 1)


def search_around(marks: Tensor, known: Tensor) -> Tensor:
    """(n, AROUND) the nearest of `known`."""
    index = build_index(known.float(), False, Rng(0, known.device))
    count = min(AROUND, len(known))
    ranks = torch.arange(AROUND, device=known.device).clamp_(max=count - 1)
    parts = marks.split(max(1, _SEARCHED // marks.shape[1]))
    return torch.cat([index.search(part.float(), count)[1][:, ranks].int() for part in parts])


def distances_around(marks: Tensor, known: Tensor, around: Tensor) -> Tensor:
    """(n, j) from each of `marks` to the rows of `known` that `around` (n, j) names."""
    height = max(1, at_once(BLOCK, marks.device) // (around.shape[1] * marks.shape[1]))
    parts = zip(marks.split(height), around.split(height), strict=True)
    return torch.cat(
        [
            F.embedding(near, known).float().sub_(own[:, None]).square_().sum(-1)
            for own, near in parts
        ]
    )


def fit_copy_test(known: Tensor, around: Tensor, n: int, compare: str) -> CopyTest:
    """For n samples, from the marks of the references and the places of those `around` each."""
    m, stride = len(known), -(-len(known) // LARGE_SAMPLE)
    distances = distances_around(known[::stride], known, around[::stride].long())
    near, far = (distances.sort(1).values[:, place] for place in (_NEAR, _FAR))
    # (near / far)^(D / 2) follows a Beta distribution, with a median near the ratio of the places.
    exponent = float((far / near).log().nan_to_num(0).median()) / math.log(_FAR / _NEAR)
    share = (_CHANCE * m / (_FAR * n)) ** max(exponent, 2 / known.shape[1]) if m >= AROUND else 0.0
    exact = _EXACT * float(squared_norms(known).mean())
    return CopyTest(min(share, _MOST[compare]), float(far.median()), exact)


def find_duplicates(
    marks: Tensor, around: Tensor, references: Tensor, flaws: Tensor, test: CopyTest
) -> Tensor:
    """For each sample, the member of its group of copies with the least `flaws`; often itself.

    `references` are rows of `marks`, and `around` (n, AROUND) holds places among them.
    """
    n, known = len(marks), marks.index_select(0, references)

    def spread(rows: Tensor) -> Tensor:
        parts = rows.split(max(1, at_once(BLOCK, marks.device) // marks.shape[1]))
        return torch.cat([distances_around(marks[x], known, around[x].long()) for x in parts])

    reach = max(test.share * test.usual, test.exact)
    groups = torch.arange(n, device=marks.device)
    rows = groups
    # A round links each sample to its nearest other, and the next one compares the groups' firsts.
    while len(rows) > 1:
        pairs, apart = _nearest_pairs(marks, _windows(marks, rows, around, len(references)), reach)
        if not pairs.numel():
            break
        members, places = pairs.unique(return_inverse=True)
        pairs = pairs[:, apart <= test.radius(spread(members))[places].amin(0)]
        if not pairs.numel():
            break
        groups = _joined(groups, pairs)
        rows = groups[pairs[0]].unique()
    return _least_flawed(groups, flaws)


def _windows(marks: Tensor, rows: Tensor, around: Tensor, m: int) -> Iterator[Tensor]:
    """Batches (count, width) of `rows` that share one of their nearest references."""
    width = min(len(rows), _WINDOW[1], max(_WINDOW[0], 2 * _LISTINGS * len(rows) // m))
    rows = rows[marks[:, 0][rows].argsort(stable=True)]  # equal samples side by side in any list
    lists = around[:, :_LISTINGS].index_select(0, rows).flatten()
    parts = -(-len(lists) // _SEARCHED)
    shares, lists = sortable(lists % parts, parts), sortable(lists, m)
    count = max(1, at_once(BLOCK, marks.device) // (width * max(width, marks.shape[1])))
    for part in range(parts):  # some of the lists at a time, as sorting takes much memory
        if not len(entries := (shares == part).nonzero()[:, 0]):
            continue
        entries = entries.index_select(0, lists.index_select(0, entries).argsort(stable=True))
        order = rows.index_select(0, entries.div_(_LISTINGS, rounding_mode="floor"))
        # Successive windows share a sample, and the last is filled up from the start.
        filling = order[torch.arange(width - 1, device=rows.device) % len(order)]
        yield from torch.cat([order, filling]).unfold(0, width, width - 1).split(count)


def _nearest_pairs(marks: Tensor, batches: Iterable[Tensor], reach: float) -> tuple[Tensor, Tensor]:
    """(2, pairs) of samples and their nearest others within `reach`, and their distances."""
    found = []
    for windows in batches:
        points = marks.index_select(0, windows.flatten()).unflatten(0, windows.shape).float()
        points -= points[:, :1].clone()  # so that rounding is relative to the window
        halves = squared_norms(points).div_(-2)
        closeness = torch.baddbmm(halves[:, None], points, points.mT)
        closeness.diagonal(dim1=1, dim2=2).fill_(-torch.inf)
        slack = 64 * torch.finfo(points.dtype).eps * halves
        window, place = (closeness.amax(-1) + halves >= slack - reach / 2).nonzero().unbind(1)
        itself = windows[window] == windows[window, place, None]  # listed twice in one window
        best, partners = closeness[window, place].masked_fill_(itself, -torch.inf).max(-1)
        is_near = best >= (slack - halves)[window, place] - reach / 2
        window, place, partners = torch.stack([window, place, partners])[:, is_near]
        apart = (points[window, place] - points[window, partners]).square().sum(-1)
        found.append((torch.stack([windows[window, place], windows[window, partners]]), apart))
    pairs, distances = zip(*found, strict=True)
    return torch.cat(pairs, 1), torch.cat(distances)


def _joined(groups: Tensor, pairs: Tensor) -> Tensor:
    """Each sample's lowest fellow, once the groups of all `pairs` are one."""
    while True:
        low, high = groups[pairs].sort(0).values
        if torch.equal(low, high):
            return groups
        groups = groups.scatter_reduce(0, high, low, "amin")
        while not torch.equal(jumped := groups[groups], groups):
            groups = jumped


def _least_flawed(groups: Tensor, flaws: Tensor) -> Tensor:
    least = flaws.scatter_reduce(0, groups, flaws, "amin")[groups]
    samples = torch.arange(len(groups), device=groups.device)
    nobody = torch.full_like(samples, len(groups))
    return nobody.scatter_reduce(0, groups, samples.where(flaws == least, nobody), "amin")[groups]
