"""Several labels a sample."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.planted import blobs
from torch_rcs import select

X, GROUPS = blobs(3, 40)
TAGS = [[at % 3, *[3] * (at % 4 == 0), *[4 + at // 30] * (at % 30 == 7)] for at in range(120)]
HOT = np.array([np.isin(range(8), each) for each in TAGS])
NAMED = [[f"tag {x}" for x in each] for each in TAGS]
FORMS = {
    "lists": TAGS,
    "sets": list(map(set, NAMED)),
    "tuples": list(map(tuple, NAMED)),
    "arrays in a Series": pd.Series(map(np.array, NAMED)),
    "multi-hot": HOT,
    "a tensor": torch.tensor(HOT).float(),
    "a frame": pd.DataFrame(HOT.astype(int)),
    "bars": list(map("|".join, NAMED)),
    "commas": list(map(", ".join, NAMED)),
    "semicolons": [";".join(map(str, each)) for each in TAGS],
    "printed lists": list(map(str, NAMED)),
    "printed arrays": [str(np.array(each)) for each in TAGS],
}


@pytest.mark.parametrize("form", FORMS)
def test_the_picks_cover_every_tag_and_no_label_is_doubted(form):
    chosen = select(X, 8, FORMS[form])
    assert HOT[chosen.indices].any(0).all()
    assert (chosen.label_scores, len(chosen.clean)) == (None, 120)


@given(st.lists(st.sets(st.integers(0, 9), max_size=3), min_size=40, max_size=40))
def test_as_many_picks_as_tags_cover_them(tags):
    tags[0] = {0, 1}
    picks = select(X[:40], 10, tags).indices.tolist()
    assert len(set(picks)) == 10
    assert set().union(*(tags[at] for at in picks)) == set().union(*tags)


def test_a_rare_tag_is_met_beyond_the_pool(take_route):
    take_route("small pool")
    samples, groups = blobs(3, 700)
    tags = [["a", "b", *["rare"] * (at == 1234)][x % 2 :] for at, x in enumerate(groups.tolist())]
    assert 1234 in select(samples, 4, tags).indices


def test_earlier_picks_stay_first_and_excluded_ones_out():
    picks = select(X, 6, TAGS, extend=[37, 0], exclude=[7]).indices.tolist()
    assert picks[:2] == [37, 0]
    assert HOT[picks].any(0).tolist() == [at != 4 for at in range(8)]


@pytest.mark.parametrize(
    "names",
    [
        ["Paris, France", "Lyon, France", "Rome, Italy"],
        ["animal|cat", "animal|dog", "plant|fern"],
        ["1,5", "2,5", "3,5"],
        [("a", 1), ("a", 2), ("b", 1)],
        [["cat"], ["dog"], ["fern"]],
    ],
    ids=["places", "a hierarchy", "decimal commas", "pairs", "one choice in a list"],
)
def test_labels_that_only_look_like_several_are_classes(names):
    labels = [names[x] for x in GROUPS]
    labels[3] = names[1]
    assert select(X, 6, labels).mislabelled.tolist() == [3]


def test_a_rare_joined_label_is_not_doubted_and_the_others_still_are():
    labels = ["abc"[x] for x in GROUPS]
    labels[3], labels[6] = "b", "a|b"
    assert select(X, 6, labels).mislabelled.tolist() == [3]
