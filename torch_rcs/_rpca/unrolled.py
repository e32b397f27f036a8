"""`UnrolledRPCA`: the robust regressions at a fixed depth, as a differentiable module."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcs._admm.prox import or_one
from torch_rcs._devices.portable import clipped_sum, quantiles, without_autocast
from torch_rcs._messages.checks import check_matrix, check_version, real_tensor, whole
from torch_rcs._rpca import regression
from torch_rcs._rpca.side import ROUNDINGS, SAMPLE

_FORMAT = 1  # of the state_dict; it covers the meaning of the weights
_POWER_STEPS = 2  # of the start; the layers go on with them, so more buy nothing
_FARTHEST = 1e6  # typical entries; squares stay in range with nothing further out
_STRIDE, _PERIOD = 648_391, 1_048_573  # of a hash; a prime period that float32 holds exactly


@dataclass(frozen=True, eq=False, repr=False)
class Parts:
    """A batch of matrices after some layers.

    Attributes:
        low_rank: (..., N1, N2) of at most the given rank. It fills in missing entries.
        sparse: (..., N1, N2) the data less `low_rank`, so with any noise; 0 where missing.
        history: the parts after each layer if that was asked for, else empty.
    """

    low_rank: Tensor
    sparse: Tensor
    history: tuple["Parts", ...] = ()

    def __repr__(self) -> str:
        return f"Parts(low_rank and sparse of shape {tuple(self.low_rank.shape)})"


torch.export.register_dataclass(Parts, serialized_type_name="torch_rcs.UnrolledRPCA.Parts")


class UnrolledRPCA(nn.Module):
    """Robust PCA, D = U V' + S, in a fixed number of layers; differentiable and batched.

    It starts from a randomised SVD of the clipped data. A layer takes one step on V and then one on
    U, each preconditioned by the other's Gram matrix, in which an entry counts less the further its
    residual is beyond a scale. Every row and column has a scale that follows its own residual down.

    Args:
        rank: the rank of the low-rank part.
        layers: how many iterations run.
        learnable: learn a factor on the scale and one on the length of each step. Before training,
            the module computes what the fixed one does.

    >>> generator = torch.Generator().manual_seed(0)
    >>> L = torch.randn(60, 2, generator=generator) @ torch.randn(2, 90, generator=generator)
    >>> parts = UnrolledRPCA(2)(L + 20 * (torch.rand(60, 90, generator=generator) < 0.1))
    >>> torch.allclose(parts.low_rank, L, atol=1e-3)
    True
    """

    def __init__(self, rank: int, layers: int = 10, learnable: bool = False) -> None:
        super().__init__()
        self.rank, self.layers = whole("rank", rank), whole("layers", layers)
        if not isinstance(learnable, bool):
            raise ValueError(f"learnable must be True or False, got {learnable!r}")
        self.learnable = learnable
        for name in "scales", "steps":  # each is (layers, 2): for V, and for U
            weights = nn.Parameter(torch.zeros(self.layers, 2)) if learnable else None
            self.register_parameter(name, weights)

    def extra_repr(self) -> str:
        return f"rank={self.rank}, layers={self.layers}, learnable={self.learnable}"

    def forward(self, D: Any, history: bool = False) -> Parts:
        """Return the `Parts` of `D` (..., N1, N2), or raise `ValueError` if it is below the rank.

        NaN is missing, and infinity counts as a huge value.
        """
        D = real_tensor("D", D).contiguous()
        check_matrix(D.shape, batched=True)
        if self.rank > min(D.shape[-2:]):
            raise ValueError(
                f"rank={self.rank} is more than matrices of shape {tuple(D.shape)} have"
            )
        with without_autocast(D.device):
            known, seen, unit = D.nan_to_num(), (D == D).to(D.dtype), _typical(D)
            data = (known * (1 / unit)).clamp(-_FARTHEST, _FARTHEST)
            sides = [(data.mT, seen.mT), (data, seen)]
            freedoms = [(mask.sum(-1, True) - self.rank).clamp(min=1) for _, mask in sides]
            factors, scales = _start(data, self.rank), [D.new_full((), regression.NARROW)] * 2
            results, floor = [], D.new_full((), ROUNDINGS * torch.finfo(D.dtype).eps)
            for layer in range(self.layers):
                for own, (vectors, mask) in enumerate(sides):
                    width, length = self._settings(layer, own, D)
                    basis = factors[1 - own]
                    fitted = regression.product(factors[own], basis, vectors)
                    residual = torch.addcmul(vectors, fitted, mask, value=-1)
                    total = clipped_sum(residual.abs(), scales[own])
                    scales[own] = torch.addcdiv(floor, width * total, freedoms[own])
                    weights = regression.cauchy_weights(residual, scales[own], mask)
                    T = regression.whitening(basis)
                    move = regression.weighted_move(
                        residual, weights, regression.projected(basis, T)
                    )
                    factors[own] = regression.projected(move, length * T.mT) + factors[own]
                if history or layer == self.layers - 1:
                    low_rank = (factors[1] * unit) @ factors[0].mT
                    results.append(Parts(low_rank, torch.addcmul(known, low_rank, seen, value=-1)))
        return replace(results[-1], history=tuple(results)) if history else results[-1]

    def _settings(self, layer: int, side: int, D: Tensor) -> tuple[Any, Any]:
        """The width of the scale, and the length of the step. From a step of 2 on, fits diverge."""
        if not self.learnable:
            return regression.NARROW, 1
        scale, step = (getattr(self, name)[layer, side].to(D) for name in ("scales", "steps"))
        return regression.NARROW * (2 * scale.tanh()).exp(), 1 + (2 * step).tanh()

    def get_extra_state(self) -> Tensor:
        """The format, as a tensor so that any checkpoint format can hold it."""
        return torch.tensor(_FORMAT, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Refuse weights whose meaning is not known."""
        check_version("this state_dict", round(float(state)), _FORMAT)


def _typical(D: Tensor) -> Tensor:
    """(..., 1, 1) the median magnitude above zero, of a sample of the entries."""
    entries = D.flatten(-2)
    if entries.shape[-1] > 2 * SAMPLE:
        entries = entries[..., _scattered(2 * SAMPLE, D) * entries.shape[-1] // _PERIOD]
    sizes = entries.abs().where((entries != 0) & entries.isfinite(), torch.nan)
    return or_one(quantiles(sizes.movedim(-1, 0), 0.5)[0])[..., None, None]


def _start(data: Tensor, rank: int) -> list[Tensor]:
    """V and U, by subspace iteration on the data clipped at twice its typical entry."""
    clipped = data.clamp(-2, 2)
    V = _scattered(data.shape[-1] * rank, data).to(data.dtype).sin().view(-1, rank)
    for _ in range(_POWER_STEPS):
        U = regression.projected(clipped, V @ regression.whitening(V))
        U = U @ regression.whitening(U)
        V = regression.projected(clipped.mT, U)
    return [V, U]


def _scattered(count: int, like: Tensor) -> Tensor:
    """Whole numbers below `_PERIOD` that stand in for random ones: no generator can be exported."""
    return torch.arange(count, device=like.device).square() % _PERIOD * _STRIDE % _PERIOD
