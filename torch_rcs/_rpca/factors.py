"""Fit U V' to a corrupted matrix by alternating robust regressions, and find its outliers."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_rcs._devices import portable
from torch_rcs._rpca.pursuit import STRONG, Spectrum, above_noise, directions, last_gap
from torch_rcs._rpca.regression import Huber, Vectors, observed_part
from torch_rcs._sampling.candidates import magnitudes, typical

# Regression steps that give a new basis its coefficients. A basis that is nearly right gets more,
# as a step on the rows would spoil it while the thresholds are high.
_WARM_UP, _LONG_WARM_UP = 3, 6
_MOST_STEPS = 60  # enough for about 30% corruption; real data gains little beyond
_SETTLED = 0.05  # a step this small beside the noise that the fit absorbs changes nothing
_STALLED = 0.01  # relative fall of the residual over three steps that is not worth more
_ODD = 2.5  # an outlier's residual over the usual one, in long columns
_UNEXPLAINED = 0.2  # an outlier's residual over its own magnitude, at least
_SUSPECT = 0.01  # the same for columns that may hold a missed direction
_HOPELESS = 0.6  # and from here on, it need not stand out by this measure as well
_OUTLIER_VOTE = 0.1  # not 0, or columns of a direction that is still being learned lose it
_CUT = 3.0  # trusted residual over the Huber threshold: about 4 standard deviations of noise
_GROWTH_ROUNDS = 4
_STUCK = 0.92  # share of a residual left after a step, from which it is not converging
_LEAST_FREEDOM = 16  # dimensions of a residual; in fewer, a few columns line up by chance
_MOST_SEARCHED = 400  # columns searched for a missed direction at a time
_ALONE = 0.55  # leverage at which a direction belongs to a single row or column
_LOCAL = 0.4  # spread below which a weak direction is taken for part of the corruption
_FAINT = 0.5  # share of the median magnitude from which rows and columns count alike
_SIZE_SAMPLE = 256  # entries behind each vector's magnitude


class Factors:
    """A robust fit `U @ V.T` to `D`, with U (N1, r) orthonormal.

    Args:
        D: (N1, N2), NaN where missing.
        basis: (N1, r) columns that roughly span the low-rank part.
        tol: the relative change at which the fit has settled.
        fixed: keep the basis, and only regress the columns of `D` on it.
        close: the basis needs only small corrections.
    """

    def __init__(
        self, D: Tensor, basis: Tensor, tol: float, fixed: bool = False, close: bool = False
    ) -> None:
        data, mask = observed_part(D)
        self.D, self.tol, self.fixed = D, tol, fixed
        self.columns = Huber(Vectors.of(data.T, None if mask is None else mask.T), _sizes(D.T))
        self.rows = Huber(Vectors.of(data, mask), _sizes(D), alike=True)
        self.U, self.V = basis[:, :0], basis.new_zeros(D.shape[1], 0)
        self._extend(basis, _LONG_WARM_UP if close else _WARM_UP)

    @property
    def rank(self) -> int:
        return self.U.shape[1]

    def settle(self, advance: Callable[[float], object] = lambda _: None) -> "Factors":
        """Alternate until the fit barely moves, or the residual stops falling."""
        probe, losses = Probe(self.U, self.V), [math.inf] * 3
        for step in range(_MOST_STEPS if self.rank else 0):
            if not self.fixed:
                self._step_rows()
            self.V = self.columns.step(self.V, self.U)
            change, goal = probe.change(self.U, self.V), max(self.tol, self.absorbed_noise())
            losses.append(float(self.columns.levels.maximum(self.columns.floor / 100).log().mean()))
            if losses[-4] - losses[-1] < _STALLED or (change <= goal and not self.columns.loose()):
                break
            advance(max(step / _MOST_STEPS, goal / max(change, goal)))
        return self

    def complete(self, most: int) -> "Factors":
        """Drop directions that one row or column holds alone, and add those that were missed."""
        self._drop_private()
        for _ in range(_GROWTH_ROUNDS):
            before = self.rank
            if before >= most:
                break
            missed = self._search()
            if missed.shape[1]:
                self._extend(missed[:, : most - before])
                self.settle()._drop_private()
            if self.rank <= before:
                break
        return self

    def absorbed_noise(self) -> float:
        """A change of the fit, relative to its size, that the noise in it would hide."""
        load = self.rank * (1 / len(self.U) + (0 if self.fixed else 1 / len(self.V)))
        noise = float(self.columns.levels.median() / self.columns.sizes.median())
        return _SETTLED * noise * math.sqrt(min(1.0, load))

    def usual(self) -> tuple[float, float]:
        """An inlier's residual, absolute and over its magnitude, even if most are outliers."""
        live = self.columns.levels > 0
        if not live.any():
            return 0.0, 0.0
        levels = self.columns.levels[live]
        both = torch.stack([levels, levels / self.columns.sizes[live]])
        quartile, median = (
            both.topk(len(levels) // part + 1, largest=False, sorted=False).values.amax(1)
            for part in (4, 2)
        )
        absolute, relative = torch.minimum(median, 2 * quartile).tolist()
        return absolute, relative

    def outlying(
        self, unexplained: float = _UNEXPLAINED, usual: tuple[float, float] | None = None
    ) -> Tensor:
        """(N2, 1) columns whose residual is dense, and large beside theirs and the `usual` one."""
        absolute, relative = usual or self.usual()
        # The level of a short column is a noisy estimate.
        odd = _ODD * math.exp(6 / max(1, len(self.U) - self.rank))
        share = min(max(odd * relative, unexplained), _HOPELESS)
        return self.columns.levels > (share * self.columns.sizes).clamp_(min=odd * absolute)

    def trusted(self) -> Tensor:
        """(N1, N2) 1 where an entry is observed and its residual is small, else 0."""
        rows = self.rows.vectors
        trusted, scratch = torch.empty_like(rows.data), rows.scratch()
        by_column = _CUT * self.columns.thresholds.T
        for tile in rows.tiles():
            cut = by_column
            if not self.fixed:
                cut = torch.maximum(_CUT * self.rows.thresholds[tile], cut, out=trusted[tile])
            torch.le(rows.residual(tile, self.U, self.V, scratch).abs_(), cut, out=trusted[tile])
        return trusted if rows.mask is None else trusted.mul_(rows.mask)

    def votes(self) -> Tensor:
        """(N2, 1) each column's say in the basis: 1, or little for an outlier of any size."""
        sizes = self.columns.sizes
        little = _OUTLIER_VOTE * (sizes.median() / sizes).clamp_(max=1).square_()
        return torch.where(self.outlying(), little, 1)

    def _step_rows(self) -> None:
        votes = self.votes()
        _, values, Wh = portable.svd(portable.triangle(self.V * votes.sqrt()))
        info = torch.finfo(values.dtype)
        values = values.clamp(min=info.eps * float(values[0]) + info.tiny**0.5)
        basis = self.V @ (Wh.T / values)
        self.U, R = portable.qr(self.rows.step(self.U @ (Wh.T * values), basis, votes))
        self.V = basis @ R.T

    def _extend(self, basis: Tensor, steps: int = _WARM_UP) -> None:
        """Add the span of `basis` to U, and regress the columns on the result."""
        U = portable.qr(torch.cat([self.U, basis], 1))[0]
        self.U, self.V = U, self.V @ (self.U.T @ U)
        for _ in range(steps):
            self.V = self.columns.step(self.V, self.U)
        # The rows have seen none of that progress; they start where the columns are.
        self.rows.restart(float((self.columns.thresholds / self.columns.sizes).clamp(max=1).mean()))

    def _search(self) -> Tensor:
        """Missed directions: among the outliers, else among poor fits, else in all columns."""
        # A residual that is still falling is the fit's own error, which is low-rank too.
        stuck = self.columns.levels > _STUCK * self.columns.before
        missed = self.U[:, :0]
        if len(self.U) - self.rank >= _LEAST_FREEDOM:
            missed = self._missed(self.outlying(), above_noise)
            if not missed.shape[1]:
                missed = self._missed(self.outlying(_SUSPECT) & stuck, last_gap)
        if not missed.shape[1] and self.usual()[1] > self.tol and stuck.float().mean() > 0.5:
            missed = self._missed(~self.outlying(), last_gap)
        return missed

    def _missed(self, searched: Tensor, rule: Callable[[Spectrum], int]) -> Tensor:
        """Directions that stand out in the residual of the `searched` columns."""
        indices = searched[:, 0].nonzero()[:, 0]
        if len(indices) < 3:
            return self.U[:, :0]
        indices = indices[:: -(-len(indices) // _MOST_SEARCHED)]
        found = directions(self.D[:, indices] - self.U @ self.V[indices].T, rule)
        if 2 * found.shape[1] > len(self.U) - self.rank:
            return found[:, :0]  # the residual has no more dimensions; that gap means nothing
        # Columns that have not settled yet leave a residual inside the span already known.
        found = portable.qr(found)[0]
        found = found - self.U @ (self.U.T @ found)
        fresh, sines, _ = portable.svd(found)
        return fresh[:, sines > 0.5]

    def drop_local(self) -> "Factors":
        """Drop weak directions that few columns use, such as a passer-by who lingers in a video."""
        if self.rank > 1:
            Q, values, Wh = portable.svd(_levelled(self.V, self.columns))
            spread = Q.abs().sum(0).square() / len(Q)  # 1 if flat, 0.64 if Gaussian
            self._keep(Wh[(values > STRONG * values[0]) | (spread > _LOCAL)].T)
        return self

    def _drop_private(self) -> None:
        """Such a direction fits the corruption of its row or column, or an outlier."""
        while self.rank:
            kept = _shared(_levelled(self.V, self.columns))
            if kept.shape[1]:
                kept = kept @ _shared(_levelled(self.U @ kept, self.rows))
            if not self._keep(kept):
                break

    def _keep(self, kept: Tensor) -> bool:
        """Restrict the fit to the orthonormal combinations `kept` (r, k); say if any went."""
        if kept.shape[1] == self.rank:
            return False
        self.U, self.V = self.U @ kept, self.V @ kept
        self.columns.restart(1)
        self._extend(self.U[:, :0])
        self.settle()
        return True


class Probe:
    """Measures how far U V' moves between calls, without forming it."""

    def __init__(self, U: Tensor, V: Tensor) -> None:
        generator = torch.Generator().manual_seed(0)
        signs = torch.randn(len(V), 4, generator=generator, device="cpu").sign_()
        # A few huge columns would otherwise decide for all.
        lengths = V.norm(dim=1, keepdim=True)
        self.signs = signs.to(V) / lengths.clamp_(min=typical(lengths))
        self.image = U @ (V.T @ self.signs)

    def change(self, U: Tensor, V: Tensor) -> float:
        """The distance to the previous product over the size of this one."""
        before, self.image = self.image, U @ (V.T @ self.signs)
        size = float(self.image.norm())
        return float((self.image - before).norm()) / size if size else 0.0


def _levelled(factor: Tensor, side: Huber) -> Tensor:
    """`factor` with its strong rows scaled down, so that strength does not pass for isolation."""
    return factor / side.sizes.clamp(min=_FAINT * float(side.sizes.median()))


def _shared(factor: Tensor) -> Tensor:
    """An orthonormal (r, k) basis of the directions that several rows of `factor` (n, r) use."""
    Q, values, _ = portable.svd(factor)
    real = values > 100 * torch.finfo(values.dtype).eps * values[0]
    # Among few rows, high leverage is no sign of anything.
    alone = Q[:, real].square().sum(1) > _ALONE + (1.5 * len(values) + 2) / len(factor)
    count = max(0, int(real.sum()) - int(alone.sum()))
    return portable.svd(portable.triangle(factor[~alone]))[2][:count].T


def _sizes(vectors: Tensor) -> Tensor:
    """A robust magnitude for each row, above zero."""
    if vectors.shape[1] > _SIZE_SAMPLE:
        generator = torch.Generator().manual_seed(0)
        order = torch.randperm(vectors.shape[1], generator=generator, device="cpu")
        vectors = vectors[:, order[:_SIZE_SAMPLE].sort().values.to(vectors.device)]
    sizes = magnitudes(vectors)
    return sizes.clamp_(min=1e-3 * typical(sizes))
