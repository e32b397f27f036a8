"""Every sample through an encoder, a batch at a time."""

import copy
import os
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_rcs._devices.peers import Peers
from torch_rcs._devices.precision import without_autocast
from torch_rcs._input.content import appearance
from torch_rcs._input.content.encoders import Pretrained
from torch_rcs._input.content.encoders.choice import Embed
from torch_rcs._input.content.encoders.network import evaluating
from torch_rcs._input.content.encoders.recipe import Recipe
from torch_rcs._input.content.items import Failure, item_of, kind_of
from torch_rcs._input.content.pipeline import Pipeline
from torch_rcs._messages.checks import real_tensor
from torch_rcs._messages.progress import progress_bar
from torch_rcs._storage.blocks import batches
from torch_rcs._storage.scratch import scratch

_BATCH = 64  # samples handed to a callable


class Embedded:
    """The features of raw samples, computed when they are first needed.

    With `failures`, a picture that cannot be read is left out, and its reason is put there.
    """

    def __init__(
        self,
        raw: Any,
        embed: Embed,
        device: torch.device,
        failures: dict[int, str] | None = None,
        is_text: bool | None = None,
    ) -> None:
        self.raw, self.embed, self.device, self.failures = raw, embed, device, failures
        self.is_text = kind_of(raw) == "text" if is_text is None else is_text
        self._is_part = False  # of a stream
        if isinstance(embed, Recipe):
            self._pipeline = Pipeline(Pretrained(embed, self.is_text, device))

    def __len__(self) -> int:
        return len(self.raw if self.failures is None else self.vectors)

    def __getitem__(self, rows: Any) -> np.ndarray:
        return self._features(self.vectors[rows])

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """(n, ...) from one sample, which spares the long wait."""
        first = self._collect(range(1)) if self.failures is None else self.vectors
        return len(self), *self._features(first).shape[1:]

    @cached_property
    def vectors(self) -> np.ndarray:
        """Each sample's features and, from a pretrained encoder, its `appearance` after them."""
        return self._collect(range(len(self.raw)))

    def split_between(self, peers: Peers) -> None:
        """Have each rank embed a part of the samples, which all of them hold and then know."""
        assert self.failures is not None
        n, rank, size = len(self.raw), peers.rank, peers.size
        self._pipeline.forecast.share(rank, size)
        with peers.together():
            own = self._collect(range(n * rank // size, n * (rank + 1) // size), not rank)
        widths, failures = zip(*peers.each((own.shape[1], self.failures)), strict=True)
        self.vectors = peers.concatenate(torch.from_numpy(own).view(len(own), max(widths))).numpy()
        self.failures.update(pair for part in failures for pair in part.items())

    def like(self, raw: Any) -> "Embedded":
        """Other samples, with the encoder that is loaded already."""
        other = copy.copy(self)
        other.raw, other._is_part = raw, True
        for cached in ("shape", "vectors"):
            vars(other).pop(cached, None)
        return other

    def made(self, vectors: np.ndarray) -> "Embedded":
        """Samples of which only the `vectors` are left."""
        other = self.like(vectors)
        other.vectors, other.failures = vectors, {}
        return other

    def _features(self, vectors: np.ndarray) -> np.ndarray:
        return vectors[:, : -appearance.WIDTH] if isinstance(self.embed, Recipe) else vectors

    def _collect(self, places: range, show: bool = True) -> np.ndarray:
        features, done, n = np.empty((0, 0), np.float32), 0, len(places)
        with (
            torch.no_grad(),
            without_autocast(self.device),
            progress_bar("Embedding", show) as advance,
            closing(self._batches(places, advance)) as parts,  # type: ignore[type-var]
        ):
            for batch in parts:
                features = features if done else scratch((n, *batch.shape[1:]), np.float32)
                if batch.shape[1:] != features.shape[1:]:
                    raise ValueError(
                        f"embed must give features of one shape, and gave {features.shape[1:]} "
                        f"and then {batch.shape[1:]}; pool them"
                    )
                features[done : done + len(batch)] = batch
                done += len(batch)
        return features[:done]

    def _item(self, index: int) -> Any:
        item = item_of(self.raw, index)
        if not self.is_text:
            return item
        # A spreadsheet turns some texts into numbers, and half an emoji would stop the tokenizer.
        if item is not None and not isinstance(item, str | int | float):
            raise ValueError(f"samples are texts, and sample {index} is {type(item).__name__}")
        return " ".join(str("" if item is None else item).encode(errors="replace").decode().split())

    def _fail(self, index: int, item: Any, reason: Failure) -> None:
        if self.failures is None:
            name = f" ({item})" if isinstance(item, str | os.PathLike) else ""
            raise ValueError(f"sample {index}{name} cannot be read as a picture: {reason}")
        self.failures[index] = str(reason)

    def _batches(self, places: range, advance: Callable[[float], object]) -> Iterator[np.ndarray]:
        if isinstance(self.embed, Recipe):
            yield from self._pipeline.run(self._item, places, self._fail, advance, self._is_part)
            return
        assert callable(self.embed)
        with evaluating(self.embed):
            for batch in map(self._batch, batches(places, _BATCH, advance)):
                result = self.embed(batch)
                result = result.toarray() if hasattr(result, "toarray") else result
                features = real_tensor("what embed returns", result)
                if features.shape[:1] != (len(batch),):
                    raise ValueError(
                        f"embed must return one row for each of {len(batch)} samples, "
                        f"got shape {tuple(features.shape)}"
                    )
                yield features.detach().cpu().numpy()

    def _batch(self, places: range) -> Any:
        """A slice of an array, stacked tensors, or else a list."""
        batch: Any
        if isinstance(self.raw, Tensor | np.ndarray) and not self.is_text:
            batch = self.raw[places.start : places.stop]
        else:
            batch = [self._item(at) for at in places]
            if all(isinstance(x, Tensor) and x.shape == batch[0].shape for x in batch):
                batch = torch.stack(batch)
        if isinstance(self.embed, nn.Module) and isinstance(batch, Tensor | np.ndarray):
            batch = batch if isinstance(batch, Tensor) else torch.tensor(batch)
            if (weight := next(self.embed.parameters(), None)) is not None:
                return batch.to(weight if batch.is_floating_point() else weight.device)
        return batch.to(self.device) if isinstance(batch, Tensor) else batch
