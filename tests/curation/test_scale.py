"""The sketched route, reached on small data by shrinking its limits."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.planted import blobs
from tests.sizes import route
from torch_rcs import Selection, UnrolledADMM, select
from torch_rcs._curation import neighbours
from torch_rcs._curation.pool import Rng
from torch_rcs._curation.request.strata import share_out


@pytest.fixture(autouse=True, scope="module")
def _small_limits():
    with route("sketched"):
        yield


def with_rare_group(n=20_000):
    samples, groups = blobs(10, n // 10)
    rare = torch.arange(12) * 1000 + 3
    samples[rare], groups[rare] = blobs(1, 12, seed=1)[0], 10
    junk = torch.arange(40) * 300 + 7
    samples[junk] = torch.randn(40, 60, generator=torch.Generator().manual_seed(2))
    groups[junk] = -1
    return samples, groups


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_a_group_that_the_random_pool_misses(seed):
    samples, groups = with_rare_group()
    chosen = select(samples, 30, seed=seed)
    assert set(groups[chosen.indices].tolist()) == set(range(11))
    assert torch.equal(chosen.assignments == -1, groups == -1)
    assert torch.equal(groups[chosen.assignments][groups >= 0], groups[groups >= 0])


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.numel())
        return result


def test_a_memmap_is_never_held_whole(tmp_path):
    samples = with_rare_group()[0].half().repeat(1, 5)
    np.save(tmp_path / "samples.npy", samples.numpy())
    with LargestTensor() as largest:
        chosen = select(np.load(tmp_path / "samples.npy", mmap_mode="r"), 60)
    assert 0 < largest.entries < samples.numel() / 4
    assert torch.equal(chosen.indices, select(samples, 60).indices)


@pytest.mark.parametrize("features", [3, 60, 100])
def test_copies_are_found_when_neither_is_in_the_pool(features):
    samples = blobs(10, 800, features)[0]
    noise = 0.01 * torch.randn(500, features, generator=torch.Generator().manual_seed(0))
    near = samples[500:1000] + noise * samples.std() * (features > 3)
    found = select(torch.cat([samples, samples[:500], near]), 20).duplicates
    first = torch.where(found < 0, torch.arange(9000), found)
    assert torch.equal(found[8000:8500], first[:500])
    assert (found[8500:] == first[500:1000]).float().mean() > 0.95
    assert (found[:8000] >= 0).sum() < 20


@pytest.mark.parametrize("k", [20, 700, 2999])
@pytest.mark.parametrize("labelled", [False, True])
def test_any_budget_is_met_with_extend_and_exclude(labelled, k):
    samples, labels = blobs(10, 300)
    exclude = [0] if k > 2000 else range(1000)
    chosen = select(samples, k, labels if labelled else None, extend=[2500, 1500], exclude=exclude)
    assert len(chosen.indices.unique()) == k
    assert chosen.indices[:2].tolist() == [2500, 1500]
    assert chosen.indices.min() > max(exclude)
    assert len(labels[chosen.indices].unique()) == 10


@pytest.mark.parametrize("labelled", [False, True])
def test_a_large_budget_passes_over_junk_and_leaves_the_pool_as_it_is(labelled, tmp_path):
    samples, groups = with_rare_group()
    samples[-500:], groups[-500:] = samples[13_000:13_500], groups[13_000:13_500]
    labels = groups.clamp(min=0) if labelled else None
    chosen = select(samples, 0.5, labels)
    assert len(chosen.indices.unique()) == 10_000
    assert set(groups[chosen.indices].tolist()) == set(range(11))
    assert chosen.indices.max() < 19_500
    assert torch.equal(groups[chosen.assignments][groups >= 0], groups[groups >= 0])
    assert chosen.weights.sum() == (groups >= 0).sum()
    assert len(chosen._model.references.features) < 600

    chosen.save(tmp_path / "half.npz")
    some = chosen.indices[:50]
    again = Selection.load(tmp_path / "half.npz").score(
        samples[some], labels if labels is None else labels[some]
    )
    assert (again.assignments == some).float().mean() > 0.9


def test_a_solver_spends_a_large_budget():
    samples, answers = blobs(4, 300)[0], []

    def first_columns(D, k):
        answers.append(k)
        return range(k)

    picks = {
        name: set(select(samples, 150, solver=solver).indices.tolist())
        for name, solver in [("own", None), ("module", UnrolledADMM(3)), ("first", first_columns)]
    }
    assert len(answers) > 1  # one call for each cell
    assert sum(answers) >= 150 == len(picks["first"]) == len(picks["module"])
    # A cell's columns come in the order of the samples, so its first ones are the early samples.
    assert np.median(list(picks["first"])) < 0.5 * np.median(list(picks["own"]))
    assert len(picks["module"] - picks["own"]) > 30


def test_wrong_labels_outside_the_pool_are_found():
    samples, labels = blobs(10, 500)
    labels[::51] = (labels[::51] + 1) % 10
    chosen = select(samples, 20, labels)
    assert sorted(chosen.mislabelled.tolist()) == list(range(0, 5000, 51))


@pytest.mark.parametrize("signless", [False, True])
def test_the_index_finds_nearly_all_true_neighbours(signless):
    points = F.normalize(blobs(20, 100, spread=0.7)[0])
    points[::2] *= -1
    index = neighbours.build_index(points[:1500], signless, Rng(0, points.device))
    cosines = points[1500:] @ points[:1500].T
    truth = (cosines.abs() if signless else cosines).argmax(1)
    assert len(index.centres) > 1
    assert (index.search(points[1500:], 3)[1][:, 0] == truth).float().mean() > 0.97


@pytest.mark.parametrize("features", [3, 60, 300])
def test_streaming_twice_assigns_as_keeping_the_features_does(take_route, features):
    samples = blobs(10, 60, features)[0] * 1e25
    samples[::7, 0], samples[::11, 1] = 1e27, torch.nan
    streamed = select(samples, 25)
    take_route("features kept")
    assert torch.equal(streamed.assignments, select(samples, 25).assignments)


@given(
    st.lists(st.tuples(st.integers(1, 99), st.integers(0, 3), st.integers(0, 20)), min_size=1),
    st.data(),
)
def test_shares_add_up_within_their_bounds(rows, data):
    shares, least, room = torch.tensor(rows).T
    total = data.draw(st.integers(int(least.sum()), int((least + room).sum())))
    counts = share_out(total, shares.float(), least, least + room)
    assert counts.sum() == total
    assert ((least <= counts) & (counts <= least + room)).all()
