import random

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import TensorDataset

from benchmarks.planted import blobs, subspaces
from torch_rcs import select


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def check_contract(chosen, n, k):
    picks, assigned = chosen.indices, chosen.assignments
    assert picks.dtype == torch.int64
    assert len(picks) == len(picks.unique()) == k
    assert 0 <= picks.min() <= picks.max() < n
    assert assigned.shape == chosen.outlier_scores.shape == chosen.corruption.shape == (n,)
    assert sorted(chosen.outliers.tolist()) == (assigned == -1).nonzero()[:, 0].tolist()
    assert chosen.weights.tolist() == [int((assigned == pick).sum()) for pick in picks]
    assert chosen.weights.sum() == n - len(chosen.outliers)
    assert ((assigned[picks] == picks) | (assigned[picks] == -1)).all()
    assert (chosen.explained.diff() >= 0).all()
    assert 0 <= chosen.explained[0] <= chosen.explained[-1] <= 1
    for scores in (chosen.outlier_scores, chosen.label_scores, chosen.corruption):
        assert scores is None or scores.isfinite().all()


AWKWARD = {
    "identical": torch.ones(20, 12),
    "zeros": torch.zeros(20, 12),
    "some zeros": noise(20, 12) * (torch.arange(20) % 2)[:, None],
    "repeated": noise(4, 12).repeat(5, 1),
    "rank one": noise(20, 1) @ noise(1, 30),
    "one sample": noise(1, 30),
    "two samples": noise(2, 30),
    "one feature": noise(20, 1),
    "scalars": noise(20),
    "one-hot": torch.eye(20),
    "missing rows": noise(20, 12).index_fill(0, torch.tensor([0, 7]), torch.nan),
    "missing columns": noise(20, 12).index_fill(1, torch.tensor([0, 7]), torch.nan),
}


@pytest.mark.parametrize("classes", [None, 1, 3, 20])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_still_gives_exactly_k(name, classes):
    samples = AWKWARD[name]
    n = len(samples)
    labels = None if classes is None else torch.arange(n) % classes
    for k in {1, (n + 1) // 2, n}:
        chosen = select(samples, k, labels)
        check_contract(chosen, n, k)
    assert chosen.repair(samples).isfinite().all()
    assert 1 <= len(select(samples, None, labels).indices) <= n


@given(st.data())
def test_the_contract_holds_for_any_small_request(data):
    n, d = data.draw(st.integers(1, 40)), data.draw(st.integers(1, 30))
    k = data.draw(st.integers(1, n))
    samples = (
        noise(n, d, seed=data.draw(st.integers(0, 99))) * data.draw(st.floats(0.3, 9))
    ).round()
    labels = data.draw(st.none() | st.lists(st.sampled_from("abc"), min_size=n, max_size=n))
    order = data.draw(st.permutations(range(n)))
    extend = order[: data.draw(st.integers(0, k))]
    exclude = order[k : data.draw(st.integers(k, n))]
    chosen = select(samples, k, labels, extend=extend, exclude=exclude)
    check_contract(chosen, n, k)
    assert chosen.indices[: len(extend)].tolist() == extend
    assert not set(exclude) & set(chosen.indices.tolist())


def read_only(array):
    array.flags.writeable = False
    return array


PIXELS = (blobs(4, 20, 48)[0] * 30 + 128).clamp(0, 255).to(torch.uint8)
FORMS = {
    "uint8 images": lambda: PIXELS.reshape(80, 3, 4, 4),
    "float16": PIXELS.half,
    "bfloat16": PIXELS.bfloat16,
    "float64": PIXELS.double,
    "huge": lambda: PIXELS * 2.0**80,
    "tiny": lambda: PIXELS * 2.0**-85,
    "beyond float32": lambda: PIXELS.double() * 2.0**600,
    "requires grad": lambda: PIXELS.float().requires_grad_(),
    "read-only": lambda: read_only(PIXELS.float().numpy()),
    "reversed": lambda: PIXELS.flip(0).float().numpy()[::-1],
    "big-endian": lambda: PIXELS.numpy().astype(">f4"),
    "big-endian half": lambda: PIXELS.numpy().astype(">f2"),
    "column-major": lambda: np.asfortranarray(PIXELS.numpy().astype(np.uint16)),
    "lists": PIXELS.tolist,
    "dataset": lambda: TensorDataset(PIXELS, torch.zeros(80)),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_the_input_does_not_change_the_picks(form):
    assert select(FORMS[form](), 8).indices.tolist() == select(PIXELS.float(), 8).indices.tolist()


def test_the_seed_decides_and_nothing_else_is_touched():
    samples = blobs(features=300)[0]
    samples[3, 4] = torch.nan
    before = samples.clone()
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    first = select(samples, 20, seed=5)
    first.repair(samples)
    assert torch.equal(states[0], torch.get_rng_state())
    assert (states[1] == np.random.get_state()[1]).all()
    assert states[2] == random.getstate()
    torch.testing.assert_close(samples, before, rtol=0, atol=0, equal_nan=True)
    with torch.autocast("cpu"):
        assert torch.equal(first.indices, select(samples, 20, seed=5).indices)


def test_the_default_dtype_does_not_matter():
    samples, labels = blobs()
    expected = select(samples, 9, labels).indices
    torch.set_default_dtype(torch.float64)
    try:
        assert torch.equal(select(samples, 9, labels).indices, expected)
    finally:
        torch.set_default_dtype(torch.float32)


def test_data_frames_and_series_work():
    samples, labels = blobs(features=12)
    frame = pd.DataFrame(samples.numpy()).astype("Float64").assign(flag=(labels > 2).numpy())
    series = pd.Series(labels.numpy())
    chosen = select(frame, series.value_counts() // 25, series)
    assert labels[chosen.indices].bincount().tolist() == [2] * 6
    assert chosen.subset(frame)[0][0] == samples[chosen.indices[0], 0].item()


def test_budgets_are_counts_fractions_or_counts_per_label():
    samples, groups = blobs(4, 50)
    labels = [("cat", None, 7, 7)[group] for group in groups]

    def counts(k, **options):
        picked = [labels[i] for i in select(samples, k, labels, **options).indices]
        return [picked.count(label) for label in ("cat", None, 7)]

    assert counts(12) == counts(0.06) == [3, 3, 6]
    assert counts(12, balance="even") == [4, 4, 4]
    assert counts(190, balance="even") == [50, 50, 90]
    assert counts({"cat": 5, 7: 1}) == [5, 0, 1]
    assert counts(3) == [1, 1, 1]


def test_the_names_of_the_labels_do_not_matter():
    samples, labels = blobs()
    named = np.array(list("zyxwvu"))[labels]
    assert torch.equal(select(samples, 9, labels).indices, select(samples, 9, named).indices)


def test_without_k_the_program_picks_enough_to_span_the_data():
    D, clean, _ = subspaces(100, [5, 1, 5, 1], 100)
    picks = select(D.T).indices
    assert torch.linalg.matrix_rank(clean[:, picks]) == 12
    assert len(picks) < 100


def test_extending_keeps_the_picks_and_adds_what_they_lack():
    samples, groups = blobs()
    first = select(samples, 3, exclude=groups >= 3)
    more = select(samples, 6, extend=first)
    assert more.indices[:3].tolist() == first.indices.tolist()
    assert sorted(groups[more.indices].tolist()) == list(range(6))


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("features", [3, 300])
def test_work_stays_on_the_device_of_the_input(labelled, features):
    samples, labels = blobs(features=features)
    labels = labels if labelled else None
    expected = select(samples, 9, labels)
    with torch.device("meta"):  # a tensor made without naming its device would land there
        chosen = select(samples, 9, labels)
        repaired, scores = chosen.repair(samples), chosen.score(samples, labels)
    assert torch.equal(chosen.indices, expected.indices)
    assert repaired.device == scores.assignments.device == samples.device


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_on_cuda_the_picks_cover_the_groups():
    samples, labels = blobs()
    chosen = select(samples.cuda(), 6)
    assert chosen.indices.is_cuda
    assert len(labels[chosen.indices.cpu()].unique()) == 6


def with_infinities():
    samples = noise(3000, 200)
    samples[[1700, 2900], 3] = torch.inf
    return samples


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": 0}, "between 1 and"),
        ({"k": 11}, "between 1 and"),
        ({"k": 2.5}, "fractional k"),
        ({"k": True}, "k must be a count"),
        ({"k": "3"}, "k must be a count"),
        ({"k": {0: 1}}, "pass labels"),
        ({"k": {"b": 1}, "labels": ["a"] * 10}, "label 'b', which no sample has"),
        ({"k": {"a": 11}, "labels": ["a"] * 10}, "has only 10"),
        ({"k": {"a": 0}, "labels": ["a"] * 10}, "at least 1"),
        ({"samples": torch.zeros(0, 4)}, "no samples"),
        ({"samples": []}, "no samples"),
        ({"samples": torch.zeros(4, 0)}, "no features"),
        ({"samples": torch.full((4, 9), torch.nan)}, "every entry is missing"),
        ({"samples": with_infinities()}, "sample 1700 holds an infinity"),
        ({"samples": [torch.ones(3), torch.ones(4)]}, "sample 1 has"),
        ({"samples": "data.npy"}, "got str"),
        ({"samples": np.array([["a"], ["b"]])}, "real numbers"),
        ({"labels": [0] * 7}, "length 7 but there are 10 samples: sample 7"),
        ({"labels": [0] * 9 + [{1: 2}]}, "sample 9 is not hashable"),
        ({"compare": "cosine"}, 'compare must be "auto", "direction" or "position"'),
        ({"labels": torch.full((10, 3), 0.3)}, "argmax"),
        ({"balance": "fair"}, "balance"),
        ({"device": "gpu"}, "device 'gpu'"),
        ({"exclude": [0, 1] * 5}, "as booleans"),
        ({"exclude": [10]}, "index 10"),
        ({"exclude": range(9)}, "not excluded"),
        ({"extend": [1, 2, 3]}, "3 picks of extend"),
        ({"extend": [1], "exclude": [1]}, "sample 1 is in both"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        select(**{"samples": noise(10, 4), "k": 2, **arguments})
