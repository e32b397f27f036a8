"""Pretrained encoders: which one `embed` means (`choice`), and the network that runs it."""

from contextlib import nullcontext
from functools import cached_property, lru_cache
from importlib import import_module

import torch

from torch_rcs._input.content.encoders import arithmetic, hub, packaged
from torch_rcs._input.content.encoders.network import Network
from torch_rcs._input.content.encoders.recipe import DEFAULTS, Recipe
from torch_rcs._messages.extras import require

_MODULES = {"timm": "timm_models", "sentence-transformers": "sentence_models"}  # by runner
_SAME = 0.999  # the cosine above which a held model still gives its first features


class Pretrained:
    """A recipe on a device. Its network is loaded only once a sample is missing from the cache."""

    def __init__(self, recipe: Recipe, is_text: bool, device: torch.device) -> None:
        self.recipe, self.is_text, self.device = recipe, is_text, device
        self.precision = arithmetic.precision_for(recipe, device)
        self.identity: str | None = None  # changes whenever the features would; None: no cache
        self._folder, version = "", None
        if recipe.runner == "packaged":
            packaged.check(recipe.name, is_text)
        elif recipe.held is not None:
            self._check_held()
            return
        else:
            extra = "timm" if recipe.runner == "timm" else "transformers"
            require(extra, f"the encoder {recipe.name}", recipe.library)
            self._folder, version = hub.locate(recipe.name, recipe.version)
        self.identity = str(
            (recipe.name, recipe.runner, recipe.side, version, is_text, self.precision)
        ) + " stretched" * (recipe.stretch and not is_text)

    @cached_property
    def network(self) -> Network:
        is_kept = self.recipe.runner == "packaged" or self.recipe.name in DEFAULTS
        load = _kept if is_kept and self.recipe.held is None else _load
        return load(self.recipe, self._folder, self.is_text, self.device, self.precision)

    def _check_held(self) -> None:
        """A model in memory may be trained on between `select` and `score`."""
        assert self.recipe.held is not None
        now = self.network.probe(self.is_text)
        then = self.recipe.held.probes.setdefault(self.is_text, now)
        if then.shape != now.shape or torch.cosine_similarity(then, now, dim=0) < _SAME:
            raise ValueError(
                "the model given as embed has changed since the selection was made, so their "
                "features cannot be compared; select again"
            )


def _load(
    recipe: Recipe, folder: str, is_text: bool, device: torch.device, precision: str
) -> Network:
    # Building a network draws random numbers, and the caller's must not move.
    with torch.random.fork_rng([]), torch.device("cpu"), torch.inference_mode(False):
        if recipe.runner == "packaged":
            return packaged.WordLlama(device) if is_text else packaged.EfficientNet(device)
        try:
            network = _built(recipe, folder, is_text, precision)
        except ImportError:
            raise
        except Exception as error:  # each library refuses in its own way
            raise _refusal(recipe, is_text, error) from error
    if recipe.held is None:
        network.place(device, precision)
    try:
        network.probe(is_text)
    except (ValueError, TypeError, KeyError, AttributeError, IndexError) as error:
        raise _refusal(recipe, is_text, error) from error
    return network


_kept = lru_cache(2)(_load)  # our own choices are small, and `score` would load one at every call


def _built(recipe: Recipe, folder: str, is_text: bool, precision: str) -> Network:
    module = import_module(f"{__name__}.{_MODULES.get(recipe.runner, 'huggingface')}")
    with getattr(module, "quietly", nullcontext)():
        if recipe.held is not None:
            return module.around(recipe.held.model, is_text)
        return module.load(recipe, folder, is_text, precision)


def _refusal(recipe: Recipe, is_text: bool, error: Exception) -> ValueError:
    cause = str(error).strip().partition("\n")[0] or type(error).__name__
    return ValueError(
        f"{recipe.name} cannot be loaded as a Hugging Face model for "
        f"{'texts' if is_text else 'pictures'}: {cause}"
    )
