"""`torch-rcs select`: start the ranks, call `curate`, and write what was asked for."""

import argparse
import os
import shlex
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from torch_rcs._cli.arguments import build_parser
from torch_rcs._dataset import output, results
from torch_rcs._dataset.curate import Launch, curate
from torch_rcs._dataset.curation import TARGETS, InputPaths, Outputs
from torch_rcs._devices.peers import Peers, RankDone
from torch_rcs._input.formats.input import Input
from torch_rcs._input.reading import can_split
from torch_rcs._messages.words import option

_OWN = ("command", "input", "output", "overwrite", "json", *TARGETS)  # the others are keywords
_PATIENCE = timedelta(days=7)  # one rank may read or write for hours; a dead one is noticed at once
_MEETING = timedelta(seconds=60)  # for ranks that have done the same work to come to embed


def run(options: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    """The summary and the lines to print; of several ranks, all but the first return none."""
    path, flags = options.input, vars(options)
    paths = InputPaths.of(*map(flags.get, InputPaths._fields))
    targets = {name: output.direct(flags[name]) for name in TARGETS if flags[name]}
    outputs = Outputs(None, targets, options.overwrite)
    with launched(options) as peers, ExitStack() as stack, suppress(RankDone):
        helpers = Helpers(options, peers, stack)
        with peers.together():
            if not peers.rank:
                stem = Path(os.path.abspath(path)).stem
                folder = output.claim(
                    options.output, stem, results.FILES, options.overwrite, *paths
                )
                (outputs := outputs._replace(folder=folder)).check_places(paths)
        launch = Launch(path, stack, peers, helpers.join, partial(outputs.check_formats, paths))
        found = curate(launch, **{name: x for name, x in flags.items() if name not in _OWN})
        review = found._review._replace(again=_again(flags, outputs, found._source, peers))
        summary, written = outputs.write(found._source, found._found, review, paths)
        return summary, [*str(found).split("\n"), *written]
    return {}, []


def _again(flags: dict[str, Any], outputs: Outputs, source: Input, peers: Peers) -> str:
    """This command with decisions. It writes over its own files, and gives others free names."""
    path, writer, targets = flags["input"], source.origin.writer, dict(outputs.targets)
    fresh = {x: targets[x] for x in targets if x in TARGETS[:2] or not (writer and writer.suffixes)}
    if "write_clean" not in targets and writer and not writer.refusal:
        place = path.resolve().parent if Path.cwd().is_relative_to(path.resolve()) else Path()
        fresh["write_clean"] = place / f"clean{''.join(writer.suffixes[:1])}"
    for name, first in fresh.items():
        numbered = (first.with_stem(f"{first.stem}-{number}") for number in count(2))
        taken = outputs.targets.values()
        targets[name] = next(x for x in chain([first], numbered) if not (x.exists() or x in taken))
    flags = flags | targets | {"output": outputs.folder, "overwrite": True}
    usual = vars(build_parser().parse_args(["select", "--", str(path)]))
    given = [
        option(name, x) for name, x in flags.items() if x != usual[name] and name != "decisions"
    ]
    launcher = f"torchrun --nproc-per-node {peers.size} -m torch_rcs"
    start = [launcher if peers.size > 1 else "torch-rcs", "select", shlex.quote(str(path))]
    return " ".join([*start, *given, option("decisions", "decisions.csv")])


@contextmanager
def launched(options: argparse.Namespace) -> Iterator[Peers]:
    """The ranks that were started on these shards, or this process alone."""
    if _is_launched() and options.device == torch.device("cuda"):
        local = int(os.environ.get("LOCAL_RANK", "0"))
        options.device = torch.device("cuda", local % torch.cuda.device_count())
    if not _is_launched() or not can_split(options.input, options.labels):
        yield Peers()
        return
    dist.init_process_group("gloo", timeout=_PATIENCE)
    peers = Peers(dist.group.WORLD)
    try:
        yield peers if len(set(peers.each(str(options.input)))) == 1 else Peers()
    finally:
        _leave(peers)


class Helpers:
    """The ranks that share the embedding of an input which each has read whole.

    A process may have inherited torchrun's variables from a job whose other ranks never run this
    command. So they meet only when there is something to embed, and do not wait for long.
    """

    def __init__(self, options: argparse.Namespace, sharded: Peers, stack: ExitStack) -> None:
        self.peers, self._stack = Peers(), stack
        self._is_free = _is_launched() and sharded.size == 1 and not dist.is_initialized()
        self._task = repr(sorted({**vars(options), "device": None}.items()))

    def join(self, recipe: Any) -> Peers:
        """All ranks, if all have come with the same command and encoder; or else this one."""
        if self._is_free and (store := _meet(f"{self._task} {recipe}")) is not None:
            rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
            dist.init_process_group(
                "gloo", store=store, rank=rank, world_size=size, timeout=_PATIENCE
            )
            self.peers = Peers(dist.group.WORLD)
            self._stack.callback(_leave, self.peers)
        return self.peers


def _meet(task: str) -> Any:
    """A store for the group, if every rank arrives with this `task` in time."""
    try:
        store, rank, size = next(dist.rendezvous("env://", timeout=_MEETING))
        turn = store.add(f"torch_rcs/turns/{rank}", 1)  # torchrun's store outlives a command
        store = dist.PrefixStore(f"torch_rcs/{turn}", store)
        store.set(str(rank), task)
        try:
            agreed = all(store.get(str(other)) == task.encode() for other in range(size))
        except RuntimeError:  # one has not come
            agreed = False
        # The first verdict holds, or a late rank would wait for those that have given up.
        return store if store.compare_set("agreed", "", str(agreed)) == b"True" else None
    except (RuntimeError, ValueError):  # no store answers, or the variables are not all there
        return None


def _is_launched() -> bool:
    return int(os.environ.get("WORLD_SIZE", "1")) > 1 and "MASTER_ADDR" in os.environ


def _leave(peers: Peers) -> None:
    peers.group = None  # a group that lives until Python exits can abort the process
    dist.destroy_process_group()
