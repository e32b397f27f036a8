"""Runs on the simulated device, in a process of its own; prints what happened as JSON."""

import copy
import io
import json
import sys
import tempfile
import traceback
from contextlib import chdir
from unittest import mock

import numpy as np
import torch
from simulated import SIM, Simulated
from torch.utils._python_dispatch import _get_current_dispatch_mode

import torch_rcs
from benchmarks.planted import blobs, mixture, sentences, subspaces
from tests.sizes import route
from torch_rcs._cli import check, main
from torch_rcs._devices import peers


def indices_serve_both_devices():
    samples = blobs()[0]
    chosen = torch_rcs.select(samples, 6, device=SIM)
    picks = chosen.indices.tolist()
    assert chosen.indices.device == chosen.weights.device == SIM
    for held in (samples, samples.numpy(), samples.to(SIM)):
        assert held[chosen.indices].tolist() == samples[picks].tolist()
        assert held[chosen.indices[:2], :3].tolist() == samples[picks[:2], :3].tolist()
        assert len(held[chosen.clean]) == len(samples)
    assert (chosen.weights * chosen.indices).device == SIM
    assert samples[copy.copy(chosen).indices].shape == (6, 60)
    torch.save(chosen.indices.cpu(), file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue()), weights_only=True).tolist() == picks


def picks_are_those_of_the_cpu():
    samples, labels = blobs(8, 500, spread=0.5)
    there, here = (torch_rcs.select(x, 16, labels) for x in (samples.to(SIM), samples))
    assert there.indices.tolist() == here.indices.tolist()
    assert there.assignments.tolist() == here.assignments.tolist()
    torch.testing.assert_close(there.outlier_scores.cpu(), here.outlier_scores, rtol=0, atol=0.01)


def streams_and_large_budgets():
    samples, labels = blobs(4, 300)
    with route("tiny pool"):
        half = torch_rcs.select(samples.to(SIM), 0.5, labels)
        once = torch_rcs.select((part.to(SIM) for part in samples.split(100)), 8)
    assert labels[half.assignments].tolist() == labels.tolist()
    assert (once.indices.device, len(once.assignments)) == (SIM, 0)
    assert len(labels[once.indices].unique()) == 4


def commands_and_files():
    np.save("a.npy", blobs(3, 20)[0].double().numpy())
    with mock.patch("sys.stdout", io.StringIO()):
        for command in (["select", "-k", "3"], ["decompose"]):
            assert main([*command, "a.npy", "--device", "sim", "-o", command[0]]) == 0
    assert (
        len(torch_rcs.Selection.load("select/selection.npz").score(np.load("a.npy")).outliers) == 0
    )


def texts():
    words, topics = sentences(10)
    chosen = torch_rcs.select(words, 3, topics, device=SIM)
    assert chosen.score(words[:2]).duplicates.tolist() == [0, 1]


def signals_and_tags():
    samples, labels = blobs(3, 40)
    quality, odds = torch.rand(120), 0.02 + 0.94 * torch.eye(3)[labels]
    labels[:12] = (labels[:12] + 1) % 3
    known = {"quality": quality.to(SIM), "probabilities": odds.to(SIM)}
    chosen = torch_rcs.select(samples.to(SIM), 6, labels, **known)
    assert sorted(chosen.mislabelled.tolist()) == list(range(12))
    assert quality[chosen.indices].mean() > 0.7
    tags = [[0, 1, 2] if at == 7 else [at % 2] for at in range(120)]
    assert 7 in torch_rcs.select(samples.to(SIM), 3, tags).indices.tolist()


def a_backend_without_the_cpu():
    """Like NCCL, with a second rank that has the same values."""

    def all_reduce(values, group):
        assert values.device == SIM
        values *= 2

    fakes = {"ProcessGroup": object, "all_reduce": all_reduce, "get_rank": lambda _: 0}
    fakes |= {"get_world_size": lambda _: 2, "get_backend_config": lambda _: "sim:nccl"}
    with mock.patch.multiple(peers.dist, **fakes):
        assert peers.Peers(object()).sum_(torch.ones(2)).tolist() == [2, 2]


def observing_waits_for_nothing():
    from torch_rcs.lightning import ExemplarSampler

    samples, labels = blobs(3, 40)
    sampler = ExemplarSampler(samples.to(SIM), 60, labels, redraw=True)
    for epoch in range(6):
        for step, batch in enumerate(torch.tensor(list(sampler)).split(10)):
            losses, indices = (batch % 5 + 100.0 * (batch == 7)).to(SIM), batch.to(SIM)
            waits = _get_current_dispatch_mode().syncs.total()
            assert sampler.observe(losses, indices if epoch % 2 else None).device == SIM
            assert not step or _get_current_dispatch_mode().syncs.total() == waits
    sampler.load_state_dict(sampler.state_dict())
    assert 7 in sampler.distrusted


def outcome(run, setting, float64=True):
    try:
        with (
            tempfile.TemporaryDirectory() as folder,
            chdir(folder),
            check._using(setting),
            Simulated(float64),
        ):
            run()
    except Exception:
        return traceback.format_exc(-6)
    return "passed"


def counted(run):
    with Simulated() as device:
        result = run()
    return {"kernels": device.kernels.total(), "waits": device.syncs.total(), "result": result}


if __name__ == "__main__":
    torch.set_num_threads(1)
    check.SAMPLES = 3000
    runs = {name: lambda trial=trial: trial(SIM) for name, trial in check.CORE.items()}
    others = (indices_serve_both_devices, picks_are_those_of_the_cpu, commands_and_files, texts)
    others += (streams_and_large_budgets, a_backend_without_the_cpu, observing_waits_for_nothing)
    runs |= {run.__name__: run for run in (*others, signals_and_tags)}
    if (mode := sys.argv[1]) == "counts":
        (x, y), D = mixture(10_000, 256), subspaces(50, [5, 1, 5, 1], 100)[0]
        found = {
            "select": counted(lambda: len(torch_rcs.select(x.to(SIM), 100).indices)),
            "select with labels": counted(
                lambda: len(torch_rcs.select(x.to(SIM), 100, y % 10).indices)
            ),
            "solve": counted(lambda: torch_rcs.solve(D.to(SIM)).iterations),
            "solve with lam": counted(lambda: torch_rcs.solve(D.to(SIM), lam=4).iterations),
        }
    else:
        setting = mode if mode in check.SETTINGS else "default"
        found = {name: outcome(run, setting, mode != "Apple") for name, run in runs.items()}
    print(json.dumps(found))
