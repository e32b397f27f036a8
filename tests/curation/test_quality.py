"""Picks, flags and repairs, against planted answers."""

import pytest
import torch
from sklearn.datasets import load_digits, load_iris
from sklearn.metrics import roc_auc_score

from benchmarks.planted import blobs, corrupt, rare_planes, subspaces
from torch_rcs import select


def generator(seed=1):
    return torch.Generator().manual_seed(seed)


def digits():
    data = load_digits()
    return torch.tensor(data.data[:900]).float(), torch.tensor(data.target[:900])


@pytest.mark.parametrize("seed", range(2))
def test_rare_groups_get_picks_and_outliers_none(seed):
    samples, groups = rare_planes(seed)
    chosen = select(samples, 50)
    assert set(groups[chosen.indices].tolist()) == set(range(20))
    assert (groups[chosen.outliers] == -1).all()
    assert len(chosen.outliers) >= 190


@pytest.mark.parametrize("features", [2, 5, 10, 60, 400])
def test_every_prefix_covers_as_many_clusters_as_it_can(features):
    samples, groups = blobs(features=features, spread=0.05, seed=3)
    assert torch.pdist(samples[:6]).min() > 0.4, "the clusters must be distinct"
    picked = groups[select(samples, 12).indices]
    assert len(picked[:6].unique()) == 6


def test_clusters_either_side_of_the_origin_stay_apart():
    samples, _ = blobs(1, 200)
    sides = torch.arange(200) % 2
    samples *= 1 - 2 * sides[:, None]
    assert torch.equal(sides[select(samples, 2).assignments], sides)
    assert len(select(samples, 2, sides).mislabelled) == 0


def test_assignments_recover_planted_subspaces():
    D, _, groups = subspaces(100, [5, 1, 5, 1], 100)
    assigned = select(D.T, 16).assignments
    assert (assigned >= 0).float().mean() > 0.98
    assert (groups[assigned] == groups)[assigned >= 0].all()


def test_the_curve_levels_off_at_the_rank():
    explained = select(subspaces(60, [6], 300, corruption=0)[0].T, 20).explained
    assert explained[2] < 0.7
    assert explained[5] > 0.9


def test_junk_among_real_digits_is_scored_high_and_passed_over():
    samples, labels = digits()
    kind = torch.arange(900) % 10
    foreign, heavy, wrong = kind == 0, kind == 1, kind == 2
    truth, labels = labels, labels.clone()
    samples[foreign] = 16 * torch.rand(90, 64, generator=generator())
    samples[heavy] = corrupt(samples[heavy], 0.25, 60, generator())
    labels[wrong] = (labels[wrong] + torch.randint(1, 10, (90,), generator=generator())) % 10
    chosen = select(samples, 60, labels)
    assert not (foreign | heavy | wrong)[chosen.indices].any()
    assert roc_auc_score(foreign[~heavy], chosen.outlier_scores[~heavy]) > 0.99
    assert roc_auc_score(wrong[~foreign], chosen.label_scores[~foreign]) > 0.98
    assert roc_auc_score(heavy[~foreign], chosen.corruption[~foreign]) > 0.98
    assert wrong[chosen.mislabelled].sum() > 72
    assert (torch.tensor(chosen.suggested_labels) == truth[chosen.mislabelled]).float().mean() > 0.8


@pytest.mark.parametrize("labelled", [False, True])
def test_clean_digits_are_left_alone(labelled):
    samples, labels = digits()
    chosen = select(samples, 50, labels if labelled else None)
    assert len(chosen.outliers) + len(chosen.mislabelled) <= 18
    assert (chosen.repair(samples) == samples).float().mean() > 0.995


def test_outliers_are_flagged_even_as_the_majority():
    inliers = subspaces(50, [5], 100, corruption=0)[0].T
    chosen = select(torch.cat([inliers, torch.randn(300, 50, generator=generator())]), 10)
    assert chosen.indices.max() < 100
    assert chosen.outliers.min() >= 100
    assert len(chosen.outliers) > 270


@pytest.mark.parametrize("jitter", [0, 0.02])
def test_copies_neither_fill_the_budget_nor_vouch_for_an_outlier(jitter):
    samples, groups = blobs()
    outlier = torch.randn(60, generator=generator())
    copies = torch.cat([samples[0].repeat(150, 1), outlier.repeat(60, 1)])
    copies += jitter * torch.randn(copies.shape, generator=generator(2))
    chosen = select(torch.cat([samples, copies]), 30)
    assert ((chosen.indices >= 300) | (chosen.indices == 0)).sum() <= 1
    assert sorted(chosen.outliers.tolist()) == list(range(450, 510))
    assert groups[chosen.indices[chosen.indices < 300]].bincount().min() >= 3


@pytest.mark.parametrize("amplitude", [10, 1e6])
def test_repair_removes_spikes_and_keeps_the_other_entries(amplitude):
    D, clean, _ = subspaces(100, [5, 1, 5, 1], 100, corruption=0.05, amplitude=amplitude)
    repaired = select(D.T, 12).repair(D.T).T
    assert (repaired - clean).norm() < 0.03 * clean.norm()
    assert (repaired == D)[clean == D].float().mean() > 0.98


@pytest.mark.parametrize("share", [0.05, 0.3])
def test_repair_fills_missing_entries(share):
    clean = subspaces(60, [3, 3], 150, corruption=0)[0].T
    holed = clean.masked_fill(torch.rand(clean.shape, generator=generator()) < share, torch.nan)
    chosen = select(holed, 6)
    assert (chosen.repair(holed) - clean).norm() < 0.05 * clean.norm()
    assert len(chosen.outliers) == 0


def test_sparse_counts_are_signal_not_corruption():
    topics = torch.arange(400) % 5
    rates = 0.01 + 0.25 * (torch.arange(300) // 60 == topics[:, None])
    counts = torch.poisson(rates, generator=generator())
    chosen = select(counts, 5)
    assert len(topics[chosen.indices].unique()) == 5
    assert (chosen.repair(counts) - counts).norm() < 0.2 * counts.norm()


def test_a_long_tail_that_all_features_have_is_not_corruption():
    levels = torch.randn(600, 10, generator=generator()) @ torch.randn(
        10, 200, generator=generator(2)
    )
    samples = (levels / 6).exp() * torch.empty(600, 200).exponential_(generator=generator(3))
    assert select(samples, 5, compare="direction").corruption.mean() < 0.003


def test_the_first_picks_are_typical_of_their_clusters():
    samples, groups = blobs(5, 100, features=6, spread=0.15)
    centres = torch.stack([samples[groups == group].mean(0) for group in range(5)])
    offsets = (samples - centres[groups]).norm(dim=1)
    assert offsets[select(samples, 5).indices].median() < offsets.quantile(0.1)


@pytest.mark.parametrize("seed", range(3))
def test_what_a_whole_cluster_shares_is_not_corruption(seed):
    samples = blobs(10, features=40, spread=0.05, seed=seed)[0]
    assert (select(samples, 10).repair(samples) - samples).norm() < 0.02 * samples.norm()


def test_the_flags_of_a_table_are_not_corruption():
    flags = torch.nn.functional.one_hot(torch.arange(300) % 13).float()
    table = torch.cat([blobs(features=10)[0], flags], 1)
    table = (table - table.mean(0)) / table.std(0)
    assert torch.equal(select(table, 10).repair(table)[:, 10:], table[:, 10:])


def test_a_loud_feature_is_not_corruption():
    samples = blobs()[0]
    samples[:, 0] *= 1000
    assert (select(samples, 6).repair(samples) == samples)[:, 0].float().mean() > 0.95


def test_wide_one_hot_data_is_left_alone():
    odds = torch.tensor([0.7, 0.15, 0.1, 0.04, 0.01])
    levels = odds.multinomial(500 * 20, replacement=True, generator=generator())
    table = torch.eye(5)[levels].reshape(500, 100)
    assert torch.equal(select(table, 10).repair(table), table)


def test_few_features_are_filled_from_each_other():
    iris = torch.tensor(load_iris().data)
    holed = iris.clone()
    holed[::10, 2] = torch.nan
    errors = (select(holed, 9).repair(holed) - iris)[::10, 2]
    assert errors.square().mean().sqrt() < 0.25 * iris[:, 2].std()


def test_far_points_in_a_plane_stay_apart():
    groups = torch.arange(4).repeat_interleave(torch.tensor([900, 50, 50, 50]))
    points = torch.randn(1050, 2, generator=generator())
    points[:, 0] += torch.tensor([0, 30, 60, 120])[groups]
    sentinels = torch.tensor([[-9999.0, 1], [-99, 3], [-999, 2]])
    chosen = select(torch.cat([points, sentinels]), 10)
    assert sorted(chosen.outliers[:3].tolist()) == [1050, 1051, 1052]
    assert (chosen.outliers < 900).sum() < 5
    assert chosen.indices.max() < 1050
    assert len(groups[chosen.indices].unique()) == 4


@pytest.mark.parametrize("varied", [False, True])
def test_a_large_baseline_hides_nothing(varied):
    samples, labels = digits()
    baseline = 3e4 * (1 + varied * torch.rand(64, generator=generator()))
    labels[:30] = (labels[:30] + 1) % 10
    chosen = select(samples + baseline, 20, labels)
    assert len(chosen.outliers) < 18
    assert (chosen.mislabelled < 30).sum() > 24


def test_repair_removes_a_fill_value_and_stays_in_the_range_of_pixels():
    samples = digits()[0]
    dirty = corrupt(samples, 0.03, 1000, generator())
    dirty[3, 5] = 9.97e36
    dirty = torch.where((dirty - samples).abs() > 100, dirty, samples)
    repaired = select(dirty, 10).repair(dirty)
    assert (repaired.min(), repaired.max()) == (0, 16)


def test_outliers_beyond_an_exact_search_hardly_depend_on_the_seed_or_the_order():
    """Groups of five that cells may part from each other, among 30 samples that are alone."""
    samples = torch.cat([blobs(20, 150, 100)[0], blobs(100, 5, 100, seed=1)[0]])
    samples[:30] = torch.randn(30, 100, generator=torch.Generator().manual_seed(2))
    for seed in range(2):
        order = torch.randperm(len(samples), generator=torch.Generator().manual_seed(seed))
        assert sorted(order[select(samples[order], 5, seed=seed).outliers].tolist()) == [*range(30)]
