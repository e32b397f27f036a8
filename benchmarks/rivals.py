"""Other selectors. Each takes samples (n, d) and a count, and returns that many indices."""

import warnings

import torch
from torch.nn import functional as F


def uniform(samples, k):
    return torch.randperm(len(samples), generator=torch.Generator().manual_seed(len(samples)))[:k]


def nearest_to_centres(samples, centres):
    """A different sample for each centre."""
    picks = []
    for block in torch.as_tensor(centres).split(256):
        for distances in torch.cdist(block, samples):
            distances[picks] = torch.inf
            picks.append(int(distances.argmin()))
    return torch.tensor(picks)


def k_means(samples, k):
    from sklearn.cluster import KMeans

    fitted = KMeans(k, n_init=1, random_state=0).fit(samples.numpy())
    return nearest_to_centres(samples, fitted.cluster_centers_)


def facility_location(samples, k):
    """apricot's lazy greedy, on squared cosines."""
    from apricot import FacilityLocationSelection

    unit = F.normalize(samples).double()
    selector = FacilityLocationSelection(k, metric="precomputed", optimizer="lazy")
    return torch.tensor(selector.fit((unit @ unit.T).square_().numpy()).ranking).long()


def coverage(samples, k):
    """MaxHerding (Bae, Noh and Sutherland 2024): facility location under a Gaussian of width 1."""
    near, picks = torch.cdist(samples, samples).square_().neg_().exp_(), []
    for _ in range(k):
        picks.append(int(near.sum(1).argmax()))
        near = (near - near[picks[-1]]).clamp_(min=0)
    return torch.tensor(picks)


def cur(samples, k):
    """scikit-matter's CUR."""
    from skmatter.sample_selection import CUR

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns once the picks exceed the rank
        selector = CUR(n_to_select=k).fit(F.normalize(samples).double().numpy())
    return torch.tensor(selector.selected_idx_).long()


def herding(samples, k):
    """Keep the mean of the picks near the mean of the samples (Welling 2009)."""
    mean, squares, picks = samples.mean(0), samples.square().sum(1), []
    wanted = mean.clone()
    for _ in range(k):
        picks.append(int(torch.addmv(squares, samples, wanted, alpha=-2).argmin()))
        squares[picks[-1]] = torch.inf
        wanted += mean - samples[picks[-1]]
    return torch.tensor(picks)


def greedy_columns(samples, k):
    """Least-squares column subset selection, in which explaining oneself earns nothing."""
    unit = F.normalize(samples).double()
    if k > samples.shape[1]:  # past the rank there is nothing left to explain, so start afresh
        first = greedy_columns(samples, samples.shape[1])
        rest = (
            torch.ones(len(samples), dtype=torch.bool).index_fill(0, first, False).nonzero()[:, 0]
        )
        return torch.cat([first, rest[greedy_columns(samples[rest], k - len(first))]])
    scatter, picks, basis = unit.T @ unit, [], unit.new_zeros(k, unit.shape[1])
    energy, left = (unit @ scatter * unit).sum(1), unit.square().sum(1)
    for count in range(k):
        gains = (energy - left.square()) / left.clamp(min=1e-5)
        gains[picks] = -torch.inf
        picks.append(int(gains.argmax()))
        held = basis[:count]
        direction = F.normalize(unit[picks[-1]] - held @ unit[picks[-1]] @ held, dim=0, eps=1e-6)
        pull = scatter @ direction
        pull -= held @ pull @ held
        along, pulled = torch.stack([direction, pull]) @ unit.T
        energy += along * (along * (pull @ direction) - 2 * pulled)
        left -= along.square()
        basis[count] = direction
    return torch.tensor(picks)


RIVALS = [uniform, k_means, facility_location, cur, herding, greedy_columns]


def by_class(rival, samples, labels, quotas, allowed=None):
    """Run a rival on each class, among the `allowed` samples."""
    picks = []
    for label, quota in enumerate(quotas):
        members = (labels == label if allowed is None else (labels == label) & allowed).nonzero()[
            :, 0
        ]
        if quota:
            picks.append(
                members[rival(samples[members], quota)] if quota < len(members) else members
            )
    return torch.cat(picks)


def faiss_k_means(x, k, seed=0):
    """25 iterations; then every sample to its centre, and every centre to its nearest sample."""
    import faiss

    means = faiss.Kmeans(x.shape[1], k, niter=25, seed=seed, min_points_per_centroid=1)
    means.train(x := x.contiguous().numpy())
    means.index.search(x, 1)
    return torch.from_numpy(faiss.knn(means.centroids, x, 1)[1][:, 0])


def without_near_copies(samples, k, per_cluster=1000):
    """SemDeDup (Abbas et al. 2023): in each k-means cluster, drop those most like an outer one."""
    import faiss

    unit = F.normalize(samples - samples.mean(0))
    means = faiss.Kmeans(unit.shape[1], len(unit) // per_cluster, niter=25, spherical=True)
    means.train(unit.numpy())
    central, clusters = (torch.from_numpy(x[:, 0]) for x in means.index.search(unit.numpy(), 1))
    likeness, order = torch.empty(len(unit)), central.argsort()
    for cluster in clusters.unique():
        rows = order[clusters[order] == cluster]
        likeness[rows] = (unit[rows] @ unit[rows].T).triu_(1).amax(0)
    return likeness.argsort()[:k]
