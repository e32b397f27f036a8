"""Fit U V' to a batch of corrupted matrices by alternating robust regressions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_rcs._admm.prox import masked, or_one, take
from torch_rcs._devices.portable import clipped_sum, full_precision
from torch_rcs._rpca.regression import WIDE, cauchy_weights, weighted_move, whitening
from torch_rcs._rpca.side import HOPELESS, ODD, ROUNDINGS, SAMPLE, Side, middle, ranks

_MOST_STEPS = 40, 12  # of a narrow fit, which is enough at 45% of corruption, and of a wide one
SETTLED = 0.05  # a change of a level, or a move beside it, that is not worth another step
_STRAGGLERS = 0.01  # share of the vectors that may still move in a settled fit
_PATIENCE = 1.5  # a scale over the furthest that the last step moved an entry; more lets spikes in
_LEAST_VOTE = 1 / 8  # of the entry of highest leverage; with less, narrow peaks are lost
CUT = 6.0  # levels up to which a residual is trusted: about 4 standard deviations of noise
_CLOSE = 0.05  # a level over its vector's size that a failed fit does not reach
_EVEN = 0.01  # the same over its spread, for a vector that stands out from the others
_UNLUCKY = 3  # standard deviations by which a vector's corruption may exceed the usual
_ROUGHEST = 0.1  # error of a trusted low-rank part, judged by the noise that it has absorbed
STATE = ("factor", "levels", "holds")
SMALL = 2**16  # entries up to which converging to rounding error costs next to nothing
_MOST_SWEEPS = 30, 300  # of a large fit and of a small one, forward and back
_LONGEST_STEP = 1.8  # makes up for missing entries; from 2 on the iteration may diverge


class Factors(NamedTuple):
    """The fit `rows.factor @ columns.factor.mT`."""

    rows: Side
    columns: Side

    @classmethod
    def of(cls, D: Tensor, width: float, centre: Tensor | None = None) -> "Factors":
        """The fit of rank 0 to `D` (b, N1, N2), whose usual column is `centre` (b, N1)."""
        D = D.detach()
        mask = (~D.isnan()).to(D.dtype) if D.sum().isnan() else None
        data, across = (D, None) if mask is None else (D.nan_to_num(), mask.mT)
        return cls(
            Side.of(D, data, mask, None, width), Side.of(D.mT, data.mT, across, centre, width)
        )

    @property
    def T(self) -> "Factors":
        return Factors(self.columns, self.rows)

    @property
    def ranks(self) -> Tensor:
        """(b, 1, 1)."""
        return ranks(self.rows.factor)

    def holding(self, U: Tensor, V: Tensor) -> "Factors":
        """The same data and levels with other factors."""
        return Factors(self.rows._replace(factor=U), self.columns._replace(factor=V))

    def remeasured(self) -> "Factors":
        """With the levels taken afresh from the residual."""
        rows, columns = self
        return Factors(rows.remeasured(columns.factor), columns.remeasured(rows.factor))

    def settled(
        self, steps: int = 2, advance: Callable[[float], object] = lambda _: None
    ) -> "Factors":
        """Alternate, with so many `steps` of conjugate gradients, until each matrix stays put."""
        rows, columns = self
        inexact = [(side.levels.maximum(side.holds) > side.floor).any(1, True) for side in self]
        moving = inexact[0] | inexact[1]
        for sweep in range(_MOST_STEPS[rows.width == WIDE]):
            if not moving.any():
                break
            columns, across = _stepped(columns, rows.factor, 1 / rows.excess(), moving, steps)
            rows, down = _stepped(rows, columns.factor, 1 / columns.excess(), moving, steps)
            moving = across.float().mean(1, True).maximum(down.float().mean(1, True)) > _STRAGGLERS
            advance(1 - 0.5**sweep)
        return Factors(rows, columns)

    def regressed(self, basis: Tensor) -> "Factors":
        """The columns' fit to a fixed `basis`, from where they are."""
        basis, (rows, columns) = basis.detach(), self
        T = whitening(basis)
        V = columns.factor @ (rows.factor.mT @ (basis @ T) @ T.mT)
        columns = columns._replace(factor=V, holds=torch.zeros_like(columns.holds))
        return Factors(rows._replace(factor=basis), refitted(columns, basis, columns.counts > 0))

    def caught_up(self) -> "Factors":
        """With more steps for the few vectors that lag behind a settled fit."""
        rows, columns = self
        columns = refitted(columns, rows.factor, columns.outlying(0))
        return Factors(refitted(rows, columns.factor, rows.outlying(0)), columns)

    def trusted(self, fixed: bool = False) -> Tensor:
        """(b, N1, N2) 1 where an entry is observed and its residual is small, else 0."""
        rows, columns = self
        trusted, start, across = torch.empty_like(rows.data), 0, CUT * columns.noise.mT
        # A row that is far noisier than the others is taken to be more corrupted.
        most = ODD * middle(rows.levels / rows.sizes) * rows.sizes
        rows = rows._replace(levels=rows.levels.minimum(most))
        for tile, residual in rows.tiles(columns.factor):
            cut = across if fixed else torch.maximum(across, CUT * tile.noise)
            here = slice(start, start := start + residual.shape[1])
            torch.lt(residual.abs_(), cut, out=trusted[:, here])
        return trusted if rows.mask is None else trusted.mul_(rows.mask)

    def unexplained_share(self) -> Tensor:
        """(b, 1, 1) the residual of the rows, over what it is without a fit."""
        unfitted = self.rows.medians.norm(dim=1, keepdim=True)
        return self.rows.levels.norm(dim=1, keepdim=True) / or_one(unfitted)

    def is_close(self) -> Tensor:
        """(b, 1, 1) whether every row and every column has a residual far below its size."""
        rows, columns = ((side.levels <= _CLOSE * side.sizes).all(1, True) for side in self)
        return rows & columns

    def converged(self, trusted: Tensor) -> Tensor:
        """(b, 1, 1) whether the fit explains most of the data, and has not followed corruption.

        Even in an unlucky vector, the sound entries must outnumber the corrupted ones by twice the
        rank. A smaller lead will do if every row and column is fitted closely, and none far worse.
        """
        rows, columns = self
        inliers = ~columns.outlying()
        sound = (trusted.sum(1)[..., None] * inliers).sum(1, keepdim=True)
        sound /= or_one((columns.counts * inliers).sum(1, keepdim=True))
        lengths = middle(rows.counts), middle(columns.counts)
        length, rank, left = torch.minimum(*lengths), self.ranks, self.unexplained_share()
        lead, deviation = length * (2 * sound - 1), 2 * (length * sound * (1 - sound)).sqrt()
        even = ~(rows.outlying(_EVEN).any(1, True) | columns.outlying(_EVEN).any(1, True))
        close = self.is_close() & ((even & (lead >= 2 * deviation)) | (rank == 0))
        safe = (lead >= _UNLUCKY * deviation + 2 * rank) & (rank > 0)
        absorbed = left * (rank * sum(1 / or_one(each) for each in lengths)).sqrt()
        return (safe | close) & (left < HOPELESS) & (absorbed < _ROUGHEST)


def refitted(side: Side, basis: Tensor, moving: Tensor) -> Side:
    """Regress the vectors that are `moving` on a fixed `basis`. Each stops on its own."""
    side = done = side._replace(**{name: getattr(side, name).clone() for name in STATE})
    places = torch.arange(moving.shape[1], device=moving.device)
    for _ in range(_MOST_STEPS[side.width == WIDE]):
        left = moving.any(0).nonzero()[:, 0]
        if not len(left):
            break
        if 2 * len(left) < len(places):
            side, places, moving = side.at(slice(None), left), places[left], moving[:, left]
        side, moving = _stepped(side, basis, None, moving, 2)
        for name in STATE:
            getattr(done, name)[:, places] = getattr(side, name)
    return done


def _stepped(
    side: Side, basis: Tensor, shares: Tensor | None, moving: Tensor, steps: int
) -> tuple[Side, Tensor]:
    """One step for what is `moving`, and which vectors still are. `shares` scale each entry."""
    scaled = masked(basis, shares)
    # Entries of high leverage get less of a vote, so that no single one outvotes the others.
    reach = (scaled / or_one(scaled.norm(dim=1, keepdim=True))).norm(dim=2, keepdim=True)
    usual = reach.mean(1, keepdim=True).maximum(_LEAST_VOTE * reach.amax(1, keepdim=True))
    votes = 1 / (reach / or_one(usual)).clamp(min=1)
    T = whitening(scaled * votes.sqrt())
    Q, rank, moves, levels = scaled @ T, ranks(basis), [], []
    for tile, residual in side.tiles(basis):
        residual = residual if shares is None else residual.mul_(shares.mT)
        bound = (side.width * tile.levels).maximum(tile.floor)
        total = clipped_sum(sizes := residual.abs(), bound, sizes)
        levels.append(total / (tile.counts - rank).clamp(min=1))
        scale = (side.width * levels[-1]).maximum(tile.floor).maximum(tile.holds)
        weights = cauchy_weights(residual, scale, votes.mT)
        weights = weights if tile.mask is None else weights.mul_(tile.mask)
        moves.append(weighted_move(residual, weights, Q, steps))
    move = torch.cat(moves, 1)
    watched = take(Q, reach[..., 0].topk(min(Q.shape[1], SAMPLE + 2 * Q.shape[2])).indices, -2)
    furthest = (move @ watched.mT).abs_().amax(2, keepdim=True)
    new = side._replace(
        factor=side.factor + moving * move @ T.mT,
        levels=torch.cat(levels, 1).where(moving, side.levels),
        holds=(_PATIENCE * furthest).where(moving, side.holds),
    )
    return new, moving & (((new.noise / side.noise).log().abs() > SETTLED) | (furthest > new.noise))


def recover(
    D: Tensor, fit: Factors, trusted: Tensor, basis: Tensor | None
) -> tuple[Tensor, Tensor]:
    """U and V that minimise the squared error of U V' on the `trusted` entries of `D`.

    Outlying rows and columns have no say in the other factor. If `basis` is given, U is that.
    Gradients reach `D` and `basis` with the set of trusted entries held fixed.
    """
    small, fixed = D[0].numel() <= SMALL, basis is not None
    steps = _MOST_SWEEPS[small]
    with torch.no_grad():
        rows, columns = fit.rows._replace(mask=trusted), fit.columns._replace(mask=trusted.mT)
        votes = [(~side.outlying()).to(D.dtype) for side in fit]
        if fixed:
            votes[0] = torch.ones_like(votes[0])
        rounding = ROUNDINGS * torch.finfo(D.dtype).eps * columns.sizes
        for sweep in range(steps):
            search = small or sweep > 0  # most large fits need one sweep, and no line search in it
            if not fixed:
                rows, _ = _solved(rows, columns.factor, votes[1], search)
            columns, moved = _solved(columns, rows.factor, votes[0], search)
            enough = rounding if small else (SETTLED * columns.noise).maximum(rounding)
            if (moved / enough).square().mean(1).max() <= 1:
                break
    U, V = rows.factor if basis is None else basis, columns.factor
    if not (torch.is_grad_enabled() and (D.requires_grad or U.requires_grad)):
        return U, V

    def step(U: Tensor, V: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        U = U if fixed else _plain_step(data, trusted, U, V, votes[1])
        return U, _plain_step(data.mT, trusted.mT, V, U, votes[0])

    return _FixedPoint.apply(U, V, D.nan_to_num(), step, fixed, steps)


def _solved(side: Side, basis: Tensor, votes: Tensor, search: bool) -> tuple[Side, Tensor]:
    """One step of least squares, and how far it moved the typical entry of each vector."""
    T = whitening(basis * votes)
    Q = basis * votes @ T
    tiles: Any = side.tiles(basis)
    moves = [weighted_move(R, x.mask, Q) if search else R @ Q for x, R in tiles]
    move = torch.cat(moves, 1)
    moved = move.norm(dim=2, keepdim=True) / basis.shape[1] ** 0.5
    return side._replace(factor=side.factor + move @ T.mT), moved


def _plain_step(data: Tensor, mask: Tensor, factor: Tensor, basis: Tensor, votes: Tensor) -> Tensor:
    """A step with the fixed points of `_solved` and a length that does not depend on the data."""
    T = whitening(basis * votes).detach()
    length = (mask.shape[2] / mask.sum(2, keepdim=True)).clamp(max=_LONGEST_STEP)
    return factor + length * ((data - factor @ basis.mT) * mask @ (basis * votes @ T)) @ T.mT


class _FixedPoint(torch.autograd.Function):
    """The gradient of running `step` for ever, from the memory of a single step."""

    @staticmethod
    def forward(ctx: Any, U: Tensor, V: Tensor, data: Tensor, *how: Any) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(U, V, data)
        ctx.step, ctx.fixed, ctx.steps = how
        return U.clone(), V.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *pulls: Tensor) -> tuple[Tensor | None, ...]:
        inputs = [saved.detach().requires_grad_() for saved in ctx.saved_tensors]
        total = torch.zeros_like(inputs[2])
        with torch.enable_grad(), full_precision(total.device):
            outputs = ctx.step(*inputs)
            for _ in range(ctx.steps):
                *rest, to_data = torch.autograd.grad(outputs, inputs, pulls, retain_graph=True)
                pulls, total = tuple(rest), total.add_(to_data)
                if to_data.norm() < 10 * torch.finfo(total.dtype).eps * total.norm():
                    break
        return pulls[0] if ctx.fixed else None, None, total, None, None, None
