"""A model's files, in the user's folder or in Hugging Face's cache, and their version."""

import hashlib
import json
import logging
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import Any

import torch

from torch_rcs._messages.words import say

_MODULES = "modules.json"  # lists the subfolders of a sentence-transformers model
_ROUTED = re.compile(r"_\d+_[A-Z]")  # and those that a router in it lists: query_0_Transformer
_SETTINGS = re.compile(
    r"(config|modules|token|vocab|merges|bpe|piece|template).*\.(json|txt|model|codes|jinja)$"
    r"|\.(spm|tiktoken)$"
)
_WEIGHTS = tuple(  # of each folder, the first kind that it has
    re.compile(rf"(adapter_)?{stem}(-\d+-of-\d+)?\.{suffix}(\.index\.json)?$")
    for stem, suffix in (("model", "safetensors"), ("(pytorch_)?model", "bin"))
)


class Unavailable(ValueError):
    """The hub does not give a model, and the cache does not have it."""


def locate(name: str, version: str | None, is_text: bool) -> tuple[str, str]:
    """The folder of a model, and its version. If that is given, no other one will do."""
    if os.path.isabs(name):
        digest = _digest(Path(name))
        if version not in (None, digest):
            raise ValueError(
                f"the model in {name} has changed since the selection was made, so their features "
                "cannot be compared; put the earlier one back, or select again"
            )
        return name, digest
    from huggingface_hub.utils import HFValidationError, validate_repo_id

    try:
        validate_repo_id(name)
    except HFValidationError:
        raise ValueError(f"the encoder {name} is no folder, and no name on the hub") from None
    folder = cached(name, is_text, version)
    if folder is None or version is None:  # a commit never changes, and the newest may have
        try:
            with silenced("huggingface_hub"), torch.random.fork_rng([]):
                folder = _fetched(name, version, is_text)
        except Exception as error:  # each version of each library has its own kinds
            if folder is None:
                raise Unavailable(_why(name, version, error)) from error
    return str(folder), folder.name


def cached(name: str, is_text: bool, commit: str | None = None) -> Path | None:
    """The model's folder in Hugging Face's cache: the last that its library has loaded whole."""
    from huggingface_hub import constants

    root = Path(constants.HF_HUB_CACHE, f"models--{name.replace('/', '--')}", "snapshots")
    marks = sorted(root.glob(f"{commit or '*'}/{_mark(is_text)}"), key=os.path.getmtime)
    return marks[-1].parent if marks else None


def runner_of(folder: Path) -> str:
    """The library that runs the model with these settings."""
    if (folder / _MODULES).exists():
        return "sentence-transformers" if find_spec("sentence_transformers") else "transformers"
    try:
        config = json.loads((folder / "config.json").read_bytes())
    except ValueError as error:
        raise ValueError(f"{folder / 'config.json'} is damaged: {error}") from None
    return "timm" if "architecture" in config and "model_type" not in config else "transformers"


def library_of(runner: str) -> Any:
    """Our module for it, with `fetch` and `load`."""
    own = {"timm": "timm_models", "sentence-transformers": "sentence_models"}
    return import_module(f"{__package__}.{own.get(runner, 'huggingface')}")


def _mark(is_text: bool) -> str:
    """An empty file in a model's folder. Other samples, or another library, need other files."""
    return f".torch-rcs-{is_text:d}{bool(find_spec('sentence_transformers')):d}"


def _fetched(name: str, commit: str | None, is_text: bool) -> Path:
    """One file gives the commit, and the model's library gets the rest, without the hub's API."""
    import huggingface_hub as client
    from huggingface_hub.errors import EntryNotFoundError, LocalEntryNotFoundError

    def download(file: str) -> Path:
        return Path(client.hf_hub_download(name, file, revision=commit))

    try:
        folder = download("config.json").parent
    except LocalEntryNotFoundError:
        raise
    except EntryNotFoundError:
        folder = download(_MODULES).parent
    if (mark := folder / _mark(is_text)).exists():
        return folder
    commit = folder.name
    with suppress(EntryNotFoundError):
        download(_MODULES)
    if not any(map(_is_weights, _own_files(folder))):
        say(f"downloading {name} once")
    library_of(runner_of(folder)).fetch(name, commit, is_text)
    if not is_text or client.try_to_load_from_cache(name, _MODULES, revision=commit) is not None:
        with suppress(OSError):  # a cache that may only be read still serves
            mark.touch()
    else:
        unknown = f"the cache does not say how {name} pools its tokens, so their mean is taken"
        warnings.warn(f"{unknown}; connect once to be sure", stacklevel=1)
    return folder


def _why(name: str, commit: str | None, error: Exception) -> str:
    what = f"the encoder {name}" + (f" at commit {commit[:7]}" if commit else "")
    if "Gated" in type(error).__name__:
        return f"{what} is gated: ask for access at huggingface.co/{name}, and `hf auth login`"
    if getattr(getattr(error, "response", None), "status_code", None) in (401, 403, 404):
        return f"{what} is no folder, and the hub has no such model or wants `hf auth login`"
    cause = str(error.__cause__ or error).strip().partition("\n")[0]
    return (
        f"{what} is not cached and cannot be downloaded and loaded ({cause:.120}): connect once, "
        f"or copy it from huggingface.co/{name} and give its folder as embed"
    )


def _is_weights(name: str) -> bool:
    file = PurePosixPath(name).name
    return not file.endswith(".json") and any(kind.match(file) for kind in _WEIGHTS)


def _own_files(folder: Path) -> list[str]:
    """Those that decide the features. A saved selection holds their digest, so the rule stays."""
    found = [*folder.iterdir(), *folder.glob("*/*"), *folder.glob("*/*/*")]
    paths = [PurePosixPath(*x.relative_to(folder).parts) for x in found if x.is_file()]
    own = set[str]()
    with suppress(OSError, ValueError, KeyError, TypeError):  # its library will name any damage
        modules = json.loads((folder / _MODULES).read_bytes())
        own = {str(PurePosixPath(each["path"])) for each in modules} - {"."}
    own |= {x.parts[0] for x in paths if _ROUTED.search(x.parts[0])}
    paths = [x for x in paths if len(x.parts) == 1 or own & {*map(str, x.parents)}]
    wanted = {path for path in paths if _SETTINGS.search(path.name)}
    for parent in {path.parent for path in paths}:
        kinds = ([x for x in paths if x.parent == parent and k.match(x.name)] for k in _WEIGHTS)
        wanted.update(next(filter(None, kinds), ()))
    return sorted(map(str, wanted))


def _digest(folder: Path) -> str:
    refusal = f"{folder} cannot be loaded as a Hugging Face model: "
    if not any((folder / name).is_file() for name in ("config.json", _MODULES)):
        raise ValueError(refusal + ("it has no config.json" if folder.is_dir() else "it is gone"))
    files = _own_files(folder)
    if not any(map(_is_weights, files)):
        raise ValueError(refusal + "it has no weights, such as model.safetensors")
    digests = []
    for name in files:
        with (folder / name).open("rb") as file:
            digests.append((name, hashlib.file_digest(file, "sha256").hexdigest()))
    return hashlib.sha256(ascii(digests).encode()).hexdigest()


@contextmanager
def silenced(*loggers: str) -> Iterator[None]:
    """Hold back what libraries log while they load. What matters of it is checked and raised."""
    levels = {logger: logger.level for logger in map(logging.getLogger, loggers)}
    try:
        for logger in levels:
            logger.setLevel(logging.CRITICAL)
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
