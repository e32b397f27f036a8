"""A model's files, in the user's folder or in Hugging Face's cache, and their version."""

import hashlib
import json
import logging
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath

from torch_rcs._messages.progress import duration, light_choice, say

_PATIENCE = 10  # seconds to wait for the hub's first answer
_SPEED = 10  # MB a second, for the estimate of a download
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


def locate(name: str, version: str | None = None, advise: bool = True) -> tuple[str, str]:
    """The folder of a model, and its version. If that is given, no other one will do.

    `advise` names the light encoders when a download is announced.
    """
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
    folder = cached(name, version)
    if folder is None or version is None:  # a commit never changes, and the newest may have
        try:
            with silenced("huggingface_hub"):
                folder = _fetched(name, version, advise)
        except Exception as error:  # each version of the client has its own kinds
            if folder is None:
                raise Unavailable(_why(name, version, error)) from error
    return str(folder), folder.name


def cached(name: str, commit: str | None = None) -> Path | None:
    """The model's folder in Hugging Face's cache, if its weights are there."""
    from huggingface_hub import constants

    root = Path(constants.HF_HUB_CACHE, f"models--{name.replace('/', '--')}")
    try:
        folder = root / "snapshots" / (commit or (root / "refs/main").read_text().strip())
        return folder if any(map(_is_weights, _own_files(folder))) else None
    except OSError:
        return None


def _fetched(name: str, commit: str | None, advise: bool) -> Path:
    import huggingface_hub as client

    info = client.model_info(name, revision=commit, timeout=_PATIENCE)
    names = [each.rfilename for each in info.siblings or ()]

    def download(file: str) -> Path:
        return Path(client.hf_hub_download(name, file, revision=commit))

    def held(file: str) -> Path | None:
        path = client.try_to_load_from_cache(name, file, revision=info.sha)
        return Path(path) if isinstance(path, str) else None

    first = _MODULES if _MODULES in names else "config.json"
    folder = (held(first) or download(first)).parent
    wanted = _wanted(names, folder)
    if not any(map(_is_weights, wanted)):
        raise ValueError("it has no weights for PyTorch")
    if missing := [file for file in wanted if held(file) is None]:
        links = (client.hf_hub_url(name, file, revision=commit) for file in missing)
        megabytes = sum(client.get_hf_file_metadata(link).size or 0 for link in links) / 1e6
        if megabytes >= 1:
            say(
                f"downloading {name} once, {megabytes:,.0f} MB: {duration(megabytes / _SPEED)} at "
                f"{_SPEED} MB a second{light_choice(advise)}"
            )
    for file in sorted(missing, key=_is_weights):  # last, as they mark a whole model
        download(file)
    return folder


def _why(name: str, commit: str | None, error: Exception) -> str:
    what = f"the encoder {name}" + (f" at commit {commit[:7]}" if commit else "")
    if getattr(getattr(error, "response", None), "status_code", None) in (401, 403, 404):
        return f"{what} is no folder, and the hub has no such model or wants `hf auth login`"
    cause = "HF_HUB_OFFLINE is set" if "Offline" in type(error).__name__ else str(error)
    return (
        f"{what} is not cached and cannot be downloaded ({cause.strip().partition(chr(10))[0]:.80})"
        f": connect once, or copy it from huggingface.co/{name} and give its folder as embed"
    )


def _is_weights(name: str) -> bool:
    file = PurePosixPath(name).name
    return not file.endswith(".json") and any(kind.match(file) for kind in _WEIGHTS)


def _wanted(names: Iterable[str], folder: Path) -> list[str]:
    """Those that decide the features: no model card, checkpoint or export for another runtime."""
    paths, own = [PurePosixPath(name) for name in names], set[str]()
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


def _own_files(folder: Path) -> list[str]:
    paths = [*folder.iterdir(), *folder.glob("*/*"), *folder.glob("*/*/*")]
    return _wanted((x.relative_to(folder).as_posix() for x in paths if x.is_file()), folder)


def _digest(folder: Path) -> str:
    refusal = f"{folder} cannot be loaded as a Hugging Face model: "
    if not any((folder / name).is_file() for name in ("config.json", _MODULES)):
        raise ValueError(refusal + ("it has no config.json" if folder.is_dir() else "it is gone"))
    files = _own_files(folder)
    if not any(map(_is_weights, files)):
        raise ValueError(refusal + "it has no weights, such as model.safetensors")
    digests = []
    for name in files:
        status = (folder / name).stat()
        stamp = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        read = _remembered if _is_weights(name) else _of_file
        digests.append((name, read(folder / name, stamp)))
    return hashlib.sha256(ascii(digests).encode()).hexdigest()


def _of_file(path: Path, stamp: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


_remembered = lru_cache(64)(_of_file)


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
