"""Synthetic data with a known answer, shared by the benchmarks and the tests."""

import torch


def corrupt(values, share, amplitude, generator):
    """Add noise, uniform in [-amplitude, amplitude], to a share of the entries."""
    hit = torch.rand(values.shape, generator=generator) < share
    return values + hit * amplitude * (2 * torch.rand(values.shape, generator=generator) - 1)


def subspaces(rows, ranks, sizes, corruption=0.02, amplitude=10.0, seed=0):
    """Columns from random subspaces. Returns the corrupted matrix, the clean one and the groups."""
    generator = torch.Generator().manual_seed(seed)
    sizes = [sizes] * len(ranks) if isinstance(sizes, int) else sizes
    blocks = [
        torch.randn(rows, rank, generator=generator) @ torch.randn(rank, size, generator=generator)
        for rank, size in zip(ranks, sizes, strict=True)
    ]
    clean = torch.cat(blocks, 1)
    groups = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    return corrupt(clean, corruption, amplitude, generator), clean, groups


def rare_planes(seed=0, large=200, small=8, outliers=200, features=200):
    """Ten large and ten small planes, with outliers (group -1) and 2% gross corruption.

    Returns shuffled samples, one per row, and their groups.
    """
    generator = torch.Generator().manual_seed(seed + 1)
    _, clean, groups = subspaces(features, [2] * 20, [large] * 10 + [small] * 10, seed=seed)
    noise = clean.std() * torch.randn(outliers, features, generator=generator)
    samples = corrupt(torch.cat([clean.T, noise]), 0.02, 30 * float(clean.std()), generator)
    order = torch.randperm(len(samples), generator=generator)
    return samples[order], torch.cat([groups, torch.full((outliers,), -1)])[order]


def blobs(groups=6, size=50, features=60, spread=0.3, seed=0):
    """Gaussian clusters, one sample per row, and their groups, which cycle through 0..groups-1."""
    generator = torch.Generator().manual_seed(seed)
    centres = torch.randn(groups, features, generator=generator)
    labels = torch.arange(groups * size) % groups
    noise = torch.randn(len(labels), features, generator=generator)
    return centres[labels] + spread * noise, labels


def sentences(count=40, seed=0):
    """Texts on three topics in turn, from words drawn at random, and their topics."""
    topics = (
        "goal striker match league keeper penalty coach stadium referee tournament midfield cup",
        "bank shares market profit inflation bond investor dividend loan currency merger tax",
        "oven flour butter garlic recipe simmer onion dough pepper sauce bake vinegar",
    )
    generator = torch.Generator().manual_seed(seed)
    draws = torch.randint(12, (3 * count, 14), generator=generator).tolist()
    groups = [at % 3 for at in range(3 * count)]
    words = [topic.split() for topic in topics]
    return [" ".join(words[at % 3][x] for x in row) for at, row in enumerate(draws)], groups


def landscapes(count=60, seed=0):
    """Smooth random colour fields as PIL images, no two alike."""
    from PIL import Image

    generator = torch.Generator().manual_seed(seed)
    fields = torch.randint(256, (count, 7, 7, 3), generator=generator, dtype=torch.uint8).numpy()
    return [Image.fromarray(x).resize((96, 80), Image.Resampling.BICUBIC) for x in fields]


def scenes(count=20, seed=0):
    """Patches of scikit-learn's two photographs in turn, as PIL images of varied sizes."""
    from PIL import Image
    from sklearn.datasets import load_sample_images

    photos = [Image.fromarray(pixels) for pixels in load_sample_images().images]
    areas = ((20, 120, 300, 420), (170, 90, 450, 370))  # the temple, and the flower
    generator, patches = torch.Generator().manual_seed(seed), []
    for at in range(2 * count):
        x, y, size, angle = torch.rand(4, generator=generator).tolist()
        turned = photos[at % 2].crop(areas[at % 2]).rotate(360 * angle)
        left, top = 40 + int(80 * x), 40 + int(80 * y)
        patches.append(turned.crop((left, top, left + 80 + int(40 * size), top + 80)))
    return patches, [at % 2 for at in range(2 * count)]


def mixture(n, d, clusters=200, seed=0, part=0):
    """Embedding-like data: clusters in 32 latent dimensions, plus noise. Returns the groups too.

    Another `part` is other samples of the same clusters.
    """
    generator = torch.Generator().manual_seed(seed)
    centres, frame = (torch.randn(*x, generator=generator) for x in ((clusters, 32), (32, d)))
    generator.manual_seed(seed + 1000 * (part + 1))
    groups = torch.randint(clusters, (n,), generator=generator)
    latent = centres[groups] + 0.5 * torch.randn(n, 32, generator=generator)
    samples = torch.randn(n, d, generator=generator).mul_(0.2)
    return samples.addmm_(latent, frame, alpha=32**-0.5), groups
