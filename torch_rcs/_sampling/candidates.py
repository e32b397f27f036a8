"""Steps 2.3 and 2.4 of Algorithm 1: which data points join the sample. One point per row."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._devices import portable
from torch_rcs._devices.statistics import clipped_mean, lower_median
from torch_rcs._storage.blocks import Sizes

_EXHAUSTED = 1e-5  # share of its energy at which a vector counts as spanned, above rounding
_CLIP = 3.0  # in mean magnitudes; lower tames spikes and distorts clean entries
_WILD = 30.0  # an entry this many times the typical one is cut without further thought
_ROUGH = 32  # entries behind a rough median
_RIDGE = 0.03  # on unit vectors; keeps the fit by near-parallel neighbours stable
_EXPLAINED = 0.65  # held-out error over magnitude; a random vector has 1 or more


def trim(residuals: Tensor, tau: float) -> Tensor:
    """Zero the `tau` percent largest entries of each row."""
    count = int(residuals.shape[1] * tau / 100)
    return residuals.scatter(1, residuals.abs().topk(count, 1, sorted=False).indices, 0)


def spread(vectors: Tensor, count: int, span: int) -> Tensor:
    """Up to `count` non-zero rows, each the longest once those before it are projected out.

    This is pivoted QR, started afresh on the remaining rows after `span` picks or when nothing is
    left to explain, so every pass takes one more row from each direction.
    """
    full = vectors.square().sum(1)
    count = min(count, int((full > 0).sum()))
    directions = vectors.new_empty(span, vectors.shape[1])
    picks: list[int] = []
    while len(picks) < count:
        energy = full * (1 - _EXHAUSTED)
        for depth in range(min(span, count - len(picks))):
            most, pick = energy.max(0)
            if most <= 0:
                break
            earlier, vector = directions[:depth], vectors[pick]
            for _ in range(2):  # once leaves rounding errors that the next picks would chase
                vector = vector - (earlier @ vector) @ earlier
            directions[depth] = vector / vector.norm()
            energy -= (vectors @ directions[depth]).square_()
            energy[pick] = full[pick] = 0
            picks.append(int(pick))
    return torch.tensor(picks, dtype=torch.int64, device=vectors.device)


def magnitudes(vectors: Tensor, steps: int = 4) -> Tensor:
    """The mean magnitude of each row once clipped at three times itself, (n, 1), leaving out NaN.

    Spikes of any size barely move it, and it costs a fraction of a median.
    """
    sizes = vectors.abs()
    counts = (sizes.shape[1] - sizes.isnan().sum(1, keepdim=True)).clamp_(min=1)
    # Each step only shrinks spikes by a constant factor, so a rough median cuts the worst first.
    rough = lower_median(sizes[:, :: max(1, sizes.shape[1] // _ROUGH) | 1])
    sizes.nan_to_num_()
    torch.minimum(sizes, (_WILD * rough).masked_fill_(~(rough > 0), torch.inf), out=sizes)
    return clipped_mean(sizes, sizes.sum(1, keepdim=True) / counts, counts, _CLIP, steps, out=sizes)


def typical(sizes: Tensor) -> float:
    """The median of the sizes above zero, or 1 if there is none."""
    live = sizes[sizes > 0]
    return float(live.median()) if len(live) else 1.0


def tamed(sketch: Tensor) -> Tensor:
    """`sketch` in units of its typical entry, with spikes cut down so that they set no scale."""
    sizes = magnitudes(sketch.T).T
    unit = typical(sizes)
    cap = _WILD * sizes.clamp_(min=unit)
    return torch.minimum(sketch, cap).clamp_(min=-cap).div_(unit)


class Vetting:
    """Tells inliers from outliers: other points predict an inlier on entries they were not fit to.

    Neighbours and their weights come from one half of the features and are tested on the other,
    both ways round. Points are vetted on demand, and once.
    """

    def __init__(self, points: Tensor, rank: int) -> None:
        scale = magnitudes(points).clamp_(min=torch.finfo(points.dtype).tiny)
        points = (points / scale).nan_to_num_().clamp_(-_CLIP, _CLIP)
        self.halves = points[:, 0::2], points[:, 1::2]
        self.neighbours = min(max(rank, 4), points.shape[1] // 4, len(points) - 1)
        self.known = torch.zeros(len(points), dtype=torch.bool, device=points.device)
        self.outlying = torch.zeros_like(self.known)

    def inliers(self, indices: Tensor) -> Tensor:
        """Those of `indices` that other points explain."""
        new = indices[~self.known[indices]]
        if len(new) and self.neighbours:
            first, second = self.halves
            size = len(first) + self.neighbours * first.shape[1]
            for batch in new.split(max(1, Sizes.BLOCK // size)):
                errors = [self._error(batch, first, second), self._error(batch, second, first)]
                error = torch.cat(errors, 1).mean(1)
                magnitude = torch.cat([first[batch], second[batch]], 1).abs().mean(1)
                self.outlying[batch] = error > _EXPLAINED * magnitude
        self.known[new] = True
        return indices[~self.outlying[indices]]

    def _error(self, batch: Tensor, fit: Tensor, test: Tensor) -> Tensor:
        lengths = fit.norm(dim=1, keepdim=True).clamp_(min=1)
        unit = fit / lengths
        likeness = (F.normalize(fit[batch]) @ unit.T).abs_().scatter_(1, batch[:, None], -1)
        near = likeness.topk(self.neighbours, sorted=False).indices
        gram = unit[near] @ unit[near].mT
        gram.diagonal(dim1=1, dim2=2).add_(_RIDGE)
        weights = portable.solve(gram, unit[near] @ fit[batch, :, None]) / lengths[near]
        return (test[batch] - (weights.mT @ test[near])[:, 0]).abs_()
