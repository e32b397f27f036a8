"""`UnrolledADMM`: the iteration at a fixed depth, as a differentiable module."""

import math
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as torch_checkpoint

from torch_rcs._admm import given
from torch_rcs._admm.batch import Batch, scaled_batch
from torch_rcs._admm.given import Terms, checked_budget, checked_terms, columns_of
from torch_rcs._admm.layers import Carry, Plan, run_layers
from torch_rcs._admm.pruning import all_atoms, budgeted_batch
from torch_rcs._admm.readout import Explained
from torch_rcs._admm.report import Unrolled
from torch_rcs._admm.schedule import LEARNABLE, Learnable, Schedule
from torch_rcs._admm.solve import GAMMA_RATIO
from torch_rcs._admm.step import Settings, least_squares_gain
from torch_rcs._devices.portable import without_autocast
from torch_rcs._messages.checks import check_matrix, check_memory, check_version, real_tensor, whole

# Of the state_dict; it covers the meaning of the weights in `schedule`. Format 2 adds settings that
# are no single number, and a module without any still writes format 1.
_FORMAT = 2
# Memory, in pairs of one (m, N2) and one (N1, N2) matrix, rounded down from measurements.
_WORKING, _PER_FIXED_LAYER, _PER_LEARNED_LAYER, _PER_STATE = 8, 4, 10, 2
_recomputed = partial(torch_checkpoint, use_reentrant=False)


class UnrolledADMM(nn.Module):
    """A fixed number of ADMM iterations on the program of `solve`, differentiable and batched.

    With X the atoms, the layers approach the minimum over A, and over E if `lam` is given, of

        |D - X A + E|_1 + gamma * sum_i |A[i, :]|_2 + lam * sum_j |E[:, j]|_2

    A call's `weights` multiply the terms of each column j, and its `prices` those of each atom i.

    `gamma`, `gamma_ratio`, `mu` and `lam` each take a number, one for each layer, or a Parameter of
    either size, which is then trained. The last layer's values state the program of the result.

    Args:
        layers: how many iterations run.
        gamma: the weight of the row penalty. It overrides `gamma_ratio`.
        gamma_ratio: gamma as a fraction of the value at which nothing is selected, per matrix.
        mu: the one penalty of the paper's iteration. By default each constraint has its own, set
            from the data, and the steps are over-relaxed, which converges far sooner.
        lam: the weight of the outlier term, useful between 1 and sqrt(N1).
        learnable: True, or which of "gamma", "mu", "lam", "relaxation" and "momentum" to learn;
            "adaptive" lets those vary by atom and by feature, as a function of the iterate.
            Before training, the module computes what the fixed one does.
        zero_diagonal: forbid a column to explain itself. By default, on when `lam` is given.
        shared: learn one set of weights for all layers.
        checkpoint: recompute layers in the backward pass, so that memory grows only with the
            square root of the depth. It rules out second derivatives and `torch.func`.
        prox: `prox(target, threshold, layer)` gives B in place of the shrinkage of the rows of
            `target` (..., m, N2) by `threshold` (..., m or 1, 1). Layers count from 0.

    >>> generator = torch.Generator().manual_seed(0)
    >>> lines = torch.randn(30, 2, generator=generator).repeat_interleave(20, dim=1)
    >>> D = lines * torch.randn(40, generator=generator)
    >>> out = UnrolledADMM(layers=50)(D)
    >>> (out.row_norms.nonzero() // 20).unique().tolist()
    [0, 1]
    >>> sorted((UnrolledADMM()(D, k=2).columns // 20).tolist())
    [0, 1]
    """

    def __init__(
        self,
        layers: int = 10,
        gamma: given.Given | None = None,
        gamma_ratio: given.Given = GAMMA_RATIO,
        mu: given.Given | None = None,
        lam: given.Given | None = None,
        learnable: bool | Learnable | Collection[Learnable] = False,
        *,
        zero_diagonal: bool | None = None,
        shared: bool = False,
        checkpoint: bool = False,
        prox: Callable[[Tensor, Tensor, int], Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.layers = whole("layers", layers)
        self.gamma = given.checked("gamma", gamma, self.layers)
        self.gamma_ratio = given.checked("gamma_ratio", gamma_ratio, self.layers)
        self.mu = given.checked("mu", mu, self.layers)
        self.lam = given.checked("lam", lam, self.layers)
        if gamma_ratio is None or (gamma is not None and isinstance(self.gamma_ratio, Tensor)):
            raise ValueError(
                "gamma_ratio must be a positive number; it can be trained only without gamma, "
                "which overrides it"
            )
        if prox is not None and not callable(prox):
            raise ValueError(
                f"prox must be callable as prox(target, threshold, layer), got {prox!r}"
            )
        self.prox = prox
        self.zero_diagonal = lam is not None if zero_diagonal is None else bool(zero_diagonal)
        self.learnable = _learnable_names(learnable, lam is not None)
        self.shared, self.checkpoint = bool(shared), bool(checkpoint)
        self.schedule = Schedule(self.layers, self.learnable, shared) if self.learnable else None

    def forward(
        self,
        D: Any,
        atoms: Any = None,
        *,
        k: int | None = None,
        prices: Any = None,
        weights: Any = None,
        state: Sequence[Tensor] | None = None,
        history: bool = False,
    ) -> Unrolled:
        """Run the layers, and return an `Unrolled`. Raises `ValueError` or `MemoryError` at once.

        Args:
            D: (..., N1, N2) one data point per column. NaN is left out of the loss and is 0 in an
                atom. Values are never inspected: an infinity makes that matrix's objective NaN.
            atoms: the column indices that may be selected, (m,) or (..., m), or a mask (..., N2);
                by default, all. Time and memory grow with m * N2.
            k: pick exactly so many `columns`, by dropping atoms between the layers.
            prices: (..., N2) positive factors on each column's gamma: a dear one is picked less.
            weights: (..., N2) how much each column needs explaining. A column of weight 0 is
                padding: it is never picked, and changes nothing, whatever it holds.
            state: (B, Q, Y1, Y2) to start from, such as an earlier result's; by default, zeros.
            history: also return the result of every layer.
        """
        D = real_tensor("D", D)
        check_matrix(D.shape, batched=True)
        terms = checked_terms(D, atoms, prices, weights)
        if k is not None:
            k = checked_budget(k, D, terms.atoms, atoms)
            if state is not None:
                raise ValueError("state cannot be continued with k, which starts from all atoms")
        start = state if isinstance(state, (tuple, list)) else ()
        sources = [D, *terms, *self.parameters(), *self._given(), *start]
        recording = torch.is_grad_enabled() and (
            self.prox is not None
            or any(isinstance(source, Tensor) and source.requires_grad for source in sources)
        )
        # A layer keeps about four times what a checkpoint does, so this span needs least memory.
        span = math.ceil(self.layers**0.5 / 2) if recording and self.checkpoint else self.layers
        if not torch.compiler.is_compiling():  # a graph must not hold the size of this machine
            self._check_memory(D, terms.atoms, k or 0, recording, span, history)

        with without_autocast(D.device):
            plan, carry = self._start(D, terms, k, state, history)
            explained, results = _explained(D, terms, plan), []
            for first in range(0, self.layers, span):
                layers = range(first, min(first + span, self.layers))
                run = self._run if span == self.layers else partial(_recomputed, self._run)
                carry, more = run(layers, plan, carry)
                results += [Unrolled(**fields, _explained=explained) for fields in more]
        return replace(results[-1], history=tuple(results)) if history else results[-1]

    def factors(self) -> dict[str, Tensor]:
        """What each layer has learned to multiply its `settings` by: their names, to (layers,).

        A setting that is not learned has ones. With "adaptive", the layers add to these by atom
        and by feature: the values used are the `settings` of each result in `history`.
        """
        learned = {} if self.schedule is None else self.schedule.factors()
        like = next(iter(learned.values()), torch.ones(1))
        ones = torch.ones_like(like)
        return {name: learned.get(name, ones).expand(self.layers) for name in Settings._fields}

    def _given(self) -> list[Any]:
        return [getattr(self, name) for name in given.NAMES]

    def _start(
        self, D: Tensor, terms: Terms, k: int | None, state: Any, history: bool
    ) -> tuple[Plan, Carry]:
        values = self._given()

        def base(batch: Batch, layer: int) -> Settings:
            gamma, gamma_ratio, mu, lam = (given.at_layer(x, layer, D) for x in values)
            return batch.stating(gamma, gamma_ratio, lam).settings(mu)

        gamma, gamma_ratio, mu, lam = (given.at_layer(x, self.layers - 1, D) for x in values)
        program = (gamma, gamma_ratio, lam, self.zero_diagonal)
        if k is None:
            batch, budget, active = scaled_batch(D, terms, *program), None, None
        else:
            batch, budget = budgeted_batch(D, terms, k, *program)
            active = all_atoms(budget, terms.prices, distinct=terms.atoms is None)
        earlier = self.layers - 1 if any(given.varies(x) for x in values) else 0
        bases = (*(base(batch, layer) for layer in range(earlier)), batch.settings(mu))
        constant = k is None and "mu" not in self.learnable and not earlier
        gain = least_squares_gain(batch.problem.X, bases[0]) if constant else None
        plan = Plan(self.layers, batch, bases, gain, budget, history)
        return plan, Carry(batch.start(state), None, active)

    def _run(self, layers: range, plan: Plan, carry: Carry) -> tuple[Carry, list[dict[str, Any]]]:
        with without_autocast(plan.batch.scale.device):  # also when they are run again
            return run_layers(layers, plan, carry, self.schedule, self.prox)

    def _check_memory(
        self, D: Tensor, atoms: Tensor | None, k: int, recording: bool, span: int, history: bool
    ) -> None:
        features, columns = D.shape[-2:]
        m = columns if atoms is None else atoms.shape[-1]
        pairs = _WORKING + (self.layers * _PER_STATE if history else 0)
        way_out = "Pass fewer atoms= or a smaller batch, or use solve(), whose memory is linear."
        if recording:
            per_layer = _PER_LEARNED_LAYER if self.learnable else _PER_FIXED_LAYER
            pairs += span * (per_layer + k // self.layers) + self.layers // span * _PER_STATE
            way_out += " For gradients, checkpoint=True keeps less; without, use torch.no_grad()."
        size = pairs * (m + features) * (D.numel() // features) * D.element_size()
        what = f"UnrolledADMM with {m:,} atoms on data of shape {tuple(D.shape)}"
        check_memory(what, size, D.device, way_out)

    def get_extra_state(self) -> Tensor:
        """The format and the program, as a tensor so that any checkpoint format can hold it."""
        codes, by_layer = given.packed(self._given())
        version = _FORMAT if min(codes) < 0 else 1
        values = [version, *self._structure(), *codes, self.zero_diagonal, *by_layer]
        # As raw bits, which casting a checkpoint's floats to half precision leaves alone.
        return torch.tensor(values, dtype=torch.float64, device="cpu").view(torch.int64)

    def set_extra_state(self, state: Tensor) -> None:
        """Restore the program that the weights were saved with."""
        is_intact = state.dtype == torch.int64
        version, *values = state.cpu().view(torch.float64).tolist() if is_intact else [math.nan]
        if not (version >= 1 and version.is_integer()):  # arithmetic on the bits has lost them
            warnings.warn(
                "this state_dict was averaged or cast, so it no longer says which program it is "
                f"of; its weights are loaded into {self!r}",
                stacklevel=1,
            )
            return
        check_version("this state_dict", version, _FORMAT)
        layers, learned, gamma, gamma_ratio, mu, lam, zero_diagonal, *by_layer = values
        if (layers, learned) != self._structure():
            names = tuple(name for i, name in enumerate(LEARNABLE) if int(learned) >> i & 1)
            depth = f"layers={layers:g}, " if layers else "shared=True, " if names else ""
            raise ValueError(
                f"this state_dict is of UnrolledADMM({depth}learnable={names or False}), "
                f"and cannot be loaded into {self!r}"
            )
        rest, codes = iter(by_layer), (gamma, gamma_ratio, mu, lam)
        stored = {
            name: given.unpacked(name, code, rest, getattr(self, name), self.layers)
            for name, code in zip(given.NAMES, codes, strict=True)
        }
        for name, value in stored.items():
            own = getattr(self, name)
            if not isinstance(own, Tensor):
                setattr(self, name, value)
            elif value is not own and value is not None:  # fixed values start the training
                own.detach().copy_(own.new_tensor(value))
        self.zero_diagonal = bool(zero_diagonal)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        """A Parameter is not missing from a state_dict that holds fixed values for it."""
        if prefix + "_extra_state" in state_dict:
            own = {prefix + name: x for name, x in self.named_parameters(recurse=False)}
            state_dict = own | state_dict
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _structure(self) -> tuple[int, int]:
        """What gives the weights their meaning: the depth if they depend on it, and their names."""
        learned = sum(1 << LEARNABLE.index(name) for name in self.learnable)
        return self.layers if learned and not self.shared else 0, learned

    def __repr__(self) -> str:
        weight = "gamma_ratio" if self.gamma is None else "gamma"
        names = f"layers {weight} mu lam learnable zero_diagonal shared checkpoint prox".split()
        values = {name: getattr(self, name) for name in names}
        shown = [
            f"{name}={given.shown(value)}"
            for name, value in values.items()
            if isinstance(value, Tensor) or value
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def _explained(D: Tensor, terms: Terms, plan: Plan) -> Explained:
    """The data that the coefficients refer to, which with a budget is not what the layers see."""
    batch = plan.batch
    lam = plan.bases[-1].lam
    if plan.budget is None:
        return Explained(batch.problem.D, batch.problem.X, batch.problem.observed, lam, batch.scale)
    observed = ~D.isnan() if terms.real is None else ~D.isnan() & terms.real
    D = D.where(observed, 0)
    X = D if terms.atoms is None else columns_of(D, plan.budget.atoms)
    return Explained(D, X, observed, lam, torch.ones_like(batch.scale))


def _learnable_names(learnable: Any, has_lam: bool) -> tuple[str, ...]:
    if learnable is True:
        return tuple(name for name in LEARNABLE if has_lam or name != "lam")
    names = () if learnable is False else [learnable] if isinstance(learnable, str) else learnable
    if not isinstance(names, Collection) or any(name not in LEARNABLE for name in names):
        raise ValueError(
            f"learnable must be True, False or names out of {LEARNABLE}, got {learnable!r}"
        )
    if "lam" in names and not has_lam:
        raise ValueError('learnable names "lam", but the outlier term is off; pass lam= as well')
    if "adaptive" in names and set(names) <= {"adaptive", "lam"}:
        raise ValueError('learnable names "adaptive" but nothing for it to adapt; add, say, "mu"')
    return tuple(name for name in LEARNABLE if name in names)
