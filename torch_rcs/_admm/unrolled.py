"""`UnrolledADMM`: the iteration at a fixed depth, as a differentiable module."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcs._admm.prox import loss, safe_norm, subgradient
from torch_rcs._admm.solve import GAMMA_RATIO
from torch_rcs._admm.step import Problem, Settings, State, least_squares_gain, step
from torch_rcs._checks import real_tensor
from torch_rcs._precision import without_autocast


@dataclass(frozen=True, eq=False)
class Unrolled:
    """coefficients (..., m, N2) and row_norms (..., m) follow the order of `atoms`."""

    coefficients: Tensor
    row_norms: Tensor
    objective: Tensor
    gamma: Tensor


class UnrolledADMM(nn.Module):
    """A fixed number of ADMM iterations on the program of `solve`."""

    def __init__(
        self,
        layers: int = 10,
        gamma: float | None = None,
        gamma_ratio: float = GAMMA_RATIO,
        mu: float | None = None,
        lam: float | None = None,
        learnable: bool = False,
        *,
        zero_diagonal: bool | None = None,
    ) -> None:
        super().__init__()
        self.layers, self.gamma, self.gamma_ratio = layers, gamma, gamma_ratio
        self.mu, self.lam = mu, lam
        self.zero_diagonal = lam is not None if zero_diagonal is None else zero_diagonal

    def forward(self, D: Any, atoms: Any = None) -> Unrolled:
        """Run the layers on D (..., N1, N2)."""
        D = real_tensor("D", D)
        with without_autocast(D.device):
            observed = ~D.isnan()
            D = torch.where(observed, D, 0)
            scale = D.abs().mean((-2, -1), keepdim=True)
            scale = torch.where(scale > 0, scale, 1)
            D = D / scale
            columns = torch.arange(D.shape[-1], device=D.device)
            atoms = columns if atoms is None else torch.as_tensor(atoms, device=D.device)
            X = D[..., atoms]
            allowed = atoms[:, None] != columns if self.zero_diagonal else None
            pulls = X.mT @ subgradient(D, self.lam)
            top = safe_norm(pulls if allowed is None else pulls * allowed, -1).amax(-2, True)
            top = torch.where(top > 0, top, 1)
            gamma = self.gamma_ratio * top if self.gamma is None else self.gamma / scale
            settings = Settings(gamma, gamma / 2, 1.5, self.lam, 1.8, 1.8)
            if self.mu is not None:
                settings = Settings(gamma, self.mu / scale, self.mu * scale, self.lam)
            problem, gain = Problem(D, X, observed, allowed), least_squares_gain(X, settings)
            state = State(*(torch.zeros_like(like) for like in (pulls, D, pulls, D)))
            for _ in range(self.layers):
                state = step(problem, state, settings, gain)
            norms = safe_norm(state.B, -1)
            objective = loss((D - X @ state.B) * observed, self.lam).sum(-1)
            objective = (objective + (gamma * norms).sum((-2, -1))) * scale[..., 0, 0]
            return Unrolled(state.B, norms[..., 0], objective, (gamma * scale)[..., 0, 0])
