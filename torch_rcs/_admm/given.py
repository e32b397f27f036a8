"""The arguments of `UnrolledADMM`: its settings, and a call's atoms, prices and weights."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_rcs._admm.prox import take
from torch_rcs._messages.checks import index_tensor, positive, real_tensor, whole

Given = float | Sequence[float] | Tensor
NAMES = ("gamma", "gamma_ratio", "mu", "lam")
# In a state_dict a number stands for itself, 0 for None, and these for the other kinds.
_BY_LAYER, _TRAINED = -1, -2
_LISTS = (list, tuple, np.ndarray)  # not a union, which older versions of torch cannot compile
_DEAREST = 1e15  # a price beyond it changes nothing, and its square would overflow


def checked(name: str, value: Any, layers: int) -> Any:
    """A float, a tuple of one for each layer, or the tensor itself if it may be trained."""
    if value is None:
        return None
    trained = isinstance(value, torch.nn.Parameter) or getattr(value, "requires_grad", False)
    if isinstance(value, Tensor) and value.is_meta:
        return value
    values = value.tolist() if isinstance(value, Tensor | np.ndarray) else value
    if not isinstance(values, list | tuple | range):
        values = [values]
    elif np.prod(getattr(value, "shape", 0)) == 1:
        values = [value.item()]
    elif len(values) != layers:
        raise ValueError(
            f"{name} must be one value, or one for each of {layers} layers; got {len(values)}"
        )
    if any(getattr(each, "requires_grad", False) for each in values):
        raise ValueError(f"to train {name}, pass one Parameter that has a value for each layer")
    numbers = tuple(positive(name, each) for each in values)
    return value if trained else numbers if len(numbers) > 1 else numbers[0]


def varies(value: Any) -> bool:
    """Whether the layers may get different values."""
    return value.numel() > 1 if isinstance(value, Tensor) else isinstance(value, (tuple, list))


def at_layer(value: Any, layer: int, D: Tensor) -> Any:
    """One layer's value. A tensor counts by its magnitude, as training may take it past zero."""
    if not isinstance(value, Tensor):
        return value[layer] if varies(value) else value
    own = value.reshape(-1)[layer if varies(value) else 0].to(D)
    return own.abs().clamp(min=torch.finfo(D.dtype).tiny ** 0.5)


def shown(value: Any) -> str:
    """For a `repr`."""
    return f"<tensor of {value.numel()}>" if isinstance(value, Tensor) else str(value)


def packed(values: Sequence[Any]) -> tuple[list[float], list[float]]:
    """One number for each setting, and for those that vary their count and their values."""
    codes = [
        _TRAINED if isinstance(x, Tensor) else _BY_LAYER if varies(x) else x or 0 for x in values
    ]
    lists = [x for x, code in zip(values, codes, strict=True) if code == _BY_LAYER]
    return codes, [number for x in lists for number in (len(x), *x)]


def unpacked(name: str, code: float, rest: Iterator[float], own: Any, layers: int) -> Any:
    """What `packed` stored, for a module that now has `own`. Tensors load by their own keys."""
    if code == _TRAINED:
        if not isinstance(own, Tensor):
            raise ValueError(
                f"this state_dict is of a module that trains {name}; build this one with a "
                f"Parameter as {name} too"
            )
        return own
    if code == _BY_LAYER:
        return checked(name, [next(rest) for _ in range(int(next(rest)))], layers)
    return code or None


class Terms(NamedTuple):
    """Who may be picked, at what price, and who needs explaining. None is all, and alike."""

    atoms: Tensor | None = None  # (..., m) columns of D, in their order and with repeats
    live: Tensor | None = None  # (..., m, 1) False for an atom that only fills its place
    prices: Tensor | None = None  # (..., m, 1)
    weights: Tensor | None = None  # (..., 1, N2)
    real: Tensor | None = None  # (..., 1, N2) False for padding


def checked_terms(D: Tensor, atoms: Any, prices: Any, weights: Any) -> Terms:
    """The arguments of a call on `D` (..., N1, N2), on its device."""
    live = real = None
    if atoms is not None:
        atoms, live = _atoms_or_mask(atoms, D)
    if weights is not None:
        weights = _by_column("weights", weights, D)
        _refuse_unless((weights >= 0) & weights.isfinite(), "weights must be finite and at least 0")
        offered, weights = _of_atoms(weights > 0, atoms), weights[..., None, :]
        live, real = offered if live is None else live & offered, weights > 0
    if prices is not None:
        prices = _of_atoms(_by_column("prices", prices, D), atoms)
        prices = prices if live is None else prices.where(live, 1)
        _refuse_unless(prices > 0, "prices must be above 0; try the exp() or softplus() of a score")
        prices = prices.clamp(1 / _DEAREST, _DEAREST)[..., None]
    return Terms(atoms, None if live is None else live[..., None], prices, weights, real)


def checked_budget(k: Any, D: Tensor, atoms: Tensor | None, given: Any) -> int:
    """`k`, if there are so many atoms. Repeats in a `given` tensor cannot be seen from the host."""
    k, most = whole("k", k), D.shape[-1] if atoms is None else atoms.shape[-1]
    if isinstance(given, _LISTS) and np.ndim(given) == 1:
        most = len(index_tensor("atoms", given, D.shape[-1]))
    if k > most:
        source = "columns of D" if atoms is None else "distinct atoms"
        raise ValueError(f"k must be between 1 and {most}, the number of {source}, got {k}")
    return k


def columns_of(D: Tensor, atoms: Tensor) -> Tensor:
    """On an accelerator, reading the indices would synchronise; one out of range gives NaN."""
    if D.device.type != "cpu":
        inside = atoms.clamp(0, D.shape[-1] - 1)
        return take(D, inside, -1).masked_fill((inside != atoms)[..., None, :], torch.nan)
    try:
        return take(D, atoms, -1)
    except RuntimeError as error:
        if "out of bounds" not in str(error):
            raise
        raise ValueError(f"atoms holds an index outside 0..{D.shape[-1] - 1}: {error}") from None


def _atoms_or_mask(atoms: Any, D: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """Indices, (m,) or (..., m), and which of them count, (..., m); either may be None."""
    columns, shape = D.shape[-1], (*D.shape[:-2], -1)
    if isinstance(atoms, _LISTS) and np.ndim(atoms) > 1:
        atoms = torch.from_numpy(np.array(atoms))
    if not isinstance(atoms, Tensor) or (atoms.dtype == torch.bool and atoms.ndim == 1):
        unique = index_tensor("atoms", atoms, columns)
        listed = np.asarray(atoms) if isinstance(atoms, _LISTS) else None
        repeats = listed is not None and listed.dtype != bool and len(listed) > len(unique)
        atoms = torch.from_numpy(np.array(listed, np.int64)) if repeats else unique
    if atoms.dtype == torch.bool:
        return None, _spread("a mask of atoms", atoms.to(D.device), D)
    if atoms.is_floating_point() or atoms.is_complex():
        raise ValueError(
            f"atoms must hold whole-number column indices or booleans, got {atoms.dtype}"
        )
    if atoms.ndim != 1 and (atoms.ndim == 0 or atoms.shape[:-1] != D.shape[:-2]):
        raise ValueError(
            "atoms must have shape (m,), or D's leading dimensions and then m; "
            f"got {tuple(atoms.shape)} for D of shape {tuple(D.shape)}"
        )
    if atoms.shape[-1] == 0:
        raise ValueError("atoms is empty; pass at least one column index, or None for all")
    if atoms.device.type == "cpu" and D.device.type != "cpu" and not torch.compiler.is_compiling():
        index_tensor("atoms", atoms.unique(), columns)  # while that needs no synchronisation
    atoms = atoms.to(D.device, torch.int64)
    if atoms.shape[-1] != columns or columns <= 2:
        return atoms, None
    # A 0 or 1 for every column is a mask, such as a tokenizer's. The device decides, not the host.
    is_index = ((atoms < 0) | (atoms > 1)).any()
    live = (is_index | (atoms == 1)).expand(shape)
    return atoms.where(is_index, torch.arange(columns, device=D.device)), live


def _by_column(name: str, values: Any, D: Tensor) -> Tensor:
    return _spread(name, real_tensor(name, values).to(D.dtype).to(D.device), D)


def _spread(name: str, values: Tensor, D: Tensor) -> Tensor:
    """One value for each column of each matrix, from values that the matrices may share."""
    shape = (*D.shape[:-2], D.shape[-1])
    fits = 0 < values.ndim <= len(shape) and values.shape[-1] == shape[-1]
    if not fits or any(
        a not in (1, b) for a, b in zip(values.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(
            f"{name} must have one entry for each column of D, shape {shape}; "
            f"got {tuple(values.shape)}"
        )
    return values.expand(shape)


def _of_atoms(values: Tensor, atoms: Tensor | None) -> Tensor:
    if atoms is None:
        return values
    return take(values[..., None, :], atoms.clamp(0, values.shape[-1] - 1), -1)[..., 0, :]


def _refuse_unless(valid: Tensor, message: str) -> None:
    """Values are looked at only where that neither synchronises with a GPU nor breaks a graph."""
    if valid.device.type == "cpu" and not torch.compiler.is_compiling():
        with suppress(RuntimeError):  # under vmap they cannot be read
            if not valid.all():
                raise ValueError(message)
