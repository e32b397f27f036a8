"""A sparse matrix as `scipy.sparse.save_npz` writes it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import scipy.sparse

from torch_rcs._input.containers.source import SparseRows
from torch_rcs._input.formats.input import Input, Options, Origin, Relabelled, Writer
from torch_rcs._messages.words import option
from torch_rcs._storage.blocks import check_host_memory

_PER_ROW, _PER_COLUMN = 200, 8192  # bytes that selecting takes at least, however empty they are


def load_sparse(path: Path) -> Any:
    try:
        matrix = scipy.sparse.load_npz(path)
        rows, columns = matrix.shape
        what, size = f"a matrix of {rows:,} x {columns:,}", _PER_ROW * rows + _PER_COLUMN * columns
        check_host_memory(what, size, "Reduce it, as with TruncatedSVD.")
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # converting would trust its indices
    except (ValueError, KeyError, TypeError, NotImplementedError) as error:
        raise ValueError(f"{path} is damaged or is no sparse matrix ({error})") from None
    return matrix


def of_sparse(matrix: Any, options: Options) -> Input:
    """The rows stay sparse until a few of them are compared."""
    for flag in ("labels", "array", "id", "standardise"):
        if getattr(options, flag):
            way_out = "; give a file of labels" if flag == "labels" else ""
            raise ValueError(f"{option(flag)} does not apply to a sparse matrix{way_out}")
    height, width = matrix.shape
    note = f"Samples: a sparse matrix of {height:,} x {width:,}, with {matrix.nnz:,} entries."

    def write(rows: Sequence[int], target: Path, _: Relabelled) -> None:
        with target.open("wb") as file:
            scipy.sparse.save_npz(file, matrix.tocsr()[list(rows)].asformat(matrix.format))

    return Input(SparseRows(matrix), "row", notes=[note], origin=Origin(Writer((".npz",), write)))
