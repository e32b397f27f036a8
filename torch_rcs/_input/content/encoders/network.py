"""What every runner gives: a network from samples to features, in the precision of its device."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcs._input.content.encoders.recipe import DEFAULTS, Recipe
from torch_rcs._storage.blocks import batches

# Tokens in a batch of texts. On a CPU more would leave its cache, and a GPU wants many.
_TOKENS = {True: 2**11, False: 2**15}
_UNCOUNTED = 512  # texts in a batch whose cost does not depend on padding
PER_TOKEN = 20  # characters; more than any token has, so the rest need not be split
_FILLED = 0.9  # of the window; parts are cut by characters, and a model adds tokens of its own
_PARTS = 4  # at either end of a long chat: more would get a few words each
_ENOUGH = 8  # texts with words, of which a tokenizer must know one
_LETTER = re.compile(r"[^\W\d_]")
_LARGEST_KEPT = 30 * 2**20  # bytes


class Network:
    """Subclasses set `model` and give `features`."""

    model: nn.Module
    side = 384  # pixels that it has use for
    precision = "float32"
    tokenizer: Any = None  # of transformers, if padding has a cost
    tokens = 512  # that it reads of a text

    def prepare(self, image: Any) -> Any:
        """An RGB image as `features` takes it. Several threads call this."""
        return image

    def features(self, items: list[Any]) -> Tensor:
        """(n, d) of texts, or of prepared pictures."""
        raise NotImplementedError

    @property
    def weight(self) -> Tensor:
        """Shows where the model is, and in which type."""
        return next(self.model.parameters())

    def place(self, device: torch.device, precision: str) -> None:
        """Move a model that is ours alone."""
        self.precision = precision
        dtype = torch.bfloat16 if precision == "bfloat16" else torch.float32
        self.model.requires_grad_(False).eval().to(device, dtype)
        # Once glibc has freed a block this large, it keeps smaller ones. Until then it hands each
        # layer's memory back to the system, which takes a sixth of the time.
        torch.empty(_LARGEST_KEPT, dtype=torch.uint8, device="cpu")

    def __call__(self, items: list[Any]) -> Tensor:
        # A masked autoencoder draws random numbers even when it hides nothing.
        with torch.no_grad(), evaluating(self.model), torch.random.fork_rng([]):
            if self.precision == "half":  # a batch that overflows is run again
                with torch.autocast(self.weight.device.type, torch.float16):
                    if (short := self.features(items)).isfinite().all():
                        return short.float()
            return self.features(items).float()

    def probe(self, is_text: bool) -> Tensor:
        """(d,) the features of one fixed sample."""
        if is_text:
            return self(["the cat and the bank"])[0].cpu()
        from PIL import Image

        return self([self.prepare(Image.radial_gradient("L").convert("RGB"))])[0].cpu()

    def shortened(self, lines: str) -> tuple[str, bool]:
        """A text in which each line has its share of the window; and whether any was cut.

        A long line keeps its start and its end. Short ones go first, as the library cuts the end.
        """
        sizes, room = list(map(self._length, parts := lines.split("\n"))), _FILLED * self.tokens
        if len(parts) == 1 or sum(sizes) <= room:
            return " ".join(parts), sum(sizes) > self.tokens
        pairs, kept = list(zip(sizes, parts, strict=True)), list[str]()
        pairs[_PARTS:-_PARTS] = []
        for size, part in sorted(pairs):
            room -= (share := min(size, room / (len(pairs) - len(kept))))
            half = math.ceil(len(part) * share / max(1, size) / 2)
            kept.append(part if share == size else f"{part[:half]} {part[-half:]}")
        return " ".join(kept), True

    def _length(self, text: str) -> float:
        head = text[: PER_TOKEN * self.tokens]
        tokens = self.tokenizer.tokenize(head, verbose=False) if self.tokenizer else head.split()
        return len(tokens) * len(text) / max(1, len(head))

    def batches(self, texts: list[str]) -> list[list[int]]:
        """Places in `texts` that run together: neighbours in length, for little padding."""
        if self.tokenizer is None:
            return list(batches(list(range(len(texts))), _UNCOUNTED))
        cut = [text[: PER_TOKEN * self.tokens] for text in texts]
        tokens = self.tokenizer(cut, truncation=True, max_length=self.tokens)["input_ids"]
        known = (self.tokenizer.decode(each, skip_special_tokens=True) for each in tokens)
        if not any(map(_LETTER.search, known)) and len([*filter(_LETTER.search, cut)]) >= _ENOUGH:
            raise ValueError("the encoder's tokenizer knows none of these words; choose another")
        most, groups = _TOKENS[self.weight.device.type == "cpu"], list[list[int]]()
        for place in sorted(range(len(texts)), key=lambda at: len(tokens[at])):
            if not groups or (len(groups[-1]) + 1) * max(1, len(tokens[place])) > most:
                groups.append([])
            groups[-1].append(place)
        return groups


@contextmanager
def evaluating(model: Any) -> Iterator[None]:
    """Evaluation mode, after which each submodule has its own mode back. Any callable will do."""
    parts = model.named_modules(remove_duplicate=False) if isinstance(model, nn.Module) else ()
    modes = [(part, part.training) for _, part in parts]

    def switch(back: bool) -> None:
        for part, before in modes:  # parents come first, so children have the last word
            if part.training != (training := back and before):
                with suppress(NotImplementedError):  # an exported module has no `train`
                    part.train(training)
                part.training = training

    try:
        switch(False)
        yield
    finally:
        switch(True)


def precision_for(recipe: Recipe, device: torch.device) -> str:
    """One of "float32", "bfloat16" and "half", which is autocast on a GPU.

    A CPU shortens only the default models, whose picks were measured that way.
    """
    if recipe.runner in ("packaged", "patch-mean") or recipe.held is not None:
        return "float32"
    if device.type == "cuda":
        return "half"
    is_quick = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    is_quick = is_quick and torch.backends.mkldnn.is_available()
    return "bfloat16" if is_quick and recipe.name in DEFAULTS else "float32"
