"""`torch-rcs check`: every entry on this machine's accelerator, beside the CPU."""

import argparse
import os
import platform
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from torch_rcs._cli import trials
from torch_rcs._version import __version__

SETTINGS = ("default", "TF32", "deterministic")
_CUBLAS = "CUBLAS_WORKSPACE_CONFIG"


def run(options: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    device = options.device
    if device is None and torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
    device = device or torch.device("mps" if torch.backends.mps.is_available() else "cpu")
    is_launched = int(os.environ.get("WORLD_SIZE", "1")) > 1
    rows: list[dict[str, Any]] = []
    for name, trial in (trials.SHARDED if is_launched else trials.available()).items():
        seconds, failures = {}, {}
        for setting in ("cpu", *SETTINGS):
            try:
                with _using(setting):
                    # The first run loads kernels. A trial ends by reading its result back.
                    trial(place := torch.device("cpu") if setting == "cpu" else device)
                    start = time.perf_counter()
                    trial(place)
                    seconds[setting] = time.perf_counter() - start
            except Exception as error:
                failures[setting] = f"{type(error).__name__}: {' '.join(str(error).split())}"
        rows.append({"trial": name, "seconds": seconds, "failures": failures})
    failed = sum(bool(row["failures"]) for row in rows)
    label = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    heading = f"torch-rcs {__version__}, torch {torch.__version__}, on {device} ({label})"
    lines = [heading, f"{'seconds':24}" + "".join(f"{x:>15}" for x in ("on the CPU", *SETTINGS))]
    for row in rows:
        cells = (row["seconds"].get(setting) for setting in ("cpu", *SETTINGS))
        texts = (f"{'FAILED' if x is None else format(x, '.3f'):>15}" for x in cells)
        lines.append(f"{row['trial']:24}{''.join(texts)}")
    lines += [f"{row['trial']}, {x}: {why}" for row in rows for x, why in row["failures"].items()]
    lines.append(f"{failed} of {len(rows)} trials failed" if failed else "All trials passed")
    if device.type == "cpu":
        lines.append("No accelerator was used, so this says nothing about one.")
    return {"about": heading, "trials": rows, "failed": failed}, lines


@contextmanager
def _using(setting: str) -> Iterator[None]:
    with ExitStack() as stack:
        if _CUBLAS not in os.environ:
            os.environ[_CUBLAS] = ":4096:8"  # as Lightning does
            stack.callback(os.environ.pop, _CUBLAS)
        precision = torch.get_float32_matmul_precision()
        deterministic = torch.are_deterministic_algorithms_enabled()
        stack.callback(torch.set_float32_matmul_precision, precision)
        stack.callback(torch.use_deterministic_algorithms, deterministic)
        torch.set_float32_matmul_precision(wanted := "high" if setting == "TF32" else "highest")
        torch.use_deterministic_algorithms(setting == "deterministic")
        yield
        trials.expect(torch.get_float32_matmul_precision() == wanted, "the setting was changed")
