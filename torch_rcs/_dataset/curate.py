"""`curate`: read a dataset, apply decisions, look for leaks and bad samples, and select."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import torch

from torch_rcs._curation.request import Arguments, Balance
from torch_rcs._dataset.curation import Curation, InputPaths
from torch_rcs._dataset.decisions import Decisions, fingerprints_of, read_decisions
from torch_rcs._dataset.ranks import Shares, joined
from torch_rcs._dataset.reviewed import Selector, reviewed
from torch_rcs._devices.peers import Peers, RankDone
from torch_rcs._input.columns.column import label_text, tidy_label
from torch_rcs._input.containers.streams import Opened
from torch_rcs._input.formats.input import Input, Options
from torch_rcs._input.formats.memory import named
from torch_rcs._input.reading import format_of, open_input, read_other
from torch_rcs._input.reading.content import Join, defects_of, fold_pixels, load
from torch_rcs._input.reading.signals import add_known
from torch_rcs._messages.checks import one_of, usable_device, whole
from torch_rcs._messages.words import counted, option
from torch_rcs._report.findings import Findings, LeftOut
from torch_rcs._report.review import ReviewState

_LEAST_SIZE = 8  # pixels


class Launch(NamedTuple):
    """The command's `data`: a path, with what a command line adds to a call."""

    data: Any
    stack: ExitStack  # the other ranks answer the first until this is closed
    peers: Peers = Peers()  # that share the shards
    join: Join = lambda _: Peers()
    check: Callable[[Input], object] = id  # sees the input before anything is embedded


def curate(
    data: Any,
    k: int | float | Mapping[Any, int] | None = None,
    *,
    labels: Any = None,
    quality: Any = None,
    probabilities: Any = None,
    against: Any = None,
    decisions: Any = None,
    balance: Balance = "proportional",
    label_noise: float | None = None,
    embed: str | os.PathLike[str] = "auto",
    seed: int = 0,
    device: torch.device | str | None = None,
    no_labels: bool = False,
    id: str | None = None,
    array: str | None = None,
    columns: str | Sequence[str] | None = None,
    ignore: str | Sequence[str] | None = None,
    standardise: bool | None = None,
    header: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    size: int | None = None,
) -> Curation:
    """Do what `torch-rcs select` does: read a dataset, pick from it, and find what is wrong.

    Args:
        data: the path of a file or folder, or samples in memory: a data frame, an array, or a list
            or Dataset of texts, pictures or their paths. It is never changed.
        k, balance, label_noise, seed, device: as in `select`.
        labels: the name of a column, the path of a file of labels, or one label for each sample.
            By default they are looked for in the data, unless `no_labels` is set.
        quality, probabilities: as in `select`, or the name of a column, or the path of a file.
        against: a test set, in any form of `data`. Samples that repeat or contain it are leaks.
        decisions: a file or a frame with the columns index, decision and label, as review.html
            saves it. A decision is "keep", "drop" or "relabel".
        embed: "auto", "fast", "none", or the name or folder of an encoder.
        id, array, columns, ignore: the column that names the samples, the array or sheet that
            holds them, and the columns to use or to leave out.
        standardise, header, decimal, encoding: how to read a table; by default it is worked out.
        size: compare pixels, with pictures shrunk to this longer side.

    Returns:
        A `Curation`. Nothing is written until one of its methods is called.

    Raises:
        ValueError: if the data cannot be read, or a keyword or a decision does not suit it.
        OSError: if a file is missing or cannot be opened.
        ImportError: if this kind of data needs an extra that is not installed.

    >>> generator = torch.Generator().manual_seed(0)
    >>> samples = torch.randn(3, 40, generator=generator).repeat(30, 1)
    >>> samples += 0.2 * torch.randn(90, 40, generator=generator)
    >>> found = curate(samples, 3, against=samples[[7]])
    >>> len(found.picks), len(found.clean), 7 in found.clean
    (3, 89, False)
    """
    if isinstance(k, Mapping):
        k = {tidy_label(label_text(label)): count for label, count in k.items()}
    (arguments := Arguments(k, seed, balance, label_noise=label_noise)).check()
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    if not isinstance(embed, str | os.PathLike):
        raise ValueError("embed must be a name or a folder; select takes a model or a callable")
    labels = os.fspath(labels) if isinstance(labels, os.PathLike) else labels
    if no_labels and labels is not None:
        raise ValueError("labels= and no_labels=True contradict each other; pass one")
    labels, no_labels = None if isinstance(labels, bool) else labels, no_labels or labels is False
    columns, ignore, embed = _names(columns), _names(ignore), os.fspath(embed)
    size, device = None if size is None else whole("size", size, _LEAST_SIZE), usable_device(device)
    options = Options.among(locals())
    launch = data if isinstance(data, Launch) else Launch(data, ExitStack())
    found = _curate(launch, options, arguments, against, decisions)
    if warning := LeftOut(found._found).warning():
        warnings.warn(warning, stacklevel=2)
    return found


def _names(given: Any) -> list[str] | None:
    return None if given is None else list(map(str, [given] if isinstance(given, str) else given))


def _curate(
    launch: Launch, options: Options, arguments: Arguments, against: Any, decisions: Any
) -> Curation:
    beside = options.labels, decisions, options.quality, options.probabilities
    paths, peers = InputPaths.of(launch.data, against, *beside), launch.peers
    with peers.together():
        decided = Decisions() if decisions is None else read_decisions(decisions)
        if paths.against:
            format_of(paths.against)
        data, options = named(launch.data, options)
        check = partial(_check, paths.input or "the data", arguments.k, decided)
        launch.check(own := open_input(data, options, peers))
        if peers.size == 1:
            _check_early(check, own, options, decided)
        own = fold_pixels(load(own, options, launch.join)) if len(own.samples) else own
        other = None if against is None else read_other(against, own, data, options)
        defects = defects_of(own)
    shares = Shares(own, peers) if peers.size > 1 else None
    source, rows = (shares.whole, shares.rows) if shares else (own, slice(0, len(own.samples)))
    with peers.together():
        source, checks = add_known(source, options), _fingerprints(own, decided, rows.start)
    check(source, dict(joined([*checks.items()], peers) or ()))
    source, changes = decided.new_labels(source) if decided.name else (source, {})
    defects = joined(defects, peers)

    if source.schema.columns and source.schema.scale is not None:
        arguments = arguments._replace(compare="position")
    given = Opened(own.samples, options.device, None, content=own.content)
    selector, labels = Selector(given, own.texts, rows, arguments, peers), source.labels
    source, chosen, outside = reviewed(selector, source, decided, changes, other, defects)
    if shares:
        launch.stack.enter_context(peers.serving(shares.answer))
    if peers.rank:
        raise RankDone
    classes = None if chosen.label_scores is None else source.labels
    fetch = partial(shares.fetch, "checks") if shares else partial(fingerprints_of, own)
    title = Path(os.path.abspath(paths.input)).name if paths.input else "data in memory"
    earlier = {at: (x.word, x.flags) for at, x in decided.at.items()}
    state = ReviewState(title, other or source, earlier, fetch, changes, labels)
    found = Findings(chosen, source.samples, classes, outside)
    return Curation(chosen, source, found, state, paths)


def _check(name: Any, k: Any, decided: Decisions, source: Input, checks: dict[int, str]) -> None:
    if isinstance(k, int) and k > (count := len(source.samples)):
        raise ValueError(f"{option('k', k)}: {name} has only {counted(count, source.noun)}")
    decided.match(source, checks)


def _check_early(
    check: Callable[..., None], own: Input, options: Options, decided: Decisions
) -> None:
    """Refuse a bad `k`, labels or decision now, and not after hours of embedding."""
    try:  # the fingerprints of pictures in an array depend on whether those will be embedded
        checks = {} if own.holds == "numbers" else _fingerprints(own, decided, 0)
        check(add_known(own, options), checks)
    except (ValueError, OSError):
        if own.holds != "files":
            raise
        own = load(own, replace(options, embed="none", size=_LEAST_SIZE))  # without the unreadable
        check(add_known(own, options), _fingerprints(own, decided, 0))


def _fingerprints(own: Input, decided: Decisions, start: int) -> dict[int, str]:
    """Of the samples from `start` on that this rank holds, as far as decisions have one."""
    mine = [at for at, x in decided.at.items() if x.check and 0 <= at - start < len(own.samples)]
    return dict(zip(mine, fingerprints_of(own, [at - start for at in mine]), strict=True))
