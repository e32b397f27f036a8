"""What a result computes only when it is asked: the parts of the residual, and the duality gap."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._admm.prox import dense_part, loss, masked, or_one, safe_norm
from torch_rcs._devices.portable import without_autocast


class Explained(NamedTuple):
    """The data of a program, to be split as D = X A + sparse + outlier_part."""

    D: Tensor  # (..., N1, N2) zero where missing
    X: Tensor
    observed: Tensor | None
    lam: Tensor | float | None
    scale: Tensor | float  # what D and X were divided by

    def parts(self, A: Tensor) -> tuple[Tensor, Tensor]:
        """The sparse part and the outlier part, in the caller's units."""
        with without_autocast(A.device):
            residual = masked(self.D - self.X @ A, self.observed)
            dense = dense_part(residual, self.lam)
            return (residual - dense) * self.scale, dense * self.scale


class Bounds(NamedTuple):
    """A batch of programs with a primal point B and a multiplier Y2, as in `step`."""

    D: Tensor
    X: Tensor
    observed: Tensor | None
    allowed: Tensor | None
    weights: Tensor | None
    gamma: Tensor  # (..., m or 1, 1) with the prices
    lam: Tensor | None
    worth: Tensor  # what the weights were divided by
    B: Tensor
    Y2: Tensor

    def dual(self) -> Tensor:
        """-Y2, shortened until it is feasible for the dual program."""
        with without_autocast(self.B.device):
            Y, tiny = -self.Y2, torch.finfo(self.B.dtype).tiny
            if self.lam is not None:  # a layer's own lam may be larger than the program's
                radius = masked(self.lam, self.weights)
                Y = Y * radius / safe_norm(Y, -2).maximum(radius).clamp(min=tiny)
            scores = safe_norm(masked(self.X.mT @ Y, self.allowed), -1)
            return Y * self.worth / (scores / self.gamma).amax(-2, keepdim=True).clamp(min=1)

    def objective(self) -> Tensor:
        """(...,) at B."""
        with without_autocast(self.B.device):
            losses = loss(masked(self.D - self.X @ self.B, self.observed), self.lam)[..., None, :]
        penalty = self.gamma * safe_norm(self.B, -1)
        return masked(losses, self.weights).sum((-2, -1)) + penalty.sum((-2, -1))

    def gap(self) -> Tensor:
        """(...,) the objective less the dual's value, over the latter; infinite if that is 0."""
        lower, upper = (self.dual() / self.worth * self.D).sum((-2, -1)), self.objective()
        gap = (upper - lower).clamp(min=0) / or_one(lower)
        return gap.masked_fill((lower <= 0) & (upper > 0), torch.inf)
