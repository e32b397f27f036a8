"""`Fit`: what `solve` returns."""

import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._admm.prox import or_one
from torch_rcs._admm.readout import Explained
from torch_rcs._devices.peers import Peers
from torch_rcs._messages.checks import whole


class Proof(NamedTuple):
    """The program of a fit, and the multiplier behind its gap."""

    explained: Explained
    Y: Tensor  # (N1, N2)
    excess: Tensor | float  # what Y must be divided by to be feasible


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A solution of one of the convex programs: D = X A + sparse + outlier_part.

    Attributes:
        columns: (m,) the non-zero rows of A, as column indices of D, largest first.
        coefficients: (m, N2) those rows: D is approximately `D[:, columns] @ coefficients`.
        row_norms: (N2,) the l2 norm of every row of A, the paper's p.
        gamma: the absolute value of gamma that was used.
        objective: the objective at A; a tensor if the fit is differentiable.
        gap: an upper bound on (objective - optimum) / optimum.
        iterations: how many ADMM iterations ran.
        converged: whether `gap` reached the tolerance.
    """

    columns: Tensor
    coefficients: Tensor
    row_norms: Tensor
    gamma: float
    objective: float
    gap: float
    iterations: int
    converged: bool
    _dual: Tensor = field(kw_only=True)  # (N1, N2) the last multiplier, for warm starts
    _proof: Proof = field(kw_only=True)

    @property
    def dual(self) -> Tensor:
        """(N1, N2) a feasible point Y of the dual program: no objective is below `<Y, D>`."""
        return self._proof.Y / self._proof.excess

    @property
    def sparse(self) -> Tensor:
        """(N1, N2) the part of the residual that the l1 norm pays for; 0 where missing."""
        return self._proof.explained.parts(self.coefficients)[0]

    @property
    def outlier_part(self) -> Tensor:
        """(N1, N2) the rest of the residual, the paper's -E; all 0 without `lam`."""
        return self._proof.explained.parts(self.coefficients)[1]

    @torch.no_grad()
    def top(self, k: int, *, group: "torch.distributed.ProcessGroup | None" = None) -> Tensor:
        """`k` of the `columns` that differ from each other, best first.

        Each data point rates an atom by the size of its coefficient over that of its largest one.
        The atom that raises the points' best ratings most is taken next (facility location).
        A fit with fewer than `k` columns gives them all, with a warning. If `solve` had a `group`,
        every rank calls this with it.

        >>> import torch_rcs
        >>> generator = torch.Generator().manual_seed(0)
        >>> lines = torch.randn(30, 2, generator=generator).repeat_interleave(20, dim=1)
        >>> fit = torch_rcs.solve(lines * torch.randn(40, generator=generator))
        >>> sorted((fit.top(2) // 20).tolist())
        [0, 1]
        """
        k, peers = whole("k", k), Peers(group, self.columns.device)
        if sum(peers.each(self.coefficients.shape[1])) != len(self.row_norms):
            raise ValueError("top needs the same group= that solve was given, on every rank")
        if k > len(self.columns):
            warnings.warn(
                f"top({k}) gives the {len(self.columns)} columns that this fit uses; solve with a "
                "lower gamma_ratio for more",
                RuntimeWarning,
                stacklevel=3,
            )
        if not len(self.columns):
            return self.columns.clone()
        lifts = self.coefficients.abs()
        lifts /= or_one(lifts.amax(0))
        order = self.columns[:0]
        for _ in range(min(k, len(self.columns))):
            best = peers.sum_(lifts.sum(1)).index_fill_(0, order, -1).argmax(0, keepdim=True)
            order = torch.cat([order, best])
            lifts.sub_(lifts[best]).clamp_(min=0)
        return self.columns[order]

    def __repr__(self) -> str:
        return (
            f"Fit({len(self.columns)} of {len(self.row_norms)} columns, "
            f"objective={self.objective:.6g}, gap={self.gap:.1e}, "
            f"iterations={self.iterations}, converged={self.converged})"
        )
