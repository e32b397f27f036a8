"""Could `select` use the paper's drivers for its repair and its search? Both beside its own."""

import argparse

import torch

from benchmarks.data import load
from benchmarks.planted import corrupt, subspaces
from benchmarks.scale import mixture
from benchmarks.timing import timed
from torch_rcs import SketchRPCA, sample_columns, select


def repair(name, clean):
    """What is left of 2% of spikes, with `SketchRPCA`'s fit in place of its largest residuals."""
    dirty = corrupt(clean, 0.02, 8 * float(clean.std()), torch.Generator().manual_seed(0))

    def by_rpca():
        parts = SketchRPCA()(dirty.T)
        sizes = parts.sparse.abs().T
        wrong = sizes > sizes.flatten().kthvalue(int(0.98 * sizes.numel())).values
        return parts.low_rank.T.where(wrong, dirty)

    for method, run in {"select": lambda: select(dirty, 10).repair(dirty), "rpca": by_rpca}.items():
        seconds, repaired = timed(run)
        left = (repaired - clean).norm() / (dirty - clean).norm()
        print(f"{name}, {method}: {left:.1%} of the error left, {seconds:.1f} s")


def search(n=200_000, groups=10, size=6):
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
