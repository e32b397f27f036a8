"""`select` under torchrun: the group of ranks, and their selections as one."""

import argparse
import dataclasses
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from torch_rcs._curation.result.selection import Selection, worst_first
from torch_rcs._peers import Peers
from torch_rcs._readers import Options, can_split

_PATIENCE = timedelta(days=7)  # one rank may read or write for hours; a dead one is noticed at once
_PER_SAMPLE = ("assignments", "outlier_scores", "label_scores", "corruption", "duplicates")


@contextmanager
def launched(options: argparse.Namespace) -> Iterator[Peers]:
    """The ranks that were started on these shards, or this process alone."""
    is_launched = int(os.environ.get("WORLD_SIZE", "1")) > 1 and "MASTER_ADDR" in os.environ
    if not is_launched or not can_split(options.input, Options.of(options)):
        yield Peers()
        return
    if options.device is not None and options.device == torch.device("cuda"):
        options.device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
    dist.init_process_group("gloo", timeout=_PATIENCE)
    peers = Peers(dist.group.WORLD)
    try:
        yield peers if len(set(peers.each(str(options.input)))) == 1 else Peers()
    finally:
        peers.group = None  # a group that lives until Python exits can abort the process
        dist.destroy_process_group()


def joined(chosen: Selection, peers: Peers) -> Selection:
    """The selection with the scores and flags of every rank's samples."""
    if peers.size == 1:
        return chosen
    fields = {name: getattr(chosen, name) for name in (*_PER_SAMPLE, "outliers", "mislabelled")}
    whole: dict[str, Any] = {
        name: x if x is None else peers.concatenate(x.cpu()) for name, x in fields.items()
    }
    suggested = [label for part in peers.each(chosen.suggested_labels) for label in part]
    whole["outliers"] = whole["outliers"][worst_first(whole["outlier_scores"], whole["outliers"])]
    if suggested:
        order = worst_first(whole["label_scores"], whole["mislabelled"])
        whole["mislabelled"] = whole["mislabelled"][order]
        suggested = [suggested[place] for place in order.tolist()]
    return dataclasses.replace(chosen, **whole, suggested_labels=suggested, _offset=0)
