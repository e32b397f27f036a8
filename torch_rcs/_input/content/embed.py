"""Every sample through an encoder: looked up in the cache, decoded, batched and stored."""

import copy
import math
import os
import time
from collections.abc import Iterator
from contextlib import closing
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_rcs._devices.peers import Peers
from torch_rcs._devices.portable import without_autocast
from torch_rcs._input.content import appearance
from torch_rcs._input.content.cache import Cache, fingerprint
from torch_rcs._input.content.encoders import Embed, Pretrained
from torch_rcs._input.content.encoders.network import evaluating
from torch_rcs._input.content.encoders.recipe import Recipe
from torch_rcs._input.content.items import Failure, attempt, attempt_each, item_of, kind_of
from torch_rcs._input.content.texts import own_lines
from torch_rcs._messages.checks import real_tensor
from torch_rcs._messages.words import duration, option, progress_bar, say
from torch_rcs._storage.blocks import batches
from torch_rcs._storage.scratch import scratch

_BATCH = 64  # samples handed to a callable
_TEXTS = 4096  # looked up together: more make batches with less padding
_LONG = 60  # seconds of embedding that are worth a word
_PICTURES = {True: 4, False: 64}  # in a batch, on a CPU and on an accelerator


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
        self.cut = 0  # texts that were longer than the encoder reads
        if isinstance(embed, Recipe):
            self._encoder = Pretrained(embed, self.is_text, device)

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
        with peers.together():
            own = self._collect(range(n * rank // size, n * (rank + 1) // size), not rank)
        widths, failures = zip(*peers.each((own.shape[1], self.failures)), strict=True)
        self.cut = sum(peers.each(self.cut))
        self.vectors = peers.concatenate(torch.from_numpy(own).view(len(own), max(widths))).numpy()
        self.failures.update(pair for part in failures for pair in part.items())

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

    def _features(self, vectors: np.ndarray) -> np.ndarray:
        return vectors[:, : -appearance.WIDTH] if isinstance(self.embed, Recipe) else vectors

    def _collect(self, places: range, show: bool = True) -> np.ndarray:
        features, done, n = np.empty((0, 0), np.float32), 0, len(places)
        run = self._pretrained if isinstance(self.embed, Recipe) else self._called
        with (
            torch.no_grad(),
            without_autocast(self.device),
            progress_bar("Embedding", show) as advance,
            closing(run(places, advance)) as parts,  # type: ignore[type-var]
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
        text = item if isinstance(item, str) else str("" if item is None else item)
        shared = self.embed.shared if isinstance(self.embed, Recipe) else None
        text = " ".join(text.split()) if shared is None else own_lines(text, shared)
        return text.encode(errors="replace").decode()

    def _pretrained(self, places: range, advance: Any) -> Iterator[np.ndarray]:
        """The samples' features, each with its `appearance` after it, from the cache if there."""
        size, done = _TEXTS if self.is_text else _PICTURES[self.device.type == "cpu"], 0
        self._first: Any = None  # the time, and the samples left, after the first batch
        with closing(Cache(self._encoder.identity)) as cache:
            for part in batches(places, size, advance):
                items = list(map(self._item, part))
                keys = [attempt(partial(fingerprint, is_text=self.is_text), x) for x in items]
                known: dict[Any, Any] = cache.get([x for x in keys if isinstance(x, bytes)])
                known |= {x: x for x in keys if isinstance(x, Failure)}
                new = {key: x for key, x in zip(keys, items, strict=True) if key not in known}
                left, done = len(new), done + len(part)
                later = (len(places) - done) * len(new) // len(part)
                for fresh in self._encoded(new, known) if new else ():
                    cache.put(fresh)
                    known, left = known | fresh, left - len(fresh)
                    self._foretell(left + later)
                    advance((done - left) / len(places))
                for at, item, key in zip(part, items, keys, strict=True):
                    if isinstance(why := known[key], Failure) and self.failures is None:
                        name = f" ({item})" if isinstance(item, str | os.PathLike) else ""
                        raise ValueError(f"sample {at}{name} cannot be read as a picture: {why}")
                    if isinstance(why, Failure) and self.failures is not None:
                        self.failures[at] = str(why)
                if rows := [known[key] for key in keys if not isinstance(known[key], Failure)]:
                    self.cut += int(sum(row[-1] for row in rows)) if self.is_text else 0
                    yield np.stack(rows)[:, : -1 if self.is_text else None]

    def _foretell(self, left: int) -> None:
        """Say once if so many more samples will take long, at the pace since the first batch."""
        since, before = self._first = self._first or (time.monotonic(), left)
        if (spent := time.monotonic() - since) > 1 and spent * left > _LONG * (before - left) > 0:
            self._first, wait = (math.inf, 0), duration(spent * left / (before - left))
            is_light = self._encoder.recipe.runner == "packaged" or self._encoder.recipe.side
            say(
                f"embedding takes {wait}"
                + f"; {option('embed', 'fast')} is quicker" * (not is_light)
            )

    def _encoded(self, new: dict[Any, Any], failed: dict[Any, Any]) -> Iterator[dict[Any, Any]]:
        """Vectors by key, a batch at a time. Why a picture cannot be read goes to `failed`."""
        network, recipe = self._encoder.network, self._encoder.recipe

        def decoded(item: Any) -> tuple[Any, np.ndarray]:
            from torch_rcs._input.content.decode import as_rgb

            image = as_rgb(item, network.side, recipe.stretch)
            return network.prepare(image), appearance.of_picture(image)

        def read(lines: str) -> tuple[str, np.ndarray]:
            text, is_cut = network.shortened(lines)  # which the cache notes in a last entry
            return text, np.append(appearance.of_text(lines.replace("\n", " ")), is_cut)

        prepared = map(read, new.values()) if self.is_text else attempt_each(decoded, new.values())
        results = [*zip(new, prepared, strict=True)]
        failed.update((key, x) for key, x in results if isinstance(x, Failure))
        if not (ready := [(key, *x) for key, x in results if not isinstance(x, Failure)]):
            return
        keys, items, looks = zip(*ready, strict=True)
        for batch in network.batches([*items]) if self.is_text else [range(len(items))]:
            features = network([items[at] for at in batch]).cpu().numpy()
            if not np.isfinite(features).all():
                raise ValueError(f"{recipe.name} gives features that are not finite")
            vectors = np.hstack([features, [looks[at] for at in batch]], dtype=np.float32)
            yield {keys[at]: vector for at, vector in zip(batch, vectors, strict=True)}

    def _called(self, places: range, advance: Any) -> Iterator[np.ndarray]:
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
