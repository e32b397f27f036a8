"""Comparing by position: units, order, tails, far clumps and slipped decimal points."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import scale

from benchmarks.planted import blobs, subspaces
from torch_rcs import select


def mixed_table(n=600, seed=0):
    """Measurements in different units, long tails, sparse counts and flags."""
    rng = np.random.default_rng(seed)
    size = rng.normal(size=(n, 1))
    measured = (10 + size + 0.4 * rng.normal(size=(n, 4))) * [1, 30, 0.01, 500]
    tails = np.exp(size + rng.normal(size=(n, 3)))
    counts = rng.poisson(3 * np.exp(size), (n, 3)) * (rng.random((n, 3)) < 0.15)
    return np.hstack([measured, tails, counts, rng.random((n, 2)) < [0.5, 0.03]])


@pytest.mark.parametrize(
    ("samples", "expected"),
    [
        (load_wine().data, "position"),
        (load_breast_cancer().data, "position"),
        (scale(blobs(features=100)[0].double()), "position"),
        (np.hstack([mixed_table(seed=seed) for seed in range(8)]), "position"),
        (load_wine().data / load_wine().data.std(0) * 2, "position"),
        (3 * np.random.default_rng(0).normal(size=(300, 12)), "position"),
        (subspaces(16, [3, 3, 3], 40, 0)[0].T, "direction"),
        (load_digits().images[:300], "direction"),
        (blobs(features=384)[0], "direction"),
        (subspaces(50, [3, 3], 100)[0].T, "direction"),
    ],
)
def test_auto_tells_tables_from_images_embeddings_and_subspaces(samples, expected):
    assert select(samples, 5).compare == expected


def test_a_direction_ignores_the_size_that_a_position_sees():
    samples = blobs()[0]
    samples[7] *= 20
    assert 7 not in select(samples, 6, compare="direction").outliers
    assert select(samples, 6, compare="position").outliers.tolist() == [7]


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 1000))
def test_units_offsets_and_the_order_of_columns_do_not_count(seed):
    table, rng = mixed_table(300, seed), np.random.default_rng(seed)
    moved = table * 10 ** rng.uniform(-4, 4, 12) + rng.normal(size=12)
    one, other = select(table, 10), select(rng.permutation(moved, axis=1), 10)
    assert np.isin(one.indices, other.indices).sum() >= 9
    torch.testing.assert_close(one.outlier_scores, other.outlier_scores, rtol=0.02, atol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_clean_table_keeps_its_tails_counts_and_flags(seed):
    table = mixed_table(seed=seed)
    chosen = select(table, 10)
    assert len(chosen.outliers) <= 0.08 * len(table)
    assert (chosen.repair(table).numpy() != table).any(1).mean() <= 0.02


def test_the_most_typical_rows_score_lowest():
    table = mixed_table()[:, :4]
    middle = np.abs(scale(table)).sum(1).argsort()[:100]
    scores = select(scale(table), 10).outlier_scores
    assert scores[middle].max() < 0.75
    assert scores[middle].mean() < scores.quantile(0.3)


def test_a_far_clump_does_not_vouch_for_itself():
    table = np.random.default_rng(0).normal(size=(1000, 10))
    table[:25] = 4 + 0.5 * table[:25]
    chosen = select(table, 20)
    assert roc_auc_score(np.arange(1000) < 25, chosen.outlier_scores) > 0.999
    assert sorted(chosen.outliers[:25].tolist()) == list(range(25))
    assert (chosen.indices < 25).sum() == 1


def test_the_ends_of_a_long_cloud_are_no_outliers():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(1500, 1)) + 0.15 * rng.normal(size=(1500, 6))
    assert len(select(table, 10).outliers) <= 8


def test_among_flags_the_repeated_rows_are_the_usual_ones():
    rng = np.random.default_rng(0)
    usual = np.eye(10)[rng.integers(3, size=1900)]
    table = np.vstack([rng.random((100, 10)) < 0.4, usual])
    assert roc_auc_score(np.arange(2000) < 100, select(table, 5).outlier_scores) > 0.95


def test_a_clump_that_breaks_a_relation_between_columns_is_flagged():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(1000, 1)) + 0.1 * rng.normal(size=(1000, 4))
    table[:30] = [0.6, -0.6, 0.6, -0.6] + 0.1 * rng.normal(size=(30, 4))
    assert set(range(30)) <= set(select(table, 10).outliers.tolist())


def test_slipped_decimal_points_are_repaired_and_nothing_else():
    clean, rows, columns = load_wine().data, np.arange(13) * 13, np.arange(13)
    table = clean.copy()
    table[rows, columns] *= 100
    repaired = select(table, 10).repair(table).numpy()
    assert np.array_equal(np.nonzero(repaired != table), (rows, columns))
    assert (np.abs(repaired - clean) < 2.5 * clean.std(0)).all()
