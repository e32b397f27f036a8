"""A saved result: an `.npz` archive of arrays with a JSON header. Reading one runs no code."""

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")
Place = str | os.PathLike[str]


def write_archive(path: Place, kind: str, version: int, entries: dict[str, Any]) -> None:
    """Tensors become arrays, and other values JSON. The file is written whole or left as it was."""
    arrays: Any = {k: x.detach().cpu().numpy() for k, x in entries.items() if isinstance(x, Tensor)}
    values = {name: value for name, value in entries.items() if name not in arrays}
    header = json.dumps({"format": f"torch_rcs.{kind}", "version": version, "values": values})
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, header=np.array(header), **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read_archive(path: Place, kind: str, newest: int, build: Callable[[int, Any], T]) -> T:
    """Return `build(version, entries)`. An entry that it misses counts as damage to the file."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].item())
                if header["format"] != f"torch_rcs.{kind}":
                    raise KeyError(header["format"])
                if header["version"] <= newest:
                    arrays = {x: torch.from_numpy(archive[x]) for x in archive if x != "header"}
                    return build(header["version"], header.get("values", {}) | arrays)
        except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{path} is not a saved {kind}, or is damaged: {error}") from error
    raise ValueError(
        f"{path} has format version {header['version']}, and this torch_rcs reads up to {newest}; "
        "upgrade torch_rcs"
    )
