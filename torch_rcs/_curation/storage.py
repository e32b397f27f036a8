"""The file format of a selection: an `.npz` archive of arrays, with a JSON header.

Nested dataclasses are stored field by field, under dotted names. So renaming or adding a field of
a stored class changes the format: raise `VERSION`, and convert older files in `read`.
"""

import dataclasses
import json
import os
import typing
import zipfile
import zlib
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_rcs._atomic import atomic_file
from torch_rcs._curation.labels import from_json, to_json

_FORMAT = "torch_rcs.Selection"
VERSION = 1

T = TypeVar("T")


def write(value: Any, path: str | os.PathLike[str]) -> None:
    """Store a dataclass."""
    arrays: dict[str, Any] = {}
    plain: dict[str, Any] = {}

    def visit(node: Any, prefix: str) -> None:
        for field in dataclasses.fields(node):
            name, item = prefix + field.name.lstrip("_"), getattr(node, field.name)
            if dataclasses.is_dataclass(item):
                visit(item, name + ".")
            elif isinstance(item, Tensor):
                arrays[name] = item.cpu().numpy()
            else:
                plain[name] = to_json(tuple(item) if isinstance(item, list) else item)

    visit(value, "")
    header = json.dumps({"format": _FORMAT, "version": VERSION, "values": plain})
    with atomic_file(path) as file:
        np.savez(file, header=np.array(header), **arrays)


def read(kind: type[T], path: str | os.PathLike[str]) -> T:
    """Load a dataclass of type `kind`."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].item())
                if header["format"] != _FORMAT:
                    raise KeyError("format")
                if header["version"] <= VERSION:
                    return _build(kind, "", archive, header["values"])
        except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{path} is not a saved Selection, or is damaged: {error}") from error
    raise ValueError(
        f"{path} has format version {header['version']}, and this torch_rcs reads up to "
        f"{VERSION}; upgrade torch_rcs"
    )


def _build(kind: Any, prefix: str, archive: Any, plain: dict[str, Any]) -> Any:
    values = {}
    for field, hint in typing.get_type_hints(kind).items():
        name = prefix + field.lstrip("_")
        if dataclasses.is_dataclass(hint):
            values[field] = _build(hint, name + ".", archive, plain)
        elif name not in plain:
            values[field] = torch.from_numpy(archive[name])
        elif isinstance(value := from_json(plain[name]), tuple):
            values[field] = value if typing.get_origin(hint) is tuple else list(value)
        else:
            values[field] = value
    return kind(**values)


def moved(value: Any, device: torch.device) -> Any:
    """A nested dataclass with its tensors on `device`."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: moved(getattr(value, f.name), device) for f in dataclasses.fields(value)}
        return dataclasses.replace(value, **fields)
    return value.to(device) if isinstance(value, Tensor) else value
