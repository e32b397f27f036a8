"""The twin of `step` for small programs, where the number of operations sets the cost.

With S and W as in `inplace`, stacked into Z with one data point per column, an iteration is

    Z <- (1 - relaxation / 2) Z + M (2 prox(Z) - Z)

for one square matrix M. That takes more arithmetic than `inplace` does, in half as many calls.
"""

import torch
from torch import Tensor

from torch_rcs._admm.inplace import project
from torch_rcs._admm.step import Settings
from torch_rcs._devices import portable
from torch_rcs._devices.precision import widest

_WORK = 2**22  # multiplications in the product with M, beyond which they outweigh the calls


def is_small(data: Tensor, atoms: Tensor) -> bool:
    """Whether the program on `data` (n, d) and `atoms` (m, d) is better solved here."""
    return len(data) * sum(atoms.shape) ** 2 <= _WORK


class DenseADMM:
    """As `InPlaceADMM`, on one rank. `S` and `W` are overwritten only by `release`."""

    def __init__(
        self,
        data: Tensor,
        observed: Tensor | None,
        atoms: Tensor,
        own: Tensor | None,
        S: Tensor,
        W: Tensor,
        settings: Settings,
    ) -> None:
        self.given, self.Z, self.sizes = (S, W), torch.cat([S.T, W.T]), atoms.shape[::-1]
        self.S, self.W = self.Z.split(self.sizes)
        # Laid out as S is, so that elementwise operations run along memory.
        self.data = data.T.contiguous().T
        self.observed = None if observed is None else observed.T.contiguous().T
        self.allowed = None
        if own is not None:
            self.allowed = (own[:, None] != torch.arange(len(data), device=own.device)).to(W.dtype)
        self.lam = None if settings.lam is None else float(settings.lam)
        self.mu_residual, self.half = float(settings.mu_residual), float(settings.relax_rows) / 2
        self.threshold = float(settings.gamma / settings.mu_rows)
        projection = _onto_pairs(atoms, float(settings.mu_rows) / self.mu_residual)
        self.M = projection.to(W.dtype).mul_(2 * self.half)
        self.M.diagonal().sub_(self.half)

    def coefficients(self) -> Tensor:
        """B transposed, (n, m)."""
        free, norms = self._rows()
        return (free * ((norms - self.threshold) / norms)).T

    def dual(self, out: Tensor) -> Tensor:
        """Write -Y2 transposed, a point of the dual set, into `out` (n, d)."""
        project(self.data, self.S.T, self.observed, self.lam, self.mu_residual, out)
        return out.mul_(self.mu_residual)

    def run(self, iterations: int) -> None:
        """Advance the iteration."""
        reflected = torch.empty_like(self.Z)
        of_S, of_W = reflected.split(self.sizes)
        S, U = self.S.T, of_S.T
        for _ in range(iterations):
            project(self.data, S, self.observed, self.lam, self.mu_residual, U)
            torch.add(S, U, alpha=2, out=U)
            free, norms = self._rows()
            mirrored = self.W if self.allowed is None else self.W.lerp(free, 2)
            torch.addcdiv(mirrored, free, norms, value=-2 * self.threshold, out=of_W)
            self.Z.addmm_(self.M, reflected, beta=1 - self.half)

    def release(self) -> None:
        """Write the iterate back, ready for another set of atoms."""
        for given, own in zip(self.given, (self.S, self.W), strict=True):
            given.copy_(own.T)

    def _rows(self) -> tuple[Tensor, Tensor]:
        """W without the forbidden entries, and its rows' norms, at least the threshold."""
        free = self.W if self.allowed is None else self.W * self.allowed
        return free, torch.linalg.vector_norm(free, 2, 1, True).clamp_(min=self.threshold)


def _onto_pairs(atoms: Tensor, ridge: float) -> Tensor:
    """The least-squares update: the projection onto the pairs (X A, A), with A weighted by `ridge`.

    It goes through the smaller Gram matrix, as the larger is singular but for the ridge.
    """
    X = atoms.to(widest(atoms.device))
    identity = torch.eye(min(X.shape), dtype=X.dtype, device=X.device)
    if len(X) == len(identity):
        pairs, weighted = torch.cat([X.T, identity]), torch.cat([X, ridge * identity], 1)
        return pairs @ portable.solve(weighted @ pairs, weighted)
    misfit, correction = torch.cat([identity, -X.T], 1), torch.cat([-ridge * identity, X])
    projection = correction @ portable.solve(-misfit @ correction, misfit)
    projection.diagonal().add_(1)
    return projection
