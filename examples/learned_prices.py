"""Learn what to pick: a head sets prices, and a few trusted samples say how good the picks are.

The labels of the bundled digits are spoiled as a careless rule would: all thin digits of one class
get the label of another. A model learns such errors, so they look right from inside the data.
"""

import torch
from torch import nn
from torch.nn import functional as F

from torch_rcs import UnrolledADMM, select

PICKS = 10  # of each class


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


def spoiled_digits():
    """Unit vectors, their spoiled labels and the true ones, in random order."""
    from sklearn.datasets import load_digits

    images, truth = map(torch.tensor, load_digits(return_X_y=True))
    labels, ink = truth.clone(), images.sum(1)
    for digit in range(0, 10, 2):
        labels[(truth == digit) & (ink < ink[truth == digit].median())] = digit + 1
    order = torch.randperm(len(truth))
    return F.normalize(images - images.mean(0)).float()[order], labels[order], truth[order]


def main():
    torch.manual_seed(0)
    samples, labels, truth = spoiled_digits()
    x, y, trusted = samples[600:], labels[600:], (samples[500:600], truth[500:600])
    chosen = select(x, dict.fromkeys(range(10), PICKS), y)
    for name, rows in {
        "select": chosen.indices,
        "untrained module": pick(x, y, torch.ones(len(y))),
        "learned prices": pick(x, y, train_head(x, y, trusted, chosen.label_scores)),
    }.items():
        guesses = samples[:500] @ ridge(x[rows], y[rows], torch.ones(len(rows)), 10)
        accuracy = (guesses.argmax(1) == truth[:500]).float().mean()
        wrong = int((y[rows] != truth[600:][rows]).sum())
        print(f"{name:17} accuracy {accuracy:.1%}, wrong labels picked {wrong} of {len(rows)}")


if __name__ == "__main__":
    main()
