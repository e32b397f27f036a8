"""The in-place twin of `step`: the same iterates, from half the state and in cache-sized tiles.

Everything is transposed, one data point per row, so that a tile is contiguous. The four variables
of `step` are folded into the two arguments of its proximal operators:

    S = D - (Q - Y2 / mu_residual)    (n, d)
    W = B - Y1 / mu_rows              (n, m)

Data points interact only through the m norms of W's columns, which is all that ranks exchange.
"""

import torch
from torch import Tensor

from torch_rcs._admm.certificate import Program, tile_rows
from torch_rcs._admm.step import Settings, least_squares_gain
from torch_rcs._storage.blocks import blocks


def iterate(
    program: Program,
    atoms: Tensor,
    columns: Tensor,
    state: tuple[Tensor, Tensor, Tensor],
    settings: Settings,
    steps: int,
) -> Tensor:
    """Advance the `state` S, W and -Y2 on the `atoms` (m, d), which are these `columns`; return B.

    Both constraints are relaxed by `settings.relax_rows`, which must be below 2.
    """
    (S, W, Y), (m, d) = state, atoms.shape
    relax, mu = float(settings.relax_rows), float(settings.mu_residual)
    threshold, half = W.new_full((), float(settings.gamma / settings.mu_rows)), relax / 2
    gain = least_squares_gain(atoms.T, settings).T.mul(relax).contiguous()
    from_rows = atoms @ gain - relax * torch.ones_like(gain[0]).diag() if m <= d else None
    own, offered = program.own_rows(columns), W
    if own is not None:  # B is zero where a data point meets itself as an atom
        offered = W * (allowed := (torch.arange(len(W), device=W.device)[:, None] != own).to(W))
    tiles = [
        (rows, S[rows], W[rows], offered[rows])
        for rows in blocks(len(W), tile_rows((d + m + 1) // 2, W.device))
    ]
    squares = offered.square().sum(0)
    for _ in range(steps):
        kept = 1 - threshold / program.peers.sum_(squares).sqrt_().clamp_(min=threshold)
        squares = torch.zeros_like(kept)
        for rows, s, w, b in tiles:
            T = torch.add(s, program.project(rows, s, mu), alpha=2)
            prior = torch.addcmul(w, b, kept, value=-2)  # -(B + Y1 / mu_rows)
            if from_rows is None:
                A = prior.addmm_(torch.addmm(T, prior, atoms), gain, beta=-relax)
            else:
                A = torch.mm(T, gain).addmm_(prior, from_rows)
            s.sub_(T, alpha=half / (1 - half)).addmm_(A, atoms, beta=1 - half)
            w.addcmul_(b, kept, value=-relax).add_(A)
            b = w if own is None else torch.mul(w, allowed[rows], out=b)
            squares += torch.mul(b, b, out=A).sum(0)
    for rows, s, *_ in tiles:
        torch.mul(program.project(rows, s, mu), mu, out=Y[rows])
    return offered * (1 - threshold / program.peers.sum_(squares).sqrt_().clamp_(min=threshold))
