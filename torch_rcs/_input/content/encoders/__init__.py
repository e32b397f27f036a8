"""Pretrained encoders: which one `embed` means, and loading the network that runs it."""

import os
import sys
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch

from torch_rcs._input.content.encoders import hub, packaged
from torch_rcs._input.content.encoders.network import Network, precision_for
from torch_rcs._input.content.encoders.recipe import DEFAULTS, PACKAGED, Held, Recipe
from torch_rcs._input.content.items import NO_RECORDINGS, kind_of, names_recordings
from torch_rcs._input.content.texts import shared_by
from torch_rcs._messages.words import missing_packages, require

Embed = Recipe | Callable[[Any], Any] | None
_FAST_SIDE = 112  # pixels: a quarter of the patches, and so of the time
_SAME = 0.999  # the cosine above which a held model still gives its first features


def resolve(embed: Any, samples: Any) -> Embed:
    """What `embed` stands for on these samples; None for no encoder."""
    runner = _runner_of_object(embed)
    if isinstance(embed, Recipe) or (callable(embed) and not (runner or isinstance(embed, type))):
        return embed
    is_name = isinstance(embed, str | os.PathLike) and os.fspath(embed)
    if not (embed is None or runner or is_name):
        raise ValueError(
            'embed must be "auto", "fast", a model, its name or folder, or a callable, '
            f"got {embed!r:.60}"
        )
    texts = samples if (kind := kind_of(samples)) == "text" else None
    if kind in ("text", "files") and names_recordings(samples):
        raise ValueError(f"samples name recordings: {NO_RECORDINGS}, or a callable as embed")
    if embed == "none":  # as the command spells it
        if kind in ("text", "files"):
            raise ValueError('texts and files cannot be compared with embed="none"; leave it out')
        return None
    if embed in (None, "auto", "fast"):
        is_wanted = kind is not None and (kind != "pixels" or embed is not None)
        return fitted_to(choose(embed or "auto", kind == "text"), texts) if is_wanted else None
    name = type(embed).__name__ if runner else os.fspath(embed)
    if kind is None and len(samples):
        raise ValueError(f"the encoder {name} takes texts or pictures, and the samples are neither")
    if runner:
        return fitted_to(Recipe(name, runner, held=Held(embed)), texts)
    return fitted_to(choose(name, kind == "text"), texts) if len(samples) else None


def fitted_to(recipe: Recipe, texts: Any) -> Recipe:
    """One that passes over what the `texts` share, if the samples are texts."""
    return recipe if texts is None else replace(recipe, shared=shared_by(texts))


def choose(name: str, is_text: bool) -> Recipe:
    """The recipe of "auto", "fast", or a model's name or folder. It downloads what is missing."""
    if name == "fast" and is_text:
        name = PACKAGED[is_text]
    if name in PACKAGED:
        return Recipe(name, "packaged")
    if name in ("auto", "fast"):
        return _default(is_text, name == "fast")
    if os.path.isdir(name):
        name = os.path.abspath(name)
    elif not is_text and "/" not in name:  # the hub's models for pictures all have an owner
        require("timm", f"the encoder {name}, being no folder and no owner/name on the hub,")
        from torch_rcs._input.content.encoders.timm_models import repository_of

        name = repository_of(name)
    name = name.removeprefix("hf_hub:").removeprefix("hf-hub:")
    library = "timm" if name.startswith("timm/") else "transformers"
    if not os.path.isdir(name) or not find_spec("timm"):
        require(library, f"the encoder {name}", library)  # before the download
    folder, version = hub.locate(name, None, is_text)
    runner = hub.runner_of(Path(folder))
    if runner == "transformers" and Path(folder, "modules.json").exists():
        warnings.warn(
            f"{name} is run without its own length and layers, which needs the extra "
            "[transformers] of torch-rcs: pip install sentence-transformers",
            stacklevel=1,
        )
    return Recipe(name, runner, version)


def require_default(is_text: bool, purpose: str) -> None:
    """Raise `ImportError` unless the default encoder, or the older one, can be run."""
    extra, library = ("text", "sentence_transformers") if is_text else ("photos", "transformers")
    if not find_spec(library) and missing_packages(extra, *packaged.LIBRARIES[is_text]):
        require(extra, purpose)


def _default(is_text: bool, is_fast: bool) -> Recipe:
    name, older = DEFAULTS[is_text], PACKAGED[is_text]
    extra, runner = ("text", "sentence-transformers") if is_text else ("photos", "transformers")
    require_default(is_text, f"embedding {'text' if is_text else 'photographs'}")
    try:
        require(extra, name, Recipe(name, runner).library)
        folder, version = hub.locate(name, None, is_text)
        return Recipe(name, hub.runner_of(Path(folder)), version, _FAST_SIDE if is_fast else None)
    except (ImportError, hub.Unavailable) as error:
        if missing_packages(extra, *packaged.LIBRARIES[is_text]):
            raise
        warnings.warn(
            f"{error}. Going on with the older, weaker {older} (name it as embed to accept that)",
            stacklevel=1,
        )
        return Recipe(older, "packaged")


def _runner_of_object(embed: Any) -> str | None:
    """For a loaded model, whose library is then imported already."""
    if not callable(embed):
        return None
    sentences, plain = map(sys.modules.get, ("sentence_transformers", "transformers"))
    if sentences and isinstance(embed, sentences.SentenceTransformer):
        return "sentence-transformers"
    # A user's subclass of a transformers model is called, as it may take and return anything.
    is_theirs = plain and type(embed).__module__.startswith("transformers.")
    model = embed if hasattr(embed, "config") else getattr(embed, "model", None)
    return "transformers" if is_theirs and hasattr(model, "config") else None


class Pretrained:
    """A recipe on a device. Its network is loaded only once a sample is missing from the cache."""

    def __init__(self, recipe: Recipe, is_text: bool, device: torch.device) -> None:
        self.recipe, self.is_text, self.device = recipe, is_text, device
        self.precision = precision_for(recipe, device)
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
            self._folder, version = hub.locate(recipe.name, recipe.version, is_text)
        self.identity = str(
            (recipe.name, recipe.runner, recipe.side, version, is_text, self.precision)
        ) + (" parts" if is_text else " stretched" * recipe.stretch)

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


def _load(recipe: Recipe, folder: str, is_text: bool, device: Any, precision: str) -> Network:
    # Building a network draws random numbers, and the caller's must not move.
    with torch.random.fork_rng([]), torch.device("cpu"), torch.inference_mode(False):
        if recipe.runner == "packaged":
            return packaged.WordLlama(device) if is_text else packaged.EfficientNet(device)
        module = hub.library_of(recipe.runner)
        try:
            with getattr(module, "quietly", nullcontext)():
                if recipe.held is not None:
                    network: Network = module.around(recipe.held.model, is_text)
                else:
                    network = module.load(recipe, folder, is_text, precision)
                    network.place(device, precision)
            network.probe(is_text)
        except (ImportError, MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:  # each library refuses in its own way
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            raise ValueError(
                f"{recipe.name} cannot be loaded as a Hugging Face model for "
                f"{'texts' if is_text else 'pictures'}: {cause}"
            ) from error
    return network


_kept = lru_cache(2)(_load)  # our own choices are small, and `score` would load one at every call
