"""Every sample through an encoder: looked up in the cache, decoded, batched and stored."""

import copy
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import closing
from functools import cached_property
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_rcs._devices.peers import Peers
from torch_rcs._devices.portable import without_autocast
from torch_rcs._input.content import appearance
from torch_rcs._input.content.cache import Cache
from torch_rcs._input.content.encoders import Embed, Pretrained
from torch_rcs._input.content.encoders.network import evaluating
from torch_rcs._input.content.encoders.recipe import Recipe
from torch_rcs._input.content.items import Failure, attempt, fingerprint, item_of, kind_of
from torch_rcs._messages.checks import real_tensor
from torch_rcs._messages.progress import Forecast, progress_bar
from torch_rcs._storage.blocks import batches
from torch_rcs._storage.scratch import scratch

_BATCH = 64  # samples handed to a callable
_TEXTS = 4096  # looked up together: more make batches with less padding
_PICTURES = {True: 4, False: 64}  # in a batch, on a CPU and on an accelerator
_DECODERS = 16  # threads, at most, that feed an accelerator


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


class Chunk(NamedTuple):
    """Successive samples, by their index."""

    items: dict[int, Any]
    keys: dict[int, Any]  # or a `Failure`
    known: dict[bytes, Any]  # a vector, or a `Failure`
    new: dict[bytes, Any]  # the others: a text, or a future picture


class Pipeline:
    """One serves all batches of a stream."""

    def __init__(self, encoder: Pretrained) -> None:
        recipe, self.encoder = encoder.recipe, encoder
        is_light = recipe.runner == "packaged" or recipe.side is not None
        noun = "texts" if encoder.is_text else "pictures"
        self.forecast = Forecast(recipe.name, noun, not is_light)

    def run(
        self,
        item_at: Callable[[int], Any],
        places: range,
        fail: Callable[[int, Any, Failure], None],
        advance: Callable[[float], object],
        is_part: bool = False,
    ) -> Iterator[np.ndarray]:
        """Yield the samples' features, each with its `appearance` after it, in order.

        A picture that cannot be read goes to `fail`. `advance` is told the share that is done.
        Of a stream, `places` are a part, and it is not known how many follow.
        """
        is_text, is_cpu = self.encoder.is_text, self.encoder.device.type == "cpu"
        size, done = _TEXTS if is_text else _PICTURES[is_cpu], 0
        threads = torch.get_num_threads() if is_cpu else min(_DECODERS, os.cpu_count() or 1)
        with (
            closing(Cache(self.encoder.identity)) as cache,
            ThreadPoolExecutor(threads) as pool,
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", module=r"PIL\.")  # on odd metadata
            parts = batches(places, size)
            chunks = (self._look_up({at: item_at(at) for at in x}, cache, pool) for x in parts)
            for chunk, _ in pairwise(chain[Any](chunks, [None])):  # once the next has been made
                after, left = len(places) - done - len(chunk.items), len(chunk.new)
                self.forecast.resume()
                for fresh in self._embedded(chunk):
                    cache.put(fresh)
                    chunk.known.update(fresh)
                    left -= len(fresh)
                    expected = left + after * len(chunk.new) // len(chunk.items)
                    self.forecast.note(len(fresh), None if is_part else expected)
                    advance((done + len(chunk.items) - left) / len(places))
                advance((done := done + len(chunk.items)) / len(places))
                results = {at: chunk.known.get(key, key) for at, key in chunk.keys.items()}
                for at in [at for at, result in results.items() if isinstance(result, Failure)]:
                    fail(at, chunk.items[at], results.pop(at))
                if results:
                    yield np.stack(list(results.values()))

    def _look_up(self, items: dict[int, Any], cache: Cache, pool: Executor) -> Chunk:
        """Decoding starts here, and goes on while the network has the chunk before."""
        is_text, stretch = self.encoder.is_text, self.encoder.recipe.stretch
        keys = {at: attempt(lambda x: fingerprint(x, is_text), item) for at, item in items.items()}
        wanted = {key: items[at] for at, key in keys.items() if not isinstance(key, Failure)}
        known = cache.get(list(wanted))
        new = {key: item for key, item in wanted.items() if key not in known}
        if new:
            network = self.encoder.network  # loaded in this thread, and off the forecast's clock
            if not is_text:
                new = {
                    key: pool.submit(_decoded, item, network, stretch) for key, item in new.items()
                }
        return Chunk(items, keys, known, new)

    def _embedded(self, chunk: Chunk) -> Iterator[dict[bytes, np.ndarray]]:
        """The new samples' vectors, a batch at a time."""
        ready = []
        for key, item in chunk.new.items():
            result = item.result() if isinstance(item, Future) else (item, appearance.of_text(item))
            if isinstance(result, Failure):
                chunk.known[key] = result
            else:
                ready.append((key, *result))
        if not ready:
            return
        network, (keys, items, looks) = self.encoder.network, zip(*ready, strict=True)
        for batch in network.batches([*items]) if self.encoder.is_text else [range(len(items))]:
            features = network([items[at] for at in batch]).cpu().numpy()
            if not np.isfinite(features).all():
                raise ValueError(f"{self.encoder.recipe.name} gives features that are not finite")
            vectors = np.hstack([features, [looks[at] for at in batch]], dtype=np.float32)
            yield {keys[at]: vector for at, vector in zip(batch, vectors, strict=True)}


def _decoded(item: Any, network: Any, stretch: bool) -> tuple[Any, np.ndarray] | Failure:
    from torch_rcs._input.content.decode import as_rgb

    if isinstance(image := attempt(lambda x: as_rgb(x, network.side, stretch), item), Failure):
        return image
    return network.prepare(image), appearance.of_picture(image)
