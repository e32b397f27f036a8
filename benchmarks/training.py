"""A small convolutional network trained on selections from Fashion-MNIST."""

import argparse
from collections import defaultdict
from statistics import mean, stdev

import torch_rcs
from benchmarks import rivals
from benchmarks.data import FASHION, load, load_fashion, soil
from benchmarks.learners import convnet_accuracy

RIVALS = [rivals.uniform, rivals.herding, rivals.greedy_columns]


def small(x, y, seed):
    """Yield the share, the selector and its picks, with as many for each class."""
    # Each rival's picks for a smaller budget are the first of those for the largest.
    most = [round(0.1 * len(x) / 10)] * 10
    orders = {r.__name__: rivals.by_class(r, x, y, most).reshape(10, -1) for r in RIVALS}
    for share in (0.01, 0.1):
        quotas = [round(share * len(x) / 10)] * 10
        for name, order in orders.items():
            yield share, name, order[:, : quotas[0]].flatten()
        yield share, "torch_rcs", torch_rcs.select(x, dict(enumerate(quotas)), y, seed).indices


def large(x, y, seed):
    yield 1, "everything", slice(None)
    for share in (0.3, 0.5, 0.7):
        for rival in (rivals.uniform, rivals.without_near_copies):
            yield share, rival.__name__, rival(x, round(share * len(x)))
        yield share, "torch_rcs", torch_rcs.select(x, share, y, seed).indices
        trusting = torch_rcs.select(x, share, y, seed, label_noise=0)
        yield share, "torch_rcs, noise 0", trusting.indices
        yield share, "torch_rcs, no labels", torch_rcs.select(x, share, seed=seed).indices


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("budgets", choices=("small", "large"))
    parser.add_argument("--dirt", choices=("clean", "dirty"), default="dirty")
    parser.add_argument("--foreign", required=True, help=".npz of unrelated grey images")
    parser.add_argument("--fashion", default=FASHION, help="folder of the four original files")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    test_samples, test_labels = load_fashion(args.fashion, "t10k")
    test = test_samples.flatten(1), test_labels
    results = defaultdict(list)
    for seed in range(args.seeds):
        x, y, _ = soil(*load_fashion(args.fashion, "train"), args.dirt, load(args.foreign)[0], seed)
        for share, name, picks in (small if args.budgets == "small" else large)(x, y, seed):
            results[share, name].append(convnet_accuracy(x[picks], y[picks], *test, seed))
    for (share, name), scores in results.items():
        spread = stdev(scores) if len(scores) > 1 else 0
        print(f"{share:5.0%} {name:20} {mean(scores):.1f} +- {spread:.1f}")
