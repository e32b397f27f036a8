"""Train on 30% of the data each epoch, in a plain PyTorch loop on one process or several.

    python examples/plain_loop.py
    torchrun --nproc-per-node 2 examples/plain_loop.py

Needs the extras [lightning] and [demo].
"""

import os

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_rcs.lightning import ExemplarSampler

QUICK = os.environ.get("TORCH_RCS_QUICK") == "1"
TRAIN_SIZE, EPOCHS = (400, 12) if QUICK else (1300, 30)


def noisy_digits():
    """Return a training set in which every fifth label is wrong, and a clean validation set."""
    images, labels = load_digits(return_X_y=True)
    order = torch.randperm(len(images))
    images, labels = torch.tensor(images).float()[order] / 16, torch.tensor(labels)[order]
    wrong = torch.arange(0, TRAIN_SIZE, 5)
    labels[wrong] = (labels[wrong] + torch.randint(1, 10, wrong.shape)) % 10
    return (images[:TRAIN_SIZE], labels[:TRAIN_SIZE]), (images[TRAIN_SIZE:], labels[TRAIN_SIZE:])


def main():
    torch.manual_seed(0)
    (images, labels), (validation_images, validation_labels) = noisy_digits()
    model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
    if "RANK" in os.environ:
        dist.init_process_group("gloo")
        model = nn.parallel.DistributedDataParallel(model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.005)

    dataset = TensorDataset(images, labels)
    sampler = ExemplarSampler(dataset, k=0.3, labels=labels, redraw=True)
    loader = DataLoader(dataset, batch_size=16, sampler=sampler)

    for _ in range(EPOCHS):
        for batch, targets in loader:
            optimizer.zero_grad()
            losses = nn.functional.cross_entropy(model(batch), targets, reduction="none")
            sampler.observe(losses).backward()
            optimizer.step()

    with torch.no_grad():
        correct = model(validation_images).argmax(1) == validation_labels
    if os.environ.get("RANK", "0") == "0":
        distrusted, wrong = sampler.distrusted, (sampler.distrusted % 5 == 0).sum()
        print(f"trained on {len(sampler.indices)} of {len(dataset)} samples an epoch")
        print(f"distrusted {len(distrusted)}, of which {wrong} have wrong labels")
        print(f"accuracy: {correct.float().mean():.3f}")


if __name__ == "__main__":
    main()
    if dist.is_initialized():  # only now: a model that outlives its group can hang the exit
        dist.destroy_process_group()
