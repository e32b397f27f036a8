"""`torch-rcs select`: call `curate` with the flags, write what was asked for, and say so."""

import argparse
import os
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from torch_rcs._cli.launch import Helpers, launched
from torch_rcs._dataset import output, results
from torch_rcs._dataset.curate import Launch, curate
from torch_rcs._dataset.export import TARGETS, InputPaths, Outputs
from torch_rcs._devices.peers import RankDone

_OWN = ("command", "input", "output", "overwrite", "json", *TARGETS)  # the others are keywords


def run(options: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    """The summary and the lines to print; of several ranks, all but the first return none."""
    path, flags = options.input, vars(options)
    paths = InputPaths.of(path, options.against, options.labels, options.decisions)
    outputs = Outputs(None, {x: flags[x] for x in TARGETS if flags[x]}, options.overwrite)
    with (
        launched(options) as peers,
        closing(Helpers(options, peers)) as helpers,
        ExitStack() as stack,
        suppress(RankDone),
    ):
        with peers.together():
            if not peers.rank:
                stem = Path(os.path.abspath(path)).stem
                folder = output.claim(options.output, stem, results.FILES, options.overwrite, path)
                (outputs := outputs._replace(folder=folder)).check_places(paths)
        launch = Launch(path, stack, peers, helpers.join, partial(outputs.check_formats, paths))
        found = curate(launch, **{name: x for name, x in flags.items() if name not in _OWN})
        summary, written = outputs.write(found._source, found._found, found._review, paths)
        return summary, [*str(found).split("\n"), *written]
    return {}, []
