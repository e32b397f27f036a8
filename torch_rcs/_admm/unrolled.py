"""`UnrolledADMM`: the iteration at a fixed depth, as a differentiable module."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from torch_rcs._admm.batch import Batch, checked_atoms, scaled_batch
from torch_rcs._admm.prox import safe_norm
from torch_rcs._admm.recompute import recomputed
from torch_rcs._admm.schedule import LEARNABLE, Memory, Schedule
from torch_rcs._admm.solve import GAMMA_RATIO
from torch_rcs._admm.step import Settings, State, least_squares_gain, step
from torch_rcs._checks import check_memory, positive, real_tensor, whole
from torch_rcs._precision import without_autocast

_FORMAT = 1  # of the state_dict; it covers the meaning of the weights in `schedule`
# Memory, in pairs of one (m, N2) and one (N1, N2) matrix, rounded down from measurements.
_WORKING, _PER_FIXED_LAYER, _PER_LEARNED_LAYER, _PER_STATE = 8, 4, 10, 2


@dataclass(frozen=True, eq=False, repr=False)
class Unrolled:
    """The iterate after some layers. Rows follow the order of `atoms`, or of D's columns.

    Attributes:
        coefficients: (..., m, N2): D is approximately `D[..., atoms] @ coefficients`.
        row_norms: (..., m) the l2 norms of their rows, exactly 0 for an atom that is not selected.
        scores: (..., m) `row_norms`, continued below 0 by how far an atom is from being selected.
        objective: (...,) the objective of the stated program, whatever the layers have learned.
        gamma: (...,) the absolute gamma of that program.
        state: the named tuple (B, Q, Y1, Y2), from which another call can start.
        settings: the named tuple (gamma, mu_rows, mu_residual, lam, relax_rows, relax_residual)
            that the last layer used, each (..., 1, 1), or (..., rows, 1) where it adapts.
        history: one `Unrolled` per layer if that was asked for, else empty.
    """

    coefficients: Tensor
    row_norms: Tensor
    scores: Tensor
    objective: Tensor
    gamma: Tensor
    state: State
    settings: Settings
    history: tuple["Unrolled", ...] = ()

    def __repr__(self) -> str:
        shape = tuple(self.coefficients.shape)
        return f"Unrolled(coefficients of shape {shape}, objective={self.objective.detach()!r})"


class UnrolledADMM(nn.Module):
    """A fixed number of ADMM iterations on the program of `solve`, differentiable and batched.

    With X the atoms, the layers approach the minimum over A, and over E if `lam` is given, of

        |D - X A + E|_1 + gamma * sum_i |A[i, :]|_2 + lam * sum_j |E[:, j]|_2

    Args:
        layers: how many iterations run.
        gamma: the weight of the row penalty. It overrides `gamma_ratio`.
        gamma_ratio: gamma as a fraction of the value at which nothing is selected, per matrix.
        mu: the one penalty of the paper's iteration. By default each constraint has its own, set
            from the data, and the steps are over-relaxed, which converges far sooner.
        lam: the weight of the outlier term, useful between 1 and sqrt(N1).
        learnable: True, or which of "gamma", "mu", "lam", "relaxation" and "momentum" to learn;
            "adaptive" lets those vary by atom and by feature, as a function of the iterate.
            Before training, the module computes what the fixed one does.
        zero_diagonal: forbid a column to explain itself. By default, on when `lam` is given.
        shared: learn one set of weights for all layers.
        checkpoint: recompute layers in the backward pass, so that memory grows only with the
            square root of the depth. It rules out second derivatives and `torch.func`.

    >>> generator = torch.Generator().manual_seed(0)
    >>> lines = torch.randn(30, 2, generator=generator).repeat_interleave(20, dim=1)
    >>> out = UnrolledADMM(layers=50)(lines * torch.randn(40, generator=generator))
    >>> (out.row_norms.nonzero() // 20).unique().tolist()
    [0, 1]
    """

    def __init__(
        self,
        layers: int = 10,
        gamma: float | None = None,
        gamma_ratio: float = GAMMA_RATIO,
        mu: float | None = None,
        lam: float | None = None,
        learnable: bool | str | Collection[str] = False,
        *,
        zero_diagonal: bool | None = None,
        shared: bool = False,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        self.layers = whole("layers", layers)
        self.gamma = None if gamma is None else positive("gamma", gamma)
        self.gamma_ratio = positive("gamma_ratio", gamma_ratio)
        self.mu = None if mu is None else positive("mu", mu)
        self.lam = None if lam is None else positive("lam", lam)
        self.zero_diagonal = lam is not None if zero_diagonal is None else bool(zero_diagonal)
        self.learnable = _learnable_names(learnable, lam is not None)
        self.shared, self.checkpoint = bool(shared), bool(checkpoint)
        self.schedule = Schedule(self.layers, self.learnable, shared) if self.learnable else None

    def forward(
        self,
        D: Any,
        atoms: Any = None,
        *,
        state: Sequence[Tensor] | None = None,
        history: bool = False,
    ) -> Unrolled:
        """Run the layers.

        Args:
            D: (..., N1, N2) one data point per column. NaN is left out of the loss and is 0 in an
                atom. Values are never inspected: an infinity makes that matrix's objective NaN.
            atoms: the column indices that may be selected, (m,) or a tensor (..., m); by default,
                all. Time and memory grow with m * N2.
            state: (B, Q, Y1, Y2) to start from, such as an earlier result's; by default, zeros.
            history: also return the result of every layer.
        """
        D = real_tensor("D", D)
        if D.ndim < 2 or D.shape[-2] == 0 or D.shape[-1] == 0:
            raise ValueError(
                "D must be a non-empty matrix with one data point per column, or a batch of them, "
                f"got shape {tuple(D.shape)}"
            )
        atoms = None if atoms is None else checked_atoms(atoms, D)
        weights = {} if self.schedule is None else dict(self.schedule.named_parameters())
        sources = [D, *weights.values(), *(state if isinstance(state, tuple | list) else ())]
        recording = torch.is_grad_enabled() and any(
            isinstance(source, Tensor) and source.requires_grad for source in sources
        )
        # A layer keeps about four times what a checkpoint does, so this span needs least memory.
        span = math.ceil(self.layers**0.5 / 2) if recording and self.checkpoint else self.layers
        self._check_memory(D, atoms, recording, span, history)

        with without_autocast(D.device):
            batch = scaled_batch(
                D, atoms, self.gamma, self.gamma_ratio, self.lam, self.zero_diagonal
            )
            base = batch.settings(self.mu)
            gain = None if "mu" in self.learnable else least_squares_gain(batch.problem.X, base)
            now, memory, results = batch.start(state), None, []
            for first in range(0, self.layers, span):
                layers = range(first, min(first + span, self.layers))
                given = (layers, batch, base, gain, now, memory, history)
                now, memory, more = (
                    recomputed(self._run, *given, weights)
                    if span < self.layers
                    else self._run(*given)
                )
                results += [Unrolled(*fields) for fields in more]
        return replace(results[-1], history=tuple(results)) if history else results[-1]

    def _run(
        self,
        layers: range,
        batch: Batch,
        base: Settings,
        gain: Tensor | None,
        now: State,
        memory: Memory | None,
        history: bool,
        weights: dict[str, Tensor] | None = None,
    ) -> tuple[State, Memory | None, list[tuple[Any, ...]]]:
        """Run some of the layers, on `weights` if given, and report on those that are asked for."""
        reports = []
        for layer in layers:
            start, settings = now, base
            if self.schedule is not None:
                given = (layer, batch, base, now, memory)
                start, settings, memory = (
                    functional_call(self.schedule, weights, given)
                    if weights
                    else self.schedule(*given)
                )
            now = step(batch.problem, start, settings, gain)
            if history or layer == self.layers - 1:
                reports.append(_report(batch, now, settings))
        return now, memory, reports

    def _check_memory(
        self, D: Tensor, atoms: Tensor | None, recording: bool, span: int, history: bool
    ) -> None:
        features, columns = D.shape[-2:]
        m = columns if atoms is None else atoms.shape[-1]
        pairs = _WORKING + history * self.layers * _PER_STATE
        way_out = "Pass fewer atoms= or a smaller batch, or use solve(), whose memory is linear."
        if recording:
            per_layer = _PER_LEARNED_LAYER if self.learnable else _PER_FIXED_LAYER
            pairs += span * per_layer + self.layers // span * _PER_STATE
            way_out += " For gradients, checkpoint=True keeps less; without, use torch.no_grad()."
        size = pairs * (m + features) * (D.numel() // features) * D.element_size()
        what = "UnrolledADMM"
        if not torch.compiler.is_compiling():  # formatting a size would pin it in the graph
            what += f" with {m:,} atoms on data of shape {tuple(D.shape)}"
        check_memory(what, size, D.device, way_out)

    def get_extra_state(self) -> Tensor:
        """The format and the program, as a tensor so that any checkpoint format can hold it."""
        program = (self.gamma, self.gamma_ratio, self.mu, self.lam, self.zero_diagonal)
        values = [_FORMAT, *self._structure(), *(value or 0 for value in program)]
        # As raw bits, which casting a checkpoint's floats to half precision leaves alone.
        return torch.tensor(values, dtype=torch.float64, device="cpu").view(torch.int64)

    def set_extra_state(self, state: Tensor) -> None:
        """Restore the program that the weights were saved with."""
        version, *values = state.cpu().view(torch.float64).tolist()
        if version != _FORMAT:
            raise ValueError(
                f"this state_dict has format {version:g}, and this torch_rcs reads format "
                f"{_FORMAT}; upgrade torch_rcs"
            )
        layers, learned, gamma, gamma_ratio, mu, lam, zero_diagonal = values
        if (layers, learned) != self._structure():
            names = tuple(name for i, name in enumerate(LEARNABLE) if int(learned) >> i & 1)
            depth = f"layers={layers:g}, " if layers else "shared=True, " if names else ""
            raise ValueError(
                f"this state_dict is of UnrolledADMM({depth}learnable={names or False}), "
                f"and cannot be loaded into {self!r}"
            )
        self.gamma, self.gamma_ratio, self.mu = gamma or None, gamma_ratio, mu or None
        self.lam, self.zero_diagonal = lam or None, bool(zero_diagonal)

    def _structure(self) -> tuple[int, int]:
        """What gives the weights their meaning: the depth if they depend on it, and their names."""
        learned = sum(1 << LEARNABLE.index(name) for name in self.learnable)
        return self.layers if learned and not self.shared else 0, learned

    def __repr__(self) -> str:
        weight = "gamma_ratio" if self.gamma is None else "gamma"
        names = (
            "layers",
            weight,
            "mu",
            "lam",
            "learnable",
            "zero_diagonal",
            "shared",
            "checkpoint",
        )
        shown = [f"{name}={getattr(self, name)}" for name in names if getattr(self, name)]
        return f"{type(self).__name__}({', '.join(shown)})"


def _report(batch: Batch, state: State, settings: Settings) -> tuple[Any, ...]:
    """The fields of `Unrolled`."""
    norms = safe_norm(state.B, -1)
    shortfall = (safe_norm(state.Y1, -1) - settings.gamma) / settings.mu_rows
    scores = torch.where(norms > 0, norms, shortfall.clamp(max=0))
    return (
        state.B,
        norms[..., 0],
        scores[..., 0],
        batch.objective(state.B, norms),
        (batch.gamma * batch.scale)[..., 0, 0],
        *batch.unscaled(state, settings),
    )


def _learnable_names(learnable: Any, has_lam: bool) -> tuple[str, ...]:
    if learnable is True:
        return tuple(name for name in LEARNABLE if has_lam or name != "lam")
    names = () if learnable is False else [learnable] if isinstance(learnable, str) else learnable
    if not isinstance(names, Collection) or any(name not in LEARNABLE for name in names):
        raise ValueError(
            f"learnable must be True, False or names out of {LEARNABLE}, got {learnable!r}"
        )
    if "lam" in names and not has_lam:
        raise ValueError('learnable names "lam", but the outlier term is off; pass lam= as well')
    if "adaptive" in names and set(names) <= {"adaptive", "lam"}:
        raise ValueError('learnable names "adaptive" but nothing for it to adapt; add, say, "mu"')
    return tuple(name for name in LEARNABLE if name in names)
