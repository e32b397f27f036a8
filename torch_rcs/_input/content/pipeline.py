"""Texts or pictures through a pretrained encoder: looked up, decoded, batched and stored."""

import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import closing
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_rcs._input.content import appearance
from torch_rcs._input.content.cache import Cache
from torch_rcs._input.content.encoders import Pretrained
from torch_rcs._input.content.items import Failure, attempt, fingerprint
from torch_rcs._input.content.notices import Forecast
from torch_rcs._storage.blocks import batches

_TEXTS = 4096  # looked up together: more make batches with less padding
_PICTURES = {True: 4, False: 64}  # in a batch, on a CPU and on an accelerator
_DECODERS = 16  # threads, at most, that feed an accelerator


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
            for chunk, _ in pairwise(
                chain[Any](chunks, [None])
            ):  # each, once the next has been made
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
