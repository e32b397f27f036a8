"""Every public entry on a simulated accelerator, and on a real one where there is one."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torch_rcs._cli import check, main
from torch_rcs._storage.blocks import host_memory

HERE = Path(__file__).parent
simulated = pytest.mark.skipif(torch.__version__ < "2.13", reason="the simulation needs torch 2.13")


def run_simulated(mode):
    environment = os.environ | {"PYTHONPATH": str(HERE.parents[1]), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, HERE / "simulated_runs.py", mode]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@simulated
@pytest.mark.parametrize("mode", ["TF32", "deterministic", "Apple"])
def test_every_entry_keeps_the_rules_of_an_accelerator(mode):
    outcomes = run_simulated(mode)
    assert outcomes.keys() > check.CORE.keys()
    assert not "\n".join(f"{name}: {x}" for name, x in outcomes.items() if x != "passed")


@simulated
def test_launches_and_waits_are_few():
    for name, counts in run_simulated("counts").items():
        if name.startswith("select"):
            assert counts["kernels"] <= 6000, name
            assert counts["waits"] <= 150, name
        else:
            assert counts["waits"] <= counts["result"] / 10, name


@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_a_real_accelerator_passes_the_check(device):
    if not getattr(torch.backends if device == "mps" else torch, device).is_available():
        pytest.skip(f"no {device} device")
    assert main(["check", "--device", device]) == 0


def test_the_check_prints_timings_and_fails_with_a_trial(monkeypatch, capsys):
    monkeypatch.setattr(check, "SETTINGS", ("TF32",))
    monkeypatch.setattr(check, "CORE", {"broken": lambda _: check.expect(False, "on purpose")})
    assert main(["check", "--device", "cpu", "--json"]) == 1
    broken, *others = json.loads(capsys.readouterr().out)["trials"]
    assert broken["failures"]["TF32"] == "AssertionError: on purpose"
    assert [(row["trial"], list(row["seconds"])) for row in others] == [
        ("encoders", ["cpu", "TF32"])
    ]


SETTERS = ["torch.set_float32_matmul_precision('medium')", "matmul.allow_tf32 = True"]
if torch.__version__ >= "2.9":
    SETTERS += ["matmul.fp32_precision = 'tf32'", "torch.backends.fp32_precision = 'tf32'"]


@pytest.mark.parametrize("setter", SETTERS)
def test_the_precision_of_products_is_left_as_the_user_set_it(setter):
    code = f"""
import torch, torch_rcs
matmul = torch.backends.cuda.matmul
def state():
    for getter in (torch.get_float32_matmul_precision, lambda: matmul.allow_tf32,
                   lambda: matmul.fp32_precision,
                   lambda: torch.backends.mkldnn.matmul.fp32_precision):
        try:
            yield getter()
        except (RuntimeError, AttributeError):
            yield None
{setter}
before, inside = list(state()), []
def solver(D, k):
    inside.append(matmul.allow_tf32)
    raise KeyError
try:
    torch_rcs.select(torch.rand(30, 9), 2, solver=solver)
except KeyError:
    print(inside, list(state()) == before)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert done.stdout == "[False] True\n", done.stderr


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/a/b", {"memory.max": "max", "a/memory.max": "1000", "a/b/memory.max": "max"}),
        ("0::/elsewhere", {"memory.max": "1000"}),
        (
            "5:cpu,cpuacct:/x\n4:memory:/slurm/job",
            {
                "memory/memory.limit_in_bytes": "9223372036854771712",
                "memory/slurm/job/memory.limit_in_bytes": "1000",
            },
        ),
    ],
)
def test_the_lowest_limit_of_any_control_group_counts(tmp_path, groups, limits):
    assert host_memory(tmp_path) > 2**28
    files = {f"sys/fs/cgroup/{name}": x for name, x in limits.items()}
    for name, content in {"proc/self/cgroup": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    assert host_memory(tmp_path) == 1000
