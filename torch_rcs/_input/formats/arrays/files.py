"""NumPy, PyTorch and safetensors files. None of them can make the reader run code."""

import pickle
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_rcs._input.columns.column import label_text
from torch_rcs._input.formats.arrays.writer import array_writer
from torch_rcs._input.formats.input import Input, Job, Origin, rule_for
from torch_rcs._input.formats.registry import check_archive
from torch_rcs._input.roles.choice import LABEL_NAMES
from torch_rcs._messages.words import listed, option, require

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
        return key, _texts(values)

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
    rule = column and rule_for(arrays[column[0]].dtype)
    origin = Origin(array_writer(path, arrays, len(samples)), column, label_rule=rule)
    return Input(samples, labels=labels, names=ids[1] if ids else None, notes=notes, origin=origin)


def read_label_array(path: Path) -> list[str]:
    (labels,) = _load(path, []).values()
    return _texts(labels)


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
    return values is not None and tuple(values.shape) in ((len(samples),), (len(samples), 1))


def _texts(values: Any) -> list[str]:
    return [label_text(value) for value in values.reshape(-1).tolist()]


def _described(values: Any) -> str:
    return f"{str(values.dtype).removeprefix('torch.')} of shape {tuple(values.shape)}"
