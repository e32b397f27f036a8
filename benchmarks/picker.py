"""`UnrolledADMM` with `k` on its own, with no repair or screening, beside rivals and `select`."""

import argparse
from contextlib import nullcontext
from unittest import mock

import torch
from sklearn.datasets import load_digits

from benchmarks import rivals
from benchmarks.curation import pools, quotas_of, score
from benchmarks.planted import mixture
from benchmarks.table import Table
from benchmarks.timing import report, timed
from torch_rcs import UnrolledADMM, select
from torch_rcs._admm import pruning


def trained(layers, learnable, steps=300):
    """Trained without labels on pools of scikit-learn's digits, of changing size and k."""
    torch.manual_seed(0)
    images, net = (
        torch.tensor(load_digits().data).float(),
        UnrolledADMM(layers, learnable=learnable),
    )
    optimizer = torch.optim.Adam(net.parameters(), lr=0.01)
    annealing = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        D = images[torch.rand(8, len(images)).topk((40, 70, 100)[step % 3]).indices].mT
        optimizer.zero_grad()
        net(torch.cat([D[:4], _dirtied(D[4:])]), k=(6, 12)[step % 2]).objective.mean().backward()
        optimizer.step()
        annealing.step()
    return net


def _dirtied(D):
    """With spikes, ten times as many in a quarter of the columns, and noise in place of a tenth."""
    draw = torch.rand_like(D[:, :1])
    hit = torch.rand_like(D) < torch.where(draw < 0.25, 0.2, 0.02)
    spiked = torch.where(hit, D.std() * torch.empty_like(D).uniform_(-8, 8), D)
    return torch.where(draw > 0.9, D.max() * torch.rand_like(D), spiked)


def quality(args):
    """Accuracy of learners trained on 10 picks of each class."""
    nets = {
        "30 layers": UnrolledADMM(30),
        "10 layers": UnrolledADMM(10),
        "10 layers, gamma and mu trained": trained(10, ("gamma", "mu")),
        "10 layers, everything trained": trained(10, True),
        "10 layers, row norms ignored": UnrolledADMM(10),
    }
    for dirt in args.dirt:
        table = Table()
        for name, _, data in pools(args, dirt):
            groups, counts, _ = quotas_of(data, True, 10)
            for row, net in nets.items():
                blind = mock.patch.multiple(pruning, _SETTLE=0, _DROP=0)
                with torch.no_grad(), blind if "ignored" in row else nullcontext():
                    picks = rivals.by_class(
                        lambda x, k, net=net: net(x.T, k=k).columns, data.samples, groups, counts
                    )
                table[row][name].append(score(data, picks))
        table.show(dirt)


@torch.no_grad()
def time(_):
    """64 problems of 256 samples and 128 features, k = 32."""
    problems = mixture(64 * 256, 128, clusters=20)[0].reshape(64, 256, 128)
    looped = timed(lambda: [select(samples, 32) for samples in problems], 3)[0]
    for layers in (3, 10, 30):
        batched = timed(lambda layers=layers: UnrolledADMM(layers)(problems.mT, k=32), 3)[0]
        report(f"{layers} layers as a batch, select in a loop", batched, looped, faster=10)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (quality, time)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("files", nargs="*", help=".npz files with `samples` and `labels`")
    parser.add_argument("--foreign", help=".npz of unrelated grey images")
    parser.add_argument("--dirt", nargs="+", default=["clean", "dirty", "gross"])
    parser.add_argument("--seeds", type=int, default=2)
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
