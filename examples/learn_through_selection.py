"""Train an encoder through the selection, so that ten picks label a pool of digits well.

A pool is 60 handwritten digits with uneven classes. The encoder embeds it and `UnrolledADMM` picks
ten. Every digit then takes the label of the pick nearest to it *in pixels*, so the encoder can help
only by changing which digits are picked. Labels enter the training loss alone. The digits are split
in three: for training, for choosing the learning rate and when to stop, and for the scores.

    python examples/learn_through_selection.py        # needs scikit-learn
"""

import argparse
import copy

import torch
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional as F

import torch_rcs

POOL, PICKS = 60, 10
PICKER = torch_rcs.UnrolledADMM(layers=5)


def draw_pools(images, labels, count):
    """`count` pools of (POOL, 64) images and their labels, each with class shares of its own."""
    shares = torch.rand(count, 10) + 0.1
    members = torch.multinomial(shares[:, labels], POOL)
    return images[members], labels[members]


def pick(encoder, images):
    """A (pools, POOL) mask with PICKS ones per pool."""
    return PICKER(encoder(images).mT, k=PICKS).mask


def k_means(images):
    """The same mask, at the digit nearest to each centre."""
    mask = torch.zeros(len(images), POOL)
    for row, pool in zip(mask, images, strict=True):
        distances = KMeans(PICKS, n_init=3, random_state=0).fit_transform(pool.numpy())
        for to_centre in torch.tensor(distances).T:
            row[to_centre.masked_fill(row > 0, torch.inf).argmin()] = 1
    return mask


def task_loss(mask, images, labels):
    """The error of the nearest pick's label.

    It is linear in each entry of the mask, so its gradient is exactly what adding or removing that
    digit would change.
    """
    order = torch.cdist(images, images).argsort(-1)[..., 1:]
    picked, their_labels = (
        x[:, None].expand(-1, POOL, -1).gather(2, order) for x in (mask, labels)
    )
    none_nearer = F.pad((1 - picked).cumprod(-1)[..., :-1], (1, 0), value=1)
    return 1 - (picked * none_nearer * (their_labels == labels[..., None])).sum(-1).mean()


def judge(mask, images, labels):
    """The accuracy of the nearest pick's label on the other digits, and the classes picked."""
    picked = mask.bool()
    nearest = torch.cdist(images, images).masked_fill(~picked[:, None, :], torch.inf).argmin(-1)
    accuracy = (labels.gather(1, nearest) == labels)[~picked].float().mean()
    classes = (F.one_hot(labels, 10) * picked[..., None]).any(1).sum(1).float().mean()
    return float(accuracy), float(classes)


def train(encoder, rate, steps, training, validation):
    """Yield the validation accuracy and a copy of the encoder, every 50 steps."""
    optimizer = torch.optim.Adam(encoder.parameters(), lr=rate)
    for step in range(1, steps + 1):
        pools, answers = draw_pools(*training, 16)
        optimizer.zero_grad()
        task_loss(pick(encoder, pools), pools, answers).backward()
        optimizer.step()
        if step % 50 == 0 or step == steps:
            with torch.no_grad():
                accuracy, _ = judge(pick(encoder, validation[0]), *validation)
            yield accuracy, copy.deepcopy(encoder)


def run(seed, steps=300, rates=(3e-3, 1e-2), pools=200):
    """The test scores of each way to pick."""
    torch.manual_seed(seed)
    digits = load_digits()
    images, labels = torch.tensor(digits.data).float() / 16, torch.tensor(digits.target)
    training, *held_out = (
        (images[rows], labels[rows]) for rows in torch.randperm(1797).split([997, 300, 500])
    )
    validation, test = (draw_pools(*part, pools) for part in held_out)

    encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 64))
    runs = (train(copy.deepcopy(encoder), rate, steps, training, validation) for rate in rates)
    _, best = max((stop for stops in runs for stop in stops), key=lambda stop: stop[0])
    with torch.no_grad():
        masks = {
            "random picks": torch_rcs.topk_mask(torch.rand(pools, POOL), PICKS),
            "k-means": k_means(test[0]),
            "raw pixels": pick(nn.Identity(), test[0]),
            "untrained encoder": pick(encoder, test[0]),
            "trained encoder": pick(best, test[0]),
        }
    return {name: judge(mask, *test) for name, mask in masks.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    results = [run(seed, args.steps) for seed in range(args.seeds)]
    for name in results[0]:
        accuracy, classes = torch.tensor([result[name] for result in results]).T
        each = ", ".join(f"{value:.1%}" for value in accuracy)
        print(f"{name:18} {accuracy.mean():.1%} ({each}), {classes.mean():.1f} of 10 classes")
