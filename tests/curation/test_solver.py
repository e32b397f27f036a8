"""`solver=`: a module makes the picks of `select`."""

import pytest
import torch

from benchmarks.planted import blobs, corrupt
from torch_rcs import UnrolledADMM, select


def first_columns(D, k):
    return torch.arange(k)


def test_the_picks_are_the_solvers_among_the_trusted_samples():
    samples, labels = blobs(2)
    samples[0], labels[1] = -samples[:2].sum(0), 0
    chosen = select(samples, {0: 2, 1: 3}, labels, solver=first_columns, exclude=[2])
    assert sorted(chosen.indices.tolist()) == [3, 4, 5, 6, 7]
    assert (chosen.explained.diff() > 0).all()


def test_a_solver_that_takes_prices_is_told_whom_to_trust():
    samples, _ = blobs(1, 80, 200, spread=0.3)
    samples[::4] = corrupt(samples[::4], 0.1, 30, torch.Generator().manual_seed(0))
    seen = {}

    def solver(D, k, prices, weights):
        seen.update(shapes=(D.shape[1:], prices.shape, weights.shape), least=weights.min())
        return prices.argsort(descending=seen["dearest"])[:k]

    for seen["dearest"] in (False, True):
        picks = select(samples, 5, solver=solver).indices
        assert ((picks % 4 == 0) == seen["dearest"]).all()
    assert (len(set(seen["shapes"])), seen["least"] > 0) == (1, True)


@pytest.mark.parametrize("features", [2, 60])
@pytest.mark.parametrize("learnable", [False, True])
def test_the_module_covers_the_clusters(features, learnable):
    samples, groups = blobs(features=features, spread=0.05, seed=3)
    chosen = select(samples, 9, solver=UnrolledADMM(learnable=learnable))
    assert len(groups[chosen.indices].unique()) == 6


@pytest.mark.parametrize("k", [None, 1, 0.5, 1.0])
def test_every_kind_of_budget_is_met_and_extended(k):
    samples, labels = blobs(3, 20)
    chosen = select(samples, k, labels, solver=UnrolledADMM(3), extend=[7])
    assert len(chosen.indices.unique()) == len(select(samples, k, labels, extend=[7]).indices)
    assert chosen.indices[0] == 7


def test_a_large_budget_reaches_the_solver_in_small_cells():
    calls = []

    def solver(D, k):
        calls.append((D.shape[1], k))
        return first_columns(D, k)

    assert len(select(blobs(20, 700, 8)[0], 7000, solver=solver).indices.unique()) == 7000
    assert max(size for size, _ in calls) < 600
    assert 7000 <= sum(k for _, k in calls) < 7100


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        ("admm", "solver must be callable"),
        (UnrolledADMM, "solver must be callable"),
        (lambda D, k: [0] * k, "must return 4 distinct"),
        (lambda D, k: range(1000, 1000 + k), "holds index 1000"),
    ],
)
def test_a_wrong_solver_is_named(solver, message):
    with pytest.raises(ValueError, match=message):
        select(blobs()[0], 4, solver=solver)
