"""One round of Algorithm 1: solve on the columns held, drop the idle ones, add unexplained ones."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._admm.fit import Fit
from torch_rcs._admm.solve import solve_quietly
from torch_rcs._devices import portable
from torch_rcs._devices.portable import clipped_mean, lower_median
from torch_rcs._messages.checks import positive, real_tensor, whole
from torch_rcs._storage.blocks import Sizes

_TOL = 0.05  # the gap of the inner solve; only its support and its residual are used
_IDLE = 0.02  # a row of A this far below the largest counts as zero
_LEAST_ROWS = 32  # in fewer, corruption cannot be told from signal whatever the rank
_LEAST_ROWS_VETTED = 128  # in fewer, an outlier is too often predicted by luck
_SPAN = 0.8  # share of the sketch's dimensions that one pass of picks may use up
_LEVELLING = 0.8  # 0 ranks residuals by size and misses weak clusters, 1 misses strong rare ones
_SPARED = 0.75  # idle atoms that stay because they are unexplained, at most, times the rank
_VETTING_PASSES = 8  # each vets twice as many columns as the one before
_EXHAUSTED = 1e-5  # share of its energy at which a vector counts as spanned, above rounding
_CLIP = 3.0  # in mean magnitudes; lower tames spikes and distorts clean entries
_WILD = 30.0  # an entry this many times the typical one is cut without further thought
_ROUGH = 32  # entries behind a rough median
_RIDGE = 0.03  # on unit vectors; keeps the fit by near-parallel neighbours stable
_EXPLAINED = 0.65  # held-out error over magnitude; a random vector has 1 or more


@dataclass(frozen=True)
class RoundSettings:
    """The settings of both algorithms; see `sample_columns`."""

    rank: int
    c1: float = 3
    c2: float = 2
    tau: float = 10
    gamma_ratio: float = 0.15
    lam: float | None = None
    solver: Callable[..., Any] | None = None
    max_iterations: int = 100

    def __post_init__(self) -> None:
        object.__setattr__(self, "rank", whole("rank", self.rank))
        for name in ("c1", "c2", "gamma_ratio", *(() if self.lam is None else ("lam",))):
            object.__setattr__(self, name, positive(name, getattr(self, name)))
        if not isinstance(self.tau, numbers.Real) or not 0 < float(self.tau) < 50:
            raise ValueError(f"tau must be a percentage above 0 and below 50, got {self.tau!r}")
        if self.solver is not None and not callable(self.solver):
            raise ValueError(f"solver must be callable as solver(D, atoms=), got {self.solver!r}")

    @property
    def first_rows(self) -> int:
        """How many rows to draw at random; vetting needs a second set to test on."""
        count = round(self.c1 * self.rank)
        return max(count, _LEAST_ROWS) if self.lam is None else max(2 * count, _LEAST_ROWS_VETTED)

    @property
    def first_columns(self) -> int:
        """How many columns to draw at random."""
        return max(1, round(self.c2 * self.rank))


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


class Sampler:
    """Improves a set of columns, one round at a time. Each solve starts from the one before.

    `untrimmed` more columns are picked by their whole residual. When rows are clustered too, a
    rare column shows in so few of them that trimming takes all of it for corruption.
    """

    def __init__(self, options: RoundSettings, held: Tensor, untrimmed: int = 0) -> None:
        self.options, self.held, self.untrimmed = options, held, untrimmed
        self.fit: Fit | None = None

    def advance(self, sketch: Tensor, vetting: Vetting | None = None) -> Tensor:
        """Run steps 2.1 to 2.5 on `sketch` (m2, N2), and return the columns now held."""
        held = self.held.to(sketch.device)
        kept = atoms = held if vetting is None else vetting.inliers(held)
        sketch = tamed(sketch)
        filled = sketch.nan_to_num()
        residual = sketch.T
        if len(kept):
            kept, coefficients = self._solve(sketch, kept)
            residual = torch.addmm(residual, coefficients.T, filled[:, kept].T, alpha=-1)
        residual = residual.nan_to_num().contiguous()
        unexplained = trim(residual, self.options.tau)
        # Otherwise what is left of strong columns would crowd out weak ones that nothing explains.
        lengths = unexplained.norm(dim=1, keepdim=True)
        unexplained /= lengths.clamp_(min=typical(lengths)).pow_(_LEVELLING)
        unexplained[kept] = 0
        # The program also drops atoms of directions too weak to pay gamma; those must not be lost.
        span = max(1, int(_SPAN * len(sketch)))
        spared = atoms[spread(unexplained[atoms], int(_SPARED * self.options.rank), span)]
        new = self._candidates(unexplained, span, vetting)
        chosen = torch.cat([kept, new, spared[~torch.isin(spared, new)]])
        if self.untrimmed:
            peaked = spread(residual.index_fill_(0, chosen, 0), self.untrimmed, span)
            chosen = torch.cat([chosen, peaked if vetting is None else vetting.inliers(peaked)])
        self.held = chosen if len(chosen) else held  # the data is zero, or all outliers
        return self.held

    def _candidates(self, unexplained: Tensor, span: int, vetting: Vetting | None) -> Tensor:
        count = 2 * self.options.rank
        if vetting is None:
            return spread(unexplained, count, span)
        for attempt in range(_VETTING_PASSES):
            unexplained[vetting.outlying] = 0
            picks = spread(unexplained, count, span)
            inliers = vetting.inliers(picks)
            if len(inliers) == len(picks):
                break
            # Outliers crowd the top of the list, so clear a growing stretch of it at once.
            sizes = unexplained.abs().sum(1).masked_fill_(vetting.known, -1)
            vetting.inliers(sizes.topk(min(max(count, 64) << attempt, len(sizes))).indices)
        return inliers

    def _solve(self, sketch: Tensor, atoms: Tensor) -> tuple[Tensor, Tensor]:
        """The atoms that the program uses, largest row of A first, and those rows."""
        options = self.options
        if options.solver is None:
            self.fit = answer = solve_quietly(
                sketch,
                gamma_ratio=options.gamma_ratio,
                lam=options.lam,
                atoms=atoms,
                tol=_TOL,
                max_iterations=options.max_iterations,
                warm_start=self.fit,
            )
        else:
            answer = options.solver(sketch, atoms=atoms)
        atoms = answer.columns if isinstance(answer, Fit) else atoms
        A = real_tensor("the solver's result", getattr(answer, "coefficients", answer)).to(sketch)
        if A.shape != (len(atoms), sketch.shape[1]) or not A.isfinite().all():
            raise ValueError(
                "solver must return finite coefficients, one row per atom, of shape "
                f"{(len(atoms), sketch.shape[1])}; got shape {tuple(A.shape)}"
            )
        norms, order = A.norm(dim=1).sort(descending=True, stable=True)
        order = order[norms > _IDLE * norms[:1]]
        return atoms[order], A[order]
