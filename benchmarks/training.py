"""A small convolutional network trained on selections from a dirtied Fashion-MNIST."""

import argparse
from collections import defaultdict
from statistics import mean, stdev

import torch_rcs
from benchmarks import rivals
from benchmarks.data import FASHION, load, load_fashion, soil
from benchmarks.learners import convnet_accuracy

RIVALS = [rivals.uniform, rivals.herding, rivals.greedy_columns]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--foreign", required=True, help=".npz of unrelated grey images")
    parser.add_argument("--fashion", default=FASHION, help="folder of the four original files")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    test_samples, test_labels = load_fashion(args.fashion, "t10k")
    test = test_samples.flatten(1), test_labels
    results = defaultdict(list)
    for seed in range(args.seeds):
        x, y, _ = soil(*load_fashion(args.fashion, "train"), "dirty", load(args.foreign)[0], seed)
        results["100%", "everything"].append(convnet_accuracy(x, y, *test, seed))
        # Each rival's picks for a smaller budget are the first of those for the largest.
        most = [round(0.3 * len(x) / 10)] * 10
        orders = {r.__name__: rivals.by_class(r, x, y, most).reshape(10, -1) for r in RIVALS}
        for share in (0.01, 0.1, 0.3):
            quotas = [round(share * len(x) / 10)] * 10
            picks = {name: order[:, : quotas[0]].flatten() for name, order in orders.items()}
            picks["torch_rcs"] = torch_rcs.select(x, dict(enumerate(quotas)), y, seed).indices
            for name, chosen in picks.items():
                results[f"{share:.0%}", name].append(
                    convnet_accuracy(x[chosen], y[chosen], *test, seed)
                )
    for (share, name), scores in results.items():
        spread = stdev(scores) if len(scores) > 1 else 0
        print(f"{share:>5} {name:15} {mean(scores):.1f} +- {spread:.1f}")
