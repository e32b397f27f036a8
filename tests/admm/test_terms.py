"""`prices`, `weights` and masks."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from benchmarks.planted import blobs
from benchmarks.references import cvxpy_program
from tests.admm.test_unrolled import data, every_kind, nudged
from torch_rcs import UnrolledADMM, topk_mask

budgets = pytest.mark.parametrize("k", [None, 3])


def factors(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed)).double().div(2).exp()


@pytest.mark.parametrize("atoms", [None, [7, 0, 3, 10]])
@pytest.mark.parametrize("options", [{}, {"lam": 1.7}, {"gamma": 30.0}])
def test_many_layers_reach_the_optimum_of_the_priced_and_weighted_program(options, atoms):
    D, prices, weights = data(), factors(12), 10 * factors(12, seed=1)
    out = UnrolledADMM(1500, **options)(D, atoms, prices=prices, weights=weights)
    lam, own = options.get("lam"), prices.numpy()[atoms or slice(None)]
    program = cvxpy_program(D, out.gamma.item(), lam, bool(lam), atoms, own, weights.numpy())
    assert out.objective.item() == pytest.approx(program.solve(cp.CLARABEL), rel=1e-3)
    assert out.row_norms.any()


@budgets
@every_kind
def test_even_prices_and_weights_change_nothing(options, k):
    net, D, ones = nudged(5, **options), data(20), torch.ones(12)
    even = net(D, k=k, prices=ones, weights=ones / 64)
    assert_close(even.coefficients, net(D, k=k).coefficients)


@settings(max_examples=60)
@given(
    st.integers(0, 999),
    st.sampled_from([3, 24]),
    st.sampled_from([None, 1, 4]),
    st.sampled_from([{}, {"lam": 1.7}, {"learnable": True}]),
    st.sampled_from([0.0, 1e9, torch.nan, torch.inf]),
)
def test_a_padded_set_gives_what_it_gives_alone(seed, rows, k, options, padding):
    generator, width = torch.Generator().manual_seed(seed), (30, 150)[seed % 2]
    D = torch.randn(2, rows, width, generator=generator).double() + 3
    real = torch.rand(2, width, generator=generator) < torch.tensor([[0.9], [0.4]])
    real[:, 5:11] = True
    prices, weights = factors(2, width) * real, factors(2, width, seed=1) * real
    padded = D.where(real[:, None], padding).requires_grad_()
    net = nudged(4, **options)
    out = net(padded, k=k, prices=prices, weights=weights)
    for at, own in enumerate(real):
        alone = net(D[at][:, own], k=k, prices=prices[at, own], weights=weights[at, own])
        assert_close(out.coefficients[at][own][:, own], alone.coefficients, atol=1e-6, rtol=1e-5)
        assert_close(out.scores[at, own], alone.scores, atol=1e-6, rtol=1e-5)
        assert_close(out.objective[at], alone.objective)
        assert not out.coefficients[at][~own].any()
        assert not out.coefficients[at][:, ~own].any()
    out.objective.sum().backward()
    assert padded.grad.isfinite().all()
    assert not padded.grad.mT[~real].any()


@budgets
@pytest.mark.parametrize(
    "kind", [torch.Tensor.bool, torch.Tensor.long, torch.Tensor.byte, np.array]
)
def test_a_mask_for_each_matrix_is_its_atoms_and_never_indices(kind, k):
    D, net = torch.stack([data(20), data(20, seed=1)]), nudged(4, learnable=True)
    mask = torch.arange(12) >= torch.tensor([[2], [6]])
    out = net(D, kind(mask) if kind is not np.array else mask.numpy(), k=k)
    for at, own in enumerate(mask):
        assert_close(out.coefficients[at, own], net(D[at], own, k=k).coefficients)
    assert not out.row_norms[~mask].any()
    assert not topk_mask(out.scores, 3)[~mask].any()


def test_a_permutation_is_still_indices():
    order, net = torch.arange(12).flip(0), UnrolledADMM()
    assert_close(net(data(), order).row_norms, net(data()).row_norms.flip(0))


def test_a_set_smaller_than_k_repeats_a_pick_and_marks_no_padding():
    real = torch.arange(12).flip(0) < torch.tensor([[2], [0]])
    prices = factors(2, 12).requires_grad_()
    out = UnrolledADMM()(data(20).expand(2, -1, -1), k=4, prices=prices, weights=real)
    assert set(out.columns[0].tolist()) == {10, 11}
    assert torch.equal(out.mask, real.double())
    (out.mask @ factors(12) + out.objective).sum().backward()
    assert prices.grad.isfinite().all()


@budgets
def test_a_dear_column_loses_its_place(k):
    D, net = data(20), UnrolledADMM(50)
    best = net(D, k=k).scores.argmax()
    assert net(D, k=k, prices=1 + 1e3 * torch.eye(12)[best]).row_norms[best] == 0


def test_picks_follow_the_weights():
    samples, groups = blobs(spread=0.05)
    for wanted in range(3):
        out = UnrolledADMM()(samples.T, k=1, weights=(groups == wanted) + 0.01)
        assert groups[out.columns] == wanted


@every_kind
def test_gradients_match_finite_differences(options):
    net, D = nudged(4, **options), data()

    def outputs(prices, weights):
        out = net(D, prices=prices, weights=weights)
        return out.coefficients, out.scores, out.objective

    inputs = [factors(12, seed=seed).requires_grad_() for seed in (0, 1)]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


@pytest.mark.parametrize("name", ["prices", "weights"])
def test_a_head_learns_through_the_mask_what_only_side_information_shows(name):
    samples, groups = blobs(4, 15, spread=0.05)
    slope, net = torch.zeros((), requires_grad=True), UnrolledADMM(4)
    unwanted = torch.isin(groups, groups[net(samples.T, k=2).columns]).float()
    optimizer, losses = torch.optim.Adam([slope], 0.3), []
    for _ in range(30):
        optimizer.zero_grad()
        losses.append(net(samples.T, k=2, **{name: (slope * unwanted).exp()}).mask @ unwanted)
        losses[-1].backward()
        optimizer.step()
    assert losses[0] == 2
    assert losses[-1] == 0


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@budgets
def test_they_compile_map_and_read_no_value(k):
    net, D = nudged(3, learnable=True), torch.stack([data(20), data(20, seed=1)])
    real = torch.arange(12) < torch.tensor([[12], [7]])

    def run(D, prices, weights, atoms=None):
        return net(D, atoms, k=k, prices=prices, weights=weights).coefficients

    inputs = D, factors(2, 12), real
    compiled = torch.compile(run, backend="eager", fullgraph=torch.__version__ >= "2.13")
    assert_close(compiled(*inputs, real.long()), run(*inputs))
    assert_close(torch.vmap(run)(*inputs), run(*inputs))
    net.to("meta")
    assert run(*(part.to("meta") for part in (*inputs, real.long()))).is_meta


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"prices": torch.ones(11)},
            r"prices must have one entry for each column of D, shape \(12",
        ),
        ({"prices": torch.zeros(12)}, "prices must be above 0"),
        ({"weights": [torch.nan] * 12}, "weights must be finite"),
        ({"weights": -torch.ones(12)}, "at least 0"),
        ({"atoms": torch.ones(2, 12, dtype=torch.bool)}, "a mask of atoms must have one entry"),
        ({"atoms": torch.ones(12)}, "indices or booleans"),
    ],
)
def test_bad_terms_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        UnrolledADMM()(data(), **arguments)
