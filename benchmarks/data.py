"""Labelled datasets from disk, and the dirt that the benchmarks add to them."""

import gzip
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional as F

SOUND, FOREIGN, HEAVY, MISLABELLED = range(4)
FASHION = Path("/usr/share/datasets/fashion-mnist")  # Debian's dataset-fashion-mnist


class Split(NamedTuple):
    """A pool to select from, what is wrong with each of its samples, and a clean test set."""

    samples: torch.Tensor
    labels: torch.Tensor
    kinds: torch.Tensor
    test_samples: torch.Tensor
    test_labels: torch.Tensor


def load(path):
    """Read `samples` and `labels` from an .npz; bytes are images, and are scaled to [0, 1]."""
    with np.load(path) as file:
        samples = torch.tensor(file["samples"])
        labels = (
            torch.tensor(file["labels"]).unique(return_inverse=True)[1]
            if "labels" in file
            else None
        )
    return samples / 255 if samples.dtype == torch.uint8 else samples.float(), labels


def load_fashion(folder, part):
    """Read "train" or "t10k" of Fashion-MNIST from its four original files."""

    def read(name, header):
        content = gzip.decompress((Path(folder) / f"{part}-{name}-ubyte.gz").read_bytes())
        return torch.frombuffer(bytearray(content), dtype=torch.uint8, offset=header)

    return read("images-idx3", 16).reshape(-1, 28, 28) / 255, read("labels-idx1", 8).long()


def soil(samples, labels, dirt, foreign_images, seed):
    """Return flat dirty samples, their labels and their kinds.

    "dirty": a tenth are replaced by foreign samples with random labels, a quarter have 20% of their
    entries corrupted and the others 2%, and a tenth get a wrong label. Images are hit by black or
    white pixels, vectors by values up to 8 standard deviations. "gross" also sets 2% of all entries
    to values up to 30 standard deviations.
    """
    generator = torch.Generator().manual_seed(seed)
    n, classes, spread = len(samples), int(labels.max()) + 1, samples.std()
    flat, labels = samples.flatten(1).clone(), labels.clone()
    if dirt == "clean":
        return flat, labels, torch.zeros_like(labels)

    def uniform():
        return torch.rand(flat.shape, generator=generator)

    shares = torch.tensor([0.55, 0.1, 0.25, 0.1])
    kinds = shares.multinomial(n, replacement=True, generator=generator)
    foreign, count = kinds == FOREIGN, int((kinds == FOREIGN).sum())
    if samples.ndim == 3:
        drawn = torch.randperm(max(count, len(foreign_images)), generator=generator)[:count]
        images = foreign_images[drawn % len(foreign_images), None]
        flat[foreign] = F.interpolate(images, samples.shape[1:], mode="bilinear").flatten(1)
        spikes = uniform().round()
    else:
        flat[foreign] = spread * torch.randn(count, flat.shape[1], generator=generator)
        spikes = 8 * spread * (2 * uniform() - 1)
    flat = spikes.where(uniform() < torch.where(kinds == HEAVY, 0.2, 0.02)[:, None], flat)
    if dirt == "gross":
        flat = (30 * spread * (2 * uniform() - 1)).where(uniform() < 0.02, flat)
    shifted = (labels + torch.randint(1, classes, (n,), generator=generator)) % classes
    labels = shifted.where(kinds == MISLABELLED, labels)
    return flat, torch.randint(classes, (n,), generator=generator).where(foreign, labels), kinds


def split(samples, labels, dirt, foreign_images, seed, most=2000):
    """Up to `most` dirtied samples of the first 20 classes, and as many clean ones for testing."""
    order = torch.randperm(len(samples), generator=torch.Generator().manual_seed(seed))
    order = order[labels[order] < 20]
    size = min(most, len(order) * 3 // 4)
    pool, test = order[:size], order[size : size + most]
    soiled = soil(samples[pool], labels[pool], dirt, foreign_images, seed)
    return Split(*soiled, samples[test].flatten(1), labels[test])
