"""The paper's synthetic matrices, and how answers to them are scored."""

import torch

from benchmarks.planted import corrupt, subspaces

CORRUPTION = 10.0  # corrupted entries gain a value uniform in [-10, 10]; the paper gives no size


def lines(rows=2000, count=60, corruption=0.01, seed=0):
    """Shuffled columns on `count` lines, half of them crowded and half rare but stronger.

    Returns the corrupted matrix, the clean one and each column's line.
    """
    half = count // 2
    _, clean, groups = subspaces(rows, [1] * count, [200] * half + [10] * half, 0, seed=seed)
    clean[:, groups >= half] *= 10**0.5
    generator = torch.Generator().manual_seed(seed + 1000)
    order = torch.randperm(len(groups), generator=generator)
    clean = clean[:, order]
    return corrupt(clean, corruption, CORRUPTION, generator), clean, groups[order]


def doubly_clustered(rows=2000, count=60, corruption=0.0, seed=0):
    """U V', both factors being right singular vectors of `lines`, scaled to unit mean square.

    Returns the matrix, then the line of each row and of each column.
    """
    factors, labels = [], []
    for side in (2 * seed, 2 * seed + 1):
        _, clean, groups = lines(rows, count, 0, side)
        # One column per line spans the column space, which spares the SVD of the whole matrix.
        first = [int((groups == line).nonzero()[0]) for line in range(count)]
        core = torch.linalg.qr(clean[:, first]).Q.T @ clean
        factors.append(torch.linalg.svd(core, full_matrices=False).Vh.T)
        labels.append(groups)
    D = (factors[0] * len(groups) / count**0.5) @ factors[1].T
    if corruption:
        D = corrupt(D, corruption, CORRUPTION, torch.Generator().manual_seed(seed + 2000))
    return D, *labels


def with_outliers(clean, count, corruption=0.0, own_norm=False, seed=0):
    """Append `count` standard normal columns, or ones as long as the inliers, then corrupt all."""
    generator = torch.Generator().manual_seed(seed + 3000)
    outliers = torch.randn(len(clean), count, generator=generator)
    if own_norm:
        outliers *= clean.square().mean().sqrt()
    return corrupt(torch.cat([clean, outliers], 1), corruption, CORRUPTION, generator)


def relative_error(estimate, truth):
    """The Frobenius norm of the error over that of the truth."""
    return float((torch.as_tensor(estimate) - truth).norm() / truth.norm())


def subspace_error(basis, clean):
    """The paper's recovery error: the share of `clean` outside the span of `basis`."""
    return relative_error(basis @ (basis.T @ clean), clean)


def rank_of(matrix):
    """The rank of a single-precision matrix, with room for its rounding."""
    return int(torch.linalg.matrix_rank(matrix, rtol=1e-4)) if matrix.numel() else 0
