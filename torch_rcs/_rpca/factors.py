"""Fit U V' to a corrupted matrix by alternating robust regressions, and find its outliers."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_rcs._devices import portable
from torch_rcs._devices.quantiles import lower_median
from torch_rcs._rpca.regression import Huber, Vectors, observed_part
from torch_rcs._sampling.candidates import magnitudes, typical

# Regression steps that give a new basis its coefficients. A basis that is nearly right gets more,
# as a step on the rows would spoil it while the thresholds are high.
_WARM_UP, _LONG_WARM_UP = 3, 6
_MOST_STEPS = 60  # enough for about 30% corruption; real data gains little beyond
_SETTLED = 0.05  # a step this small beside the noise that the fit absorbs changes nothing
_STALLED = 0.01  # relative fall of the residual over three steps that is not worth more
_ODD = 2.5  # an outlier's residual over the usual one, in long columns
UNEXPLAINED = 0.2  # an outlier's residual over its own spread, at least
_HOPELESS = 0.6  # and from here on, it need not stand out by this measure as well
_OUTLIER_VOTE = 0.1  # not 0, or columns of a direction that is still being learned lose it
_CUT = 3.0  # trusted residual over the Huber threshold: about 4 standard deviations of noise
_SIZE_SAMPLE = 256  # entries behind each vector's magnitude
CENTRE_SAMPLE = 64  # and behind an offset


class Factors:
    """A robust fit `U @ V.T` to `D`, with U (N1, r) orthonormal.

    Args:
        D: (N1, N2), NaN where missing.
        basis: (N1, r) columns that roughly span the low-rank part.
        tol: the relative change at which the fit has settled.
        fixed: keep the basis, and only regress the columns of `D` on it.
        close: the basis needs only small corrections.
        centre: (N1,) the usual column, if it is not that of `D`.
    """

    def __init__(
        self,
        D: Tensor,
        basis: Tensor,
        tol: float,
        fixed: bool = False,
        close: bool = False,
        centre: Tensor | None = None,
    ) -> None:
        data, mask = observed_part(D)
        self.D, self.tol, self.fixed = D, tol, fixed
        self.columns = Huber(
            Vectors.of(data.T, None if mask is None else mask.T), *_sizes(D.T, centre)
        )
        self.rows = Huber(Vectors.of(data, mask), *_sizes(D), alike=True)
        # Tolerances refer to this share of the data, which is not an offset.
        self.varying = float((self.columns.spreads / self.columns.sizes).median())
        self.U, self.V = basis[:, :0], basis.new_zeros(D.shape[1], 0)
        self.extend(basis, _LONG_WARM_UP if close else _WARM_UP)

    @property
    def rank(self) -> int:
        return self.U.shape[1]

    @property
    def odd(self) -> float:
        """The residual over the usual one that chance does not reach, the more in short columns."""
        return _ODD * math.exp(6 / max(1, len(self.U) - self.rank))

    def settle(self, advance: Callable[[float], object] = lambda _: None) -> "Factors":
        """Alternate until the fit barely moves, or the residual stops falling."""
        probe, losses = Probe(self.U, self.V), [math.inf] * 3
        for step in range(_MOST_STEPS if self.rank else 0):
            if not self.fixed:
                self._step_rows()
            self.V = self.columns.step(self.V, self.U)
            change, goal = (
                probe.change(self.U, self.V),
                max(self.tol * self.varying, self.absorbed_noise()),
            )
            losses.append(float(self.columns.levels.maximum(self.columns.floor / 100).log().mean()))
            if (losses[-4] - losses[-1] < _STALLED or change <= goal) and not self.columns.loose():
                break
            advance(max(step / _MOST_STEPS, goal / max(change, goal)))
        return self

    def absorbed_noise(self) -> float:
        """A change of the fit, relative to its size, that the noise in it would hide."""
        load = self.rank * (1 / len(self.U) + (0 if self.fixed else 1 / len(self.V)))
        noise = float(self.columns.levels.median() / self.columns.sizes.median())
        return _SETTLED * noise * math.sqrt(min(1.0, load))

    def usual(self) -> tuple[float, float]:
        """An inlier's residual, absolute and over its spread, even if most are outliers."""
        live = self.columns.levels > 0
        if not live.any():
            return 0.0, 0.0
        levels = self.columns.levels[live]
        both = torch.stack([levels, levels / self.columns.spreads[live]])
        quartile, median = (
            both.topk(len(levels) // part + 1, largest=False, sorted=False).values.amax(1)
            for part in (4, 2)
        )
        absolute, relative = torch.minimum(median, 2 * quartile).tolist()
        return absolute, relative

    def cuts(
        self, unexplained: float = UNEXPLAINED, usual: tuple[float, float] | None = None
    ) -> Tensor:
        """(N2, 1) the residual that is large beside a column's spread and the `usual` one."""
        absolute, relative = usual or self.usual()
        share = min(max(self.odd * relative, unexplained), _HOPELESS)
        return (
            (share * self.columns.spreads)
            .clamp_(min=self.odd * absolute)
            .maximum(self.columns.floor)
        )

    def outlying(self) -> Tensor:
        """(N2, 1) the columns whose residual is dense and large."""
        return self.columns.levels > self.cuts()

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

    def extend(self, basis: Tensor, steps: int = _WARM_UP) -> None:
        """Add the span of `basis` to U, and regress the columns on the result."""
        U = portable.qr(torch.cat([self.U, basis], 1))[0]
        self.U, self.V = U, self.V @ (self.U.T @ U)
        for _ in range(steps):
            self.V = self.columns.step(self.V, self.U)
        # The rows have seen none of that progress; they start where the columns are.
        self.rows.restart(float((self.columns.thresholds / self.columns.sizes).clamp(max=1).mean()))

    def restrict(self, kept: Tensor) -> None:
        """Keep the orthonormal combinations `kept` (r, k) of the directions, and fit again."""
        self.U, self.V = self.U @ kept, self.V @ kept
        self.columns.restart(1)
        self.extend(self.U[:, :0])
        self.settle()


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


def _sizes(vectors: Tensor, centre: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Each row's robust magnitude, above zero, and its spread: the same less any offset."""
    if vectors.shape[1] > _SIZE_SAMPLE:
        generator = torch.Generator().manual_seed(0)
        order = torch.randperm(vectors.shape[1], generator=generator, device="cpu")
        sample = order[:_SIZE_SAMPLE].sort().values.to(vectors.device)
        vectors, centre = vectors[:, sample], None if centre is None else centre[sample]
    if centre is None:
        centre = lower_median(vectors[:: max(1, len(vectors) // CENTRE_SAMPLE)].T)[:, 0]
    own = lower_median(vectors[:, :: max(1, vectors.shape[1] // CENTRE_SAMPLE)])
    # The offset is common to the rows or, in a transposed fit, to each row's entries.
    spreads = magnitudes(vectors - centre.nan_to_num()).minimum(magnitudes(vectors - own))
    sizes = magnitudes(vectors)
    sizes.clamp_(min=1e-3 * typical(sizes))
    return sizes, spreads.clamp_(min=1e-3 * typical(spreads)).minimum(sizes)
