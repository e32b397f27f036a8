"""Solve a program on a few atoms at a time, growing the set until the whole dual is feasible."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._admm.certificate import Program
from torch_rcs._admm.inplace import InPlaceADMM
from torch_rcs._admm.step import Settings
from torch_rcs._checks import check_memory

_RELAXATION = 1.8  # over-relaxation; nearer 2 oscillates
_MU_RESIDUAL = 1.5  # over the data's mean magnitude; within a factor of 2 it matters little
_RETUNE = 1.4  # mu_rows changes only by more than this factor, so that it settles
_CHECK_EVERY = 10  # iterations; a check costs about two
_LONGEST_ROUND = 50  # iterations on one set before looking for missing atoms anyway
_ROUND_GAIN = 0.2  # a round ends when its own gap is this share of the last certified one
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


class Outcome(NamedTuple):
    """Where the solver stopped."""

    iterate: Iterate
    objective: float
    gap: float
    iterations: int


class WorkingSetSolver:
    """Runs rounds of ADMM, and between them swaps unused atoms for violators of the dual."""

    def __init__(self, program: Program, gamma: float, start: Iterate) -> None:
        self.program, self.gamma = program, gamma
        self.mu_rows = gamma / 2
        self.columns, self.atoms, self.B, self.Y = start
        self.S = torch.addmm(self.Y, self.B, self.atoms, beta=-1 / _MU_RESIDUAL)
        self.W = self.B + self._multipliers(self.atoms, self.columns)
        self.drops: Counter[int] = Counter()
        self.iterations = 0
        self._evaluate()

    def run(
        self, scores: Tensor, tol: float, max_iterations: int, advance: Callable[[float], object]
    ) -> Outcome:
        """Iterate until the gap is at most `tol`. `scores` are those of the starting dual point."""
        program = self.program
        raw_loss = program.loss(self.atoms[:0], self.B[:, :0])
        rounding = _ROUNDING * torch.finfo(self.B.dtype).eps * raw_loss
        lower = 0.0
        while True:
            lower = max(lower, self._bound(program.largest(scores)))
            gap = _relative(self.objective + rounding, lower)
            advance(gap)
            if gap <= tol or self.iterations >= max_iterations:
                break
            self._retune()
            self._revise(scores)
            if not len(self.columns):
                break
            self._round(max(_ROUND_GAIN * min(gap, 1), 0.7 * tol), max_iterations)
            scores = program.scores(self.Y)
        order = self.row_norms.argsort(descending=True, stable=True)
        order = order[self.row_norms[order] > 0]
        iterate = Iterate(self.columns[order], self.atoms[order], self.B[:, order], self.Y)
        return Outcome(iterate, self.objective, gap, self.iterations)

    def _round(self, target: float, max_iterations: int) -> None:
        program = self.program
        own = program.own_rows(self.columns)
        settings = Settings(self.gamma, self.mu_rows, _MU_RESIDUAL, program.lam, _RELAXATION)
        admm = InPlaceADMM(
            program.data, program.observed, self.atoms, own, self.S, self.W, settings, program.peers
        )
        end = min(max_iterations, self.iterations + _LONGEST_ROUND)
        while self.iterations < end:
            steps = min(_CHECK_EVERY, end - self.iterations)
            admm.run(steps)
            self.iterations += steps
            self.B, self.Y = admm.coefficients(), admm.dual(self.Y)
            self._evaluate()
            if _relative(self.objective, self._bound(float(self.held_scores.max()))) <= target:
                break
        admm.release()

    def _evaluate(self) -> None:
        program = self.program
        self.row_norms = program.column_norms(self.B)
        self.objective = program.loss(self.atoms, self.B) + self.gamma * float(self.row_norms.sum())
        self.dual_value = program.dual_value(self.Y)
        correlations = program.correlations(self.Y, self.atoms, self.columns)
        self.held_scores = program.column_norms(correlations)

    def _bound(self, top_score: float) -> float:
        return self.dual_value / max(1.0, top_score / self.gamma)

    def _multipliers(self, atoms: Tensor, columns: Tensor) -> Tensor:
        """The part of W that the dual point implies, cut so that it alone leaves B at zero."""
        correlations = self.program.correlations(self.Y, atoms, columns)
        excess = (self.program.column_norms(correlations) / self.gamma).clamp_(min=1)
        return correlations.div_(excess * self.mu_rows)

    def _retune(self) -> None:
        """Balance mu_rows: multiplier rows have norm gamma, and B's grow with the data."""
        if not self.row_norms.any():
            return
        typical = float(self.row_norms.square().sum() / self.row_norms.sum())
        wanted = self.gamma / max(1.0, 1.5 * typical)
        if not 1 / _RETUNE < wanted / self.mu_rows < _RETUNE:
            self.W = self.B.lerp(self.W, self.mu_rows / wanted)
            self.mu_rows = wanted

    def _revise(self, scores: Tensor) -> None:
        idle = (self.row_norms == 0) & (self.held_scores < _SAFELY_INACTIVE * self.gamma)
        idle &= ~idle.all()  # an empty set could not improve the dual point
        leaving = [i for i in self.columns[idle].tolist() if self.drops[i] < _MOST_DROPS]
        self.drops.update(leaving)
        stay = ~torch.isin(self.columns, self.columns.new_tensor(leaving))
        columns, atoms = self._violators(scores)
        size = int(stay.sum()) + len(columns)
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

    def _violators(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Atoms whose score exceeds gamma, preferring those unlike any stronger one."""
        program, peers = self.program, self.program.peers
        growth = max(_LEAST_GROWTH, int((self.row_norms > 0).sum()) // 2)
        held = torch.isin(program.eligible + program.offset, self.columns)
        excess = (scores - self.gamma).masked_fill_(held, 0)
        excess, top = excess.topk(min(max(_SHORTLIST, growth), int((excess > 0).sum())))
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


def _relative(upper: float, lower: float) -> float:
    if upper <= lower:
        return 0.0
    return (upper - lower) / lower if lower > 0 else float("inf")
