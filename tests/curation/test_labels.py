"""Gaps, typing errors, small and inflated classes, and continuous targets."""

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.planted import blobs
from torch_rcs import select


@pytest.mark.parametrize("mark", [None, np.nan, "", "  ", -1, pd.NA])
def test_unlabelled_samples_can_be_picked_and_are_never_doubted_or_suggested(mark):
    samples, groups = blobs(4, 60)
    hidden = (torch.arange(240) >= 80) | (groups == 3)
    labels = [mark if gap else group for group, gap in zip(groups.tolist(), hidden, strict=True)]
    labels[0] = 1
    chosen = select(samples, 12, labels)
    assert 3 in groups[chosen.indices]
    for scores in (chosen, chosen.score(samples, labels)):
        assert (scores.mislabelled.tolist(), scores.suggested_labels) == ([0], [0])
        assert not scores.label_scores[hidden].any()


def test_minus_one_is_a_class_beside_plus_one():
    samples, groups = blobs(2)
    labels = 2 * groups - 1
    labels[0] = 1
    assert select(samples, 4, labels).suggested_labels == [-1]


def test_a_mistyped_label_is_doubted_and_gets_no_pick():
    samples, groups = blobs(3)
    labels = [("cat", "dog", "bird")[group] for group in groups]
    labels[0], labels[1] = "Cat", "dgo"
    chosen = select(samples, 6, labels)
    assert chosen.indices.min() > 1
    doubts = dict(zip(chosen.mislabelled.tolist(), chosen.suggested_labels, strict=True))
    assert doubts == {0: "cat", 1: "dog"}


def test_a_class_is_not_doubted_for_being_small():
    points = torch.randn(1030, 10, generator=torch.Generator().manual_seed(0))
    small = torch.arange(1030) < 30
    points[small, 0] += 2.5
    doubted = select(points, 20, small).mislabelled
    assert (doubted < 30).sum() <= 4  # "the other class is likelier" holds for about 18


def test_quotas_do_not_follow_a_class_that_wrong_labels_inflated():
    samples, groups = blobs(4, 100)
    labels = groups.masked_fill(torch.arange(400) < 120, 0)  # 190, 70, 70, 70
    picks = select(samples, 40, labels).indices
    assert torch.equal(labels[picks], groups[picks])
    assert (groups[picks].bincount() - 10).abs().max() <= 1


def test_wrong_labels_are_found_where_most_rows_repeat():
    rng = np.random.default_rng(0)
    answers, wrong = rng.integers(1, 6, (2000, 2)), rng.random(2000) < 0.05
    chosen = select(answers, 10, (answers.sum(1) > 6) ^ wrong)
    assert wrong[chosen.mislabelled].sum() > 0.6 * max(wrong.sum(), len(chosen.mislabelled))
    assert not wrong[chosen.indices].any()


@pytest.mark.parametrize("whole", [False, True])
def test_a_continuous_target_is_covered_over_its_range(whole):
    rng = np.random.default_rng(0)
    samples, prices = rng.normal(size=(500, 6)), 1000 * rng.lognormal(size=500)
    chosen = select(samples, 20, prices.astype(int) if whole else prices)
    assert chosen.label_scores is None
    picked = prices[chosen.indices]
    assert picked.min() < np.quantile(prices, 0.2)
    assert picked.max() > np.quantile(prices, 0.98)


def test_many_small_classes_are_neither_a_target_nor_copies():
    samples, groups = blobs(40, 3)
    chosen = select(samples, 40, groups.float())
    assert len(groups[chosen.indices].unique()) == 40
    assert len(chosen.mislabelled) == 0
