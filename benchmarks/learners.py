"""Models that are trained on the picks, so that a selection gets a score."""

import torch
from torch import nn
from torch.nn import functional as F


def accuracy(samples, labels, test_samples, test_labels):
    """Mean test accuracy in percent of three learners on unit vectors: ridge, 1-NN and an MLP."""
    x, test = F.normalize(samples.flatten(1)), F.normalize(test_samples.flatten(1))
    classes, mean = int(max(labels.max(), test_labels.max())) + 1, x.mean(0)
    gram = x.T @ x if len(x) > x.shape[1] else x @ x.T
    inverse, targets = (
        (gram + 0.1 * torch.eye(len(gram))).inverse(),
        F.one_hot(labels, classes).float(),
    )
    ridge = inverse @ (x.T @ targets) if len(x) > x.shape[1] else x.T @ (inverse @ targets)
    torch.manual_seed(0)
    mlp = nn.Sequential(nn.Linear(x.shape[1], 64), nn.ReLU(), nn.Linear(64, classes))
    optimiser = torch.optim.Adam(mlp.parameters(), 0.01, weight_decay=1e-4, fused=True)
    centred = x - mean
    for _ in range(100):
        optimiser.zero_grad()
        F.cross_entropy(mlp(centred), labels).backward()
        optimiser.step()
    guesses = (test @ ridge).argmax(1), labels[(test @ x.T).argmax(1)], mlp(test - mean).argmax(1)
    return 100 * float((torch.stack(guesses) == test_labels).float().mean())


def mlp_accuracy(samples, labels, test_samples, test_labels, seed, steps=600):
    """Test accuracy in percent on unit vectors, after `steps` batches of 64."""
    torch.manual_seed(seed)
    width, classes = samples.shape[1], int(max(labels.max(), test_labels.max())) + 1
    net = nn.Sequential(nn.Linear(width, 256), nn.ReLU(), nn.Linear(256, classes))
    _train(net, width**0.5 / 2 * samples, labels, steps, 64)
    return _test(net, width**0.5 / 2 * test_samples, test_labels)


def convnet_accuracy(samples, labels, test_samples, test_labels, seed, steps=1000):
    """Test accuracy in percent on 28 x 28 images, after `steps` batches of 128."""
    torch.manual_seed(seed)
    net = nn.Sequential(
        nn.Unflatten(1, (1, 28, 28)),
        nn.Conv2d(1, 16, 5, stride=2, padding=2),
        nn.ReLU(),
        nn.Conv2d(16, 32, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(32 * 7 * 7, 64),
        nn.ReLU(),
        nn.Linear(64, 10),
    )
    _train(net, samples, labels, steps, 128)
    return _test(net, test_samples, test_labels)


def _train(net, samples, labels, steps, size):
    optimiser = torch.optim.AdamW(net.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=steps)
    epochs = -(-size * steps // len(samples))
    order = torch.cat([torch.randperm(len(samples)) for _ in range(epochs)])
    for batch in order.split(size)[:steps]:
        optimiser.zero_grad()
        F.cross_entropy(net(samples[batch]), labels[batch]).backward()
        optimiser.step()
        schedule.step()


@torch.no_grad()
def _test(net, samples, labels):
    return 100 * float((net(samples).argmax(1) == labels).float().mean())
