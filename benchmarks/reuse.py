"""Could `select` use the paper's drivers for its repair and its search? Both beside its own."""

import argparse
from contextlib import nullcontext
from functools import partial
from unittest import mock

import torch

from benchmarks.data import load
from benchmarks.planted import corrupt, mixture, subspaces
from benchmarks.timing import timed
from torch_rcs import SketchRPCA, sample_columns, select
from torch_rcs._curation.represent import corruption
from torch_rcs._curation.represent.lowrank import LowRank


def with_rpca():
    """Give repair the basis of `SketchRPCA`, found once, and leave its test of each entry alone."""
    fits = []

    def fit(rows, *_):
        if not fits:
            basis = SketchRPCA()(rows.T).basis
            fits.append(LowRank(basis, torch.ones(basis.shape[1])))
        return fits[0]

    return mock.patch.object(corruption, "fit_low_rank", fit)


def repair(name, clean):
    """What is left of 2% of spikes, and how many entries of the clean data are rewritten."""
    dirty = corrupt(clean, 0.02, 8 * float(clean.std()), torch.Generator().manual_seed(0))

    def repaired(samples, patch):
        with patch():
            return select(samples, 10, compare="direction").repair(samples)

    for method, patch in {"own fit": nullcontext, "SketchRPCA": with_rpca}.items():
        seconds, result = timed(partial(repaired, dirty, patch))
        left = (result - clean).norm() / (dirty - clean).norm()
        touched = (repaired(clean, patch) != clean).float().mean()
        print(f"{name}, {method}: {left:.1%} left, {touched:.2%} rewritten, {seconds:.1f} s")


def search(n=100_000, groups=10, size=6):
    """Groups that a pool is likely to miss, among clusters and 0.5% of noise."""
    samples, kinds = mixture(n, 128)[0], torch.full((n,), -2)
    generator = torch.Generator().manual_seed(0)
    samples[::200], kinds[::200] = torch.randn(n // 200, 128, generator=generator), -1
    for group in range(groups):
        rows = 1 + group + 1000 * torch.arange(size)
        samples[rows], kinds[rows] = mixture(size, 128, clusters=1, seed=group + 1)[0], group
    seconds, chosen = timed(lambda: select(samples, 200))
    known = kinds[chosen.outlier_scores <= 1]
    runs = {"all of select": (seconds, known)}
    for lam in (None, 2.0):
        seconds, sketch = timed(lambda lam=lam: sample_columns(samples.T, 64, lam=lam))
        runs[f"sample_columns, lam={lam}"] = seconds, kinds[sketch.columns]
    for name, (seconds, found) in runs.items():
        reached, noise = len(found[found >= 0].unique()), int((found == -1).sum())
        print(f"{name}: {reached} of {groups} groups and {noise} outliers, {seconds:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help=".npz files with `samples`")
    repair("subspaces", subspaces(100, [5, 1, 5, 1], 100)[1].T)
    for path in parser.parse_args().files:
        repair(path, load(path)[0][:2000].flatten(1))
    search()
