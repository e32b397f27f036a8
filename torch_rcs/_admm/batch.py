"""A batch of programs, each scaled to mean magnitude 1, with no decision taken on its values."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rcs._admm.given import Terms, columns_of
from torch_rcs._admm.prox import masked, masked_mean, or_one, safe_norm, subgradient
from torch_rcs._admm.readout import Bounds
from torch_rcs._admm.step import Problem, Settings, State

# The defaults suit tens of layers; `solve`, which runs hundreds, wants a lower row penalty.
_MU_ROWS = 2.0  # times gamma, over the typical norm of a row of B
_MU_RESIDUAL = 2.0  # over the data's mean magnitude
_RELAXATION = 1.7  # over-relaxation; nearer 2 oscillates
_LEAST_UNIT = 1e-4  # of the critical gamma: keeps the row penalty in range as gamma vanishes


class Batch(NamedTuple):
    """The scaled programs. Tensors have shape (..., 1, 1), unless another is given."""

    problem: Problem
    scale: Tensor  # what the data was divided by
    worth: Tensor  # and what the weights were
    gamma: Tensor
    lam: Tensor | float | None
    unit: Tensor  # the size of a row of Y1: gamma, unless that is out of all proportion
    live: Tensor | None  # (..., m, 1) False for an atom that only fills its place; it is zero
    prices: Tensor | None  # (..., m, 1)
    real: Tensor | None  # (..., 1, N2) False for padding, which is zero

    @property
    def row_size(self) -> Tensor | float:
        """The norm that a row of B has if each column spreads unit energy over the atoms."""
        columns, atoms = (
            size if mask is None else mask.sum(dim, keepdim=True).clamp(min=1).to(self.scale)
            for size, mask, dim in (
                (self.problem.D.shape[-1], self.real, -1),
                (self.problem.X.shape[-1], self.live, -2),
            )
        )
        ratio: Tensor | float = columns / atoms
        return ratio**0.5

    def settings(self, mu: Tensor | float | None) -> Settings:
        """The default settings, or those of the paper's iteration on the unscaled data.

        Their gamma is before prices.
        """
        one = torch.ones_like(self.scale)
        lam = None if self.lam is None else self.lam * one
        if mu is not None:
            penalty = mu / self.worth
            return Settings(self.gamma, penalty / self.scale, penalty * self.scale, lam, one, one)
        mu_rows, relax = _MU_ROWS / self.row_size * self.unit, _RELAXATION * one
        return Settings(self.gamma, mu_rows, _MU_RESIDUAL * one, lam, relax, relax)

    def stating(self, gamma: Any, gamma_ratio: Any, lam: Any) -> "Batch":
        """The same data under these settings; `gamma` overrides `gamma_ratio`."""
        D, X, _, allowed, weights = self.problem
        scores = safe_norm(masked(X.mT @ masked(subgradient(D, lam), weights), allowed), -1)
        critical = or_one(scores.amax(-2, keepdim=True))
        gamma = gamma_ratio * critical if gamma is None else gamma / (self.scale * self.worth)
        unit = gamma.clamp(_LEAST_UNIT * critical, critical)
        return self._replace(gamma=gamma, lam=lam, unit=unit)

    def bounds(self, state: State) -> Bounds:
        """What the duality gap of `state` is computed from, in the shape of the batch."""
        D, X, observed, allowed, weights = self.problem
        allowed = None if allowed is None else allowed.expand_as(state.B)
        lam = None if self.lam is None else self.lam * torch.ones_like(self.scale)
        gamma = masked(self.gamma, self.prices)
        return Bounds(D, X, observed, allowed, weights, gamma, lam, self.worth, state.B, state.Y2)

    def start(self, given: Any) -> State:
        """Zeros, as in the paper, or the `given` state brought to this scale."""
        D, X = self.problem.D, self.problem.X
        rows = (*D.shape[:-2], X.shape[-1], D.shape[-1])
        shapes = [rows, tuple(D.shape)] * 2
        if given is None:
            return State(*(D.new_zeros(shape) for shape in shapes))
        if not isinstance(given, (tuple, list)) or len(given) != len(shapes):
            raise ValueError(
                "state must be four tensors (B, Q, Y1, Y2), such as an earlier result's .state, "
                f"got {type(given).__name__}"
            )
        for name, part, shape in zip(State._fields, given, shapes, strict=True):
            if not isinstance(part, Tensor) or part.shape != shape:
                got = tuple(part.shape) if isinstance(part, Tensor) else type(part).__name__
                raise ValueError(f"state's {name} must have shape {shape} here, got {got}")
        B, Q, Y1, Y2 = (part.to(D) for part in given)
        B, Y1 = (masked(masked(part, self.live), self.real) for part in (B, Y1))
        Q, Y2 = masked(Q, self.real), masked(Y2, self.real)
        return State(B, Q / self.scale, Y1 / (self.scale * self.worth), Y2 / self.worth)

    def residual(self, B: Tensor) -> Tensor:
        """D - X B, zero where an entry is missing."""
        return masked(self.problem.D - self.problem.X @ B, self.problem.observed)

    def unscaled(self, state: State, settings: Settings) -> tuple[State, Settings]:
        """Both in the units of the caller's data and weights."""
        scale, worth, both = self.scale, self.worth, self.scale * self.worth
        gamma, mu_rows, mu_residual, *others = settings
        return (
            State(state.B, state.Q * scale, state.Y1 * both, state.Y2 * worth),
            Settings(gamma * both, mu_rows * both, mu_residual * worth / scale, *others),  # type: ignore
        )


def scaled_batch(
    D: Tensor, terms: Terms, gamma: Any, gamma_ratio: Any, lam: Any, zero_diagonal: bool
) -> Batch:
    """State the programs on `D` (..., N1, N2)."""
    atoms, live, prices, weights, real = terms
    observed = ~D.isnan() if real is None else ~D.isnan() & real
    D = torch.where(observed, D, 0)
    peak = or_one(D.detach().abs().amax((-2, -1), keepdim=True))  # so that the sum cannot overflow
    D = D / peak
    mean = or_one(masked_mean(D.abs().mean(-2, keepdim=True), real, -1))
    D, scale, worth = D / mean, peak * mean, torch.ones_like(mean)
    if weights is not None:
        worth = or_one(masked_mean(weights, real, -1))
        weights = weights / worth

    columns = torch.arange(D.shape[-1], device=D.device)
    X = masked(D if atoms is None else columns_of(D, atoms), None if live is None else live.mT)
    allowed = (columns if atoms is None else atoms)[..., None] != columns if zero_diagonal else None
    problem = Problem(D, X, observed.to(D.dtype), allowed, weights)
    unstated = Batch(problem, scale, worth, mean, None, mean, live, prices, real)
    return unstated.stating(gamma, gamma_ratio, lam)
