"""Rows instead of columns: pick a few sensors, or pixels, and rebuild the others from them.

    python examples/pick_sensors.py [FILE.npz ...]

A file holds `samples`, one reading of all sensors each; by default, the bundled digits. A faulty
sensor has spikes, is noisy or reads garbage. Every method sees the same readings, and gets the same
linear rebuilder. The error is that on the sound sensors in unseen readings, over their spread.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from scipy.linalg import qr
from torch import nn
from torch.nn import functional as F

from torch_rcs import UnrolledADMM


def module(readings, k):
    """The sensors are the columns. The module evens out their sizes, so weights restore them."""
    return UnrolledADMM()(readings, k=k, weights=readings.var(0)).columns


def pivoted_qr(readings, k):
    """On the leading k modes, as in Manohar et al. 2018."""
    modes = torch.linalg.svd(readings, full_matrices=False).Vh[:k]
    return torch.tensor(qr(modes.numpy(), mode="r", pivoting=True)[1][:k]).long()


def greedy(readings, k):
    """Each pick explains the most of what is left (Farahat et al. 2011)."""
    gram, picks = (readings.T @ readings).double(), []
    for _ in range(k):
        gains = gram.square().sum(1) / gram.diagonal().clamp(min=1e-6)
        gains[picks] = -1
        picks.append(best := int(gains.argmax()))
        gram = gram - gram[best].outer(gram[best]) / gram[best, best].clamp(min=1e-6)
    return torch.tensor(picks)


def concrete_autoencoder(readings, k, steps=3000):
    """k annealed Gumbel softmaxes and a linear decoder (Abid, Balin and Zou 2019)."""
    count, sensors = readings.shape
    logits, decoder = torch.zeros(k, sensors, requires_grad=True), nn.Linear(k, sensors)
    groups = [{"params": [logits], "lr": 0.05}, {"params": decoder.parameters()}]
    optimizer, readings = torch.optim.Adam(groups, lr=0.005), readings / readings.std()
    for temperature in np.geomspace(10, 0.05, steps):
        batch = readings[torch.randint(count, (128,))]
        optimizer.zero_grad()
        F.mse_loss(decoder(batch @ F.gumbel_softmax(logits, temperature).T), batch).backward()
        optimizer.step()
    picks = []
    for row in logits.detach():  # a sensor that is chosen twice gives way to the next best
        picks.append(int(row.index_fill(0, torch.tensor(picks).long(), -torch.inf).argmax()))
    return torch.tensor(picks)


METHODS = (module, pivoted_qr, greedy, concrete_autoencoder)


def with_faults(clean, share):
    """The readings once a `share` of the sensors is faulty, and a mask of the sound ones."""
    kind = torch.randperm(clean.shape[1]) / (share * clean.shape[1] + 1e-9) * 3
    spikes = torch.empty_like(clean).uniform_(-10, 10) * (torch.rand_like(clean) < 0.1)
    faulty = clean + clean.std() * torch.where(kind < 1, spikes, 3 * torch.randn_like(clean))
    faulty = torch.where(kind < 2, faulty, clean.max() * torch.rand_like(clean))
    return torch.where(kind < 3, faulty, clean), kind >= 3


def errors(clean, k, share, methods=METHODS):
    readings, sound = with_faults(clean[torch.randperm(len(clean))[:2000]], share)
    seen = len(readings) * 3 // 4
    train, test = (readings - readings[:seen].mean(0)).tensor_split([seen])
    for method in methods:
        picks = method(train, k)
        X = train[:, picks].double()
        rebuild = torch.linalg.solve(X.T @ X + 1e-6 * torch.eye(k), X.T @ train.double()).float()
        yield float((test[:, picks] @ rebuild - test)[:, sound].norm() / test[:, sound].norm())


def main(paths):
    from sklearn.datasets import load_digits

    sets = {Path(path).stem: np.load(path)["samples"] for path in paths}
    print(f"{'':32}", *(f"{method.__name__:>20}" for method in METHODS))
    for name, samples in (sets or {"digits": load_digits().data}).items():
        clean = torch.tensor(samples).float().flatten(1)
        for share in (0, 0.2):
            for k in (k for k in (20, 50) if 2 * k <= clean.shape[1]):
                torch.manual_seed(0)
                row = (f"{error:20.3f}" for error in errors(clean, k, share))
                print(f"{name[:12]:12} {share:4.0%} faulty, k = {k}", *row, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
