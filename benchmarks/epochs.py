"""The redrawing sampler with 30% of the steps, beside the rules that cost nothing.

classify  each .npz holds `samples` (or `jpegs` and their `ends`), `labels`, and maybe `truth`
regress   a table's first column from its others, with a fifth of the targets swapped or not
ranks     as `classify`, for the sampler alone; start it with torchrun, and with python
cost      the seconds and memory of a draw; it takes no files
"""

import argparse
import io
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from PIL import Image
from torch import nn
from torch.nn import functional as F

from benchmarks.epoch_rules import HighestLoss, InfoBatch, NewRandomSubset
from benchmarks.table import Table
from benchmarks.timing import peak_memory, timed
from torch_rcs.lightning import ExemplarSampler

SHARE, EPOCHS, BATCH = 0.3, 15, 64
LOOKS = (2, 8)  # epochs at which the sampler sees the features of a network that learns from pixels


def read(path):
    data = dict(np.load(path))
    if "jpegs" in data:
        files = np.split(data["jpegs"], data["ends"][:-1])
        data["samples"] = np.stack([Image.open(io.BytesIO(file)) for file in files])
    x = torch.tensor(data["samples"]).float()
    if x.ndim > 2:
        return x.view(*x.shape[:3], -1).permute(0, 3, 1, 2) / 255, data
    return x, data


def make_network(shape, outputs):
    if len(shape) == 1:
        return nn.Sequential(nn.Linear(shape[0], 256), nn.ReLU(), nn.Linear(256, outputs))
    layers = []
    for before, after in (shape[0], 16), (16, 32):
        layers += [nn.Conv2d(before, after, 3, 2, 1), nn.BatchNorm2d(after), nn.ReLU()]
    width = 32 * -(-shape[1] // 4) * -(-shape[2] // 4)
    return nn.Sequential(
        *layers, nn.Flatten(), nn.Linear(width, 64), nn.ReLU(), nn.Linear(64, outputs)
    )


def fit(sampler, x, y, outputs, loss, seed):
    """A trained network. Ranks share each batch."""
    torch.manual_seed(seed)
    network = shared = make_network(x.shape[1:], outputs)
    batch = BATCH
    if dist.is_initialized():
        shared, batch = nn.parallel.DistributedDataParallel(network), BATCH // dist.get_world_size()
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    for epoch in range(EPOCHS):
        if x.ndim > 2 and epoch in LOOKS and isinstance(sampler, ExemplarSampler) and sampler.looks:
            with torch.no_grad():
                sampler.select(torch.cat([network.eval()[:-1](part) for part in x.split(256)]))
        batches = torch.tensor(list(sampler)).split(batch)
        network.train()
        for step, rows in enumerate(batches):
            done = (epoch + (step + 0.5) / len(batches)) / EPOCHS
            optimiser.param_groups[0]["lr"] = 4e-3 * min(done / 0.3, (1 - done) / 0.7)
            optimiser.zero_grad()
            sampler.observe(loss(shared(x[rows]), y[rows], reduction="none")).backward()
            optimiser.step()
    return network.eval().requires_grad_(False)


def samplers(x, labels, seed):
    n, k = len(x), round(SHARE * len(x))

    def ours(dataset, labels, looks=True, **options):
        sampler = ExemplarSampler(dataset, k, labels, seed=seed, **options)
        sampler.looks = looks
        return sampler

    return {
        "new random subset": partial(NewRandomSubset, n, k, seed),
        "highest loss": partial(HighestLoss, n, k, seed),
        "fixed exemplars": partial(ours, x, labels),
        "redraw, losses alone": partial(ours, range(n), None, False, redraw=True),
        "redraw": partial(ours, x, labels, redraw=True),
        "InfoBatch, its own steps": partial(InfoBatch, n, EPOCHS, seed),
        "everything, all the steps": partial(NewRandomSubset, n, n, seed),
    }


def holdout(n, seed):
    order = torch.randperm(n, generator=torch.Generator().manual_seed(seed))
    return order[n // 4 :], order[: n // 4]


def classify(path, seed, only=None):
    x, data = read(path)
    x = x if x.ndim > 2 else F.normalize(x - x.mean(0)) * x.shape[1] ** 0.5 / 2
    truth = torch.tensor(data.get("truth", data["labels"])).unique(return_inverse=True)[1]
    kinds = {"right": truth} | (
        {"wrong": torch.tensor(data["labels"]).long()} if "truth" in data else {}
    )
    pool, test = holdout(len(x), seed)
    for kind, labels in kinds.items():
        train, clock = (x[pool], labels[pool]), None
        for name, make in samplers(*train, seed).items():
            if only in (None, name):
                start = time.perf_counter()
                network = fit(make(), *train, int(truth.max()) + 1, F.cross_entropy, seed)
                seconds = time.perf_counter() - start
                clock = clock or seconds
                right = network(x[test]).argmax(1) == truth[test]
                yield f"accuracy, {kind} labels", name, 100 * right.float().mean().item()
                if x.ndim > 2 and only is None:
                    yield "time, % of the random subset's", name, 100 * seconds / clock


def regress(path, seed):
    table = read(path)[0]
    table = table[:, table.std(0) > 0]
    table = (table - table.mean(0)) / table.std(0)
    pool, test = holdout(len(table), seed)
    x, y = table[pool, 1:], table[pool, :1]
    swapped = torch.cat([y[: len(y) // 5].roll(1, 0), y[len(y) // 5 :]])
    for kind, targets in {"right": y, "swapped": swapped}.items():
        for name, make in samplers(x, None, seed).items():
            network = fit(make(), x, targets, 1, lambda *a, **k: F.mse_loss(*a, **k)[:, 0], seed)
            error = F.mse_loss(network(table[test, 1:]), table[test, :1]).sqrt().item()
            yield f"error, % of spread, {kind}", name, 100 * error


def cost():
    for n in 10**6, 10**7:
        with peak_memory() as peak:
            sampler, draws = ExemplarSampler(range(n), SHARE, redraw=True), []
            for _ in range(6):
                draws.append(timed(lambda sampler=sampler: next(iter(sampler)))[0])
                sampler.observe(torch.rand(len(sampler)), sampler.indices)
        shuffle = timed(lambda n=n: next(iter(torch.utils.data.RandomSampler(range(n)))), 3)[0]
        torch.save(sampler.state_dict(), file := io.BytesIO())
        print(
            f"{n:,} samples: a draw {max(draws):.2f} s, {max(draws) / shuffle:.1f} times torch's "
            f"shuffle; peak {max(peak) * 1024:.0f} MiB, state {file.tell() / 2**20:.0f} MiB"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    trials = {"classify": classify, "regress": regress, "ranks": partial(classify, only="redraw")}
    parser.add_argument("trial", choices=[*trials, "cost"])
    parser.add_argument("files", nargs="*")
    parser.add_argument("--seeds", type=int, default=3)
    args, tables = parser.parse_args(), {}
    if "RANK" in os.environ:
        dist.init_process_group("gloo")
    if args.trial == "cost":
        cost()
    for path in args.files:
        for seed in range(args.seeds):
            for title, name, value in trials[args.trial](path, seed):
                tables.setdefault(title, Table())[name][Path(path).stem[-10:]].append(value)
    for title, table in tables.items() if os.environ.get("RANK", "0") == "0" else ():
        table.show(title)
    if dist.is_initialized():
        dist.destroy_process_group()
