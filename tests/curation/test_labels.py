"""Gaps, typing errors, small and inflated classes, and continuous targets."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score

from benchmarks.planted import blobs
from torch_rcs import Selection, select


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


def overlapping(n=1600, seed=0):
    """Four classes that a linear model tells apart in about nine cases of ten."""
    rng = np.random.default_rng(seed)
    classes = np.arange(n) % 4
    return 3 * np.eye(4, 8)[classes] + rng.normal(size=(n, 8)), classes, rng


@pytest.mark.parametrize("kind", ["at random", "to the next class"])
@pytest.mark.parametrize("share", [0.15, 0.35])
def test_as_much_is_doubted_as_is_wrong(kind, share):
    samples, truth, rng = overlapping()
    wrong = rng.random(len(truth)) < share
    shifts = rng.integers(1, 4, len(truth)) if kind == "at random" else 1
    doubted = select(samples, 8, (truth + wrong * shifts) % 4).mislabelled
    assert len(doubted) == pytest.approx(wrong.sum(), rel=0.25)
    assert wrong[doubted].mean() > 0.8


def test_wrong_labels_are_counted_among_hundreds_of_classes():
    rng = np.random.default_rng(0)
    truth, wrong = np.arange(10_000) % 500, rng.random(10_000) < 0.2
    samples = rng.normal(size=(500, 64))[truth] + 1.5 * rng.normal(size=(10_000, 64))
    doubted = select(samples, 500, (truth + wrong * rng.integers(1, 500, 10_000)) % 500).mislabelled
    assert wrong[doubted].sum() > 0.8 * max(wrong.sum(), len(doubted))


def test_hard_samples_alone_are_no_evidence_of_wrong_labels():
    samples, truth, _ = overlapping()
    samples[:, :4] -= 1.5 * np.eye(4)[truth]
    errors = (samples[:, :4].argmax(1) != truth).sum()  # of the best possible classifier
    assert len(select(samples, 8, truth).mislabelled) < errors / 4


@pytest.mark.parametrize("noise", [0, 0.02, 0.1])
def test_the_user_says_how_much_is_doubted_and_a_file_remembers_it(noise, tmp_path):
    samples, truth, rng = overlapping()
    labels = np.where(rng.random(len(truth)) < 0.3, (truth + 1) % 4, truth)
    chosen = select(samples, 8, labels, label_noise=noise)
    chosen.save(tmp_path / "chosen.npz")
    for scores in (chosen, Selection.load(tmp_path / "chosen.npz").score(samples, labels)):
        assert len(scores.mislabelled) == pytest.approx(noise * len(labels), rel=0.1)
        assert scores.label_scores.max() > 0.4 if noise else scores.label_scores.max() < 0.4
        assert roc_auc_score(labels != truth, scores.label_scores) > 0.9


def test_trusted_labels_set_the_quotas_as_they_stand():
    samples, groups = blobs(4, 100)
    labels = groups.masked_fill(torch.arange(400) < 120, 0)  # 190, 70, 70, 70
    picks = select(samples, 40, labels, label_noise=0).indices
    assert labels[picks].bincount().tolist() == [19, 7, 7, 7]


@pytest.mark.parametrize("noise", [-0.1, 1, 20, "0.1", True, float("nan")])
def test_a_noise_that_is_no_share_is_refused(noise):
    with pytest.raises(ValueError, match="label_noise must be the share of wrong labels"):
        select(blobs()[0], 3, label_noise=noise)


def test_a_small_budget_takes_sure_samples_and_a_large_one_hard_ones():
    samples, truth, _ = overlapping()
    margins = samples[np.arange(len(truth)), truth] - np.sort(samples[:, :4])[:, -2:].mean(1)
    hard = margins < np.quantile(margins, 0.2)
    assert hard[select(samples, 12, truth).indices].mean() == 0
    assert hard[select(samples, 0.35, truth).indices].mean() > 0.4
