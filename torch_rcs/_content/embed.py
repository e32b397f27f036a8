"""Every sample through an encoder, a batch at a time."""

import copy
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_rcs._checks import real_tensor
from torch_rcs._content import encoders, surface
from torch_rcs._content.cache import Cache
from torch_rcs._content.items import fingerprint, item_of, kind_of
from torch_rcs._precision import without_autocast
from torch_rcs._progress import progress_bar
from torch_rcs._scratch import scratch

Embed = str | Callable[[Any], Any] | None
_BATCH = 64  # samples handed to a callable


def resolve(embed: Any, samples: Any) -> Embed:
    """The name or the callable that `embed` stands for on these samples; None for no encoder."""
    if callable(embed) and not isinstance(embed, type):
        return embed
    if embed is not None and not (isinstance(embed, str | os.PathLike) and os.fspath(embed)):
        raise ValueError(
            f'embed must be "auto", the name or folder of a model, or a callable, got {embed!r:.60}'
        )
    kind = kind_of(samples)
    if embed == "none":  # as the command spells it
        if kind in ("text", "files"):
            raise ValueError('texts and files cannot be compared with embed="none"; leave it out')
        return None
    if embed is None or embed == "auto":
        wanted = kind == "files" or (kind == "pixels" and embed is not None)
        return encoders.TEXT if kind == "text" else encoders.PHOTOS if wanted else None
    if kind is None and len(samples):
        raise ValueError(
            f"the encoder {embed} takes texts or pictures, and the samples are neither"
        )
    name = os.fspath(embed)
    is_folder = name not in (encoders.TEXT, encoders.PHOTOS) and os.path.isdir(name)
    return os.path.abspath(name) if is_folder else name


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
        if isinstance(embed, str):
            self.encoder = encoders.load(embed, self.is_text, device)

    def __len__(self) -> int:
        return len(self.raw if self.failures is None else self.vectors)

    def __getitem__(self, rows: Any) -> np.ndarray:
        return self._features(self.vectors[rows])

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """(n, ...) from one sample, which spares the long wait."""
        first = self._collect(1) if self.failures is None else self.vectors
        return len(self), *self._features(first).shape[1:]

    @cached_property
    def vectors(self) -> np.ndarray:
        """Each sample's features and, from a named encoder, its `surface` after them."""
        return self._collect(len(self.raw))

    def like(self, raw: Any) -> "Embedded":
        """Other samples, with the encoder that is loaded already."""
        other = copy.copy(self)
        other.raw = raw
        for cached in ("shape", "vectors"):
            vars(other).pop(cached, None)
        return other

    def made(self, vectors: np.ndarray) -> "Embedded":
        """Samples of which only the `vectors` are left."""
        other = self.like(vectors)
        other.vectors, other.failures = vectors, {}
        return other

    def surfaces(self, rows: Any) -> np.ndarray:
        return self.vectors[rows, -surface.WIDTH :]

    def _features(self, vectors: np.ndarray) -> np.ndarray:
        return vectors[:, : -surface.WIDTH] if isinstance(self.embed, str) else vectors

    def _collect(self, n: int) -> np.ndarray:
        features, done = np.empty((0, 0), np.float32), 0
        batches = self._named(n) if isinstance(self.embed, str) else self._called(n)
        with (
            torch.no_grad(),
            without_autocast(self.device),
            progress_bar("Embedding") as advance,
            closing(batches),  # type: ignore[type-var]
        ):
            for batch in batches:
                features = features if done else scratch((n, *batch.shape[1:]), np.float32)
                if batch.shape[1:] != features.shape[1:]:
                    raise ValueError(
                        f"embed must give features of one shape, and gave {features.shape[1:]} "
                        f"and then {batch.shape[1:]}; pool them"
                    )
                features[done : done + len(batch)] = batch
                advance((done := done + len(batch)) / n)
        return features[:done]

    def _named(self, n: int) -> Iterator[np.ndarray]:
        encoder = self.encoder
        with (
            closing(Cache(encoder.identity)) as cache,
            ThreadPoolExecutor(torch.get_num_threads()) as pool,
        ):
            for start in range(0, n, encoder.batch):
                places = range(start, min(n, start + encoder.batch))
                items = {at: self._item(at) for at in places}
                keys = self._tried(lambda x: fingerprint(x, self.is_text), items, map)
                known = cache.get(list(keys.values()))
                new = {at: items[at] for at, key in keys.items() if key not in known}
                if not self.is_text and new:
                    from torch_rcs._content.decode import as_rgb

                    with warnings.catch_warnings(action="ignore"):  # on odd metadata
                        new = self._tried(lambda x: as_rgb(x, encoder.side), new, pool.map)
                if new:
                    look = surface.of_text if self.is_text else surface.of_picture
                    features = encoder(list(new.values())).float().cpu().numpy()
                    vectors = np.hstack([features, [*map(look, new.values())]], dtype=np.float32)
                    fresh = {keys[at]: vector for at, vector in zip(new, vectors, strict=True)}
                    cache.put(fresh)
                    known |= fresh
                if found := [known[key] for key in keys.values() if key in known]:
                    yield np.stack(found)

    def _item(self, index: int) -> Any:
        item = item_of(self.raw, index)
        if not self.is_text:
            return item
        # A spreadsheet turns some texts into numbers, and half an emoji would stop the tokenizer.
        if item is not None and not isinstance(item, str | int | float):
            raise ValueError(f"samples are texts, and sample {index} is {type(item).__name__}")
        return " ".join(str("" if item is None else item).encode(errors="replace").decode().split())

    def _tried(
        self, work: Callable[[Any], Any], items: dict[int, Any], each: Any
    ) -> dict[int, Any]:
        results = dict(zip(items, each(lambda x: attempt(work, x), items.values()), strict=True))
        for index, result in results.items():
            if isinstance(result, Failure) and self.failures is None:
                name = f" ({items[index]})" if isinstance(items[index], str | os.PathLike) else ""
                raise ValueError(f"sample {index}{name} cannot be read as a picture: {result}")
            if isinstance(result, Failure) and self.failures is not None:
                self.failures[index] = str(result)
        return {at: result for at, result in results.items() if not isinstance(result, Failure)}

    def _called(self, n: int) -> Iterator[np.ndarray]:
        assert callable(self.embed)
        with _evaluating(self.embed):
            for start in range(0, n, _BATCH):
                batch = self._batch(range(start, min(n, start + _BATCH)))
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


class Failure(str):
    """Why a picture could not be read."""


def attempt(work: Callable[[Any], Any], item: Any) -> Any:
    """The result, or a `Failure`: decoders raise many kinds, and one file must not end a run."""
    try:
        return work(item)
    except Exception as error:
        return Failure(getattr(error, "strerror", None) or str(error) or type(error).__name__)


@contextmanager
def _evaluating(embed: Any) -> Iterator[None]:
    """Dropout would blur the features, and batch norm would learn from them."""
    modes = {x: x.training for x in embed.modules()} if isinstance(embed, nn.Module) else {}
    try:
        for module in modes:
            module.training = False
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode
