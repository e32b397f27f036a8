"""Train a digit classifier on 30% of the data each epoch, where some labels are wrong.

    python examples/lightning_callback.py

Needs the extras [lightning] and [demo]. The log goes to out/lightning_callback/.
"""

import os

import lightning as L
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_rcs.lightning import ExemplarSampler, SelectExemplars

QUICK = os.environ.get("TORCH_RCS_QUICK") == "1"
TRAIN_SIZE, EPOCHS = (400, 8) if QUICK else (1300, 30)


class Classifier(L.LightningModule):
    def __init__(self, sampler):
        super().__init__()
        self.sampler = sampler
        self.encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU())
        self.head = nn.Linear(128, 10)

    def forward(self, images):
        return self.head(self.encoder(images))

    def training_step(self, batch):
        images, labels = batch
        losses = nn.functional.cross_entropy(self(images), labels, reduction="none")
        return self.sampler.observe(losses)

    def validation_step(self, batch):
        images, labels = batch
        self.log("accuracy", (self(images).argmax(1) == labels).float().mean(), prog_bar=True)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.005)


def noisy_digits():
    """Return a training set in which every fifth label is wrong, and a clean validation set."""
    images, labels = load_digits(return_X_y=True)
    order = torch.randperm(len(images))
    images, labels = torch.tensor(images).float()[order] / 16, torch.tensor(labels)[order]
    wrong = torch.arange(0, TRAIN_SIZE, 5)
    labels[wrong] = (labels[wrong] + torch.randint(1, 10, wrong.shape)) % 10
    train = TensorDataset(images[:TRAIN_SIZE], labels[:TRAIN_SIZE])
    return train, TensorDataset(images[TRAIN_SIZE:], labels[TRAIN_SIZE:])


def main():
    L.seed_everything(0)
    train, validation = noisy_digits()

    sampler = ExemplarSampler(train, k=0.3, labels=train.tensors[1], redraw=True)
    trainer = L.Trainer(
        max_epochs=EPOCHS,
        callbacks=[SelectExemplars()],
        logger=L.pytorch.loggers.CSVLogger("out", "lightning_callback"),
        log_every_n_steps=1,
    )
    trainer.fit(
        Classifier(sampler), DataLoader(train, 16, sampler=sampler), DataLoader(validation, 512)
    )

    print(f"trained on {len(sampler)} of {len(train)} samples an epoch")
    distrusted = sampler.distrusted
    print(f"distrusted {len(distrusted)}, of which {(distrusted % 5 == 0).sum()} have wrong labels")
    print(f"accuracy: {trainer.callback_metrics['accuracy']:.3f}")


if __name__ == "__main__":
    main()
