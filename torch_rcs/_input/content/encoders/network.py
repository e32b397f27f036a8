"""What every runner gives: a network from prepared samples to features."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcs._input.content.encoders import arithmetic
from torch_rcs._storage.blocks import batches

# Tokens in a batch of texts. On a CPU more would leave its cache, and a GPU wants many.
_TOKENS = {True: 2**11, False: 2**15}
_LARGEST_KEPT = 30 * 2**20  # bytes
_UNCOUNTED = 512  # texts in a batch whose cost does not depend on padding


class Network:
    """Subclasses set `model` and give `features`."""

    model: nn.Module
    side = 384  # pixels that it has use for
    precision = "float32"

    def prepare(self, image: Any) -> Any:
        """An RGB image as `features` takes it. Several threads call this, beside the model."""
        return image

    def lengths(self, texts: list[str]) -> list[int] | None:
        """The tokens that it reads of each, if padding has a cost."""
        return None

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
        arithmetic.convert(self.model.requires_grad_(False).eval().to(device), precision)
        # Once glibc has freed a block this large, it keeps smaller ones. Until then it hands each
        # layer's memory back to the system, which takes a sixth of the time.
        torch.empty(_LARGEST_KEPT, dtype=torch.uint8, device="cpu")

    def __call__(self, items: list[Any]) -> Tensor:
        # A masked autoencoder draws random numbers even when it hides nothing.
        with torch.no_grad(), evaluating(self.model), torch.random.fork_rng([]):
            return arithmetic.run(self.features, items, self.precision, self.weight.device)

    def probe(self, is_text: bool) -> Tensor:
        """(d,) the features of one fixed sample."""
        if is_text:
            return self(["the cat and the bank"])[0].cpu()
        from PIL import Image

        return self([self.prepare(Image.radial_gradient("L").convert("RGB"))])[0].cpu()

    def batches(self, texts: list[str]) -> list[list[int]]:
        """Places in `texts` that run together: neighbours in length, for little padding."""
        if (lengths := self.lengths(texts)) is None:
            return list(batches(list(range(len(texts))), _UNCOUNTED))
        most = _TOKENS[self.weight.device.type == "cpu"]
        groups: list[list[int]] = []
        for place in sorted(range(len(texts)), key=lengths.__getitem__):
            if not groups or (len(groups[-1]) + 1) * max(1, lengths[place]) > most:
                groups.append([])
            groups[-1].append(place)
        return groups


@contextmanager
def evaluating(model: Any) -> Iterator[None]:
    """Evaluation mode, after which each submodule has its own mode back. Any callable will do."""
    parts = model.named_modules(remove_duplicate=False) if isinstance(model, nn.Module) else ()
    modes = [(part, part.training) for _, part in parts]
    try:
        _set_modes((part, False) for part, _ in modes)
        yield
    finally:
        _set_modes(modes)


def _set_modes(modes: Iterable[tuple[nn.Module, bool]]) -> None:
    for part, training in modes:  # parents come first, so children have the last word
        if part.training != training:
            with suppress(NotImplementedError):  # an exported module has no `train`
                part.train(training)
            part.training = training
