"""`UnrolledADMM` with `k`: the picks, the mask and learning to pick."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_digits

from benchmarks.planted import blobs, corrupt, subspaces
from examples.paper.problems import with_outliers
from tests.admm.test_unrolled import data, every_kind, nudged
from torch_rcs import UnrolledADMM
from torch_rcs._admm import layers, pruning
from torch_rcs._admm.step import step

DIGITS = torch.tensor(load_digits().data).float()


def digit_pools(count, size, seed):
    generator = torch.Generator().manual_seed(seed)
    return DIGITS[torch.rand(count, len(DIGITS), generator=generator).topk(size).indices].mT


@settings(max_examples=40)
@given(st.data(), st.integers(1, 6), st.sampled_from([1, 3, 20]), st.integers(1, 14))
def test_there_are_exactly_k_distinct_picks_whatever_the_data(draw, depth, rows, columns):
    k, kind = draw.draw(st.integers(1, columns)), draw.draw(st.integers(0, 4))
    D = torch.randn(2, rows, columns, generator=torch.Generator().manual_seed(k))
    D = [D, 0 * D, D[..., :1].expand_as(D), D.where(D > 0, torch.nan), D * torch.nan][kind]
    D, net = D.clone().requires_grad_(), nudged(depth, learnable=True)
    out = net(D, k=k)
    assert [len(set(picks)) for picks in out.columns.tolist()] == [k, k]
    assert torch.equal(out.mask, torch.zeros(2, columns).scatter(1, out.columns, 1))
    assert torch.equal(out.scores.topk(k).indices, out.columns)
    assert not (out.row_norms * (1 - out.mask)).any()
    ((out.mask * torch.arange(columns)).sum() + out.objective.sum()).backward()
    assert all(x.grad.isfinite().all() for x in (D, *net.parameters()) if x.grad is not None)


@pytest.mark.parametrize("features", [2, 5, 40, 300])
def test_the_picks_cover_the_clusters(features):
    samples, groups = blobs(features=features, spread=0.05, seed=3)
    assert len(groups[UnrolledADMM()(samples.T, k=9).columns].unique()) == 6


def test_the_picks_span_corrupted_subspaces():
    D, clean, _ = subspaces(100, [5, 1, 5, 1], 100)
    assert torch.linalg.matrix_rank(clean[:, UnrolledADMM()(D, k=14).columns], rtol=1e-4) == 12


@pytest.mark.parametrize("lam", [None, 2.0])
def test_none_of_many_outliers_is_picked(lam):
    D = with_outliers(subspaces(50, [5], 100, 0)[1], 600, 0.01, False, 0)
    assert UnrolledADMM(lam=lam)(D, k=20).columns.max() < 100


def test_intact_columns_are_preferred():
    samples = blobs(4, 30, 200)[0]
    samples[::3] = corrupt(samples[::3], 0.1, 30, torch.Generator().manual_seed(0))
    assert (UnrolledADMM()(samples.T, k=8).columns % 3).all()


@pytest.mark.parametrize("rows", [3, 64])
@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (1e30, 0), (2, 1e4)])
def test_scale_and_offset_change_nothing(rows, scale, offset):
    D, net = blobs(features=rows)[0].T.double(), UnrolledADMM()
    assert torch.equal(net(scale * D + offset, k=10).columns, net(D, k=10).columns)


@pytest.mark.parametrize("rows", [4, 60])
def test_a_fill_value_spoils_only_its_own_column(rows):
    samples, groups = blobs(features=rows, spread=0.05)
    samples, groups = samples[groups.argsort()], groups.sort().values
    samples[4, 3] = 9.97e36
    out = UnrolledADMM()(samples.T, k=6)
    assert len(groups[out.columns].unique()) == 6
    assert out.coefficients.isfinite().all()


def test_a_baseline_that_differs_by_feature_hides_nothing():
    samples, groups = blobs()
    samples += 1000 * torch.rand(60, generator=torch.Generator().manual_seed(0))
    assert len(groups[UnrolledADMM()(samples.T, k=6).columns].unique()) == 6


def test_missing_entries_are_left_out():
    samples, groups = blobs(features=100)
    holed = corrupt(torch.zeros_like(samples), 0.4, 1, torch.Generator().manual_seed(0)) != 0
    picks = UnrolledADMM()((samples + 50).masked_fill(holed, torch.nan).T, k=6).columns
    assert len(groups[picks].unique()) == 6


@every_kind
def test_a_batch_is_its_matrices_one_by_one(options):
    net, D = nudged(4, **options), torch.stack([data(20, seed=seed) for seed in range(3)])
    atoms = torch.tensor([[0, 2, 4, 6, 8], [1, 1, 3, 1, 7], [11, 10, 9, 8, 7]])
    together = net(D, atoms, k=3)
    assert sorted(together.columns[1].tolist()) == [1, 3, 7]
    for at in range(3):
        alone = net(D[at], atoms[at], k=3)
        assert torch.isin(alone.columns, atoms[at]).all()
        torch.testing.assert_close(together.mask[at], alone.mask)
        torch.testing.assert_close(together.objective[at], alone.objective)


def test_every_layer_is_a_step_on_fewer_atoms_and_settled_picks_stay(monkeypatch):
    sizes = []

    def counted(problem, *rest):
        sizes.append(problem.X.shape[-1])
        return step(problem, *rest)

    monkeypatch.setattr(layers, "step", counted)
    out = UnrolledADMM(6)(blobs()[0].T, k=5, history=True)
    assert (len(set(sizes)), sizes[0], sizes[-1]) == (6, 300, 5)
    for done, layer in enumerate(out.history, 1):
        assert torch.equal(layer.columns[:done], out.columns[:done])


def test_the_mask_has_the_gradient_of_the_odds_of_each_choice(monkeypatch):
    D, net = blobs(3, 4, 20)[0].T.double().requires_grad_(), nudged(3, learnable=True).double()
    prune, contests = layers.prune, []

    def recorded(*arguments):
        contests.append(result := prune(*arguments))
        return result

    monkeypatch.setattr(layers, "prune", recorded)
    generator = torch.Generator().manual_seed(0)
    values, way = (torch.randn(x.shape, generator=generator).double() for x in (D[0], D))
    (net(D, k=3).mask @ values).backward()
    soft = []
    for sign in (1, -1):
        net(D + sign * 1e-7 * way, k=3)
        soft.append((contests[-1][0].odds.sum(0) @ values).item())
    assert (D.grad * way).sum().item() == pytest.approx((soft[0] - soft[1]) / 2e-7, rel=1e-3)
    assert net.schedule.offsets.grad.any()


def test_the_objective_is_what_a_ridge_regression_on_the_picks_leaves(monkeypatch):
    prune, budgets = layers.prune, []
    monkeypatch.setattr(layers, "prune", lambda *x: budgets.append(x[1]) or prune(*x))
    out = UnrolledADMM()(data(20), k=3)
    X, T = budgets[0].targets[:, out.columns], budgets[0].targets[:, out.mask == 0]
    A = torch.linalg.solve(X.T @ X + pruning.RIDGE * torch.eye(3).double(), X.T @ T)
    loss = (T - X @ A).square().sum() + pruning.RIDGE * A.square().sum()
    assert out.objective.item() == pytest.approx(loss / T.square().sum())


def test_checkpointing_gives_the_same_gradients():
    gradients = []
    for checkpoint in (False, True):
        net, D = nudged(9, learnable=True, checkpoint=checkpoint), data(20).requires_grad_()
        out = net(D, k=4)
        loss = out.objective + out.mask @ torch.arange(12.0).double()
        gradients.append(torch.autograd.grad(loss, [D, *net.parameters()]))
    torch.testing.assert_close(*gradients)


@every_kind
@pytest.mark.parametrize("rows", [4, 20])
def test_no_value_is_read_on_the_host(options, rows):
    net = UnrolledADMM(4, **options).to("meta")
    D = torch.empty(2, rows, 12, device="meta", requires_grad=True)
    for atoms in (None, torch.arange(5, device="meta")):
        out = net(D, atoms, k=3, history=True)
        assert torch.autograd.grad(out.mask.sum() + out.objective.sum(), D)[0].is_meta


def test_it_compiles_to_one_graph():
    net, D = nudged(3, learnable=True, lam=2.0), data(20).requires_grad_()
    results = [
        run(D, k=3)
        for run in (torch.compile(net, backend="eager", fullgraph=torch.__version__ >= "2.13"), net)
    ]
    torch.testing.assert_close(*(out.columns for out in results))
    torch.testing.assert_close(*(torch.autograd.grad(out.objective, D) for out in results))


def test_an_untrained_schedule_picks_as_the_fixed_one():
    D = blobs()[0].T.double()
    learned, fixed = (UnrolledADMM(5, learnable=learnable)(D, k=10) for learnable in (True, False))
    assert torch.equal(learned.columns, fixed.columns)


def test_training_without_labels_mends_a_bad_schedule_for_another_size_and_k():
    net, unseen = UnrolledADMM(4, learnable="gamma"), digit_pools(64, 80, seed=99)
    net.schedule.offsets.data.fill_(3)
    good, bad = (module(unseen, k=10).objective.mean() for module in (UnrolledADMM(4), net))
    assert bad > 1.05 * good
    optimizer = torch.optim.Adam(net.parameters(), lr=0.1)
    for seed in range(50):
        optimizer.zero_grad()
        net(digit_pools(8, 50, seed), k=6).objective.mean().backward()
        optimizer.step()
    assert net(unseen, k=10).objective.mean() - good < 0.6 * (bad - good)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": 0}, "k must be a whole number"),
        ({"k": 0.5}, "k must be a whole number"),
        ({"k": 13}, "between 1 and 12, the number of columns"),
        ({"k": 3, "atoms": [1, 1, 2]}, "between 1 and 2, the number of distinct atoms"),
        ({"k": 3, "atoms": torch.tensor([1, 2, 12])}, "outside 0..11"),
        ({"k": 3, "state": ()}, "state cannot be continued with k"),
    ],
)
def test_a_budget_that_cannot_be_met_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        UnrolledADMM()(data(), **arguments)
