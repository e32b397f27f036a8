"""The training examples run, on small settings, and learn."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from sklearn.datasets import load_digits

from examples import injected_ratings, pick_sensors

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("name", ["lightning_callback", "plain_loop"])
def test_example_learns_from_part_of_the_data(name, tmp_path):
    result = subprocess.run(
        [sys.executable, ROOT / "examples" / f"{name}.py"],
        cwd=tmp_path,
        env=os.environ | {"TORCH_RCS_QUICK": "1", "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    assert "trained on 120 of 400 samples" in result.stdout
    assert float(re.findall(r"^accuracy: (\S+)", result.stdout, re.MULTILINE)[-1]) > 0.7


@pytest.mark.parametrize("attack", ["random", "average"])
def test_injected_raters_are_not_picked(attack):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        ratings = (3 + torch.randn(300, 3) @ torch.randn(3, 200) / 2).round().clamp(1, 5)
        ratings[torch.rand(ratings.shape) < 0.7] = torch.nan
        auroc, fakes, _ = dict(injected_ratings.trial(ratings, attack))["UnrolledADMM"]
    assert (fakes, auroc > 0.9) == (0, True)


def test_faulty_sensors_fool_the_rivals_and_not_the_module():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        ours, *rivals = pick_sensors.errors(torch.tensor(load_digits().data).float(), 20, 0.2)
    assert ours < 0.9 * min(rivals)
