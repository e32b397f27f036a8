"""What the command and the package do before torch is loaded."""

import subprocess
import sys

import pytest

import torch_rcs
from torch_rcs._input.formats.registry import LARGEST_TEXT


@pytest.mark.parametrize(
    ("arguments", "answer"),
    [
        ("--help", "usage: torch-rcs"),
        ("select --help", "--write-picks"),
        ("select huge.csv -k many", "give a count"),
        ("select huge.csv", "larger than the limit"),
        ("decompose gone.npy", "does not exist"),
    ],
)
def test_help_and_refusals_load_neither_torch_nor_numpy(tmp_path, arguments, answer):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(LARGEST_TEXT + 1)
    command = [sys.executable, "-X", "importtime", "-m", "torch_rcs", *arguments.split()]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert answer in done.stdout + done.stderr
    assert "torch_rcs._cli" in imported
    assert not imported & {"torch", "numpy"}


def test_every_public_name_is_listed_and_loads():
    assert set(torch_rcs.__all__) <= set(dir(torch_rcs))
    names = set(torch_rcs.__all__) - {"__version__"}
    assert {getattr(torch_rcs, name).__name__ for name in names} == names
    assert not hasattr(torch_rcs, "selekt")
