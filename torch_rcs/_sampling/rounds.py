"""One round of Algorithm 1: solve on the columns held, drop the idle ones, add unexplained ones."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_rcs._admm.fit import Fit
from torch_rcs._admm.solve import solve_quietly
from torch_rcs._messages.checks import positive, real_tensor, whole
from torch_rcs._sampling.candidates import Vetting, spread, tamed, trim, typical

_TOL = 0.05  # the gap of the inner solve; only its support and its residual are used
_IDLE = 0.02  # a row of A this far below the largest counts as zero
_LEAST_ROWS = 32  # in fewer, corruption cannot be told from signal whatever the rank
_LEAST_ROWS_VETTED = 128  # in fewer, an outlier is too often predicted by luck
_SPAN = 0.8  # share of the sketch's dimensions that one pass of picks may use up
_LEVELLING = 0.8  # 0 ranks residuals by size and misses weak clusters, 1 misses strong rare ones
_SPARED = 0.75  # idle atoms that stay because they are unexplained, at most, times the rank
_VETTING_PASSES = 8  # each vets twice as many columns as the one before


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
