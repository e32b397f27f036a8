"""Data whose items name themselves, and a model that writes down what it was given."""

from collections import defaultdict

import lightning.pytorch as pl
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_rcs
from benchmarks.planted import subspaces

N, K, BATCH = 60, 12, 4
EVERYTHING = list(range(N))

# Advice from Lightning that does not apply to runs this small.
quiet = pytest.mark.filterwarnings(
    "ignore:.*does not have many workers",
    "ignore:.*is smaller than the logging interval",
    "ignore:.*available but not used",
    "ignore:.*LeafSpec.*is deprecated",
    "ignore:This DataLoader will create",
    "ignore:.*use of fork.. may lead to deadlocks",
)


def make_data(n=N):
    """Items are (sample, class, index)."""
    matrix, _, groups = subspaces(16, [3, 3, 3], n // 3, corruption=0.0)
    return TensorDataset(matrix.T.contiguous(), groups, torch.arange(n))


def make_loader(sampler, /, **options):
    return DataLoader(sampler.dataset, **{"batch_size": BATCH, "sampler": sampler, **options})


def make_trainer(*callbacks, **options):
    defaults = {
        "accelerator": "cpu",
        "max_epochs": 3,
        "logger": False,
        "enable_checkpointing": any(isinstance(c, pl.callbacks.Checkpoint) for c in callbacks),
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return pl.Trainer(callbacks=list(callbacks), **{**defaults, **options})


def picks(features, k=K, labels=None):
    """What `select` chooses from `features`, sorted."""
    return sorted(torch_rcs.select(features, k, labels).indices.tolist())


def hidden(module, batch):
    return module.encoder(batch[0])


def drifting(module, batch):
    """Features that change completely with every training step, and with nothing else."""
    return drifted(int(module.steps))[batch[2].cpu()]


def drifted(steps):
    return subspaces(16, [3, 3, 3], N // 3, corruption=0.0, seed=100 + steps)[0].T.contiguous()


class Witness(pl.LightningModule):
    """`seen[epoch]` lists the indices that `training_step` got, in order."""

    def __init__(self, estimate_in=None):
        super().__init__()
        torch.manual_seed(0)
        self.encoder = nn.Sequential(nn.Linear(16, 12), nn.BatchNorm1d(12), nn.Dropout(0.2))
        self.head = nn.Linear(12, 3)
        self.register_buffer("steps", torch.tensor(0))
        self.estimate_in = estimate_in
        self.seen = defaultdict(list)

    def setup(self, stage):
        if self.estimate_in == "setup":
            self.estimate = self.trainer.estimated_stepping_batches

    def configure_optimizers(self):
        if self.estimate_in == "configure_optimizers":
            self.estimate = self.trainer.estimated_stepping_batches
        return torch.optim.SGD(self.parameters(), lr=0.1)

    def training_step(self, batch):
        samples, classes, indices = batch
        self.seen[self.current_epoch] += indices.tolist()
        self.steps += 1
        if len(samples) == 1:  # batch norm needs two
            samples, classes = samples.repeat(2, 1), classes.repeat(2)
        return nn.functional.cross_entropy(self.head(self.encoder(samples)), classes)

    def subsets(self):
        return [sorted(indices) for indices in self.seen.values()]


class ValidatingWitness(Witness):
    """`validated` lists (epoch, samples trained on in it so far) for each validation run."""

    def __init__(self, estimate_in=None):
        super().__init__(estimate_in)
        self.validated = []

    def val_dataloader(self):
        return DataLoader(make_data(), batch_size=N)

    def validation_step(self, batch):
        if not self.trainer.sanity_checking:
            self.validated.append((self.current_epoch, len(self.seen.get(self.current_epoch, []))))


class Observer(ValidatingWitness):
    """Shows `sampler` a loss that each index fixes. `steps_seen` has each batch and its scalar."""

    def __init__(self, sampler, skip=()):
        super().__init__()
        self.sampler, self.skip, self.steps_seen = sampler, skip, []

    @staticmethod
    def loss_of(indices):
        return (indices % 7).float() + 100 * (indices % 10 == 0)

    def training_step(self, batch, batch_idx):
        if batch_idx not in self.skip:
            scalar = self.sampler.observe(self.loss_of(batch[2]))
            self.steps_seen.append((batch[2].tolist(), round(scalar.item(), 4)))
        return super().training_step(batch)


class Ledger(pl.loggers.Logger):
    """`epochs[epoch]` holds what the callback logged."""

    name = "ledger"
    version = 0

    def __init__(self):
        super().__init__()
        self.epochs = defaultdict(dict)

    def log_hyperparams(self, params):
        """There are none."""

    def log_metrics(self, metrics, step=None):
        for name, value in metrics.items():
            if name.startswith("exemplars/"):
                self.epochs[metrics["epoch"]][name.removeprefix("exemplars/")] = value
