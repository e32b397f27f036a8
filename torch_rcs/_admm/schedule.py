"""What an unrolled solver learns: how each layer departs from the fixed iteration.

A *knob* is one such departure, zero before training. It is a number per layer, plus, if the
schedule is adaptive, what a small network reads from the iterate: one value per atom for the
constraint A = B, and one per feature for the residual. The networks see only statistics that are
free of the data's scale and order, so one set of weights serves matrices of any shape.
"""

from collections.abc import Collection
from typing import Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_rcs._admm.batch import Batch
from torch_rcs._admm.prox import masked, masked_mean, safe_norm
from torch_rcs._admm.step import Settings, State

Learnable = Literal["gamma", "mu", "lam", "relaxation", "momentum", "adaptive"]
LEARNABLE = get_args(Learnable)


class _Knob(NamedTuple):
    """A setting is multiplied by exp(knob), which keeps it positive; a momentum is the knob."""

    group: str  # its name in `learnable`
    side: str | None  # the constraint whose network adapts it
    rate: float  # per unit of weight: higher trains sooner and ends noisier under plain Adam
    bound: float


_KNOBS = {
    "gamma": _Knob("gamma", "rows", 1.5, 3.0),
    "mu_rows": _Knob("mu", "rows", 5.0, 8.0),
    "relax_rows": _Knob("relaxation", "rows", 1.5, 1.5),
    "B": _Knob("momentum", "rows", 1.5, 1.5),
    "Y1": _Knob("momentum", "rows", 1.5, 1.5),
    "mu_residual": _Knob("mu", "residual", 3.0, 6.0),
    "relax_residual": _Knob("relaxation", "residual", 1.5, 1.5),
    "Q": _Knob("momentum", "residual", 1.5, 1.5),
    "Y2": _Knob("momentum", "residual", 1.5, 1.5),
    "lam": _Knob("lam", None, 1.5, 3.0),
}
_HIDDEN = 32  # units per network
_PACED_DEPTH = 10  # deeper schedules move more slowly, as their layers' changes compound
_ATOM_STATISTICS, _FEATURE_STATISTICS = 10, 9


class Memory(NamedTuple):
    """What a learned layer recalls of the one before it."""

    state: State
    hidden: dict[str, Tensor]  # each network's units, (..., rows, hidden)


class Schedule(nn.Module):
    """The learned knobs of every layer."""

    def __init__(self, layers: int, learnable: Collection[str], shared: bool) -> None:
        super().__init__()
        self.shared = shared
        self.pace = 1.0 if shared else min(1.0, _PACED_DEPTH / layers) ** 0.5
        self.knobs = [name for name, knob in _KNOBS.items() if knob.group in learnable]
        depth = 1 if shared else layers
        self.offsets = nn.Parameter(torch.zeros(depth, len(self.knobs)))
        self.tuners = nn.ModuleDict()
        for side, inputs in (("rows", _ATOM_STATISTICS), ("residual", _FEATURE_STATISTICS)):
            if "adaptive" in learnable and (knobs := self._knobs_of(side)):
                self.tuners[side] = _Tuner(depth, inputs, len(knobs))

    def forward(
        self, layer: int, batch: Batch, base: Settings, state: State, memory: Memory | None
    ) -> tuple[State, Settings, Memory]:
        """The point that `layer` steps from, its settings, and what the next layer recalls."""
        previous, earlier = (state, {}) if memory is None else memory
        hidden = {}
        layer = 0 if self.shared else layer
        raw = dict(zip(self.knobs, self.offsets[layer].to(state.B).unbind(), strict=True))
        for side, tuner in self.tuners.items():
            read = _atom_statistics if side == "rows" else _feature_statistics
            statistics, live = read(batch, state, previous), batch.live if side == "rows" else None
            values, hidden[side] = tuner(layer, statistics, live, earlier.get(side))
            for knob, value in zip(self._knobs_of(side), values.split(1, -1), strict=True):
                if knob == "mu_residual" and batch.lam is not None:
                    value = value.mean(-2, keepdim=True)  # h then ties a column's entries together
                raw[knob] = raw[knob] + value
        knobs = {name: self._bounded(name, value) for name, value in raw.items()}
        moved = [
            torch.addcmul(now, knobs[name], now - before) if name in knobs else now
            for name, now, before in zip(State._fields, state, previous, strict=True)
        ]
        settings: list[Any] = [
            value * knobs[name].exp() if name in knobs else value
            for name, value in base._asdict().items()
        ]
        return State(*moved), Settings(*settings), Memory(state, hidden)

    def factors(self) -> dict[str, Tensor]:
        """Each setting's factor in every layer, before the networks have their say."""
        offsets = zip(self.knobs, self.offsets.T, strict=True)
        return {name: self._bounded(name, values).exp() for name, values in offsets}

    def _bounded(self, name: str, value: Tensor) -> Tensor:
        _, _, rate, bound = _KNOBS[name]
        return bound * torch.tanh(value * (self.pace * rate / bound))

    def _knobs_of(self, side: str) -> list[str]:
        return [knob for knob in self.knobs if _KNOBS[knob].side == side]


class _Tuner(nn.Module):
    """Maps each row's statistics, beside their mean over the rows, to that row's knobs."""

    def __init__(self, depth: int, inputs: int, outputs: int) -> None:
        super().__init__()
        # Its own generator: every new module is the same, and the global random state is untouched.
        generator = torch.Generator().manual_seed(inputs)

        def random(rows: int, deviation: float) -> nn.Parameter:
            values = torch.randn(rows, _HIDDEN, generator=generator, device="cpu")
            return nn.Parameter(torch.empty(rows, _HIDDEN).copy_(deviation * values))

        self.own = random(inputs, (2 * inputs) ** -0.5)
        self.common = random(inputs, (2 * inputs) ** -0.5)
        self.recurrent = random(_HIDDEN, (4 * _HIDDEN) ** -0.5)
        self.bias = nn.Parameter(torch.zeros(depth, _HIDDEN))
        self.head = nn.Parameter(torch.zeros(depth, _HIDDEN, outputs))

    def forward(
        self, layer: int, statistics: Tensor, live: Tensor | None, hidden: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        weights = (self.own, self.common, self.recurrent, self.bias[layer], self.head[layer])
        own, common, recurrent, bias, head = (weight.to(statistics) for weight in weights)
        total = statistics @ own + (masked_mean(statistics, live, -2) @ common + 3 * bias)
        if hidden is not None:
            total = total + hidden @ recurrent
        hidden = F.silu(total)
        # Bounded units keep a step of the head small as the other weights grow, at any depth.
        hidden = hidden * (1 + hidden.square().mean(-1, keepdim=True)).rsqrt()
        return hidden @ (head * (2 / _HIDDEN)), hidden


# The constants below only bring each statistic to about [-2, 2]. They are part of the format of a
# saved schedule, like the rates and bounds above.


def _atom_statistics(batch: Batch, state: State, previous: State) -> Tensor:
    """(..., m, statistics): how much each atom is used, and how much the dual wants it."""
    X = batch.problem.X
    pulls = masked(-X.mT @ state.Y2, batch.problem.allowed)
    excess = pulls + state.Y1  # zero at the optimum
    rows = (state.B, previous.B, state.B - previous.B)
    used, used_before, change = (safe_norm(part, -1) / batch.row_size for part in rows)
    held, score, mismatch = (safe_norm(part, -1) / batch.unit for part in (state.Y1, pulls, excess))
    slope = (state.B * excess).sum(-1, keepdim=True) / (batch.unit * batch.row_size)
    spikiness = (safe_norm(X, -2) / X.shape[-2] ** 0.5 + 0.01) / (X.abs().mean(-2, True) + 0.01)
    statistics = [
        _level(used, 0.02),
        2 * used / (used + 0.3),
        _level(change, 0.01),
        torch.asinh(3 * (used - used_before) / (used + used_before + 0.01)),
        2 * torch.tanh(held - 0.5),
        2 * torch.log(score + 0.2),
        torch.asinh(10 * (score - 1)) / 2,
        2 * _level(mismatch, 0.05) - 1,
        torch.asinh(10 * slope / (used + 1e-3)),
        3 * spikiness.mT.log() - 1,
    ]
    return torch.cat(statistics, -1)


def _feature_statistics(batch: Batch, state: State, previous: State) -> Tensor:
    """(..., N1, statistics): how large and how settled each feature's residual is."""
    X, observed = batch.problem.X, batch.problem.observed
    residual = batch.residual(state.B)

    def mean(values: Tensor) -> Tensor:
        return masked_mean(values, batch.real, -1)

    Q, Q_change = (masked(Q, observed) for Q in (state.Q, state.Q - previous.Q))
    parts = (state.Y2, state.Y2 - previous.Y2, Q, Q_change, residual - Q)
    dual, dual_change, size, change, mismatch = (mean(part.abs()) for part in parts)
    # Its share of the duality gap.
    gap = mean(masked(residual.abs(), batch.problem.weights) + residual * state.Y2)
    used = safe_norm(state.B, -1) / batch.row_size
    spikes = (X.square() @ used + 0.01) / (used.sum(-2, True) + 0.01)  # in the atoms that are used
    statistics = [
        3 * dual - 2,
        3 * dual_change,
        3 * mean(state.Y2.square().square()) - 1.5,
        _level(size, 0.01),
        _level(change, 0.003),
        _level(mismatch, 0.003),
        mean(_level(residual.abs(), 0.01)),
        _level(gap.abs(), 0.001) + 1,
        spikes.log() / 2,
    ]
    return torch.cat(statistics, -1)


def _level(values: Tensor, floor: float) -> Tensor:
    return torch.log(values + floor) / 2 + 1
