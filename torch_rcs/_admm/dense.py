"""The twin of `step` for small programs, where the number of operations sets the cost.

With S and W as in `inplace`, stacked into Z with one data point per column, an iteration is

    Z <- (1 - relaxation / 2) Z + M (2 prox(Z) - Z)

for one square matrix M. That takes more arithmetic than `inplace` does, in half as many calls.
"""

import torch
from torch import Tensor

from torch_rcs import _portable as portable
from torch_rcs._admm.inplace import stretch_rows
from torch_rcs._admm.step import Settings
from torch_rcs._precision import widest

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
        self.D = data.T.contiguous()
        self.observed = None if observed is None else observed.T.contiguous()
        self.allowed = None
        if own is not None:
            self.allowed = (own[:, None] != torch.arange(len(data), device=own.device)).to(W.dtype)
        self.lam = None if settings.lam is None else float(settings.lam)
        self.mu_residual, self.half = float(settings.mu_residual), float(settings.relax_rows) / 2
        self.threshold = float(settings.gamma / settings.mu_rows)

        # The least-squares update is the projection onto the pairs (X A, A).
        X = atoms.to(widest(atoms.device))
        identity = torch.eye(len(X), dtype=X.dtype, device=X.device)
        weighted = torch.cat([X, float(settings.mu_rows) / self.mu_residual * identity], 1)
        pairs = torch.cat([X.T, identity])
        self.M = (
            (pairs @ portable.solve(weighted @ pairs, weighted)).to(W.dtype).mul_(2 * self.half)
        )
        self.M.diagonal().sub_(self.half)

    def coefficients(self) -> Tensor:
        """B transposed, (n, m)."""
        free, norms = self._rows()
        return (free * ((norms - self.threshold) / norms)).T

    def dual(self, out: Tensor) -> Tensor:
        """Write -Y2 transposed, a point of the dual set, into `out` (n, d)."""
        return torch.mul(self._project(torch.empty_like(self.S)).T, self.mu_residual, out=out)

    def run(self, iterations: int) -> None:
        """Advance the iteration."""
        reflected = torch.empty_like(self.Z)
        of_S, of_W = reflected.split(self.sizes)
        for _ in range(iterations):
            torch.add(self.S, self._project(of_S), alpha=2, out=of_S)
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

    def _project(self, out: Tensor) -> Tensor:
        """-Y2 / mu_residual."""
        U = torch.sub(self.D, self.S, out=out)
        if self.observed is not None:
            U.mul_(self.observed)
        if self.lam is not None:
            U.mul_(stretch_rows(U.T, self.lam, self.mu_residual).div_(self.mu_residual).T)
        return U.clamp_(-1 / self.mu_residual, 1 / self.mu_residual)
