"""Solve a program on a few atoms at a time, growing the set until the whole dual is feasible."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._admm import inplace
from torch_rcs._admm.certificate import Program, relative_gap
from torch_rcs._admm.step import Settings
from torch_rcs._messages.checks import check_memory

_RELAXATION = 1.8  # over-relaxation; nearer 2 oscillates
_MU_RESIDUAL = 1.5  # over the data's mean magnitude; within a factor of 2 it matters little
_RETUNE = 1.4  # mu_rows changes only by more than this factor, so that it settles
_ROUND = 20  # iterations on one set; revising it costs about four, and synchronises with a GPU
_LEAST_GROWTH = 48  # atoms per round; fewer means more rounds, more means dearer iterations
_SHORTLIST = 512  # violators compared with each other, at a cost quadratic in their number
_SAFELY_INACTIVE = 0.9  # an unused atom leaves when its score is below this share of gamma
_MOST_DROPS = 2  # an atom that returned this often stays, which rules out cycling
_ROUNDING = 8  # the gap allows for this many units of rounding in the loss of the raw data


class Iterate(NamedTuple):
    """A primal and a dual point, one data point per row."""

    columns: Tensor  # (m,) global indices of the atoms
    atoms: Tensor  # (m, d)
    coefficients: Tensor  # (n, m)
    dual: Tensor  # (n, d)


class _Survey(NamedTuple):
    """All that the host needs to know between two rounds, read in one synchronisation."""

    objective: float
    dual_value: float
    top_score: float
    raw_loss: float
    typical: float  # norm of a row of B, weighted by that norm; NaN if all are zero
    used: float  # counts of atoms
    staying: float
    violating: float


class WorkingSetSolver:
    """Runs rounds of ADMM, and between them swaps unused atoms for violators of the dual."""

    def __init__(self, program: Program, gamma: float, start: Iterate, total: int) -> None:
        self.program, self.gamma = program, gamma
        self.mu_rows = gamma / 2
        self.columns, self.atoms, self.B, self.Y = start
        self.S = torch.addmm(self.Y, self.B, self.atoms, beta=-1 / _MU_RESIDUAL)
        self.W = self.B + self._multipliers(self.atoms, self.columns)
        self.drops = self.columns.new_zeros(total)  # of every rank's data points
        self.iterations, self.best, self.excess = 0, self.Y, math.inf  # the gap is of best / excess
        self._evaluate()

    def run(
        self, scores: Tensor, tol: float, max_iterations: int, advance: Callable[[float], object]
    ) -> tuple[Iterate, float, float]:
        """The iterate, objective and gap at `tol`. `scores` are those of the first dual point."""
        program = self.program
        raw_loss, lower = program.loss(self.atoms[:0], self.B[:, :0]), 0.0
        while True:
            leaving, excess = self._leaving(), self._excess(scores)
            norms = self.row_norms
            values = (self.objective, self.dual_value, program.largest(scores), raw_loss)
            counts = (mask.sum() for mask in (norms > 0, ~leaving, excess > 0))
            now = _Survey(*torch.stack([*values, norms @ norms / norms.sum(), *counts]).tolist())
            if (bound := now.dual_value / (over := max(1.0, now.top_score / self.gamma))) > lower:
                lower, self.best, self.excess = bound, self.Y, over
            rounding = _ROUNDING * torch.finfo(self.B.dtype).eps * now.raw_loss
            gap = relative_gap(now.objective + rounding, lower)
            advance(gap)
            if gap <= tol or self.iterations >= max_iterations:
                break
            self._retune(now)
            self._revise(leaving, excess, now)
            if not len(self.columns):
                break
            self._round(min(_ROUND, max_iterations - self.iterations))
            scores = program.scores(self.Y)
        order = self.row_norms.argsort(descending=True, stable=True)[: int(now.used)]
        iterate = Iterate(self.columns[order], self.atoms[order], self.B[:, order], self.Y)
        return iterate, now.objective, gap

    def _round(self, steps: int) -> None:
        self.Y = torch.empty_like(self.Y) if self.Y is self.best else self.Y
        settings = Settings(self.gamma, self.mu_rows, _MU_RESIDUAL, self.program.lam, _RELAXATION)
        state = self.S, self.W, self.Y
        self.B = inplace.iterate(self.program, self.atoms, self.columns, state, settings, steps)
        self.iterations += steps
        self._evaluate()

    def _evaluate(self) -> None:
        program = self.program
        self.row_norms = program.column_norms(self.B)
        self.objective = program.loss(self.atoms, self.B) + self.gamma * self.row_norms.sum()
        self.dual_value = program.dual_value(self.Y)
        correlations = program.correlations(self.Y, self.atoms, self.columns)
        self.held_scores = program.column_norms(correlations)

    def _multipliers(self, atoms: Tensor, columns: Tensor) -> Tensor:
        """The part of W that the dual point implies, cut so that it alone leaves B at zero."""
        correlations = self.program.correlations(self.Y, atoms, columns)
        excess = (self.program.column_norms(correlations) / self.gamma).clamp_(min=1)
        return correlations.div_(excess * self.mu_rows)

    def _retune(self, now: _Survey) -> None:
        """Balance mu_rows: multiplier rows have norm gamma, and B's grow with the data."""
        if not now.used:
            return
        wanted = self.gamma / max(1.0, 1.5 * now.typical)
        if not 1 / _RETUNE < wanted / self.mu_rows < _RETUNE:
            self.W = self.B.lerp(self.W, self.mu_rows / wanted)
            self.mu_rows = wanted

    def _leaving(self) -> Tensor:
        idle = (self.row_norms == 0) & (self.held_scores < _SAFELY_INACTIVE * self.gamma)
        idle &= ~idle.all()  # an empty set could not improve the dual point
        return idle & (self.drops[self.columns] < _MOST_DROPS)

    def _excess(self, scores: Tensor) -> Tensor:
        """By how much each eligible atom that is not held exceeds gamma."""
        held = torch.zeros_like(self.drops, dtype=torch.bool).index_fill_(0, self.columns, True)
        rows = self.program.eligible + self.program.offset
        return (scores - self.gamma).masked_fill_(held[rows], 0)

    def _revise(self, leaving: Tensor, excess: Tensor, now: _Survey) -> None:
        if now.staying == len(self.columns) and not any(self.program.peers.each(now.violating)):
            return
        self.drops.index_add_(0, self.columns, leaving.long())
        stay = leaving.byte().argsort(stable=True)[: int(now.staying)]
        columns, atoms = self._violators(excess, now)
        size = len(stay) + len(columns)
        with self.program.peers.together():
            check_memory(
                f"A working set of {size:,} atoms",
                4 * size * (len(self.W) + size) * self.W.element_size(),
                self.W.device,
                "Raise gamma_ratio, so that fewer columns are selected, or pass atoms=.",
            )
        self.W = torch.cat([self.W[:, stay], self._multipliers(atoms, columns)], 1)
        self.columns = torch.cat([self.columns[stay], columns])
        self.atoms = torch.cat([self.atoms[stay], atoms])

    def _violators(self, excess: Tensor, now: _Survey) -> tuple[Tensor, Tensor]:
        """Atoms whose score exceeds gamma, preferring those unlike any stronger one."""
        program, peers = self.program, self.program.peers
        growth = max(_LEAST_GROWTH, int(now.used) // 2)
        excess, top = excess.topk(min(max(_SHORTLIST, growth), int(now.violating)))
        rows = program.eligible[top]
        columns = peers.concatenate(rows + program.offset)
        atoms = peers.concatenate(program.data[rows])
        if len(columns) <= growth:
            return columns, atoms
        excess, order = peers.concatenate(excess).sort(descending=True, stable=True)
        directions = F.normalize(atoms[order])
        overlap = (directions @ directions.T).square_().triu_(1).amax(0)
        chosen = peers.from_first(order[(excess * (1 - overlap)).topk(growth).indices])
        return columns[chosen], atoms[chosen]
