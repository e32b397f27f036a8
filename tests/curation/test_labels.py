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


def lost_of(chosen, labels):
    return 1 - np.bincount(labels[chosen.clean], minlength=labels.max() + 1) / np.bincount(labels)


@pytest.mark.parametrize("share", [0, 0.1, 0.3])
def test_the_estimate_follows_the_share_of_wrong_labels_and_is_saved(share, tmp_path):
    samples, labels = (part.numpy() for part in blobs(6, 300, 80, spread=2))
    rng = np.random.default_rng(0)
    given = (labels + (rng.random(1800) < share) * rng.integers(1, 6, 1800)) % 6
    (chosen := select(samples, 6, given)).save(tmp_path / "chosen.npz")
    assert chosen.label_noise == pytest.approx(share, abs=0.04)
    assert Selection.load(tmp_path / "chosen.npz").label_noise == chosen.label_noise


def test_label_noise_is_the_given_one_and_none_without_classes():
    samples, labels = blobs()
    assert select(samples, 3, labels, label_noise=0.07).label_noise == 0.07
    assert select(samples, 3).label_noise is None


@pytest.mark.parametrize(("features", "signal"), [(6, 0), (6, 0.3), (100, 0), (100, 0.3)])
def test_nothing_is_doubted_where_the_features_say_little(features, signal):
    labels = np.arange(900) % 3
    samples = np.random.default_rng(1).normal(size=(900, features))
    chosen = select(samples + signal * np.eye(3, features)[labels], 6, labels)
    assert (len(chosen.mislabelled), chosen.label_noise) == (0, 0)
    assert chosen.label_scores.isfinite().all()


@pytest.mark.parametrize("features", [5, 80])
def test_neighbouring_grades_do_not_doubt_each_other_and_distant_ones_do(features):
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(1500, features)) * np.r_[3, np.ones(features - 1)]
    truth = np.digitize(samples[:, 0] + rng.normal(size=1500), [-3, -1, 1, 3])
    grades = truth.copy()
    grades[np.flatnonzero(truth == 0)[:60]] = 4
    names = np.array(["poor", "fair", "good", "fine", "best"])
    chosen = select(samples, 10, names[grades])
    suggested = [names.tolist().index(name) for name in chosen.suggested_labels]
    assert (found := (grades != truth)[chosen.mislabelled].sum()) >= 20
    assert (np.abs(grades[chosen.mislabelled] - suggested) > 1).all()
    assert len(chosen.mislabelled) <= found + 5


@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_small_class_of_its_own_kind_survives(size):
    samples, groups = (part.numpy() for part in blobs(8, 80, spread=0.6))
    rows = np.flatnonzero((groups < 4) | (np.arange(640) < 8 * size))
    assert (lost_of(select(samples[rows], 8, groups[rows]), groups[rows])[4:] < 0.5).all()


@pytest.mark.parametrize("features", [6, 100])
def test_a_labelled_scattered_minority_is_no_outlier_but_a_stray_in_the_majority_is(features):
    samples, groups = (part.numpy() for part in blobs(2, 400, features, spread=0.1))
    scattered = np.arange(800) < 30
    samples[:31] = 3 * np.random.default_rng(0).normal(size=(31, features))
    labels = np.where(scattered, 2, groups)
    chosen = select(samples, 6, labels)
    assert 30 in chosen.outliers
    assert lost_of(chosen, labels)[2] <= 0.2


def test_minus_one_is_no_class_beside_ids_that_start_at_one():
    samples, groups = blobs(3, 40)
    labels = (groups + 1).masked_fill(torch.arange(120) >= 45, -1)
    assert not select(samples, 6, labels).label_scores[45:].any()
