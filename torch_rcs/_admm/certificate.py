"""Upper and lower bounds on the optimum, and the dual scores that find missing atoms.

The dual is max <Y, D> over Y in the dual set of `prox`, with |x_i' Y|_2 <= gamma for every atom.
The left side is atom i's *score*. Any Y of the set is feasible once divided by the largest score
over gamma. As in `inplace`, matrices hold one data point per row.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_rcs._admm.prox import or_one, stretch
from torch_rcs._devices.peers import Peers
from torch_rcs._devices.portable import at_once, widest
from torch_rcs._messages.checks import index_tensor
from torch_rcs._storage.blocks import Sizes, blocks

_NEWTON_STEPS = 50  # a guard only: the active set of a projection settles in a few


def tile_rows(width: int, device: torch.device) -> int:
    """How many rows of `width` entries to process at a time."""
    entries = at_once(Sizes.TILE, device)
    return max(64, (entries // 2 if device.type == "cpu" else 2 * entries) // width)


def _stretch_rows(values: Tensor, lam: float, most: float) -> Tensor:
    """Per row, the largest t <= `most` with |clip(t * row)|_2 <= lam, by Newton's method on t^2.

    The squared norm is concave and piecewise linear in t^2, so every iterate is feasible.
    """
    if values.device.type != "cpu":  # by sorting, as Newton's method must ask whether it is done
        peaks = or_one(values.abs().amax(1, keepdim=True))
        return (stretch((values / peaks).T, lam).T / peaks).clamp_(max=most)
    squares = values.square()
    tiny = torch.finfo(values.dtype).tiny
    t2 = (lam**2 / squares.sum(1, keepdim=True).clamp_(min=tiny)).clamp_(max=most**2)
    free = torch.empty_like(squares)
    before = None
    for _ in range(_NEWTON_STEPS):
        torch.lt(squares, t2.reciprocal(), out=free)
        count = free.sum(1, keepdim=True)
        if before is not None and torch.equal(count, before):
            break
        energy = free.mul_(squares).sum(1, keepdim=True).clamp_(min=tiny)
        t2 = torch.maximum(t2, (lam**2 - values.shape[1] + count) / energy).clamp_(max=most**2)
        before = count
    return t2.sqrt_()


@dataclass(frozen=True)
class Program:
    """This rank's share of a convex program, with the data scaled to mean magnitude 1."""

    data: Tensor  # (n, d), zero where missing
    observed: Tensor | None  # (n, d), 1 or 0
    eligible: Tensor  # the rows of `data` that may be atoms
    offset: int  # how many data points the lower ranks hold
    lam: float | None
    zero_diagonal: bool
    peers: Peers

    def total(self, values: Tensor) -> Tensor:
        """Sum a vector over its entries and the ranks."""
        return self.peers.sum_(values.sum(dtype=widest(values.device)))

    def own_rows(self, columns: Tensor) -> Tensor | None:
        """For atoms given by global index, the local row that each may not explain, or -1."""
        if not self.zero_diagonal:
            return None
        rows = columns - self.offset
        return rows.masked_fill((rows < 0) | (rows >= len(self.data)), -1)

    def subgradient(self, residual: Tensor) -> Tensor:
        """A subgradient of the loss at each row of `residual`, which is zero where missing."""
        if self.lam is None:
            return residual.sign()
        most = torch.finfo(residual.dtype).eps ** -2
        return (residual * _stretch_rows(residual, self.lam, most)).clamp_(-1, 1)

    def project(self, rows: slice, S: Tensor, mu: float) -> Tensor:
        """-Y2 / mu of some `rows`, from their S of `inplace`, for `mu_residual` = mu."""
        U = self.data[rows] - S
        if self.observed is not None:
            U.mul_(self.observed[rows])
        if self.lam is not None:
            U.mul_(_stretch_rows(U, self.lam, mu).div_(mu))
        return U.clamp_(-1 / mu, 1 / mu)

    def loss(self, atoms: Tensor, coefficients: Tensor) -> Tensor:
        """The loss of explaining the data by `coefficients @ atoms`."""
        losses = self.data.new_empty(len(self.data))
        for rows in blocks(len(self.data), tile_rows(self.data.shape[1], self.data.device)):
            residual = torch.addmm(self.data[rows], coefficients[rows], atoms, alpha=-1)
            if self.observed is not None:
                residual *= self.observed[rows]
            losses[rows] = residual.mul_(self.subgradient(residual)).sum(1)
        return self.total(losses)

    def dual_value(self, Y: Tensor) -> Tensor:
        """<Y, D>."""
        return self.total(torch.linalg.vecdot(Y, self.data))

    def correlations(self, Y: Tensor, atoms: Tensor, columns: Tensor) -> Tensor:
        """x_i' y_j for the given atoms, (n, m), zero where an atom meets itself."""
        products = Y @ atoms.T
        if (own := self.own_rows(columns)) is not None and len(products):
            rows = own.clamp(min=0)[None]
            products.scatter_(0, rows, products.gather(0, rows) * (own < 0))
        return products

    def column_norms(self, values: Tensor) -> Tensor:
        """The l2 norms of the columns of a matrix whose rows are spread over the ranks."""
        return self.peers.sum_(values.square().sum(0)).sqrt_()

    def scores(self, Y: Tensor) -> Tensor:
        """The score of every eligible atom on this rank, without an n x n matrix."""
        (n, d), count = Y.shape, len(self.eligible)
        through_gram = self.peers.size > 1 or (n + count) * d < n * count
        gram = self.peers.sum_(Y.T @ Y) if through_gram else None
        squares = []
        for rows in self.eligible.split(max(256, tile_rows(d if through_gram else n, Y.device))):
            X = self.data[rows]
            if gram is None:
                squares.append(self.correlations(Y, X, rows).square_().sum(0))
                continue
            energy = (X @ gram).mul_(X).sum(1)
            if self.zero_diagonal:
                # The slack covers the cancellation when an atom's own term is nearly all of it.
                slack = 1 + 8 * torch.finfo(Y.dtype).eps
                energy = energy * slack - X.mul_(Y[rows]).sum(1).square_()
            squares.append(energy)
        return torch.cat(squares).clamp_(min=0).sqrt_()

    def largest(self, scores: Tensor) -> Tensor:
        """The largest of every rank's scores."""
        return self.peers.concatenate((scores.amax() if len(scores) else scores.sum())[None]).amax()


def scaled_program(
    D: Tensor, counts: list[int], atoms: Any, lam: float | None, zero_diagonal: bool, peers: Peers
) -> tuple[Program, float]:
    """Build the program on data of mean magnitude 1, and return the factor taken out."""
    offset = sum(counts[: peers.rank])
    eligible = torch.arange(D.shape[1], device=D.device)
    with peers.together():
        if atoms is not None:
            atoms = index_tensor("atoms", atoms, sum(counts)).to(D.device) - offset
            if not len(atoms):
                raise ValueError("atoms is empty; pass at least one column index, or None for all")
            eligible = atoms[(atoms >= 0) & (atoms < D.shape[1])]
    data = D.T.clone(memory_format=torch.contiguous_format)
    missing = data.isnan()
    data.nan_to_num_()
    magnitude = peers.sum_(torch.linalg.vector_norm(data, 1, 1).sum(dtype=widest(D.device)))
    total, gaps = torch.stack([magnitude, missing.any().to(magnitude.dtype)]).tolist()
    observed = (~missing).to(data.dtype) if gaps else None
    scale = total / (len(D) * sum(counts)) or 1.0
    if lam is not None and lam**2 >= len(D):
        lam = None  # the ball of radius lam then holds the whole cube
    return Program(data.div_(scale), observed, eligible, offset, lam, zero_diagonal, peers), scale


def relative_gap(upper: float, lower: float) -> float:
    """How far `upper` may be above an optimum of at least `lower`, as a share of it."""
    if upper <= lower:
        return 0.0
    return (upper - lower) / lower if lower > 0 else float("inf")
