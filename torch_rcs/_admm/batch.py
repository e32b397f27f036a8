"""A batch of programs, each scaled to mean magnitude 1, with no decision taken on its values."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_rcs._admm.prox import loss, or_one, safe_norm, subgradient, take
from torch_rcs._admm.step import Problem, Settings, State
from torch_rcs._messages.checks import index_tensor, whole

# The defaults suit tens of layers; `solve`, which runs hundreds, wants a lower row penalty.
_MU_ROWS = 2.0  # times gamma, over the typical norm of a row of B
_MU_RESIDUAL = 2.0  # over the data's mean magnitude
_RELAXATION = 1.7  # over-relaxation; nearer 2 oscillates
_LEAST_UNIT = 1e-4  # of the critical gamma: keeps the row penalty in range as gamma vanishes
_LISTS = (list, tuple, np.ndarray)  # not a union, which older versions of torch cannot compile


class Batch(NamedTuple):
    """The scaled programs. Every tensor beside `problem` has shape (..., 1, 1)."""

    problem: Problem
    scale: Tensor  # what the data was divided by
    gamma: Tensor
    lam: float | None
    unit: Tensor  # the size of a row of Y1: gamma, unless that is out of all proportion

    @property
    def row_size(self) -> float:
        """The norm that a row of B has if each column spreads unit energy over the atoms."""
        return (self.problem.D.shape[-1] / self.problem.X.shape[-1]) ** 0.5

    def settings(self, mu: float | None) -> Settings:
        """The default settings, or those of the paper's iteration on the unscaled data."""
        one = torch.ones_like(self.scale)
        lam = None if self.lam is None else self.lam * one
        if mu is not None:
            return Settings(self.gamma, mu / self.scale, mu * self.scale, lam, one, one)
        mu_rows, relax = _MU_ROWS / self.row_size * self.unit, _RELAXATION * one
        return Settings(self.gamma, mu_rows, _MU_RESIDUAL * one, lam, relax, relax)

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
        return State(B, Q / self.scale, Y1 / self.scale, Y2)

    def residual(self, B: Tensor) -> Tensor:
        """D - X B, zero where an entry is missing."""
        D, X, observed, _ = self.problem
        return D - X @ B if observed is None else (D - X @ B) * observed

    def objective(self, B: Tensor, row_norms: Tensor) -> Tensor:
        """The objective of the unscaled programs, (...,), given B's `row_norms` (..., m, 1)."""
        penalty = (self.gamma * row_norms).sum((-2, -1))
        return (loss(self.residual(B), self.lam).sum(-1) + penalty) * self.scale[..., 0, 0]

    def unscaled(self, state: State, settings: Settings) -> tuple[State, Settings]:
        """Both in the units of the caller's data."""
        scale = self.scale
        gamma, mu_rows, mu_residual, *others = settings
        return (
            State(state.B, state.Q * scale, state.Y1 * scale, state.Y2),
            Settings(gamma * scale, mu_rows * scale, mu_residual / scale, *others),  # type: ignore
        )


def scaled_batch(
    D: Tensor,
    atoms: Tensor | None,
    gamma: float | None,
    gamma_ratio: float,
    lam: float | None,
    zero_diagonal: bool,
) -> Batch:
    """State the programs on `D` (..., N1, N2); `atoms` comes from `checked_atoms`."""
    observed = ~D.isnan()
    D = torch.where(observed, D, 0)
    peak = or_one(D.detach().abs().amax((-2, -1), keepdim=True))  # so that the sum cannot overflow
    D = D / peak
    mean = or_one(D.abs().mean((-2, -1), keepdim=True))
    D, scale = D / mean, peak * mean

    columns = torch.arange(D.shape[-1], device=D.device)
    X = D if atoms is None else columns_of(D, atoms)
    allowed = (columns if atoms is None else atoms)[..., None] != columns if zero_diagonal else None
    pulls = X.mT @ subgradient(D, lam)
    scores = safe_norm(pulls if allowed is None else pulls * allowed, -1)
    critical = or_one(scores.amax(-2, keepdim=True))
    scaled_gamma = gamma_ratio * critical if gamma is None else gamma / scale
    unit = scaled_gamma.clamp(_LEAST_UNIT * critical, critical)
    return Batch(Problem(D, X, observed, allowed), scale, scaled_gamma, lam, unit)


def checked_atoms(atoms: Any, D: Tensor) -> Tensor:
    """Column indices as int64 on D's device, (m,) or (..., m), in their order and with repeats."""
    if not isinstance(atoms, Tensor) or atoms.dtype == torch.bool:
        unique = index_tensor("atoms", atoms, D.shape[-1])
        listed = np.asarray(atoms) if isinstance(atoms, _LISTS) else None
        repeats = listed is not None and listed.dtype != bool and len(listed) > len(unique)
        atoms = torch.from_numpy(np.array(listed, np.int64)) if repeats else unique
    if atoms.is_floating_point() or atoms.is_complex():
        raise ValueError(f"atoms must hold whole-number column indices, got {atoms.dtype}")
    if atoms.ndim != 1 and (atoms.ndim == 0 or atoms.shape[:-1] != D.shape[:-2]):
        raise ValueError(
            "atoms must have shape (m,), or D's leading dimensions and then m; "
            f"got {tuple(atoms.shape)} for D of shape {tuple(D.shape)}"
        )
    if atoms.shape[-1] == 0:
        raise ValueError("atoms is empty; pass at least one column index, or None for all")
    if atoms.device.type == "cpu" and D.device.type != "cpu" and not torch.compiler.is_compiling():
        index_tensor("atoms", atoms.unique(), D.shape[-1])  # while that costs no wait
    return atoms.to(D.device, torch.int64)


def checked_budget(k: Any, D: Tensor, atoms: Tensor | None, given: Any) -> int:
    """`k`, if there are so many atoms. Repeats in a `given` tensor cannot be seen from the host."""
    k, most = whole("k", k), D.shape[-1] if atoms is None else atoms.shape[-1]
    if isinstance(given, _LISTS):
        most = len(index_tensor("atoms", given, D.shape[-1]))
    if k > most:
        source = "columns of D" if atoms is None else "distinct atoms"
        raise ValueError(f"k must be between 1 and {most}, the number of {source}, got {k}")
    return k


def columns_of(D: Tensor, atoms: Tensor) -> Tensor:
    """On an accelerator, reading the indices would wait, and one out of range gives NaN."""
    if D.device.type != "cpu":
        inside = atoms.clamp(0, D.shape[-1] - 1)
        return take(D, inside, -1).masked_fill((inside != atoms)[..., None, :], torch.nan)
    try:
        return take(D, atoms, -1)
    except RuntimeError as error:
        if "out of bounds" not in str(error):
            raise
        raise ValueError(f"atoms holds an index outside 0..{D.shape[-1] - 1}: {error}") from None
