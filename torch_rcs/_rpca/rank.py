"""Find the rank: add the directions that stand out in the residual, and drop those that fail.

The search is adaptive, as the paper's sampling is. Once the residual as a whole is noise, it looks
at the columns and at the rows that the fit leaves unexplained, and so finds a direction that lives
in a few of thousands.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._admm.prox import or_one, take
from torch_rcs._devices import portable
from torch_rcs._devices.portable import widest
from torch_rcs._rpca.factors import CUT, STATE, Factors, refitted
from torch_rcs._rpca.regression import NARROW, WIDE, cauchy_weights, whitening
from torch_rcs._rpca.side import HOPELESS, ODD, Side, middle, ranks

_ROUNDS = 12  # of one search; each reaches directions half as strong, or weaker
_MARGIN = 1.2  # over the largest singular value expected of noise
_GAP = 2.0  # a ratio of singular values that noise does not produce
_STRONG = 0.04  # without a gap, directions count down to this share of the first
_ALONE = 0.45  # leverage at which a direction belongs to one or two rows or columns
_FEWEST = 3  # vectors that share a direction
_LEAST_FREEDOM = 16  # dimensions of a residual; in fewer, vectors line up by chance
_DENSE = 2 / 3  # of its entries, that a missed direction leaves unexplained and corruption does not
_CLEAR = 10.0  # times the noise; if the weakest direction is below it, more may follow
_SOUND = 0.8  # share of the entries; so too if a fit with noise trusts fewer
_BULK = 0.1  # share of the entries that is too many to be spikes, to a wide fit
_HANDFUL = 16  # entries; in a matrix of under its cube, fewer


class _Spectrum(NamedTuple):
    """The directions of a residual, strongest first. Shapes are (b, 1, count) or (b, 1, 1)."""

    values: Tensor  # singular values, at unit variance
    noise: Tensor  # the largest expected of noise
    is_long: Tensor  # whether that can be relied on
    is_strong: Tensor  # beside the strongest direction of all


_Rule = Callable[[_Spectrum], Tensor]


def searched(D: Tensor, rank: int | None, centre: Tensor | None = None) -> Factors:
    """The fit to `D` (b, N1, N2), at the rank that it shows.

    Data without an exact rank, such as digits on a plain ground, looks to a narrow fit like a few
    directions and much corruption. It gets a wide one, of all that stands out of the noise at once.
    """
    start = Factors.of(D, NARROW, centre)
    narrow = completed(start, rank)
    strengths = _strengths(narrow.rows.factor, narrow.columns.factor)
    ended = ((strengths == 0) | (strengths > _CLEAR * _edge(narrow))).all(2, keepdim=True)
    trusted = narrow.trusted()
    sound = trusted.sum((1, 2), keepdim=True) >= _SOUND * start.rows.counts.sum(1, keepdim=True)
    sure = narrow.is_close() | (ended & sound & narrow.converged(trusted))
    doubted = ~sure | ((narrow.ranks == 0) & (start.rows.medians > 0).any(1, keepdim=True))
    if not doubted.any():
        return narrow
    wide = Factors(*(side._replace(levels=_bulk(side)) for side in Factors.of(D, WIDE, centre)))
    wide = _grown(wide, wide.columns.counts > 0, _most(wide, rank) * doubted, partial(_all, rank))
    if not (wide.ranks > narrow.ranks).any():
        return narrow
    wide = wide.settled()
    failed = (narrow.ranks == 0) | (narrow.unexplained_share() >= HOPELESS)
    better = (wide.ranks > narrow.ranks) & (failed | (wide.unexplained_share() < HOPELESS))
    better &= ~narrow.is_close() | wide.is_close()
    most = max(fit.rows.factor.shape[2] for fit in (wide, narrow))

    def merged(*pair: Side) -> Side:
        old, new = (x._replace(factor=F.pad(x.factor, (0, most - x.factor.shape[2]))) for x in pair)
        names = (*STATE, "floor")
        state = {name: getattr(new, name).where(better, getattr(old, name)) for name in names}
        return (new if better.all() else old)._replace(**state)

    fit = Factors(*map(merged, narrow, wide))
    return fit.holding(*(side.factor[..., : int(fit.ranks.max())] for side in fit))


def completed(fit: Factors, rank: int | None, everywhere: bool = True) -> Factors:
    """`fit` with the directions that it lacks, up to `rank`, and without any that are spurious."""
    if fit.rows.width == WIDE:
        return fit
    most = _most(fit, rank)
    searches: Any = [partial(_in_columns, explained=True)] * everywhere
    for search in (*searches, _in_columns, _in_rows):
        searching = fit.ranks < most
        for _ in range(_ROUNDS):
            before, room = fit.ranks, (most - fit.ranks) * searching
            grown = search(fit, room, partial(_peers, rank)) if room.any() else fit
            if not (grown.ranks > before).any():
                break
            fit = _pruned(grown.settled(), choosy=False)
            searching = fit.ranks > before
    fit = fit if rank else _pruned(fit, choosy=True)
    return fit if fit.ranks.all() else fit.settled()


def _bulk(side: Side) -> Tensor:
    """A level that does not take entries for spikes only because most others are near zero."""
    count = math.ceil(_BULK * side.data.shape[2])
    return side.sizes.maximum(side.data.abs().topk(count, sorted=False).values.amin(2, True) / 2)


def _most(fit: Factors, rank: int | None) -> int:
    return rank or max(1, min(fit.rows.data.shape[1:]) // 2)


def _peers(rank: int | None, spectrum: _Spectrum) -> Tensor:
    """Clipping adds faint echoes of the strongest directions, so only their peers are taken."""
    values, noise, is_long, is_strong = spectrum
    edge = noise * torch.where(is_long & (is_strong | bool(rank)), _MARGIN, _GAP)
    return values > edge.maximum(values[..., :1] / _GAP)


def _all(rank: int | None, spectrum: _Spectrum) -> Tensor:
    """The strong directions above the noise; or all, given a `rank`, unless a gap ends them."""
    values, noise, _, is_strong = spectrum
    above = values > _MARGIN * noise
    ends = (_before_a_gap(values, noise) == above).all(2, keepdim=True) & above[..., :1]
    return (above | ~ends) & (values > 0) if rank else above & is_strong


def unexplained(fit: Factors) -> Tensor:
    """(b, N2, 1) the columns that are far above the usual noise in most of their entries."""
    rows, columns = fit
    marked = columns.outlying(0) & (columns.counts - fit.ranks >= _LEAST_FREEDOM)
    return _dense(columns, rows.factor, marked, middle(columns.noise))


def _dense(side: Side, basis: Tensor, marked: Tensor, noise: Tensor) -> Tensor:
    chosen = marked.any(0).nonzero()[:, 0]
    some = side.at(slice(None), chosen)
    large = (some.residual(basis).abs_() > ODD * noise).sum(2, keepdim=True)
    return marked & marked.index_copy(1, chosen, large > _DENSE * some.counts)


def _in_columns(fit: Factors, room: Tensor, rule: _Rule, explained: bool = False) -> Factors:
    return _grown(fit, unexplained(fit) != explained, room, rule)


def _in_rows(fit: Factors, room: Tensor, rule: _Rule) -> Factors:
    """Stricter than in columns, since what lingers or rustles in a few pixels is no direction.

    A row must stay unexplained by the fit to its most frequent values, and a gap must follow.
    """
    marked, noise, V = unexplained(fit.T), middle(fit.rows.noise), fit.columns.factor
    modes = refitted(fit.rows._replace(floor=fit.rows.floor.maximum(noise), width=0.5), V, marked)
    marked = _dense(modes, V, marked, noise)
    return _grown(fit.T, marked, room, lambda s: rule(s) & _before_a_gap(s.values, s.noise)).T


def _grown(fit: Factors, marked: Tensor, room: Tensor, rule: _Rule) -> Factors:
    """Add up to `room` directions of the residual of the `marked` columns, as the `rule` says."""
    count = marked.sum(1, keepdim=True)
    marked = marked & (room > 0) & (count >= min(_FEWEST, marked.shape[1]))
    if not marked.any():
        return fit
    (rows, columns), chosen = fit, marked.any(0).nonzero()[:, 0]
    U, values, V = _clipped_svd(rows, columns.at(slice(None), chosen), marked[:, chosen])
    height = (rows.counts > 0).sum(1, keepdim=True) - fit.ranks
    short, long = count.minimum(height).clamp(min=1), count.maximum(height).clamp(min=1)
    # By the Marchenko-Pastur law: from the median value, and from the least variance.
    width = (1 + (short / long).sqrt()) / (1 - short / long / 3).sqrt()
    middling = values.gather(2, (short // 2).clamp(max=values.shape[2] - 1))
    noise = (width * middling).maximum((short.sqrt() + long.sqrt()) / 2)
    strengths = torch.cat([_strengths(U, V), _strengths(rows.factor, columns.factor)], 2)
    is_strong = (strengths > _STRONG * strengths.amax(2, keepdim=True))[..., : values.shape[2]]
    is_long = (short >= _LEAST_FREEDOM) | (fit.ranks == 0)
    wanted = rule(_Spectrum(values, noise, is_long, is_strong))
    wanted = wanted.cumprod(2) * (wanted.cumsum(2) <= room)
    most = int(wanted.sum(2).max())
    U, V = ((factor * wanted)[..., :most] for factor in (U, V))
    V = V.new_zeros(*marked.shape[:2], most).index_copy_(1, chosen, V)
    return Factors(_widened(rows, U, V / columns.excess()), _widened(columns, V, U / rows.excess()))


def _clipped_svd(rows: Side, columns: Side, marked: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Factors of the residual without its spikes, and its singular values at unit variance."""
    scales = [columns.noise, rows.excess()]
    M = columns.residual(rows.factor).div_(scales[0]).div_(scales[1].mT)
    M *= cauchy_weights(M, M.new_full((), rows.width), rows.width**2 * ((M.abs() < CUT) & marked))
    lengths: list[Any] = [M.shape[2], marked.sum(1, keepdim=True).clamp(min=1)]
    for side, length in enumerate(lengths):
        # What is below the floor is not scaled up.
        spread = (M.norm(dim=2, keepdim=True) / length**0.5).clamp(min=0.5)
        M, scales[side] = M.div_(spread).mT, scales[side] * spread
    tall = M if M.shape[1] >= M.shape[2] else M.mT
    squares, vectors = portable.eigh((tall.mT @ tall).to(widest(M.device)))
    values, vectors = squares.flip(1).clamp(min=0).sqrt().to(M)[:, None], vectors.flip(2).to(M)
    V, U = (M @ vectors, vectors) if tall is M else (vectors, tall @ vectors)
    return U * scales[1], values, V * scales[0]


def _before_a_gap(values: Tensor, noise: Tensor) -> Tensor:
    gaps = values > _GAP * torch.cat([values[..., 1:], noise], 2).maximum(noise)
    return gaps.flip(2).cumsum(2).flip(2) > 0


def _strengths(U: Tensor, V: Tensor) -> Tensor:
    return U.norm(dim=1, keepdim=True) * V.norm(dim=1, keepdim=True)


def _widened(side: Side, own: Tensor, other: Tensor) -> Side:
    reach = own.norm(dim=2, keepdim=True) * other.norm(dim=2, keepdim=True).amax(1, keepdim=True)
    return side._replace(factor=torch.cat([side.factor, own], 2), holds=side.holds.maximum(reach))


def _pruned(fit: Factors, choosy: bool) -> Factors:
    """Without the directions that are no stronger than noise; if `choosy`, or weak with no gap."""
    while fit.rows.factor.shape[2]:
        rows, columns = fit
        left, right = (portable.triangle(_shared(side)) for side in fit)
        P, values, Qh = portable.svd(left @ right.mT)
        values, edge = values[:, None], _edge(fit)
        real = values > edge
        if choosy:
            real &= _before_a_gap(values, edge) | (values > _STRONG * values[..., :1])
        # The singular vectors, as combinations of the factors' columns.
        root = or_one(values).rsqrt()
        U, V = rows.factor @ (right.mT @ Qh.mT * root), columns.factor @ (left.mT @ P * root)
        # A direction that a handful of entries hold is itself sparse.
        handful = min(_HANDFUL, rows.data[0].numel() / _HANDFUL**2)
        real &= _breadth(U) * _breadth(V) > handful
        order = (~real).byte().argsort(dim=2, stable=True)[:, 0, : int(real.sum(2).max())]
        dropped = real.sum(2, keepdim=True) < fit.ranks
        fit = fit.holding(take(U * real, order, -1), take(V * real, order, -1))
        if not dropped.any():
            break
        fit = fit.remeasured().settled() if order.shape[1] else fit.remeasured()
    return fit


def _edge(fit: Factors) -> Tensor:
    """(b, 1, 1) the strength of a direction that is fitted to noise alone."""
    deviation = NARROW * torch.minimum(*(middle(side.noise) for side in fit))
    return deviation * sum(length**0.5 for length in fit.rows.data.shape[1:])


def _breadth(factor: Tensor) -> Tensor:
    """(b, 1, r) how many entries of equal size each column is worth."""
    shares = (factor / or_one(factor.norm(dim=1, keepdim=True))).square()
    return 1 / shares.square().sum(1, keepdim=True)


def _shared(side: Side) -> Tensor:
    """The factor less the vectors that are unexplained, or have a direction of their own."""
    factor = side.factor * ~side.outlying(0)
    # Strong vectors are scaled down, so that strength does not pass for isolation.
    sizes = side.sizes.maximum(middle(side.sizes) / 2)
    for _ in range(_FEWEST - 1):
        leverages = (factor / sizes @ whitening(factor / sizes)).square().sum(2, keepdim=True)
        # Among few vectors, high leverage is no sign of anything.
        crowding = 2 * ranks(side.factor) / factor.shape[1]
        factor = factor * (leverages <= _ALONE + (1 - _ALONE) * crowding)
    return factor / (side.noise / middle(side.noise)).clamp(min=1)
