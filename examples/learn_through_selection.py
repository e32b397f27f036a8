"""Train an encoder through the selection, so that ten picks label a pool of digits well.

A pool is 60 handwritten digits with uneven classes. The encoder embeds it, `UnrolledADMM` scores
the embeddings and `topk_mask` keeps ten. Every digit then takes the label of the pick nearest to it
*in pixels*, so the encoder can help only by changing which digits are picked. Labels enter the
training loss alone, and the pools that are scored hold digits that training never saw.

    python examples/learn_through_selection.py        # needs scikit-learn, for its digits
"""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional as F

import torch_rcs

POOL, PICKS = 60, 10


def draw_pools(images, labels, count):
    """`count` pools of (POOL, 64) images and their labels, each with class shares of its own."""
    shares = torch.rand(count, 10) + 0.1
    members = torch.multinomial(shares[:, labels], POOL)
    return images[members], labels[members]


def pick(encoder, solver, images):
    """A (pools, POOL) mask with PICKS ones per pool."""
    return torch_rcs.topk_mask(solver(encoder(images).mT).scores, PICKS)


def task_loss(mask, images, labels):
    """The cross-entropy of a vote among the picks, in which nearer picks count for more."""
    closeness = torch.exp(-torch.cdist(images, images).square() / 2)
    votes = mask[:, None, :] * closeness
    right = (votes * (labels[:, :, None] == labels[:, None, :])).sum(-1)
    return -((right + 0.003) / (votes.sum(-1) + 0.03)).log().mean()


def judge(mask, images, labels):
    """The accuracy of the nearest pick's label on the other digits, and the classes picked."""
    picked = mask.bool()
    nearest = torch.cdist(images, images).masked_fill(~picked[:, None, :], torch.inf).argmin(-1)
    accuracy = (labels.gather(1, nearest) == labels)[~picked].float().mean()
    classes = (F.one_hot(labels, 10) * picked[..., None]).any(1).sum(1).float().mean()
    return float(accuracy), float(classes)


def main(steps=300, seed=0, test_pools=200):
    """Train, print the scores of each way to pick, and return them."""
    torch.manual_seed(seed)
    digits = load_digits()
    images, labels = torch.tensor(digits.data).float() / 16, torch.tensor(digits.target)
    images = images - images[:1200].mean(0)
    test = draw_pools(images[1200:], labels[1200:], test_pools)

    encoder = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 32))
    solver = torch_rcs.UnrolledADMM(layers=10, gamma_ratio=0.25)
    with torch.no_grad():
        masks = {
            "random picks": torch_rcs.topk_mask(torch.rand(test_pools, POOL), PICKS),
            "raw pixels": pick(nn.Identity(), solver, test[0]),
            "untrained encoder": pick(encoder, solver, test[0]),
        }

    optimizer = torch.optim.Adam(encoder.parameters(), lr=3e-3)
    for _ in range(steps):
        pools, answers = draw_pools(images[:1200], labels[:1200], 16)
        optimizer.zero_grad()
        task_loss(pick(encoder, solver, pools), pools, answers).backward()
        optimizer.step()
    with torch.no_grad():
        masks["trained encoder"] = pick(encoder, solver, test[0])

    scores = {name: judge(mask, *test) for name, mask in masks.items()}
    for name, (accuracy, classes) in scores.items():
        print(f"{name:18} accuracy {accuracy:.1%}, {classes:.1f} of 10 classes picked")
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
