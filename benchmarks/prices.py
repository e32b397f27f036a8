"""Learned curation: a head sets prices, and is trained through the picks on a few trusted samples.

Each .npz holds `samples`, their noisy `labels` and the `truth`. A quarter is the test set, 100
others are trusted, and the rest is the pool. The figure is the accuracy, in percent, of a logistic
regression on 10 picks a class with their noisy labels.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import torch
from cleanlab.filter import find_label_issues
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold
from torch import nn
from torch.nn import functional as F

from benchmarks import rivals
from benchmarks.table import Table
from torch_rcs import UnrolledADMM, select

PICKS, TRUSTED = 10, 100


def by_class(labels, most):
    """(classes, size) up to `most` random members of each class, padded with -1."""
    members = [(labels == label).nonzero()[:, 0] for label in labels.unique()]
    return nn.utils.rnn.pad_sequence([x[torch.randperm(len(x))[:most]] for x in members], True, -1)


def ridge(x, y, weights, classes):
    """A linear classifier that is differentiable in the weight of every sample."""
    weighted, targets = x * weights[:, None], F.one_hot(y, classes) - 1 / classes
    return torch.linalg.solve(weighted.T @ x + torch.eye(x.shape[1]), weighted.T @ targets)


def evidence(x, y, trusted, doubts, classes):
    """(n, 4) what the head sees: the word of the trusted samples on a label, and the pool's own."""
    counts = trusted[1].bincount(minlength=classes)
    scores = x @ ridge(*trusted, counts.float().mean() / counts[trusted[1]], classes)
    own = scores.gather(1, y[:, None])[:, 0]
    margin = own - scores.scatter(1, y[:, None], -torch.inf).amax(1)
    typical = (x * F.normalize(F.one_hot(y, classes).float().T @ x)[y]).sum(1)
    signs = torch.stack([own, margin, doubts.argsort().argsort().float(), typical], 1)
    return (signs - signs.mean(0)) / signs.std(0)


def train_head(x, y, trusted, doubts, steps=60):
    """Every sample's price. `x` holds unit vectors, and `doubts` are `select`'s label scores."""
    classes = int(max(y.max(), trusted[1].max())) + 1
    head, net = torch.zeros(4, requires_grad=True), UnrolledADMM(4)
    optimizer = torch.optim.Adam([head], lr=0.1)
    for _ in range(steps):
        # Half of the trusted samples inform the head, and the other half judges its picks.
        informing, judging = (
            [part[half] for part in trusted] for half in torch.randperm(len(trusted[1])).chunk(2)
        )
        rows = by_class(y, 80)
        prices = (evidence(x, y, informing, doubts, classes) @ head).exp()
        mask = net(x[rows].mT, k=PICKS, prices=prices[rows], weights=rows >= 0).mask
        model = ridge(x[rows.flatten()], y[rows.flatten()], mask.flatten(), classes)
        optimizer.zero_grad()
        F.cross_entropy(10 * judging[0] @ model, judging[1]).backward()
        optimizer.step()
    return (evidence(x, y, trusted, doubts, classes) @ head.detach()).exp()


def pick(x, y, prices):
    """The picks of all classes, made as one padded batch."""
    rows = by_class(y, 1000)
    out = UnrolledADMM()(x[rows].mT, k=PICKS, prices=prices[rows], weights=rows >= 0)
    return rows[out.mask > 0]


def with_cleanlab(x, y, trusted):
    """Herding on what cleanlab keeps. The trusted samples join every fold.

    Their weight and the model's regularisation are those that best predict held-out trusted ones.
    """
    both = [torch.cat(pair).numpy() for pair in zip((x, y), trusted, strict=True)]

    def fitted(rows, own, weight, c):
        rows = np.concatenate([rows, len(y) + own])
        weights = np.where(rows < len(y), 1, weight)
        return LogisticRegression(C=c, max_iter=200).fit(both[0][rows], both[1][rows], weights)

    def loss(setting):
        total = 0
        for own, held in itertools.permutations(np.array_split(np.arange(TRUSTED), 2)):
            odds = fitted(np.arange(len(y)), own, *setting).predict_proba(trusted[0][held])
            total += log_loss(trusted[1][held], odds, labels=range(odds.shape[1]))
        return total

    best = min(itertools.product((1, 5, 25, 125), (0.1, 1, 10)), key=loss)
    odds = np.empty((len(y), int(y.max()) + 1))
    for rows, held in StratifiedKFold(5, shuffle=True, random_state=0).split(x, y):
        odds[held] = fitted(rows, np.arange(TRUSTED), *best).predict_proba(x[held])
    kept = torch.tensor(~find_label_issues(y.numpy(), odds, n_jobs=1))
    return rivals.by_class(rivals.herding, x, y, [PICKS] * odds.shape[1], kept)


def trial(path, seed):
    with np.load(path) as file:
        samples = torch.tensor(file["samples"]).float()
        labels, truth = (torch.tensor(file[name]).long() for name in ("labels", "truth"))
    torch.manual_seed(seed)
    unit, order = F.normalize(samples - samples.mean(0)), torch.randperm(len(labels))
    test, own, pool = order.tensor_split([len(order) // 4, len(order) // 4 + TRUSTED])
    x, y, trusted = unit[pool], labels[pool], (unit[own], truth[own])
    quotas = {
        label: min(PICKS, count) for label, count in enumerate(y.bincount().tolist()) if count
    }
    chosen = select(samples[pool], quotas, y, seed)
    found = {
        "learned prices": pick(x, y, train_head(x, y, trusted, chosen.label_scores)),
        "untrained module": pick(x, y, torch.ones(len(y))),
        "select": chosen.indices,
        "cleanlab with them, herding": with_cleanlab(x, y, trusted),
    }
    sets = {name: (x[rows], y[rows]) for name, rows in found.items()}
    for name, data in (sets | {"the trusted samples alone": trusted}).items():
        model = LogisticRegression(C=10, max_iter=300).fit(*data)
        yield name, 100 * model.score(unit[test], truth[test])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    arguments, table = parser.parse_args(), Table()
    warnings.simplefilter("ignore")  # the rival's solver stops at its iteration limit
    for file, number in itertools.product(arguments.files, range(arguments.seeds)):
        for method, accuracy in trial(file, number):
            table[method][file.stem.removeprefix("noisy_")].append(accuracy)
    table.show(f"{PICKS} picks a class")
