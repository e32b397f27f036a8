"""The commands' options and help. Nothing slow is imported, so both come at once."""

import argparse
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from torch_rcs._version import __version__

_INPUTS = (
    "a folder of images or shards, a WebDataset, a video, a TIFF stack, an array file or a table"
)
_EXAMPLES = {
    "torch-rcs": """
  torch-rcs demo                          see it work on dirtied digits
  torch-rcs select photos/ -k 50          50 images that stand for a folder
  torch-rcs decompose street.mp4          background and foreground clips
  torch-rcs select --help                 the options of a command""",
    "select": """
  torch-rcs select photos/ -k 50 --copy-to best/     subfolders are labels
  torch-rcs select news.jsonl -k 40 --write-clean clean.jsonl
  torch-rcs select train/ --against test/ --decisions decisions.csv --write-clean clean/
  torch-rcs select talk.mp4 -k 12                    summary frames, with timestamps
  torch-rcs select embeddings.npy -k 5% --labels labels.npy
  torch-rcs select plants.csv -k 30 --labels species --ignore year -o picked/""",
    "decompose": """
  torch-rcs decompose street.mp4                     background.mp4 and foreground.mp4
  torch-rcs decompose sensors.csv                    low_rank.csv and sparse.csv
  torch-rcs decompose faces.npy -o parts/            low_rank.npy and sparse.npy""",
    "check": """
  torch-rcs check
  torchrun --nproc-per-node 2 -m torch_rcs check     select across two GPUs""",
    "demo": """
  torch-rcs demo
  torch-rcs demo --seed 1 -o another/""",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, **settings: Any) -> None:
        epilog = "examples:" + _EXAMPLES[prog.split()[-1]]
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(
            prog, epilog=epilog, formatter_class=formatter, allow_abbrev=False, **settings
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torch-rcs: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        "torch-rcs",
        description="Pick the few samples that explain a dataset, despite corruption, outliers\n"
        "and wrong labels.",
    )
    parser.add_argument("--version", action="version", version=f"torch-rcs {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=purpose[0].upper() + purpose[1:] + "."
        )

    select = command("select", "pick samples, flag outliers and doubtful labels, write a report")
    select.add_argument("input", type=Path, metavar="INPUT", help=_INPUTS)
    add = select.add_argument
    add("-k", type=_budget, help="how many: 50, or a share, 0.05 or 5%% (default: the data decide)")
    add(
        "--balance",
        choices=("proportional", "even"),
        default="proportional",
        help="how the picks are shared among the classes (default: proportional)",
    )
    add(
        "--label-noise",
        type=_noise,
        metavar="SHARE",
        help="the share of labels that you believe wrong, such as 0.2 or 20%%; at 0 none is "
        "doubted (default: estimated)",
    )
    add("--quality", metavar="COLUMN", help="prefer samples with a higher value in this column")
    add(
        "--probabilities",
        metavar="FILE",
        help="a model's out-of-sample probabilities of the classes, to help find wrong labels",
    )
    add(
        "--embed",
        default="auto",
        metavar="auto|fast|none|NAME",
        help="compare by content: with a light encoder, or the Hugging Face or timm model of this "
        "name or folder (default: auto, which embeds varied photographs and prose)",
    )
    add(
        "--decisions",
        type=Path,
        metavar="FILE",
        help="apply a table of index, decision (keep, drop or relabel) and label, as review.html "
        "saves it",
    )
    add(
        "--against",
        type=Path,
        metavar="OTHER",
        help="list the samples that also occur, or nearly, in this test or validation set",
    )
    rows = "in the input's format; for images and video, a new folder"
    add("--write-picks", type=Path, metavar="FILE", help=f"write the picked rows, {rows}")
    add(
        "--write-clean",
        type=Path,
        metavar="FILE",
        help="the same for all that are no outlier, copy, leak or doubtful label, and not dropped",
    )
    add = select.add_mutually_exclusive_group().add_argument
    add("--copy-to", type=Path, metavar="DIR", help="copy picked images or frames to a new folder")
    add("--link-to", type=Path, metavar="DIR", help="link to the picked images from a new folder")
    _add_common(select)
    _add_reading(select, None)

    decompose = command("decompose", "split the input into a low-rank and a sparse part")
    decompose.add_argument("input", type=Path, metavar="INPUT", help=_INPUTS)
    decompose.add_argument(
        "--rank", type=_at_least(1), help="at most this rank (default: estimated)"
    )
    _add_common(decompose)
    _add_reading(decompose, 320)

    _add_common(command("demo", "dirty real handwritten digits, select from them, show the result"))
    add = command("check", "try everything on this machine's GPU, and time it").add_argument
    add("--device", type=_device, help="such as cuda:1 (default: cuda or mps, if there is one)")
    add("--json", action="store_true", help="print the results as JSON")
    return parser


def _add_common(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o", "--output", type=Path, metavar="DIR", help="for the results (default: torch-rcs-NAME)"
    )
    add("--overwrite", action="store_true", help="replace results that are already there")
    add("--json", action="store_true", help="print the summary as JSON")
    add("--device", type=_device, help="where to compute, such as cuda or cuda:1 (default: cpu)")
    add("--seed", type=_at_least(0), default=0, help="same seed, same result (default: 0)")


def _add_reading(parser: argparse.ArgumentParser, size: int | None) -> None:
    group = parser.add_argument_group("reading (worked out from the input unless given)")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--labels",
        metavar="NAME",
        help="column or array of labels, or a .csv, .txt or .npy file of them",
    )
    add("--no-labels", action="store_true", help="ignore subfolders and labels in the file")
    add = group.add_argument
    add("--id", metavar="NAME", help="column or array that names the samples")
    add("--array", metavar="NAME", help="the array or sheet of samples, in a file with several")
    names: dict[str, Any] = {"type": _names, "action": "extend", "metavar": "A,B"}
    add("--columns", **names, help="use only these columns: names, or positions from 1")
    add("--ignore", **names, help="leave out these columns")
    either = argparse.BooleanOptionalAction
    add("--standardise", action=either, help="bring the columns to one scale")
    add("--header", action=either, help="whether the first row of a text table names the columns")
    add("--decimal", choices=(".", ","), metavar="MARK", help="decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="of a text table, such as cp1250")
    add(
        "--size",
        type=_at_least(8),
        default=size,
        metavar="PIXELS",
        help=f"compare pixels, with images shrunk to this longer side (default: {size or 64})",
    )


def _share(text: str) -> float:
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


def _budget(text: str) -> int | float:
    with suppress(ValueError):
        if text.strip().isdecimal() and int(text) > 0:
            return int(text)
        if 0 < (share := _share(text)) <= 1:
            return share
    raise argparse.ArgumentTypeError(f"give a count like 50 or a share like 5%, not {text!r}")


def _noise(text: str) -> float:
    with suppress(ValueError):
        if 0 <= (share := _share(text)) < 1:
            return share
    raise argparse.ArgumentTypeError(f"give a share below 1, such as 0.2 or 20%, not {text!r}")


def _at_least(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) < 2**32:
            raise argparse.ArgumentTypeError(f"give a whole number from {least} on, not {text!r}")
        return int(text)

    return convert


def _names(text: str) -> list[str]:
    return [name for name in text.split(",") if name.strip()]


def _device(text: str) -> Any:
    import torch

    try:
        torch.zeros(1, device=text).cpu()
    except (RuntimeError, AssertionError, ImportError):  # each backend refuses in its own way
        raise argparse.ArgumentTypeError(f"PyTorch has no usable device {text!r} here") from None
    return torch.device(text)
