"""A path as samples: find its format, read it, and settle what its columns are."""

import dataclasses
import json
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from torch_rcs._cli.reading import content
from torch_rcs._cli.reading.labels import LABEL_FILES, from_file
from torch_rcs._cli.reading.scaling import standardise_array
from torch_rcs._cli.reading.table import assemble
from torch_rcs._content.items import NO_RECORDINGS
from torch_rcs._content.suffixes import RECORDING_SUFFIXES
from torch_rcs._devices.peers import Peers
from torch_rcs._formats.folders import counting_order, walk
from torch_rcs._formats.input import NO_LABEL, Input, Job, Options, Table, tidy_label
from torch_rcs._formats.limits import check_input
from torch_rcs._formats.registry import FORMATS, IMAGES, PARQUET, TAR, VIDEO, Format, suffix_of
from torch_rcs._messages.extras import require
from torch_rcs._messages.words import counted, listed

__all__ = ["Input", "Options", "add_labels", "can_split", "read", "read_share"]

_WAYS_OUT = {
    (".xls", ".xlsb", ".ods"): "save the sheet as .xlsx or CSV",
    (".pkl", ".pickle", ".joblib"): "a pickle can run code; save the array with numpy.save",
    (".jpg", ".jpeg", ".png", ".heic", ".webp"): "give the folder that holds the images",
    (".zip", ".gz", ".bz2", ".xz"): "unpack it first",
}
_BOOKKEEPING = ("_delta_log/", "_temporary/")  # Spark's, which hold no rows of the table
# The options that apply to any input.
_ALWAYS = ("no_labels", "size", "categories", "embed", "device", "helpers", "like")


def read(path: Path, options: Options, check: Callable[[Input], object] = id) -> Input:
    """`check` sees the input before its pictures are decoded or anything is embedded."""
    source = read_share(path, options, Peers(), check)
    add_labels(source, options)
    return source


def can_split(path: Path, options: Options) -> bool:
    """Whether `path` is a folder of shards that ranks can share out."""
    if not path.is_dir():
        return False
    kind, files, _ = _of_folder(path, _label_file(options))
    return bool(files) and all(suffix_of(file) in kind.split for file in files)


def read_share(
    path: Path, options: Options, peers: Peers, check: Callable[[Input], object]
) -> Input:
    """This rank's samples, without the labels from a file beside them. It waits for no other."""
    check_input(path)
    if beside := _label_file(options):
        beside.stat()
        options = dataclasses.replace(options, labels=None, no_labels=True)
    kind, files, others = format_of(path, beside)
    is_heard = sum(name.lower().endswith(RECORDING_SUFFIXES) for name in others) > len(files)
    if is_heard and not options.columns and (not files or "columns" in kind.flags):
        table = "; --columns takes the table beside them alone" * bool(files)
        raise ValueError(f"{path} holds recordings: {NO_RECORDINGS}{table}")
    for option in dataclasses.fields(options):  # one that does nothing would mislead
        is_given = getattr(options, option.name) != option.default
        if is_given and option.name not in (*kind.flags.split(), *_ALWAYS):
            raise ValueError(f"--{option.name} does not apply to {kind.title}")
    if kind.extra:
        require(kind.extra, f"reading {kind.title}")
    if kind.suffixes and any(name.endswith(".npy") for name in others):
        warnings.warn(f"{path} holds tables, so its .npy files are not read", stacklevel=1)
    job = Job(path, files, options, peers, others)
    found = import_module(f"torch_rcs._formats.{kind.module}").read(job)
    source = assemble(job, found) if isinstance(found, Table) else standardise_array(found, options)
    if kind.shards and len(files) > 1:
        source.notes.insert(0, f"Shards, in this order: {listed([x.name for x in files], 4)}.")
    check(source)
    if peers.size == 1 or len(source.samples):
        content.load(source, options)
    return source


def format_of(path: Path, labels: Path | None) -> tuple[Format, list[Path], list[str]]:
    """The format of a file or folder, the files that hold its samples, and its other files."""
    return _of_folder(path, labels) if path.is_dir() else (_of_file(path), [path], [])


def _label_file(options: Options) -> Path | None:
    beside = Path(options.labels or "")
    return beside if beside.suffix.lower() in LABEL_FILES else None


def add_labels(source: Input, options: Options) -> None:
    """Join those from a file, and tidy them."""
    if beside := _label_file(options):
        source.labels, source.label_column = from_file(beside, source, options), None
        source.notes.append(f"Labels: {beside}.")
    if source.labels:
        plain = {each: tidy_label(each) for each in set(source.labels)}
        source.labels = [plain[label] for label in source.labels]
        if gaps := source.labels.count(NO_LABEL):
            unlabelled = counted(gaps, source.noun)
            source.notes.append(
                f"{unlabelled} without a label: shown as {NO_LABEL}, never doubted."
            )


def _of_file(path: Path) -> Format:
    suffix = suffix_of(path)
    if kind := next((each for each in FORMATS if suffix in each.suffixes), None):
        return kind
    with suppress(ImportError):
        from torch_rcs._formats.pictures.video import is_video

        if path.is_file() and is_video(path):
            return VIDEO
    known = ", ".join(each.title for each in (IMAGES, *FORMATS))
    ways_out = (advice for suffixes, advice in _WAYS_OUT.items() if suffix in suffixes)
    raise ValueError(f"cannot read {path}: {next(ways_out, f'give {known}')}")


def _of_folder(folder: Path, labels: Path | None) -> tuple[Format, list[Path], list[str]]:
    """Its format, its shards in counting order or else its images, and its other files.

    Images make it a folder of those, unless they are fewer than its Parquet or tar files.
    """
    images, others = walk(folder)
    if not images or len(images) < sum(suffix_of(Path(x)) in (*PARQUET, *TAR) for x in others):
        names = sorted(others, key=counting_order)
        files = [folder / name for name in names if not name.startswith(_BOOKKEEPING)]
        strays = {labels and labels.resolve()}
        for file in files:
            if file.name == "state.json":  # a saved Hugging Face dataset also holds its caches
                with suppress(ValueError, LookupError, TypeError):
                    own = [x["filename"] for x in json.loads(file.read_bytes())["_data_files"]]
                    strays |= {x.resolve() for x in file.parent.iterdir() if x.name not in own}
            elif file.suffix == ".tar":  # img2dataset describes each shard in a table beside it
                strays.add(file.with_suffix(".parquet").resolve())
        for kind in FORMATS:
            if found := [
                x for x in files if suffix_of(x) in kind.shards and x.resolve() not in strays
            ]:
                return kind, found, others
    return IMAGES, [folder / name for name in images], others
