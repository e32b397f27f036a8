"""What the user knows already: a quality, a model's probabilities, and the labels so far."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import average_precision_score

from benchmarks.planted import blobs, sentences
from torch_rcs import Selection, select

X, GROUPS = blobs(10, 40)
QUALITY = np.random.default_rng(0).random(400)


@pytest.mark.parametrize("labels", [None, GROUPS % 2])
@pytest.mark.parametrize("route", ["features kept", "small pool"])
def test_quality_steers_the_picks_and_keeps_their_spread(take_route, route, labels):
    take_route(route)
    picks = select(X, 20, labels, quality=QUALITY).indices
    assert QUALITY[picks].mean() > 0.8
    assert len(GROUPS[picks].unique()) == 10


def test_a_group_of_poor_samples_still_gets_its_best():
    quality = QUALITY + (GROUPS > 0).numpy()
    (pick,) = (at for at in select(X, 12, quality=quality).indices if GROUPS[at] == 0)
    assert quality[pick] > 0.7


@pytest.mark.parametrize(
    "form", [np.exp, lambda x: 1e9 * x - 1e12, list, torch.tensor, pd.Series, lambda x: x[:, None]]
)
def test_only_the_order_of_the_quality_counts(form):
    expected = select(X, 10, quality=QUALITY).indices
    assert torch.equal(select(X, 10, quality=form(QUALITY)).indices, expected)


@pytest.mark.parametrize("value", [3, np.nan, None])
def test_a_quality_that_says_nothing_changes_nothing(value):
    assert torch.equal(select(X, 10, quality=[value] * 400).indices, select(X, 10).indices)


@pytest.mark.parametrize("samples", [X[:60], sentences(20)[0]], ids=["numbers", "texts"])
def test_the_best_of_a_group_of_copies_stays(samples):
    order = [*range(60), 4, 4, 9]
    quality = np.r_[np.full(60, 0.5), 0.9, 0.1, 0.2]
    copied = samples[order] if torch.is_tensor(samples) else [samples[at] for at in order]
    chosen = select(copied, 6, quality=quality)
    assert chosen.duplicates[[4, 60, 61, 9, 62]].tolist() == [60, -1, 60, -1, 9]
    assert 4 not in chosen.clean


def test_a_good_score_does_not_save_an_outlier():
    samples, quality = X.clone(), QUALITY.copy()
    samples[7], quality[7] = torch.randn(60), 9
    assert 7 not in select(samples, 20, quality=quality).indices


def test_quality_beside_a_stream(take_route):
    take_route("long stream")
    samples, groups = blobs(10, 300)
    quality = np.random.default_rng(0).random(3000)
    picks = select(iter(samples.split(100)), 20, quality=quality).indices
    assert quality[picks].mean() > 0.8
    assert len(groups[picks].unique()) == 10


def noisy(seed=0):
    """Overlapping classes with a tenth of wrong labels, and a better model's probabilities."""
    samples, truth = blobs(4, 250, 20, spread=3.0)
    rng = np.random.default_rng(seed)
    wrong = rng.random(1000) < 0.1
    labels = (truth.numpy() + wrong * rng.integers(1, 4, 1000)) % 4
    odds = np.exp(3 * np.eye(4)[truth] + rng.normal(size=(1000, 4)))
    return samples, labels, wrong, odds / odds.sum(1, keepdims=True)


@pytest.mark.parametrize("route", ["features kept", "small pool"])
def test_good_probabilities_improve_the_ranking_and_poor_ones_do_no_harm(take_route, route):
    take_route(route)
    samples, labels, wrong, good = noisy()
    alone, helped, random, reordered = (
        average_precision_score(wrong, select(samples, 8, labels, probabilities=x).label_scores)
        for x in (None, good, good[::-1][np.random.default_rng(1).permutation(1000)], good[:, ::-1])
    )
    assert helped > alone + 0.2
    assert min(random, reordered) > alone - 0.02


@pytest.mark.parametrize("model", ["a forest", "the labels themselves"])
def test_probabilities_that_were_fitted_to_the_samples_are_not_used(model):
    samples, labels, *_ = noisy()
    forest = RandomForestClassifier(30, random_state=0).fit(samples, labels)
    fitted = forest.predict_proba(samples) if model == "a forest" else np.eye(4)[labels]
    with pytest.warns(UserWarning, match="fitted to these same samples"):
        chosen = select(samples, 8, labels, probabilities=fitted)
    assert torch.equal(chosen.label_scores, select(samples, 8, labels).label_scores)


@pytest.mark.parametrize(("features", "spread"), [(12, 3.0), (60, 6.0)])
def test_a_far_better_model_is_believed_where_our_features_are_weak(features, spread):
    """Ours take these classes for overlapping grades, or a sixth of their labels for wrong."""
    samples, truth = blobs(3, 600, features, spread)
    labels, odds = (truth + (torch.arange(1800) < 60)) % 3, 0.02 + 0.94 * torch.eye(3)[truth]
    doubted = select(samples, 6, labels, probabilities=odds).mislabelled
    assert sorted(doubted.tolist()) == list(range(60))


def test_columns_go_by_their_names_or_by_the_sorted_labels():
    samples, labels, _, good = noisy()
    names = np.array(["pear", "apple", "quince", "fig"])
    expected = select(samples, 8, labels, probabilities=good).label_scores
    frame = pd.DataFrame(good, columns=names)
    for given in good[:, names.argsort()], frame, frame.rename(columns=str.title):
        found = select(samples, 8, names[labels], probabilities=given).label_scores
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_one_column_serves_two_classes_and_a_row_may_be_missing():
    samples, labels, _, good = noisy()
    second = np.where(np.arange(1000) % 10, good[:, 1::2].sum(1), np.nan)
    short, full = (
        select(samples, 8, labels % 2, probabilities=x).label_scores
        for x in (second, np.c_[1 - second, second])
    )
    assert torch.equal(short, full)
    assert short.isfinite().all()


def test_a_selection_with_probabilities_is_saved_and_scores_new_samples(tmp_path):
    samples, labels, _, good = noisy()
    chosen = select(samples, 8, labels, probabilities=good)
    chosen.save(tmp_path / "saved")
    loaded, plain = Selection.load(tmp_path / "saved"), select(samples, 8, labels)
    assert torch.equal(loaded.label_scores, chosen.label_scores)
    scores = loaded.score(samples, labels)
    assert torch.equal(scores.label_scores, chosen.score(samples, labels).label_scores)
    assert len(scores.mislabelled) <= 1.5 * len(plain.mislabelled)


EVEN = np.full((400, 10), 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quality": QUALITY[1:]}, "needs one entry for each of 400 samples"),
        ({"quality": EVEN}, "needs one entry"),
        ({"quality": "score"}, "curate takes the name of a column"),
        ({"quality": ["good"] * 400}, "must hold numbers"),
        ({"probabilities": EVEN}, "needs labels that are classes"),
        ({"labels": QUALITY, "probabilities": EVEN}, "needs labels that are classes"),
        ({"labels": GROUPS, "probabilities": EVEN[:, 1:]}, "has 9 columns"),
        ({"labels": GROUPS, "probabilities": EVEN[1:]}, "each of 400 samples"),
        ({"labels": GROUPS, "probabilities": np.log(EVEN)}, "softmax"),
    ],
)
def test_bad_signals_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        select(X, 10, **options)


@pytest.mark.parametrize("label_of", [lambda x: x, lambda x: x % 2, lambda x: f"class {x}"])
def test_a_round_of_labelling_covers_what_the_earlier_ones_left_out(label_of):
    samples, groups = blobs(24, 30)
    picks = select(samples, 8).indices
    for k in 16, 24:
        labels = [label_of(x) if at in picks else None for at, x in enumerate(groups.tolist())]
        earlier, picks = picks, select(samples, k, labels, extend=picks).indices
        assert torch.equal(picks[: len(earlier)], earlier)
    assert len(groups[picks].unique()) == 24
