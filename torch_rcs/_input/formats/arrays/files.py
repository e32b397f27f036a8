"""NumPy, PyTorch and safetensors files, read and written. None can make the reader run code."""

import pickle
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_rcs._input.columns.objects import is_marked, label_texts, on_host
from torch_rcs._input.containers.source import LazyRows
from torch_rcs._input.formats import input as common
from torch_rcs._input.formats.input import Input, Job, Origin, Relabelled, Writer
from torch_rcs._input.formats.registry import check_archive
from torch_rcs._input.roles.choice import LABEL_NAMES
from torch_rcs._messages.words import listed, option, require
from torch_rcs._storage.blocks import Sizes, batches

_SAMPLE_NAMES = ("samples", "x", "data", "embeddings", "features", "images")
_ID_NAMES = ("ids", "id", "names", "files", "filenames", "paths")
_DAMAGE = (ValueError, RuntimeError, EOFError, LookupError, zipfile.BadZipFile, zlib.error)
_ONE_SERIES = ". Is it a single series? Fold it by its period, with reshape(-1, period)"
_NO_PICKLE = "holds pickled Python objects, which could run code and are never loaded"


def read(job: Job) -> Input:
    """Read one array of samples, and labels and ids if the file holds them too."""
    arrays = _load(job.path, notes := list[str]())
    if {"format", "shape", "data"} <= arrays.keys():
        require("sparse", "reading a sparse .npz")
        from torch_rcs._input.formats.arrays.sparse import load_sparse, of_sparse

        return of_sparse(load_sparse(job.path), job.options)
    return of_arrays(job, arrays, notes)


def of_arrays(job: Job, arrays: dict[str, Any], notes: list[str]) -> Input:
    """The same from named arrays or tensors."""
    path, options = job.path, job.options
    name = options.array or _samples_name(path, arrays)
    samples = _named(path, arrays, name, "array")
    if not _holds_samples(samples) or 0 in samples.shape:
        raise ValueError(
            f"{path} must hold real numbers of shape (samples, ...), with two or more axes, "
            f"got {_described(samples)}" + (_ONE_SERIES if np.ndim(samples) == 1 else "")
        )
    which = f" '{name}'" if len(arrays) > 1 else ""
    notes.append(f"Samples: the array{which}, {_described(samples)}.")

    def per_sample(given: str | None, usual: tuple[str, ...], flag: str) -> tuple[str, list] | None:
        fitting = (key for key in arrays if key.lower() in usual and _fits(arrays[key], samples))
        key = given or next(fitting, None)
        if key is None:
            return None
        values = _named(path, arrays, key, flag)
        if not _fits(values, samples):
            raise ValueError(
                f"{option(flag, key)}: needs one value for each of {len(samples):,} samples, "
                f"got {_described(values)}"
            )
        return key, label_texts(values)

    # The labels of x_train or train_images are y_train or train_labels.
    pattern = f"(?<![a-z])({'|'.join(_SAMPLE_NAMES)})(?![a-z])"
    usual = tuple(re.sub(pattern, word, name.lower()) for word in (*LABEL_NAMES, "y"))
    usual = (*(key for key in usual if key != name.lower()), *LABEL_NAMES, "y")
    labels = column = None
    if not options.no_labels and (found := per_sample(options.labels, usual, "labels")):
        if options.labels or len(set(found[1])) <= len(samples) / 2:
            labels, column = found[1], (found[0], 0)
            notes.append(
                f"Labels: the array '{found[0]}' ({option('no_labels', True)} ignores it)."
            )
        else:
            notes.append(
                f"'{found[0]}' has too many values to be classes ({option('labels')} insists)."
            )
    ids = per_sample(options.id, _ID_NAMES, "id")
    rule = column and common.rule_for(arrays[column[0]].dtype)
    origin = Origin(array_writer(path, arrays, len(samples)), column, label_rule=rule)
    beside = {x: _named(path, arrays, key, x) for x, key in options.named_signals.items()}
    source = Input(samples, labels=labels, names=ids[1] if ids else None, notes=notes)
    return source.updated(origin=origin, beside=beside)


def read_label_array(path: Path) -> list[str]:
    (labels,) = _load(path, []).values()
    return label_texts(labels)


def read_npy(path: Path) -> np.ndarray:
    """The array of a `.npy` file, memory-mapped."""
    with _naming_damage(path):
        return np.lib.format.open_memmap(path, "r")


def _load(path: Path, notes: list[str]) -> dict[str, Any]:
    """The file's arrays by name, memory-mapped where the format allows it."""
    suffix = path.suffix.lower()
    with _naming_damage(path):
        if suffix == ".safetensors":
            require("safetensors", "reading .safetensors")
            from safetensors import SafetensorError
            from safetensors.torch import load_file

            try:
                return load_file(path)
            except SafetensorError as error:
                raise ValueError(error) from None
        if suffix in (".pt", ".pth"):
            return _load_torch(path)
        with path.open("rb") as file:
            magic = file.read(6)
        if magic == b"\x93NUMPY":
            return {"samples": np.load(path, mmap_mode="r", allow_pickle=False)}
        return _load_archive(path, notes)


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except pickle.UnpicklingError:
        raise ValueError(f"{path} is damaged or {_NO_PICKLE}; save plain tensors") from None
    except _DAMAGE as error:
        if "Python objects" in str(error):
            raise ValueError(f"{path} {_NO_PICKLE}; save an array of numbers") from None
        reason = str(error).split(". ")[0]
        raise ValueError(f"{path} is damaged or is no {path.suffix} file ({reason})") from None


def _load_archive(path: Path, notes: list[str]) -> dict[str, Any]:
    check_archive(path)
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        arrays: dict[str, Any] = {}
        for member in members:
            name = member.filename.removesuffix(".npy")
            try:
                with archive.open(member) as file:
                    arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                arrays[name] = None
                notes.append(f"Not read: '{name}' {_NO_PICKLE}.")
    return arrays


def _load_torch(path: Path) -> dict[str, Any]:
    if zipfile.is_zipfile(path):  # torch writes checksums, unless told not to, and reads none
        with zipfile.ZipFile(path) as archive:
            if all(x.CRC or not x.file_size for x in archive.infolist()) and archive.testzip():
                raise ValueError("a checksum is wrong")
    with warnings.catch_warnings(action="ignore"):  # remarks on pickle protocols
        held = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    if isinstance(held, list | tuple) and held and all(torch.is_tensor(item) for item in held):
        if len({item.shape for item in held}) == 1:
            held = torch.stack(list(held))
        elif len(held) == 2:
            held = {"samples": held[0], "labels": held[1]}
    held = held if isinstance(held, Mapping) else {"samples": held}
    return {
        str(name): value.detach().to_dense() if torch.is_tensor(value) else _plain(value)
        for name, value in held.items()
    }


def _plain(value: Any) -> np.ndarray:
    """A list of labels or names as an array; anything else as an array that fits no purpose."""
    is_list = isinstance(value, list | tuple) and all(np.isscalar(item) for item in value)
    return np.array(value if is_list else None)


def _samples_name(path: Path, arrays: dict[str, Any]) -> str:
    candidates = [name for name, values in arrays.items() if _holds_samples(values)]
    usual = [name for name in candidates if name.lower() in _SAMPLE_NAMES]
    for names in (usual, candidates, list(arrays)):
        if len(names) == 1:
            return names[0]
    if not candidates:
        raise ValueError(f"{path} holds no array of numbers with shape (samples, ...)")
    raise ValueError(
        f"{path} holds several arrays ({listed(candidates)}): name one with {option('array')}"
    )


def _named(path: Path, arrays: dict[str, Any], name: str, flag: str) -> Any:
    if name not in arrays:
        raise ValueError(
            f"{option(flag, name)}: {path} has no such array, only {listed(list(arrays))}"
        )
    if arrays[name] is None:
        raise ValueError(f"'{name}' in {path} {_NO_PICKLE}; save it as numbers or with astype(str)")
    return arrays[name]


def _holds_samples(values: Any) -> bool:
    if values is None or values.ndim < 2:
        return False
    return not values.is_complex() if torch.is_tensor(values) else values.dtype.kind in "biuf"


def _fits(values: Any, samples: Any) -> bool:
    is_beside = values is not None and values is not samples and values.shape[:1] == (len(samples),)
    return is_beside and (values.shape[1:] in ((), (1,)) or is_marked(values))


def _described(values: Any) -> str:
    return f"{str(values.dtype).removeprefix('torch.')} of shape {tuple(values.shape)}"


def array_writer(path: Path, arrays: dict[str, Any], n: int) -> Writer:
    """Every array with one row for each of the n samples is cut; the others stay as they are."""
    suffix = path.suffix.lower()
    pickled = [name for name, values in arrays.items() if values is None]
    refusal = (
        f"the pickled {listed(pickled)} cannot be read, and would be lost" if pickled else None
    )
    kinds = [(".pt", ".pth"), (".npz", ".npy")]  # the second for arrays in memory
    suffixes = (suffix, *kinds[0]) if suffix in kinds[0] else (suffix,) if suffix else kinds[1]
    return Writer(suffixes, partial(_write, path, arrays, n), refusal)


def _write(
    path: Path, arrays: dict[str, Any], n: int, rows: Sequence[int], target: Path, new: Relabelled
) -> None:
    suffix = path.suffix.lower()
    arrays = arrays if suffix else {name: on_host(values) for name, values in arrays.items()}
    first = next(iter(arrays.values()))
    if new.labels:
        arrays = arrays | {new.column: _relabelled(arrays[new.column], new)}
    if suffix in (".pt", ".pth"):
        held = torch.load(path, "cpu", weights_only=True)
        if new.labels and isinstance(held, Mapping):
            labels = arrays[new.column]
            labels = labels if torch.is_tensor(labels) else labels.tolist()
            held = {key: labels if str(key) == new.column else x for key, x in held.items()}
        elif new.labels:
            held = type(held)([held[0], arrays[new.column]])
        torch.save(_cut(held, n, list(rows)), target)
    elif suffix == ".safetensors":
        from safetensors import safe_open
        from safetensors.torch import save_file

        with safe_open(path, "pt") as file:
            save_file(_cut(arrays, n, list(rows)), target, file.metadata())
    elif isinstance(first, np.memmap | LazyRows) if suffix else target.suffix.lower() == ".npy":
        parts = batches(list(rows), max(1, Sizes.BLOCK // first[0].size))
        write_npy(target, len(rows), (first[part] for part in parts), first[:0])
    else:
        with target.open("wb") as stream:
            np.savez(stream, **_cut(arrays, n, list(rows)))


def write_npy(path: Path, count: int, parts: Iterable[np.ndarray], like: np.ndarray) -> None:
    """`count` rows `like` these, by plain writes: on a full disk a memory map kills the process."""
    descr, shape = np.lib.format.dtype_to_descr(like.dtype), (count, *like.shape[1:])
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(part.tobytes() for part in parts)


def _relabelled(labels: Any, new: Relabelled) -> Any:
    """A copy of an array or tensor of labels, in its type."""
    values = labels.reshape(-1).tolist()
    for row, label in new.labels.items():
        value = common.typed(label, values[row])
        if type(value) is not type(values[row]):
            raise common.unfit(label, new.column, labels.dtype)
        values[row] = value
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "SU":
        return np.array(values).reshape(labels.shape)  # as wide as the longest needs
    with suppress(OverflowError, RuntimeError):
        make = (
            labels.new_tensor if torch.is_tensor(labels) else partial(np.array, dtype=labels.dtype)
        )
        changed = make(values)
        if isinstance(values[0], float) or changed.tolist() == values:
            return changed.reshape(labels.shape)
    raise common.unfit(max(new.labels.values(), key=len), new.column, labels.dtype)


def _cut(value: Any, n: int, rows: list[int]) -> Any:
    if isinstance(value, Mapping):
        return {name: _cut(part, n, rows) for name, part in value.items()}
    if isinstance(value, torch.Tensor) and value.shape[:1] == (n,):
        part = value.detach().to_dense()[rows]
        return part if value.layout == torch.strided else part.to_sparse(layout=value.layout)
    if isinstance(value, np.ndarray) and value.shape[:1] == (n,):
        return value[rows]
    if isinstance(value, list | tuple):
        if len(value) == n:
            return type(value)(value[row] for row in rows)
        return type(value)(_cut(part, n, rows) for part in value)
    return value
