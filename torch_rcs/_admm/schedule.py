"""What an unrolled solver learns: how each layer departs from the fixed iteration.

A *knob* is one such departure, zero before training. It is a number per layer, plus, if the
schedule is adaptive, what a small network reads from the iterate: one value per atom for the
constraint A = B, and one per feature for the residual. The networks see only statistics that are
free of the data's scale and order, so one set of weights serves matrices of any shape.
"""

from collections.abc import Collection

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_rcs._admm.batch import Batch
from torch_rcs._admm.prox import safe_norm
from torch_rcs._admm.step import Settings, State

LEARNABLE = ("gamma", "mu", "lam", "relaxation", "momentum", "adaptive")

# knob: (its name in `learnable`, the constraint that it acts on, its bound). A setting is
# multiplied by exp(knob), which keeps it positive; a momentum is the knob itself.
_KNOBS = {
    "gamma": ("gamma", "rows", 3.0),
    "mu_rows": ("mu", "rows", 8.0),
    "relax_rows": ("relaxation", "rows", 1.5),
    "B": ("momentum", "rows", 1.5),
    "Y1": ("momentum", "rows", 1.5),
    "mu_residual": ("mu", "residual", 6.0),
    "relax_residual": ("relaxation", "residual", 1.5),
    "Q": ("momentum", "residual", 1.5),
    "Y2": ("momentum", "residual", 1.5),
    "lam": ("lam", None, 3.0),
}
_HIDDEN = 32  # units per network
_PACE = 3.0  # how far a weight moves per step, chosen so that Adam's usual rates train quickly
_PACED_DEPTH = 10  # deeper schedules move more slowly, as their layers' changes compound
_ATOM_STATISTICS, _FEATURE_STATISTICS = 10, 5


class Schedule(nn.Module):
    """The learned knobs of every layer."""

    def __init__(self, layers: int, learnable: Collection[str], shared: bool) -> None:
        super().__init__()
        self.shared = shared
        self.pace = _PACE * min(1.0, _PACED_DEPTH / layers) ** 0.5
        self.knobs = [knob for knob, (name, _, _) in _KNOBS.items() if name in learnable]
        depth = 1 if shared else layers
        self.offsets = nn.Parameter(torch.zeros(depth, len(self.knobs)))
        self.tuners = nn.ModuleDict()
        for side, inputs in (("rows", _ATOM_STATISTICS), ("residual", _FEATURE_STATISTICS)):
            if "adaptive" in learnable and (knobs := self._knobs_of(side)):
                self.tuners[side] = _Tuner(depth, inputs, len(knobs))

    def forward(
        self, layer: int, batch: Batch, base: Settings, state: State, previous: State
    ) -> tuple[State, Settings]:
        """The point that `layer` steps from, and the settings that it steps with."""
        layer = 0 if self.shared else layer
        raw = dict(zip(self.knobs, self.offsets[layer].to(state.B).unbind(), strict=True))
        for side, tuner in self.tuners.items():
            read = _atom_statistics if side == "rows" else _feature_statistics
            values = tuner(layer, read(batch, state, previous), self.pace).split(1, -1)
            for knob, value in zip(self._knobs_of(side), values, strict=True):
                if knob == "mu_residual" and batch.lam is not None:
                    value = value.mean(-2, keepdim=True)  # h then ties a column's entries together
                raw[knob] = raw[knob] + value
        knobs = {
            knob: _KNOBS[knob][2] * torch.tanh(value * (self.pace / 3))
            for knob, value in raw.items()
        }
        moved = [
            torch.addcmul(now, knobs[name], now - before) if name in knobs else now
            for name, now, before in zip(State._fields, state, previous, strict=True)
        ]
        settings = [
            value * knobs[name].exp() if name in knobs else value
            for name, value in zip(Settings._fields, base, strict=True)
        ]
        return State(*moved), Settings(*settings)

    def _knobs_of(self, side: str) -> list[str]:
        return [knob for knob in self.knobs if _KNOBS[knob][1] == side]


class _Tuner(nn.Module):
    """Maps each row's statistics, beside their mean over the rows, to that row's knobs."""

    def __init__(self, depth: int, inputs: int, outputs: int) -> None:
        super().__init__()
        # Its own generator: every new module is the same, and the global random state is untouched.
        generator = torch.Generator().manual_seed(inputs)
        weights = torch.randn(2, inputs, _HIDDEN, generator=generator, device="cpu")
        self.inner = nn.Parameter(torch.empty(weights.shape).copy_(weights / (2 * inputs) ** 0.5))
        self.bias = nn.Parameter(torch.zeros(depth, _HIDDEN))
        self.outer = nn.Parameter(torch.zeros(depth, _HIDDEN, outputs))

    def forward(self, layer: int, statistics: Tensor, pace: float) -> Tensor:
        own, common = self.inner.to(statistics).unbind()
        context = statistics.mean(-2, keepdim=True) @ common + pace * self.bias[layer].to(own)
        return F.silu(statistics @ own + context) @ (self.outer[layer].to(own) * (2 / _HIDDEN))


# The constants below only bring each statistic to about [-2, 2]. They are part of the format of a
# saved schedule, like the bounds and the pace above.


def _atom_statistics(batch: Batch, state: State, previous: State) -> Tensor:
    """(..., m, statistics): how much each atom is used, and how much the dual wants it."""
    _, X, _, allowed = batch.problem
    pulls = -X.mT @ state.Y2
    pulls = pulls if allowed is None else pulls * allowed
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
    residual, observed = batch.residual(state.B), batch.problem.observed
    Q = state.Q if observed is None else state.Q * observed
    parts = (state.Y2, state.Y2 - previous.Y2, Q, residual - Q)
    dual, change, size, mismatch = (part.abs().mean(-1, keepdim=True) for part in parts)
    statistics = [
        3 * dual - 2,
        3 * change,
        _level(size, 0.01),
        _level(mismatch, 0.003),
        (residual.abs() + 0.01).log().mean(-1, keepdim=True) / 2 + 1,
    ]
    return torch.cat(statistics, -1)


def _level(values: Tensor, floor: float) -> Tensor:
    return torch.log(values + floor) / 2 + 1
