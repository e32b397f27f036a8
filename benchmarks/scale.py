"""The time and memory of `select` beside other selectors, and as the data grows."""

from functools import partial
from statistics import mean
from unittest import mock

import torch

from benchmarks import rivals
from benchmarks.data import load_fashion
from benchmarks.learners import accuracy
from benchmarks.planted import mixture
from benchmarks.timing import peak_memory, report, run_parts, timed
from torch_rcs import UnrolledADMM, select
from torch_rcs._storage.blocks import Sizes


def budgets(folder):
    x, y = load_fashion(folder, "train")
    plain, labelled = (timed(partial(select, x, 600, labels), 3)[0] for labels in (None, y))
    for k in (6000, 30_000):
        ours = timed(partial(select, x, k, y), 3)[0]
        report(f"k = {k} with labels, k = 600 without", ours, plain, at_most=3)
        report(f"k = {k} with labels, k = 600 with", ours, labelled, at_most=3)


def solver(folder):
    x, y = load_fashion(folder, "train")
    for k, labels in (600, None), (600, y), (30_000, y):
        ours, greedy = (
            timed(partial(select, x, k, labels, solver=net))[0] for net in (UnrolledADMM(), None)
        )
        what = f"k = {k}, {'without' if labels is None else 'with'} labels, solver and default"
        report(what, ours, greedy, at_most=1)


def packages(folder):
    x = load_fashion(folder, "train")[0][:10_000].flatten(1)
    ours = timed(partial(select, x, 100), 3)[0]
    for rival in (rivals.facility_location, rivals.cur):
        rival(x[:200], 5)  # imports and compilation are not theirs to pay
        report(
            f"10,000 x 784, k = 100, {rival.__name__}",
            ours,
            timed(partial(rival, x, 100))[0],
            faster=1,
        )


def growth(_):
    def seconds(n, d, k, classes=None):
        samples, groups = mixture(n, d, clusters=1000)
        return timed(partial(select, samples, k, groups % classes if classes else None), 3)[0]

    base = seconds(50_000, 128, 500)
    report("500,000 and 50,000 samples", seconds(500_000, 128, 500), base, at_most=12)
    report("1,280 and 128 features", seconds(50_000, 1280, 500), base, at_most=12)
    many, few = (seconds(100_000, 128, 2000, classes) for classes in (1000, 10))
    report("1,000 and 10 classes, 100,000 samples, k = 2,000", many, few, at_most=2)


def routes(folder):
    (x, y), test = load_fashion(folder, "train"), load_fashion(folder, "t10k")
    for labels in (None, y):
        for route, size in ("sketched", Sizes.POOL), ("full", len(x)):
            with mock.patch.object(Sizes, "POOL", size):
                picks = [select(x, 600, labels, seed).indices for seed in range(4)]
            score = mean(accuracy(x[p], y[p], *test) for p in picks)
            print(f"{route} route, {'without' if labels is None else 'with'} labels: {score:.2f}")


def streams(folder):
    """Fashion-MNIST and two shifts of it, sorted by class; then two million with a rare end."""
    (x, y), test = load_fashion(folder, "train"), load_fashion(folder, "t10k")
    x = torch.cat([x, *(x.roll(step, 2) for step in (-1, 1))])
    y, order = y.repeat(3).sort(stable=True)
    x = x[order]
    for labels in (None, y):
        scores = {"whole": [], "read once": []}
        for seed in range(3):
            for name, samples in zip(scores, (x, iter(x.split(500))), strict=True):
                picks = select(samples, 600, labels, seed).indices
                scores[name].append(accuracy(x[picks], y[picks], *test))
        kind = "without" if labels is None else "with"
        print(f"{kind} labels:", *(f"{name} {mean(each):.2f}" for name, each in scores.items()))

    def batches():
        for part in range(200):
            yield mixture(10_000, 128, part=part)[0]
        yield mixture(100, 128, clusters=1, seed=1)[0]

    with peak_memory() as memory:
        seconds, chosen = timed(lambda: select(batches(), 1000))
    rare = int((chosen.indices >= 2_000_000).sum())
    print(f"2,000,100 x 128 read once: {seconds:.0f} s, {max(memory):.2f} GiB, {rare} rare picks")


if __name__ == "__main__":
    run_parts(__doc__, budgets, solver, packages, growth, routes, streams)
