"""Pictures and prose as samples: by their pixels, or by their content through an encoder."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from torch_rcs._devices.peers import Peers, RankDone
from torch_rcs._input.content.embed import Embedded
from torch_rcs._input.content.encoders import choose, fitted_to, require_default
from torch_rcs._input.content.items import in_threads, kind_of
from torch_rcs._input.content.texts import defect_of
from torch_rcs._input.formats.input import Input, Options, Pictures
from torch_rcs._input.roles.samples import USED
from torch_rcs._messages.words import counted, missing_packages, option, progress_bar, require
from torch_rcs._storage.blocks import batches

Join = Callable[[Any], Peers]  # from an encoder's recipe to the ranks that share its work
_DECODED = 16  # pictures at a time, which may be wanted at full size
_USUAL = 0.5  # a fault of so many samples is their nature, as with night skies or bare prompts


def load(source: Input, options: Options, join: Join = lambda _: Peers()) -> Input:
    """With the texts or picture files that a reader has left turned into numbers.

    They are compared as those of `options.like` are, if that is given.
    """
    if source.holds == "files":
        require("images", "reading images")
    if opening := _why_by_content(source, options):
        loaded, failures = _embedded(source, options, opening, join)
    elif source.holds == "files":
        loaded, failures = _decoded(source, options)
    else:
        return source
    return _without(failures, loaded, source.samples) if source.holds == "files" else loaded


def can_embed(is_text: bool, purpose: str) -> bool:
    """Whether a default encoder is installed. If not, the user is told what is done instead."""
    try:
        require_default(is_text, purpose)
    except ImportError as error:
        warnings.warn(
            f"{error} (going on without; {option('embed', 'none')} says so)", stacklevel=1
        )
        return False
    return True


def fold_pixels(source: Input) -> Input:
    """Columns pixel0 to pixel783 are a square picture, and are better shown as one."""
    names, schema = source.schema.columns or [], source.schema
    side = math.isqrt(len(names))
    are_pixels = all(re.fullmatch(r"(?i)(pixel|pix|px)[\d_]+|\d+x\d+", name) for name in names)
    if not (are_pixels and side**2 == len(names) > 16 and schema.scale is None):
        return source
    return source.updated(
        f"The rows are shown as pictures of {side} x {side} pixels.",
        samples=source.samples.reshape(-1, side, side),
        schema=schema._replace(digests={k: x for k, x in schema.digests.items() if k != USED}),
    )


def defects_of(source: Input) -> list[str] | None:
    """What is wrong with each picture or text, or ""; None for other samples."""
    if source.holds == "texts":
        with progress_bar("Checking texts") as advance:
            kinds = [defect_of(x) for some in batches(source.texts, 0, advance) for x in some]
    elif (item_at := source.pictures.item_at) is not None:
        from torch_rcs._input.content.defects import find_defects

        kinds = find_defects(item_at, len(source.samples))
    else:
        return None
    counts = Counter(kinds)
    return [kind if counts[kind] <= _USUAL * len(kinds) else "" for kind in kinds]


def _why_by_content(source: Input, options: Options) -> str | None:
    """How the note on their encoder starts, or None if the samples need no encoder."""
    samples, embed, is_files = source.samples, options.embed, source.holds == "files"
    noun = "image" if is_files else "text" if source.holds == "texts" else source.noun
    is_wanted = options.like.embed if options.like else embed not in ("auto", "none")
    if source.holds == "texts" or (is_wanted and (is_files or kind_of(samples))):
        return f"{noun.title()}s compared by content"
    if is_wanted and options.like is None and embed != "fast":
        raise ValueError(f"{option('embed', embed)}: the samples are neither texts nor pictures")
    may_vary = options.size is None if is_files else _may_be_photographs(source)
    if embed == "auto" and options.like is None and may_vary:
        from torch_rcs._input.reading.pixels import are_varied

        if are_varied(samples) and can_embed(False, "comparing photographs by content"):
            noun = "images" if is_files else "pictures"
            return f"The {noun} are varied, so they are compared by content"
    return None


def _may_be_photographs(source: Input) -> bool:
    """Only bytes in three channels are sure to be pictures; frames and pages have one viewpoint."""
    shape = source.samples.shape
    if source.pictures.render or len(shape) != 4 or 3 not in (shape[1], shape[3]):
        return False
    return str(source.samples.dtype).endswith("uint8") and not missing_packages("images")


def _embedded(source: Input, options: Options, opening: str, join: Join) -> tuple[Input, Any]:
    """Also returns the reason for each picture that could not be read."""
    is_text, failures, notes = source.holds == "texts", dict[int, str](), []
    recipe, device = choose(options.embed, is_text), options.device or torch.device("cpu")
    if is_text:
        recipe = options.like.samples.embed if options.like else fitted_to(recipe, source.samples)
    if source.holds == "numbers" and source.pictures.render is None:
        source = source.updated(pictures=Pictures(item_at=source.samples.__getitem__))
    samples = Embedded(source.samples, recipe, device, failures, is_text)
    if (peers := join(recipe)).size > 1:
        samples.split_between(peers)
        notes.append(f"Embedded by {peers.size} ranks.")
    if peers.rank:  # the rest is quick
        raise RankDone
    if len(samples):
        name = recipe.name + (f" at {recipe.side} pixels" if recipe.side else "")
        other = "uses the other columns" if is_text else "compares pixels"
        notes.append(f"{opening}, with {name} ({option('embed', 'none')} {other}).")
    if recipe.shared:
        notes.append(f"Not embedded, as most texts have it: {recipe.shared[0][:60]!r}...")
    if samples.cut:
        notes.append(f"Longer than the encoder reads, and cut: {counted(samples.cut, 'text')}.")
    return source.updated(*notes, samples=samples, embed=recipe.name), failures


def _decoded(source: Input, options: Options) -> tuple[Input, Any]:
    from torch_rcs._input.reading.pixels import decode_all

    shape = options.like and options.like.samples.shape[1:]
    samples, failures = decode_all(source.samples, options.longest, shape)
    height, width = samples.shape[1:3]
    tone = "grey" if samples.ndim == 3 else "colour"
    note = f"Images compared at {width} x {height} pixels, in {tone} ({option('size')})."
    return source.updated(note, samples=samples), failures


def _without(failures: dict[int, str], source: Input, files: Any) -> Input:
    """With the names, labels and pictures of those `files` that could be read."""
    kept = [at for at in range(len(files)) if at not in failures]
    pictures = Pictures(partial(_render, files, kept), lambda at: files[kept[at]])
    source = source.updated(pictures=pictures)
    if not failures:
        return source
    names = source.names or [f"row {at}" for at in range(len(files))]
    skipped = [(names[at], reason) for at, reason in sorted(failures.items())]
    if not kept:
        raise ValueError(f"no image can be read; {skipped[0][0]}: {skipped[0][1]}")
    return source.updated(
        *["Indices count the rows with a picture."] * (source.origin.folder is None),
        names=[names[at] for at in kept],
        labels=source.labels and [source.labels[at] for at in kept],
        texts=source.texts and [source.texts[at] for at in kept],
        origin=source.origin._replace(skipped=skipped, places=kept),
    )


def _render(
    files: Any, kept: list[int], indices: Sequence[int], longest: int | None
) -> Iterator[tuple[int, np.ndarray]]:
    from torch_rcs._input.content.decode import decode, to_show

    for batch in batches(indices, _DECODED):
        items = [files[kept[index]] for index in batch]
        pictures = in_threads(lambda item: to_show(decode(item, longest), longest), items)
        yield from zip(batch, pictures, strict=True)
