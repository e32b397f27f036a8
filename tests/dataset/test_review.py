"""Decisions change the clean data by exactly what they say."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.planted import blobs
from torch_rcs import curate

pytestmark = pytest.mark.filterwarnings("ignore:the clean data leaves out")
KINDS = {
    "outliers": "outlier",
    "doubtful_labels": "doubtful_label",
    "duplicates": "duplicate",
    "leaks": "leak",
}


def dirty():
    """Overlapping classes with wrong labels, outliers, copies and leaks, some in one sample."""
    samples, groups = (part.numpy() for part in blobs(3, 40, 12, spread=0.6))
    labels = np.array(["ant", "bee", "cow"])[(groups + (np.arange(120) < 14)) % 3]
    samples[14:17] = np.random.default_rng(0).normal(0, 4, (3, 12))
    rows = [*range(120), 0, 14, 20, 20]
    frame = pd.DataFrame(samples[rows]).add_prefix("x").assign(label=labels[rows])
    return frame, frame.iloc[[1, 15, 21]]


FRAME, TEST = dirty()
DECISIONS = st.dictionaries(
    st.integers(0, 24) | st.integers(0, len(FRAME) - 1),
    st.tuples(
        st.sampled_from(["keep", "drop", "relabel"]),
        st.sampled_from(["ant", "bee", "cow", "wasp"]),
        st.sets(st.sampled_from([*KINDS])),
    ),
    min_size=1,
    max_size=40,
)


@pytest.fixture(scope="module")
def first():
    frame = curate(FRAME, 6, against=TEST).to_frame()
    assert frame[[*KINDS.values()]].any().all()
    assert (frame[[*KINDS.values()]].sum(axis=1) > 1).any()
    return frame


@settings(max_examples=40, deadline=None, derandomize=True)
@given(DECISIONS)
def test_the_second_clean_set_is_the_first_with_the_decisions_applied(first, decisions):
    clean, labels = first.left_out.isna(), FRAME.label.copy()
    for at, (word, label, kinds) in decisions.items():
        answered = kinds or ({"outliers", "doubtful_labels"} if word == "relabel" else {*KINDS})
        is_open = any(first[KINDS[kind]][at] for kind in KINDS.keys() - answered)
        clean[at] = word != "drop" and not is_open
        labels[at] = label if word == "relabel" else labels[at]
    rows = [(at, word, label, " ".join(x)) for at, (word, label, x) in decisions.items()]
    table = pd.DataFrame(rows, columns=["index", "decision", "label", "decided_flags"])
    found = curate(FRAME, 6, against=TEST, decisions=table)
    assert found.clean.tolist() == np.flatnonzero(clean).tolist()
    second = found.to_frame()
    assert second.left_out.isna().tolist() == clean.tolist()
    assert second.label.tolist() == labels.tolist()
    assert not (second.left_out[found.picks.tolist()] == "dropped").any()


def test_what_mended_labels_bring_to_light_is_new_and_stays_in(tmp_path):
    samples, groups = (part.numpy() for part in blobs(3, 30, 12, spread=0.2))
    labels = np.array(["ant", "bee", "bee"])[groups]
    *cows, forgotten = np.flatnonzero(groups == 2).tolist()
    decisions = {"index": cows, "decision": ["relabel"] * 29, "label": ["cow"] * 29}
    before = curate(samples, 3, labels=labels)
    after = curate(samples, 3, labels=labels, decisions=decisions)
    assert forgotten in before.clean
    assert set(after.clean.tolist()) == {*before.clean.tolist(), *cows}
    assert np.flatnonzero(after.to_frame().new).tolist() == [forgotten]
    assert "New since the decisions, and still in the clean data: 1" in str(after)
    after.save(tmp_path)
    listed = pd.read_csv(tmp_path / "doubtful_labels.csv")
    assert listed[["index", "suggested_label", "new"]].values.tolist() == [[forgotten, "cow", True]]
