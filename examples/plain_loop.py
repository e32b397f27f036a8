"""Train on exemplars in a plain PyTorch loop, choosing them again as the encoder learns.

    python examples/plain_loop.py

Needs the extras [lightning] and [demo].
"""

import os

import torch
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
    encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU())
    model = nn.Sequential(encoder, nn.Linear(128, 10))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.005)

    dataset = TensorDataset(images, labels)
    sampler = ExemplarSampler(dataset, k=0.1, labels=labels)  # selects from the pixels at first
    loader = DataLoader(dataset, batch_size=16, sampler=sampler)

    for epoch in range(EPOCHS):
        if epoch > 0 and epoch % 10 == 0:
            model.eval()
            with torch.no_grad():
                chosen = sampler.select(encoder(images))
            print(f"epoch {epoch}: new exemplars; {len(chosen.mislabelled)} labels look wrong")
        model.train()
        for batch, targets in loader:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(batch), targets).backward()
            optimizer.step()

    model.eval()
    with torch.no_grad():
        correct = model(validation_images).argmax(1) == validation_labels
    print(f"trained on {len(sampler)} of {len(dataset)} samples")
    print(f"accuracy: {correct.float().mean():.3f}")


if __name__ == "__main__":
    main()
