"""Pictures and prose as samples: by their pixels, or by their content through an encoder."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from torch_rcs._content.embed import Embedded
from torch_rcs._content.encoders.choice import choose, require_default
from torch_rcs._content.items import kind_of
from torch_rcs._formats.input import Input, Options
from torch_rcs._messages.extras import is_installed, require


def load(source: Input, options: Options) -> None:
    """Turn what a reader left as texts or picture files into `source.samples`.

    They are compared as those of `options.like` are, if that is given.
    """
    if source.holds == "texts":
        _embed(source, options.embed, options, "Texts compared by content")
    elif source.holds == "files":
        _load_files(source, options)
    elif options.like is not None:
        if options.like.embed and kind_of(source.samples):
            _embed(source, options.embed, options, "Pictures compared by content")
    elif options.embed not in ("auto", "none"):
        if kind_of(source.samples):
            _embed(source, options.embed, options, f"{source.noun.title()}s compared by content")
        elif options.embed != "fast":
            raise ValueError(f"--embed {options.embed}: the samples are neither texts nor pictures")
    elif options.embed == "auto" and _is_array_of_photographs(source):
        _embed(source, "auto", options, "The pictures are varied, so they are compared by content")
    if len(source.samples) == 0:
        name, reason = source.skipped[0]
        raise ValueError(f"no image can be read; {name}: {reason}")


def can_embed(is_text: bool, purpose: str) -> bool:
    """Whether a default encoder is installed. If not, the user is told what is done instead."""
    try:
        require_default(is_text, purpose)
    except ImportError as error:
        warnings.warn(f"{error} (going on without; --embed none says so)", stacklevel=1)
        return False
    return True


def _load_files(source: Input, options: Options) -> None:
    require("images", "reading images")
    from torch_rcs._cli.reading import pixels

    files, like = source.samples, options.like
    if options.embed not in ("auto", "none") or (like is not None and like.embed):
        failures = _embed(source, options.embed, options, "Images compared by content")
    elif options.embed == "auto" and options.size is None and _are_photographs(files):
        opening = "The images are varied, so they are compared by content"
        failures = _embed(source, "auto", options, opening)
    else:
        source.samples, source.is_whole, failures = pixels.decode_all(
            files, options.longest, like and like.samples.shape[1:]
        )
        height, width = source.samples.shape[1:3]
        tone = "grey" if source.samples.ndim == 3 else "colour"
        source.notes.append(f"Images compared at {width} x {height} pixels, in {tone} (--size).")
    kept = [at for at in range(len(files)) if at not in failures]
    source.pictures = partial(_pictures, files, kept)
    source.item_at = lambda index: files[kept[index]]
    if failures:
        names = source.names or [f"row {at}" for at in range(len(files))]
        source.skipped = [(names[at], reason) for at, reason in sorted(failures.items())]
        source.names, source.places = [names[at] for at in kept], kept
        source.labels = source.labels and [source.labels[at] for at in kept]
        source.texts = source.texts and [source.texts[at] for at in kept]
        if source.folder is None:
            source.notes.append("Indices count the rows with a picture.")


def _are_photographs(pictures: Any) -> bool:
    from torch_rcs._cli.reading.pixels import are_varied

    return are_varied(pictures) and can_embed(False, "comparing photographs by content")


def _is_array_of_photographs(source: Input) -> bool:
    """Only bytes in three channels are sure to be pictures; frames and pages have one viewpoint."""
    shape = source.samples.shape
    if source.pictures or len(shape) != 4 or 3 not in (shape[1], shape[3]):
        return False
    is_bytes = str(source.samples.dtype).endswith("uint8")
    return is_bytes and is_installed("images") and _are_photographs(source.samples)


def _embed(source: Input, wanted: str, options: Options, opening: str) -> dict[int, str]:
    """Returns the reason for each picture that could not be read."""
    is_text, failures = source.holds == "texts", dict[int, str]()
    recipe, device = choose(wanted, is_text), options.device or torch.device("cpu")
    if source.holds == "numbers" and source.pictures is None:
        source.item_at = source.samples.__getitem__
    source.samples = Embedded(source.samples, recipe, device, failures, is_text)
    source.embed = name = recipe.name
    name += f" at {recipe.side} pixels" if recipe.side else ""
    if (peers := options.helpers(recipe)).size > 1:
        source.samples.split_between(peers)
        source.notes.append(f"Embedded by {peers.size} ranks.")
    if len(source.samples):
        other = "uses the other columns" if is_text else "compares pixels"
        source.notes.append(f"{opening}, with {name} (--embed none {other}).")
    return failures


def _pictures(
    files: Any, kept: list[int], indices: Sequence[int], longest: int | None
) -> Iterator[tuple[int, np.ndarray]]:
    from torch_rcs._content.decode import decode, to_show

    for index in indices:
        with warnings.catch_warnings(action="ignore"):
            picture = decode(files[kept[index]], longest)
        yield index, to_show(picture, longest)
