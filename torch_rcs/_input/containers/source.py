"""Tensors, arrays, memmaps, sparse matrices and Datasets, read a few samples at a time."""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from torch_rcs._devices.portable import at_once, moved_to, widest
from torch_rcs._input.columns.digests import Digests
from torch_rcs._input.containers.frames import UNUSED, Layout, open_frame, open_records
from torch_rcs._input.content import appearance
from torch_rcs._input.content.embed import Embedded
from torch_rcs._input.content.encoders import resolve
from torch_rcs._input.content.encoders.recipe import Recipe
from torch_rcs._input.content.items import channels_last, item_of, kind_of
from torch_rcs._input.content.picture_copies import LEAST_SIDE
from torch_rcs._input.content.text_copies import signatures_of
from torch_rcs._input.roles.samples import USED
from torch_rcs._messages.checks import real_tensor, usable_device
from torch_rcs._storage.blocks import Sizes, batches
from torch_rcs._storage.scratch import CellFile

_PLAIN_MODES = ("1", "L", "LA", "RGB", "RGBA", "I", "I;16", "F")  # whose values are levels of light
_LEAST_HEIGHT = 32  # samples in a tile, however long: fewer would starve the matrix products


class LazyRows:
    """Stands for an array of shape (n, ...) that can only be indexed along its first axis."""

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape, self.dtype, self.ndim = shape, np.dtype(dtype), len(shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        wanted = np.arange(*key.indices(len(self))) if isinstance(key, slice) else np.asarray(key)
        if wanted.size and not 0 <= wanted.min() <= wanted.max() < len(self):
            raise IndexError(f"there are only {len(self)} samples")
        rows = self.take(wanted.ravel())
        return rows if wanted.ndim else rows[0]

    def take(self, indices: np.ndarray) -> np.ndarray:
        """These samples, read in rising order."""
        order = indices.argsort(kind="stable")
        rising, rows, done = indices[order], np.empty((len(order), *self.shape[1:]), self.dtype), 0
        while done < len(rising):
            start, part = self.part_with(int(rising[done]))
            here = slice(done, done := int(rising.searchsorted(start + len(part))))
            rows[order[here]] = part[rising[here] - start]
        return rows

    def part_with(self, index: int) -> tuple[int, np.ndarray]:
        """Successive samples, among them this one, and the index of the first."""
        raise NotImplementedError


class SparseRows:
    """Compressed rows that index like an array: by a slice, or by a tensor of row numbers."""

    def __init__(self, matrix: Any) -> None:
        if isinstance(matrix, Tensor):
            matrix = matrix.detach().to_sparse_coo().coalesce()
            (rows, self.columns), values = matrix.indices(), matrix.values()
        else:
            matrix = matrix.tocsr().tocoo()  # which sorts the rows
            rows, self.columns = (torch.tensor(part).long() for part in (matrix.row, matrix.col))
            values = matrix.data
        self.values, self.shape = real_tensor("samples", values), tuple(matrix.shape)
        bounds = torch.arange(self.shape[0] + 1, device=rows.device)
        self.starts = torch.searchsorted(rows.contiguous(), bounds)
        self.device = rows.device

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: int | slice | Tensor) -> Tensor:
        if isinstance(rows, int):
            return self[rows : rows + 1][0]
        if isinstance(rows, slice):
            rows = torch.arange(*rows.indices(len(self)), device=self.device)
        counts = self.starts[rows + 1] - self.starts[rows]
        owners = torch.repeat_interleave(counts)
        places = torch.arange(len(owners), device=self.device)
        places += (self.starts[rows] - counts.cumsum(0) + counts)[owners]
        dense = self.values.new_zeros(len(rows), self.shape[1])
        return dense.index_put_((owners, self.columns[places]), self.values[places], True)


def without_sparse(samples: Any) -> Any:
    """A sparse matrix as `SparseRows`, any other sparse tensor dense, and the rest as it is."""
    if isinstance(samples, Tensor) and samples.layout != torch.strided:
        is_matrix = samples.ndim == 2 and not samples.dense_dim()
        return SparseRows(samples) if is_matrix else samples.to_dense()
    return SparseRows(samples) if hasattr(samples, "tocsr") else samples


class Content(NamedTuple):
    """The columns that must be equal in two copies, and the text or picture of each sample."""

    digests: Callable[[], Digests] = dict  # of a table's columns, made when they are needed
    item_at: Callable[[int], Any] | None = None
    is_text: bool = False

    def read(self, rows: list[int]) -> Any:
        """What is compared of these samples: the signatures of texts, or pictures as they are."""
        assert self.item_at is not None
        items = list(map(self.item_at, rows))
        if self.is_text:
            return signatures_of(["" if item is None else str(item) for item in items])
        return np.fromiter(items, object, len(items))


class Collected:
    """The content of a stream's batches. Texts and picture files go to a temporary file."""

    def __init__(self) -> None:
        self._digests: list[tuple[Digests, int]] = []
        self._items, self._is_text = CellFile(), False

    def add(self, content: Content, n: int) -> None:
        self._digests.append((content.digests(), n))
        self._is_text = content.is_text
        if content.item_at is not None and (
            content.is_text or isinstance(content.item_at(0), str | bytes | os.PathLike)
        ):
            self._items.extend(list(map(content.item_at, range(n))))

    def content(self) -> Content:
        """That of all. A column counts if the first batch has it."""
        is_whole = len(self._items) == sum(n for _, n in self._digests)
        item_at = self._items.__getitem__ if is_whole else None
        return Content(joined(self._digests).copy, item_at, is_whole and self._is_text)


def joined(parts: list[tuple[Digests, int]]) -> Digests:
    """Those of successive parts of so many rows, for the columns of the first part."""
    return {
        name: np.concatenate([x.get(name, np.zeros(n, np.uint64)) for x, n in parts])
        for name in (parts[0][0] if parts else ())
        if name != USED or all(USED in x for x, _ in parts)  # a frame of numbers may have none
    }


def are_features(samples: Any, shape: tuple[int, ...] | None) -> bool:
    """Whether `samples` is an array of what an encoder gives, whose features have this `shape`."""
    return isinstance(samples, Tensor | np.ndarray | LazyRows) and samples.shape[1:] == shape


class Source:
    """Samples of one shape, read as flat float32 or float64 rows on `device`.

    `labels` are those given, or the column of a frame that they name. Samples that `embed` applies
    to are read as their features.
    """

    def __init__(
        self,
        samples: Any,
        device: torch.device | str | None = None,
        labels: Any = None,
        layout: Layout = None,
        embed: Any = None,
        content: Content | None = None,
    ) -> None:
        records = open_records(samples, None if labels is False else labels, layout, embed)
        samples, self.labels, self.layout, digests = open_frame(*records[:-1], embed)
        samples = without_sparse(samples)
        self.is_array = isinstance(samples, Tensor | np.ndarray | SparseRows | Embedded | LazyRows)
        self._mode: str | None = None  # of the first picture, which the others are converted to
        if (
            isinstance(samples, str | bytes | Mapping | IterableDataset)
            or not (hasattr(samples, "__len__") and hasattr(samples, "__getitem__"))
            or (self.is_array and not samples.shape)
        ):
            raise ValueError(
                "samples must be a tensor, an array or a Dataset of shape (n, ...), or a stream "
                f"of batches, got {type(samples).__name__}"
            )
        self.raw, self.n = samples, len(samples)
        device = usable_device(device)
        self.embed = samples.embed if isinstance(samples, Embedded) else resolve(embed, samples)
        if self.embed is not None and self.n and not isinstance(samples, Embedded):
            item = item_of(samples, 0)
            place = device or (item.device if isinstance(item, Tensor) else "cpu")
            samples, self.is_array = Embedded(samples, self.embed, torch.device(place)), True
        self.samples, first = samples, None
        if isinstance(samples, Embedded):
            first = torch.empty(0, *samples.shape[1:], dtype=torch.float32, device=samples.device)
        elif self.is_array or self.n:
            first = real_tensor("samples", samples[:1]) if self.is_array else self._item(0)[None]
        self._stored = None if first is None else tuple(first.shape[1:])
        # If the samples have all of a frame's columns and only some count, the places of those.
        places = [at for at, (_, use) in enumerate(self.layout or ()) if use != UNUSED]
        columns = len(self.layout or ())
        self.places = places if self._stored == (columns,) and len(places) < columns else None
        self.shape = self._stored if self.places is None else (len(self.places),)
        self.dtype = torch.float32 if first is None else first.dtype
        self.device = device or (torch.device("cpu") if first is None else first.device)
        if self.dtype == torch.float64:
            self.dtype = widest(self.device)
        content = content or Content(lambda: records.digests() | digests())
        self.content = content if content.item_at else self._with_items(content)
        if self.device.type == "meta":
            raise ValueError("samples are on the meta device and hold no values")
        if self.n and not self.width:
            raise ValueError(f"samples have no features: their shape is {self.shape}")

    def _with_items(self, content: Content) -> Content:
        """With the texts or pictures, if those are at hand."""
        samples, is_text = self.samples, False
        if isinstance(samples, Embedded):
            if samples.failures or samples.raw is vars(samples).get("vectors"):
                return content
            samples, is_text = samples.raw, samples.is_text
            if not is_text and not (self.n and kind_of(samples)):
                return content
        elif not channels_last(self.shape or ()) or max(self.shape or ()) < LEAST_SIDE:
            return content  # the features of small pictures show all that there is
        elif isinstance(samples, LazyRows):  # it may have to start again for every sample
            return content
        return content._replace(item_at=partial(item_of, samples), is_text=is_text)

    @property
    def width(self) -> int:
        """Entries per sample."""
        return math.prod(self.shape or ())

    def tiles(self, indices: Tensor | range, advance: Callable[..., Any] = id) -> Iterator[Tensor]:
        """Yield the given samples, in order, as matrices that must not be written to."""
        height = max(_LEAST_HEIGHT, at_once(Sizes.TILE, self.device) // self.width)
        for part in batches(indices, height, advance):
            rows = self._read(part)
            if not rows.sum().isfinite() and len(found := rows.isinf().nonzero()):
                raise ValueError(
                    f"samples must be finite, and sample {int(part[int(found[0, 0])])} holds an "
                    "infinity; use NaN for a missing entry"
                )
            yield rows

    def appearance(self, rows: Tensor | slice) -> Tensor:
        """(rows, s) how the raw samples look or are spelled; s is 0 without a `Recipe`."""
        if isinstance(self.samples, Embedded) and isinstance(self.embed, Recipe):
            wanted = rows if isinstance(rows, slice) else rows.cpu().numpy()
            return torch.tensor(
                self.samples.vectors[wanted, -appearance.WIDTH :], device=self.device
            )
        count = rows.stop - rows.start if isinstance(rows, slice) else len(rows)
        return torch.empty(count, self.appearance_width, dtype=torch.float32, device=self.device)

    @property
    def appearance_width(self) -> int:
        return appearance.WIDTH if isinstance(self.embed, Recipe) else 0

    def _read(self, indices: Tensor | range) -> Tensor:
        if not self.is_array:
            wanted = indices if isinstance(indices, range) else indices.tolist()
            items = [self._item(i) for i in wanted]
            for i, item in zip(wanted, items, strict=True):
                if item.shape != self._stored:
                    raise ValueError(
                        f"samples must share one shape: sample 0 has {self._stored} and "
                        f"sample {i} has {tuple(item.shape)}"
                        + ('; embed="auto" compares pictures by content' if self._mode else "")
                        + ("; if they are batches, pass iter(samples)" if item.ndim > 1 else "")
                    )
            rows = torch.stack(items)
        elif isinstance(indices, range):
            rows = self.samples[indices.start : indices.stop]
        elif isinstance(self.samples, Tensor | SparseRows):
            rows = self.samples[indices.to(self.samples.device)]
        else:
            rows = self.samples[indices.cpu().numpy()]
        rows = real_tensor("samples", rows).detach()
        rows = rows if self.places is None else rows[:, self.places]
        return moved_to(rows.reshape(len(indices), -1), self.device).contiguous()

    def _item(self, index: int) -> Tensor:
        item = item_of(self.samples, index)
        if hasattr(item, "getbands"):
            self._mode = self._mode or (item.mode if item.mode in _PLAIN_MODES else "RGB")
            item = item.convert(self._mode)
        return real_tensor(f"sample {index}", item)
