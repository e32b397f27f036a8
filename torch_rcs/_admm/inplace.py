"""The in-place twin of `step`: the same iterates, with no allocation and cache-sized tiles.

Everything is transposed, one data point per row, so that a tile is contiguous. The four variables
of `step` are folded into the two arguments of its proximal operators:

    S = D - (Q - Y2 / mu_residual)    (n, d)
    W = B - Y1 / mu_rows              (n, m)

Data points interact only through the m norms of W's columns, which is all that ranks exchange.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_rcs._admm.prox import or_one, stretch
from torch_rcs._admm.step import Settings
from torch_rcs._devices import portable
from torch_rcs._devices.peers import Peers
from torch_rcs._devices.portable import widest
from torch_rcs._storage.blocks import Sizes, blocks

_NEWTON_STEPS = 50  # a guard only: the active set of a projection settles in a few


def tile_rows(width: int, device: torch.device) -> int:
    """How many rows of `width` entries to process at a time."""
    entries = portable.at_once(Sizes.TILE, device)
    return max(64, (entries // 2 if device.type == "cpu" else 2 * entries) // width)


def stretch_rows(values: Tensor, lam: float, most: float) -> Tensor:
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


def project(
    data: Tensor, S: Tensor, observed: Tensor | None, lam: float | None, mu: float, out: Tensor
) -> Tensor:
    """Write -Y2 / mu into `out`, for `mu_residual` = mu. All matrices are (n, d)."""
    U = torch.sub(data, S, out=out)
    if observed is not None:
        U.mul_(observed)
    if lam is not None:
        U.mul_(stretch_rows(U, lam, mu).div_(mu))
    return U.clamp_(-1 / mu, 1 / mu)


class _Tile(NamedTuple):
    data: Tensor
    observed: Tensor | None
    S: Tensor
    W: Tensor
    U: Tensor  # U, T and A are scratch space, shared by all tiles
    T: Tensor
    A: Tensor
    squares: Tensor  # this tile's part of the squared norms of W's columns
    own: tuple[Tensor, Tensor] | None  # where in W a data point meets itself as an atom


class InPlaceADMM:
    """ADMM on one set of atoms. It takes over `S` and `W` and overwrites them.

    `own` holds, for each atom, the row of `data` that it may not explain, or -1. Both
    constraints are relaxed by `settings.relax_rows`, which must be below 2.
    """

    def __init__(
        self,
        data: Tensor,
        observed: Tensor | None,
        atoms: Tensor,
        own: Tensor | None,
        S: Tensor,
        W: Tensor,
        settings: Settings,
        peers: Peers,
    ) -> None:
        self.atoms, self.S, self.W, self.peers = atoms, S, W, peers
        self.lam = None if settings.lam is None else float(settings.lam)
        self.mu_residual = float(settings.mu_residual)
        self.threshold = W.new_full((), float(settings.gamma / settings.mu_rows))
        self.relaxation = float(settings.relax_rows)
        self._factorise(float(settings.mu_rows) / self.mu_residual)
        # B is zero at the forbidden entries. W holds zeros there too, so that its norms are right,
        # and their multipliers live here.
        self.forbidden = W.new_zeros(len(atoms))
        self.ones, self.zero = W.new_ones(len(atoms)), W.new_zeros(1)
        self.tiles = self._tile(data, observed, own)
        for tile in self.tiles:
            self._close(tile)
        self._shrink()

    def coefficients(self) -> Tensor:
        """B transposed, (n, m)."""
        return self.W * (self.ones - self.cut)

    def dual(self, out: Tensor) -> Tensor:
        """Write -Y2 transposed, a point of the dual set, into `out` (n, d)."""
        parts = out.split([len(tile.data) for tile in self.tiles])
        for tile, part in zip(self.tiles, parts, strict=True):
            torch.mul(self._project(tile), self.mu_residual, out=part)
        return out

    def run(self, iterations: int) -> None:
        """Advance the iteration."""
        half = self.relaxation / 2
        for _ in range(iterations):
            # B = (1 - cut) W, so B + Y1 / mu_rows = (1 - 2 cut) W.
            reflect = torch.add(self.ones, self.cut, alpha=-2)
            decay = torch.lerp(self.ones, self.cut, self.relaxation)
            if not self.few_features:
                reflect = self.from_rows * reflect[:, None]
            for tile in self.tiles:
                torch.add(tile.S, self._project(tile), alpha=2, out=tile.T)
                if self.few_features:
                    self._solve_in_features(tile, reflect, half)
                else:
                    self._solve_in_atoms(tile, reflect, half)
                torch.addcmul(tile.A, tile.W, decay, out=tile.W)
                self._close(tile)
            self._shrink()

    def release(self) -> None:
        """Put the forbidden entries back into W, ready for another set of atoms."""
        for tile in self.tiles:
            if tile.own is not None:
                tile.W[tile.own] = self.forbidden[tile.own[1]]

    def _factorise(self, ridge: float) -> None:
        """Invert the smaller of the two Gram matrices."""
        X = self.atoms.to(widest(self.atoms.device))
        self.few_features = X.shape[1] < X.shape[0]
        gram = X.T @ X if self.few_features else X @ X.T
        gram.diagonal().add_(ridge)
        inverse = portable.inverse(gram)
        from_data = inverse @ X.T if self.few_features else X.T @ inverse
        factor = 1 if self.few_features else self.relaxation
        self.from_data = (factor * from_data).to(self.atoms.dtype).contiguous()
        self.from_rows = (factor * ridge * inverse).to(self.atoms.dtype).contiguous()

    def _solve_in_atoms(self, tile: _Tile, from_rows: Tensor, half: float) -> None:
        """Set `tile.A` to the relaxation times A, and S to (1 - half) S - half T + tile.A X."""
        torch.mm(tile.T, self.from_data, out=tile.A).addmm_(tile.W, from_rows)
        if tile.own is not None:
            rows, atoms = tile.own
            tile.A.index_add_(0, rows, self.from_rows[atoms] * -self.forbidden[atoms, None])
        tile.S.sub_(tile.T, alpha=half / (1 - half)).addmm_(tile.A, self.atoms, beta=1 - half)

    def _solve_in_features(self, tile: _Tile, reflect: Tensor, half: float) -> None:
        """The same through Woodbury's identity, for more atoms than features."""
        torch.mul(tile.W, reflect, out=tile.A)
        if tile.own is not None:
            tile.A[tile.own] = -self.forbidden[tile.own[1]]
        tile.S.lerp_(tile.T, half)
        tile.T.addmm_(tile.A, self.atoms, alpha=-1)
        tile.A.addmm_(tile.T, self.from_data, beta=self.relaxation, alpha=self.relaxation)
        tile.S.addmm_(tile.T, self.from_rows, alpha=-self.relaxation)

    def _project(self, tile: _Tile) -> Tensor:
        return project(tile.data, tile.S, tile.observed, self.lam, self.mu_residual, tile.U)

    def _close(self, tile: _Tile) -> None:
        if tile.own is not None:
            self.forbidden.index_add_(0, tile.own[1], tile.W[tile.own])
            tile.W.index_put_(tile.own, self.zero)  # assigning a number would synchronise
        torch.sum(torch.mul(tile.W, tile.W, out=tile.A), 0, out=tile.squares)

    def _shrink(self) -> None:
        squares = self.tiles[0].squares if len(self.tiles) == 1 else self.squares.sum(0)
        norms = self.peers.sum_(squares).sqrt()
        self.cut = torch.div(self.threshold, norms.clamp_(min=self.threshold), out=norms)

    def _tile(self, data: Tensor, observed: Tensor | None, own: Tensor | None) -> list[_Tile]:
        (n, d), m = data.shape, len(self.atoms)
        height = tile_rows((d + m + 1) // 2, data.device)
        U, T, A = (data.new_empty(min(n, height), width) for width in (d, d, m))
        self.squares = data.new_empty(-(-n // height), m)
        tiles = []
        for rows in blocks(n, height):
            start, size = rows.start, rows.stop - rows.start
            meets = None
            if own is not None and size == n and self.peers.size == 1:  # all are here
                meets = own, torch.arange(m, device=own.device)
            elif own is not None:
                atoms = ((own >= start) & (own < start + size)).nonzero()[:, 0]
                meets = (own[atoms] - start, atoms) if len(atoms) else None
            seen = None if observed is None else observed[rows]
            scratch = U[:size], T[:size], A[:size], self.squares[start // height]
            tiles.append(_Tile(data[rows], seen, self.S[rows], self.W[rows], *scratch, meets))
        return tiles
